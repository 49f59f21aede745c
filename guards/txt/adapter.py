"""Joins the program's side, the mediator, the link and the stop line as a device of the kernel."""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from attestation.errors import BadInput
from attestation.guard.core import NO_RULES, Guard
from attestation.kernel.device import Device
from attestation.monitor import Event
from attestation.net.address import TcpAddress
from drivers.motion.signals import Inputs, Observer, Outputs
from drivers.record import Record
from drivers.saver import Saver
from drivers.terminals.link import TerminalsLink
from drivers.txt.stop_line import StopLine
from guards.txt import protocol as rules
from guards.txt.axis import least_coast
from guards.txt.ledger import SavedLedger
from guards.txt.link import Link
from guards.txt.mediator import Mediator
from guards.txt.model import LONGEST_COAST, NOWHERE
from guards.txt.programs import Programs
from guards.txt.relay import Relay
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Telemetry
from warehouse.vocabulary import BAYS
from warehouse.wiring import CYCLE_SECONDS

if TYPE_CHECKING:
    from guards.txt.plcs import Plcs

log = logging.getLogger(__name__)

_SHOW_SECONDS = 0.1
_MEAN_OF = 100
# In lock step, how long the simulator waits for a program that is held up.
_PATIENCE_SECONDS = 0.1
_BUTTON = "the stop button is pressed, or its wire to CTS is broken"


class TxtAdapter(Device):
    _guard: Guard
    _link: Link
    _programs: "Programs | Plcs"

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
        if config.is_24v and not watching:
            _require_what_the_proof_needs(config)
        config = config if config.is_24v else config.model_copy(update={"txt": str(device)})
        self.protocol = NO_RULES if watching else rules.crane_protocol(calibration)
        self._is_watching = watching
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
        self._trouble: str | None = (
            f"the {'device' if config.is_24v else 'TXT'} at {device} has not answered yet"
        )
        self._is_lock_step = not config.cycle_seconds
        self._shown: tuple[float, object] = 0.0, None
        self._line_is_wanted = False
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
            "wire": "terminals" if self._config.is_24v else "txt",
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
        self._link = Link(self._config, self._inputs_came, self._link_lost, is_strict=not self._is_watching)
        programs = self._programs = self._face(self._link.hurry if self._is_lock_step else None)
        async with contextlib.AsyncExitStack() as stack:
            self._listen = await stack.enter_async_context(programs.serving(self._listen, self._dialled))
            stack.push_async_callback(self._saver.close)
            stack.push_async_callback(self._link.close)
            self._link.start()
            if self._line:
                stack.callback(self._line.close)
                self._line.start()
            stack.callback(programs.hang_up)
            yield

    def _face(self, lock_step: Callable[[], None] | None) -> "Programs | Plcs":
        link = self._link
        if not self._config.is_24v:
            return Programs(self._mediator, lock_step, link.extras, int(self._config.unguarded_extension))
        # Imported late, so that a TXT's guard loads no pymodbus.
        from guards.txt.plcs import Plcs

        return Plcs(self._mediator, lock_step, lambda: cast(TerminalsLink, link.connection).reading)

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
            if (failure := link.connection.take_failure()) and not self._is_watching:
                guard.fault(self._config.worded(str(failure)))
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


def _require_what_the_proof_needs(config: DriverConfig) -> None:
    """On terminals nothing counts a distance off, so only time bounds a move."""
    terminals = config.terminals
    if terminals.watchdog == "none":
        raise BadInput("the guard's proof rests on the device's watchdog, so it does not run without one")
    if not {"x", "y"} <= set(terminals.powered):
        raise BadInput(
            "on relays, an axis could meet its end stop at full speed before the watchdog fires\n"
            'The guard needs power control: wire it, and set driver.terminals.powered = ["x", "y"].'
        )
    if least_coast(config) > LONGEST_COAST:
        raise BadInput(
            f"within the latency and the watchdog's time, an axis goes over {LONGEST_COAST} pulses\n"
            "Lower latency_seconds or watchdog_seconds under [driver.terminals]."
        )
