"""The 24 V warehouse's terminals as Modbus TCP remote I/O.

The plant keeps to the wall clock. In lock step it makes one cycle for each write of the coils instead, and
goes on by itself only if those cease.
"""

import asyncio
import threading
import time

from sim.shared import PATIENCE_SECONDS, SharedMachine, keep_time
from sim.terminals import Terminals
from warehouse.config.sim import SimConfig
from warehouse.terminals.modbus_face import Change, ModbusFace
from warehouse.terminals.signals import Drive, Reading
from warehouse.wiring import CYCLE_SECONDS

_IDLE_SECONDS = 3 * CYCLE_SECONDS


class ModbusServer:
    def __init__(self, shared: SharedMachine, config: SimConfig) -> None:
        self.face = ModbusFace(self._access)
        self._shared, self._is_lock_step = shared, config.lock_step or config.speed == "max"
        self._speed = 1 if config.speed == "max" or config.lock_step else config.speed
        self._written_at = 0.0
        with shared as machine:
            self._machine, self._terminals = machine, Terminals(machine)

    def run(self, stopping: threading.Event) -> None:
        keep_time(self._run_on, self._speed, stopping)

    def _run_on(self) -> None:
        with self._shared:
            patience = PATIENCE_SECONDS if any(self._terminals.drive.pwm) else _IDLE_SECONDS
            if not self._is_lock_step or time.monotonic() > self._written_at + patience:
                self._terminals.run_on()

    async def _access(self, change: Change, writes_coils: bool) -> tuple[Drive, Reading]:
        terminals, was_cut_off = self._terminals, not self._machine.reachable
        while not self._machine.reachable:
            await asyncio.sleep(CYCLE_SECONDS)
        with self._shared as machine:
            if not was_cut_off:
                terminals.feed_watchdog()
                terminals.drive = change(terminals.drive)
            if writes_coils and self._is_lock_step:
                self._written_at = time.monotonic()
                for _ in range(1 + machine.effects.delay_cycles()):
                    terminals.run_on()
            return terminals.drive, terminals.reading
