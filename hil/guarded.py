"""The TXT guard in front of the pure simulator, cycle by cycle, with no socket, thread or clock."""

from functools import cache
from typing import cast

from attestation.guard.core import AnyAdapter, Guard, OnViolation
from attestation.journal.recorder import Recorder
from attestation.monitor import Event, Monitor, Verdict
from drivers.motion.signals import Inputs
from guards.txt.ledger import Ledger
from guards.txt.mediator import Mediator
from guards.txt.protocol import crane_protocol, protocol
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration
from warehouse.txt.firmware import Reply, Request
from warehouse.wiring import CYCLE_SECONDS


class Reasons(Recorder):
    """Keeps the reason for every withheld output, and counts the containers lifted."""

    def __init__(self) -> None:
        super().__init__(protocol)
        self.reasons: list[str] = []
        self.lifts = 0

    def stepped(self, event: Event, verdict: Verdict, origin: str = "") -> None:
        self.lifts += any(act.event.name == "Lifted" for act in verdict.acts)

    def withheld(self, event: Event | None, reason: str, origin: str = "") -> None:
        self.reasons.append(reason)


class Rules:
    """They take a while to compile, so many runs share them."""

    def __init__(self, calibration: Calibration) -> None:
        self.calibration, self.monitor = calibration, Monitor(crane_protocol(calibration))


class GuardedMachine:
    """To a program, `exchange` and `run_on` are those of a `Machine`."""

    def __init__(
        self,
        machine: Machine,
        config: DriverConfig | None = None,
        recorder: Recorder | None = None,
        on_violation: OnViolation = "refuse",
        ledger: Ledger | None = None,
        rules: Rules | None = None,
    ) -> None:
        self.machine = machine
        rules = rules or _usual_rules()
        self.mediator = Mediator(rules.calibration, config or DriverConfig(), ledger)
        self.recorder = recorder or Reasons()
        # Of an adapter, a guard with no operator needs only `send`.
        self.guard = self.mediator.guard = Guard(
            rules.monitor.protocol,
            self.recorder,
            cast(AnyAdapter, self.mediator),
            self._milliseconds,
            on_violation,
            rules.monitor,
        )
        self._outputs, self._request = self.mediator.outputs, Request()
        self._last_exchange = machine.plant.cycles
        while self.guard.wants_record and not self.guard.latch:
            self.run_on()
        self.mediator.start_online()

    def exchange(self, request: Request) -> Reply | None:
        reply = self.mediator.exchange(request)
        self.run_on()
        return reply

    def run_on(self) -> None:
        """One exchange between the guard and the TXT."""
        if (outputs := self.mediator.outputs) is not self._outputs:
            self._outputs = outputs
            self._request = outputs.request
        start, carried = self.machine.plant.cycles, self.guard.last_number
        if reply := self.machine.exchange(self._request):
            seconds = (start - self._last_exchange or 1) * CYCLE_SECONDS
            self.mediator.cycle(
                Inputs(reply.inputs, reply.counters, reply.motor_ids, seconds), carried, reply.counter_ids
            )
        else:
            self.mediator.lose_machine("lost the link to the TXT")
        self._last_exchange = start

    def _milliseconds(self) -> int:
        return 10 * self.machine.plant.cycles


@cache
def _usual_rules() -> Rules:
    return Rules(DEFAULT_CALIBRATION)
