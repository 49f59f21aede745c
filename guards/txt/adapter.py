"""Joins the program's side, the mediator, the link and the stop line as a device of the kernel."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

from attestation.guard.core import NO_RULES, Guard
from attestation.kernel.device import Device
from attestation.monitor import Event
from attestation.net.address import TcpAddress
from drivers.motion.signals import Inputs, Observer, Outputs
from drivers.record import Record
from drivers.saver import Saver
from drivers.txt.stop_line import StopLine
from guards.txt import protocol as rules
from guards.txt.ledger import SavedLedger
from guards.txt.link import Link
from guards.txt.mediator import Mediator
from guards.txt.model import NOWHERE
from guards.txt.programs import Programs
from guards.txt.relay import Relay
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Telemetry
from warehouse.txt.listeners import txt_listeners
from warehouse.vocabulary import BAYS
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

_SHOW_SECONDS = 0.1
_MEAN_OF = 100
# In lock step, how long the simulator waits for a program that is held up.
_PATIENCE_SECONDS = 0.1
_BUTTON = "the stop button is pressed, or its wire to CTS is broken"


class TxtAdapter(Device):
    _guard: Guard
    _link: Link
    _programs: Programs

    def __init__(
        self,
        listen: TcpAddress,
        device: TcpAddress,
        record: Record,
        config: DriverConfig,
        on_listening: Callable[[TcpAddress], None],
        observer: Observer | None = None,
        *,
        watching: bool = False,
    ) -> None:
        calibration, self._observer = record.state.calibration, observer
        self.protocol = NO_RULES if watching else rules.crane_protocol(calibration)
        self.source = Path(rules.__file__)
        self._listen, self._device = listen, device
        self._calibration, self._config = calibration.model_dump(mode="json"), config
        self._on_listening = on_listening
        self._saver = Saver(record, lambda failure: self._guard.trip("attestor", str(failure)))
        self._mediator = (Relay if watching else Mediator)(
            calibration, config, SavedLedger(record, self._saver)
        )
        self.answer_ms = self._mediator.answer_ms
        self._line = StopLine(config.safety_line, lambda: None) if config.safety_line else None
        self._trouble: str | None = f"the TXT at {device} has not answered yet"
        self._is_lock_step = not config.cycle_seconds
        self._shown: tuple[float, object] = 0.0, None
        self._line_is_wanted = False
        self._servers: list[asyncio.Server] = []
        self._dialled = asyncio.Event()
        self._cycle_seconds = config.cycle_seconds

    def send(self, commands: Sequence[Event], number: int) -> None:
        self._mediator.send(commands, number)
        self._grant_extension()
        self._link.offer = self._mediator.outputs, number
        if self._guard.owes_safe_action:
            self._link.hurry()

    def details(self) -> dict[str, Any]:
        crane, load = self._mediator.crane, self._mediator.load
        return {
            "wire": "txt",
            "listen": str(self._listen),
            "device": str(self._device),
            "cycle_ms": round(1000 * self._cycle_seconds, 2),
            "trouble": self._trouble or (self._line and self._line.trouble),
            "doubt": load.doubt and load.place == NOWHERE,
            "crane": {
                "telemetry": (crane.telemetry() if crane else Telemetry()).model_dump(),
                "calibration": self._calibration,
                "vacant": [bay for bay, occupied in zip(BAYS, load.occupied, strict=True) if not occupied],
                "on_fork": load.carrying,
                "on_belt": crane is not None and crane.belt.holds != "clear",
            },
        }

    @contextlib.asynccontextmanager
    async def serving(self, guard: Guard) -> AsyncIterator[None]:
        self._guard = self._mediator.guard = guard
        guard.on_latch = self._latch_changed
        self._link = Link(self._device, self._config, self._inputs_came, self._link_lost)
        lock_step, extensions = (
            self._link.hurry if self._is_lock_step else None,
            int(self._config.unguarded_extension),
        )
        programs = self._programs = Programs(self._mediator, lock_step, self._link.extras, extensions)
        loop = asyncio.get_running_loop()
        async with contextlib.AsyncExitStack() as stack:
            main, i2c = stack.enter_context(txt_listeners(self._listen))
            self._listen = TcpAddress(*main.getsockname()[:2])
            stack.push_async_callback(self._saver.close)
            stack.push_async_callback(self._link.close)
            self._link.start()
            if self._line:
                stack.callback(self._line.close)
                self._line.start()
            stack.callback(programs.hang_up)
            for factory, sock in ((programs.program_connection, main), (programs.i2c_connection, i2c)):
                self._servers.append(await loop.create_server(factory, sock=sock, start_serving=False))
                stack.callback(self._servers[-1].close)
            stack.callback(loop.create_task(self._open_when_dialled()).cancel)
            yield

    async def _open_when_dialled(self) -> None:
        """Until then a program waits in the kernel, so one that starts with the guard is not turned away."""
        await self._dialled.wait()
        for server in self._servers:
            await server.start_serving()

    def _inputs_came(self, inputs: Inputs, carried: int, reset_echoes: tuple[int, ...]) -> None:
        guard, mediator, link = self._guard, self._mediator, self._link
        running = link.outputs.speeds
        if self._observer:
            if not mediator.has_machine:
                self._observer.begin()
            self._observer.cycle(inputs, link.sent)
        self._cycle_seconds += (link.last_cycle - self._cycle_seconds) / _MEAN_OF
        try:
            if self._line:
                self._mind_stop_line(self._line)
            mediator.cycle(inputs, carried, reset_echoes)
        except Exception as error:
            guard.fail(error)
        self._grant_extension()
        link.offer = mediator.outputs, link.offer[1]
        if self._trouble and (guard.latch or not guard.wants_record):
            log.info(
                "guarding %s at %s; programs connect to %s",
                link.connection.device,
                self._device,
                self._listen,
            )
            self._trouble = None
            self._on_listening(self._listen)
            self._dialled.set()
        if self._is_lock_step:
            link.period = _PATIENCE_SECONDS if mediator.has_program else CYCLE_SECONDS
        elif link.outputs.speeds.count(0) > running.count(0):
            link.hurry()
        self._programs.next_cycle()
        self._show(inputs)

    def _link_lost(self, trouble: str) -> None:
        if trouble != self._trouble:
            log.warning("%s", trouble)
        self._trouble = trouble
        self._dialled.set()
        self._mediator.lose_machine(trouble)
        self._link.offer = Outputs(), self._guard.last_number
        self._programs.hang_up()
        self._grant_extension()
        self._guard.has_program = False

    def _grant_extension(self) -> None:
        """Before the offer, so that the exchange which carries a safe action has the extension off too."""
        is_halted = self._guard.latch is not None or self._guard.owes_safe_action
        self._link.extras.grant(has_program=self._mediator.has_program, is_latched=is_halted)

    def _latch_changed(self, is_latched: bool) -> None:
        if is_latched and self._line:
            self._supply(self._line, False)

    def _mind_stop_line(self, line: StopLine) -> None:
        guard, has_program = self._guard, self._mediator.has_program
        # A program may come before the line has opened. Its outputs then wait for the supply.
        if not guard.latch and (reason := _BUTTON if line.pressed else has_program and line.failure):
            guard.stop(reason)
        self._supply(line, has_program and not guard.latch)
        self._mediator.supply(line.powered)

    def _supply(self, line: StopLine, is_wanted: bool) -> None:
        if is_wanted and not line.powered:
            line.enable()
        elif self._line_is_wanted and not is_wanted:
            line.cut()
        self._line_is_wanted = is_wanted

    def _show(self, inputs: Inputs) -> None:
        if (now := time.monotonic()) - self._shown[0] >= _SHOW_SECONDS:
            self._guard.has_program = self._mediator.has_program
            signals = inputs[:2], self._link.outputs, self._guard.has_program
            if signals != self._shown[1] or any(self._link.outputs.speeds):
                self._guard.changed()
            self._shown = now, signals
