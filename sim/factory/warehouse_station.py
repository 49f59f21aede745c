"""Runs the vendor's program on the simulated machine, and connects it to the broker."""

import logging
import threading
import time

from sim.factory.firmware import Firmware
from sim.factory.station import Station
from sim.machine import Machine
from sim.shared import Pace, SharedMachine
from sim.txt import Reply, Request
from warehouse.config import Config
from warehouse.geometry import Calibration
from warehouse.vendor.messages import Command, FaultAck, Joystick, Message, Piece
from warehouse.vocabulary import BAYS, Bay
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

# At full speed the plant waits this many times faster than real time, so that an idle core stays idle.
_WAITING_SPEED = 20
_CYCLES_AT_ONCE = 10


class WarehouseStation(Station):
    """`silent_link` loses its messages in both directions. `txt_restart` starts the program again."""

    _firmware: Firmware
    _reply: Reply
    _exit_logged: bool

    def __init__(self, shared: SharedMachine, config: Config) -> None:
        super().__init__(config.factory, "sim-hbw", [Command, FaultAck, Joystick])
        self._shared = shared
        self._pace = Pace(config.sim)
        self._waits_idle = config.sim.speed == "max"
        with shared as machine:
            self._machine = machine
            self._start(_truth(machine))

    def hear(self, message: Message) -> None:
        with self._shared as machine:
            if machine.reachable:
                self._firmware.receive(message)

    def run(self, stopping: threading.Event) -> None:
        # The original starts once it has subscribed.
        while self.problem and not stopping.wait(CYCLE_SECONDS):
            pass
        while not stopping.is_set():
            with self._shared as machine:
                self._firmware.exited = self._firmware.exited or self.reason_to_exit
                for _ in range(_CYCLES_AT_ONCE):
                    self._cycle(machine)
            self._pace.wait(_CYCLES_AT_ONCE)
            if self._waits_idle:
                time.sleep(
                    0 if self._firmware.is_moving else _CYCLES_AT_ONCE * CYCLE_SECONDS / _WAITING_SPEED
                )

    def _cycle(self, machine: Machine) -> None:
        if "txt_restart" in machine.effects.names:
            machine.run_on()
            return
        if machine.plant.load is not self._load:
            # Whoever restocks the rack also mends the storage file, and starts the program again.
            self._start(_truth(machine))
        elif machine.txt is not self._txt:
            self._start(self._firmware.saved)
        self._reply = machine.exchange_locally(self._firmware.step(self._reply))
        if self._firmware.exited and not self._exit_logged:
            self._exit_logged = True
            log.warning("the vendor's program has exited: %s", self._firmware.exited)

    def _start(self, storage: dict[Bay, Piece | None]) -> None:
        machine = self._machine
        machine.txt.accept(Request())
        self._txt, self._load, self._reply = machine.txt, machine.plant.load, machine.txt.reply()
        self._firmware = Firmware(Calibration(positions=dict(machine.rack)), storage, self._publish)
        self._exit_logged = False

    def _publish(self, message: Message) -> None:
        if self._machine.reachable:
            self.send(message)


def _truth(machine: Machine) -> dict[Bay, Piece | None]:
    containers = {bay: machine.plant.load.container_of(bay) for bay in BAYS}
    return {bay: Piece.of(c.workpiece) if c and c.workpiece else None for bay, c in containers.items()}
