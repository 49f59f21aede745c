"""Joins a `Shield` to the driver: polls the sensors, sends the shield's own acts, and keeps time. No I/O.

A shield cannot go on from the journal, since nobody watched the machine in between. So each start is like
a reset: it takes the driver's record and a fresh reading. Until then a plain referee holds the latch.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from attestation.errors import BadInput, printable
from attestation.language import Protocol
from attestation.monitor import Event, State, Verdict
from attestation.proxy.core import LOST, MAX_PROBLEM_LENGTH, Core, Outcome
from attestation.proxy.messages import Procedure
from attestation.proxy.operator import Outlook
from attestation.proxy.procedures import Report
from attestation.proxy.sessions import Caller
from attestation.proxy.shield import Shield
from attestation.proxy.turns import Referee

# So that a few lost readings in a row do not make the last one stale.
READINGS_PER_AGE = 10
MAX_POLL_SECONDS = 0.1
# For the reading that a start or a reset needs.
PATIENCE_SECONDS = 5.0

# Gets a reading, what is wrong with the driver, or None for a reading that took too long to count.
OnReading = Callable[[Event | str | None], None]


def needs_shield(protocol: Protocol) -> bool:
    return bool(protocol.is_reactive or protocol.safe_action)


class ShieldCore(Core):
    def __init__(
        self,
        *arguments: Any,
        seconds: Callable[[], float],
        set_alarm: Callable[[float], None],
        on_error: Callable[[Exception], None],
        **options: Any,
    ) -> None:
        """`seconds` is the clock of `call_later`. The alarm ticks the shield; `on_error` latches."""
        self._seconds, self._started = seconds, seconds()
        self._on_error = on_error
        self._set_alarm = set_alarm
        self._reading: Event | None = None
        self._still_since = 0
        self._open_commands = 0
        self._awaiting_rest: list[Callable[[Report | None], None]] = []
        self._failed_act: str | None = None
        # A shield never runs unprotected.
        options["allow_unprotected"] = False
        super().__init__(*arguments, **options)

    @property
    def is_moving(self) -> bool:
        return self._open_commands > 0

    @property
    def is_safe(self) -> bool:
        """Whether the driver has confirmed all that was sent to it."""
        return self.is_driver_checked and not self.is_moving and not self._failed_act

    def outlook(self) -> Outlook:
        outlook = super().outlook()
        if outlook.latch and self.protocol.safe_action:
            outlook = outlook._replace(safe_action="done" if self.is_safe else "pending")
        return outlook._replace(details={"failed_act": self._failed_act} if self._failed_act else {})

    def reset(self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str = "") -> None:
        if self.referee.latch and not self.is_driver_checked:
            # The safe action is yet to be sent, and would change the record under the reset.
            done("the driver is not connected or not ready")
        else:
            super().reset(is_wanted, done, who)

    def wind_down(self) -> bool:
        """Runs the safe action, unless a latch has done so or nothing has been allowed yet."""
        return isinstance(self.referee, Shield) and self.referee.wind_down()

    def now(self) -> int:
        return round((self._seconds() - self._started) * 1000)

    def wake_at(self, time: int) -> None:
        self._set_alarm((time - self.now()) / 1000)

    def command_driver(self, event: Event) -> None:
        # Never held back, or the acts that follow it would overtake it.
        self._command(event, functools.partial(self._returned, event, self.referee.moved))
        self._open_commands += 1

    def act(self, event: Event) -> None:
        if self.driver:
            self._command(event, functools.partial(self._returned, event, self._acted))
            self._open_commands += 1
        else:
            self._failed_act = f"{event} could not be sent: the driver is not connected"

    def _call_driver(
        self, procedure: Procedure, event: Event | None, then: Callable[[Outcome], None]
    ) -> None:
        def returned(outcome: Outcome) -> None:
            # An error that reached the link would close it, and the driver could drop the safe action.
            try:
                then(outcome)
            except Exception as error:
                self._on_error(error)

        super()._call_driver(procedure, event, returned)

    def _returned(self, event: Event, then: Callable[[str | None], None], outcome: Outcome) -> None:
        self._open_commands -= 1
        self._still_since = self.now()
        report, was_latched = self._report(outcome) or Report(LOST), self.referee.latch
        problem = report.problem or self._difference(report)
        then(problem)
        if problem:
            # The model took this command as done, so by the model the safe action may have nothing to do.
            if not was_latched and not self.is_moving:
                self._repeat_safe_action(self.referee.state.variables, report)
            self._failed_act = f"{event} failed: {problem}"
        self.recorder.on_change()
        while self._awaiting_rest and not self.is_moving:
            self._observe(self._awaiting_rest.pop(0))

    def _acted(self, problem: str | None) -> None:
        if problem:
            self.referee.trip("driver", problem)

    def _difference(self, report: Report) -> str | None:
        # The model is ahead of the record until the last of the open commands is back.
        return None if self.is_moving else super()._difference(report)

    def driver_changed(self, session: Caller) -> None:
        self._still_since = self.now()
        super().driver_changed(session)
        if self.driver:
            self._poll_later(session)
        elif isinstance(self.referee, Shield):
            self.referee.trip("driver", LOST)

    def _resumed(self, variables: Any) -> None:
        """Nothing to check: the model is set anew before anything is judged."""

    def _first_look(self, report: Report) -> str | None:
        return self._adopt(report, "the model is the driver's record and a fresh reading")

    def _check_driver(self, report: Report | None) -> None:
        super()._check_driver(report)
        if report and (latch := self.referee.latch):
            self._repeat_safe_action(latch.variables or self.referee.state.variables, report)

    def _repeat_safe_action(self, variables: Any, report: Report) -> None:
        """For a driver that may not be where the model is. What it must do depends on its record."""
        with contextlib.suppress(BadInput):
            variables = self._with_record(variables, report)
        self._failed_act = None
        if acts := self._monitor.latch(State(variables)).acts:
            for act in acts:
                self.act(act.event)
            sent = ", ".join(str(act.event) for act in acts)
            self.recorder.noted("the attestor", f"the safe action was sent: {sent}")

    def _adoption(self, report: Report) -> Verdict:
        record, now = self._recorded(report), self.now()
        is_as_left = record == self._monitor.record(self.referee.state.variables)
        reading = self._reading.args if self._reading else ()
        return self._monitor.adopt(record, reading, now, now - self._still_since if is_as_left else 0)

    def _new_referee(self, verdict: Verdict, unprotected: bool) -> Referee:
        self._failed_act = None
        for act in verdict.acts:
            self.act(act.event)
        return Shield(self._monitor, verdict.state, self, self.recorder, self._limits)

    def _observe(self, on_report: Callable[[Report | None], None]) -> None:
        """Once the machine is at rest: the record, and then a reading that is fresh."""
        sense = self.procedures.sense

        def observed(report: Report | None) -> None:
            if sense and report and not report.problem:
                self._await_reading(sense, report, on_report)
            else:
                on_report(report)

        if self.is_moving:
            self._awaiting_rest.append(on_report)
        elif self.driver:
            super()._observe(observed)
        else:
            on_report(None)

    def _await_reading(
        self, sense: Procedure, report: Report, on_report: Callable[[Report | None], None]
    ) -> None:
        session, waiting = self.driver, [on_report]

        def finish(result: Report) -> None:
            if waiting:
                waiting.pop()(result if self.driver is session else None)

        def sensed(reading: Event | str | None) -> None:
            if isinstance(reading, Event):
                self._reading = reading
                finish(report)
            elif reading:
                finish(report._replace(problem=reading))
            elif waiting:
                self._sense(sense, sensed)

        patience = report._replace(problem=f"the driver gave no reading in time for {PATIENCE_SECONDS:g} s")
        self._call_later(PATIENCE_SECONDS, functools.partial(finish, patience))
        self._sense(sense, sensed)

    def _poll_later(self, session: Caller) -> None:
        if (sense := self.procedures.sense) and (clock := self.protocol.clock) and clock.max_age_ms:
            seconds = min(clock.max_age_ms / READINGS_PER_AGE / 1000, MAX_POLL_SECONDS)
            self._call_later(seconds, functools.partial(self._poll, session, sense))

    def _poll(self, session: Caller, sense: Procedure) -> None:
        def sensed(reading: Event | str | None) -> None:
            self._poll_later(session)
            if reading and isinstance(self.referee, Shield):
                if isinstance(reading, Event):
                    self.referee.read(reading)
                else:
                    self.referee.trip("driver", reading)

        if self.driver is session:
            self._sense(sense, sensed)

    def _sense(self, sense: Procedure, on_reading: OnReading) -> None:
        asked, clock = self.now(), self.protocol.clock

        def returned(outcome: Outcome) -> None:
            reading = _reading(sense, outcome)
            # The proof allows a reading to be this old when it arrives, and no older.
            is_late = clock and self.now() - asked > clock.latency_ms
            on_reading(None if is_late and isinstance(reading, Event) else reading)

        self._call_driver(sense, None, returned)


def _reading(sense: Procedure, outcome: Outcome) -> Event | str:
    if outcome is None:
        return LOST
    if isinstance(outcome, str):
        return f"the driver cannot read its sensors: {printable(outcome, MAX_PROBLEM_LENGTH)}"
    try:
        reading: Event = outcome.read(sense.results)
    except ValueError as error:
        return f"the driver sent a malformed reading: {error}"
    return reading
