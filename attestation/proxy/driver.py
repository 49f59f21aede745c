"""The Cap'n Proto driver as the enforcer's device. No I/O: it calls through a session, and hears back.

Every answer of the driver's is a report with its record. That record counts only once all commands are back,
since until then the model is ahead of it. A start and a reset ask for the record, and then for a reading.
"""

import contextlib
import functools
import json
from collections.abc import Callable, Sequence
from typing import Protocol

from attestation import codec
from attestation.errors import BadInput, printable
from attestation.kernel.device import Device
from attestation.kernel.enforcer import Enforcer
from attestation.kernel.failsafe import Phase
from attestation.monitor import Event
from attestation.monitor.evaluation import Variables
from attestation.proxy.messages import Payload, Procedure
from attestation.proxy.procedures import Procedures, Report
from attestation.proxy.sessions import Caller

Outcome = Payload | str | None
CallLater = Callable[[float, Callable[[], None]], object]
MAX_PROBLEM_LENGTH = 600
LOST = "the connection to the driver was lost"
# Long enough to accept a connection and read the stop that waits on it.
CATCH_UP_SECONDS = 0.02
# So that a few lost readings in a row do not make the last one stale.
READINGS_PER_AGE = 10
MAX_POLL_SECONDS = 0.1
# For the reading that a start or a reset needs.
PATIENCE_SECONDS = 5.0


class Listener(Protocol):
    def rested(self, report: Report) -> str:
        """All commands are back. Returns what is wrong with the last report, if anything."""

    def moved(self, problem: str | None) -> None:
        """The enforcer has heard of that."""

    def looked(self, report: Report, reading: Variables | None) -> None:
        """The driver has said how it stands."""


class DriverLink(Device):
    party = "driver"
    absence = "the driver is not connected"
    enforcer: Enforcer

    def __init__(
        self, procedures: Procedures, listener: Listener, clock_ms: Callable[[], int], call_later: CallLater
    ) -> None:
        self.session: Caller | None = None
        self._procedures, self._listener = procedures, listener
        self._clock_ms, self._call_later = clock_ms, call_later
        # The number of each command that is not back yet.
        self._open: list[int] = []
        self._back: set[int] = set()
        self._problem = ""
        self._looks, self._is_look_due, self._is_watching = 0, False, False
        self.as_json = functools.lru_cache(1)(self._as_json)

    @property
    def is_moving(self) -> bool:
        return bool(self._open)

    def connected(self, session: Caller) -> None:
        session.parse = self._procedures.parse_from_driver
        self.session = session
        if self.enforcer.latch:
            # A safe action that is owed must not wait for the driver's first word.
            self.enforcer.observed(None, None, self.enforcer.last_number)
        self.enforcer.is_online = True
        self.look()
        self._poll_later(session)

    def send(self, commands: Sequence[Event], number: int) -> None:
        self._open += [number] * len(commands)
        for command in commands:
            # A stop may have come while the disk held us up, and must be read before the command goes. Not so
            # for a shield, whose own acts would overtake the command.
            if not self.enforcer.acts_alone and self.enforcer.recorder.take_stall():
                self._call_later(CATCH_UP_SECONDS, functools.partial(self._unless_latched, command, number))
            else:
                self._command(command, number)

    def look(self) -> None:
        """An earlier look is dropped: the operator may have changed the record since it began."""
        self._looks += 1
        self._is_look_due = self.is_moving
        if not self.is_moving:
            self._ask(self._procedures.observe, functools.partial(self._observed, self._looks))

    def hang_up(self, reason: str) -> None:
        if self.session:
            self.session.close(reason)

    def watch(self) -> None:
        """The driver answers this call when something has happened behind our back."""

        def alerted(report: Report | None) -> None:
            self._is_watching = False
            if report:
                self.enforcer.trip(
                    "driver", report.problem or "the driver's record or protection was changed"
                )

        if not self._is_watching:
            self._is_watching = True
            self._ask(self._procedures.watch, alerted)

    def record_in(self, report: Report) -> Variables:
        try:
            return codec.record_from_json(self.enforcer.protocol, json.loads(report.state))
        except (ValueError, BadInput, RecursionError) as error:
            raise BadInput(f"the driver's record is not a state of the protocol: {error}") from None

    def difference(self, report: Report) -> str:
        model = self.as_json(self.enforcer.state.variables)
        try:
            # Equal text is the usual case, and far quicker to see than equal values.
            if report.state == model or self.record_in(report) == self.enforcer.record:
                return ""
        except BadInput as error:
            return str(error)
        return f"the driver's record {printable(report.state)} differs from the model {printable(model)}"

    def show(self, report: Report, reading: Variables | None = None, problem: str = "") -> None:
        """Hands the enforcer a report that was given with all commands back."""
        # A record that cannot be read shows no safe action.
        record: Variables = (None,)
        with contextlib.suppress(BadInput):
            record = self.record_in(report)
        self.enforcer.observed(reading, record, self.enforcer.last_number, problem)

    def _unless_latched(self, command: Event, number: int) -> None:
        if latch := self.enforcer.latch:
            self._returned(command, number, Report(f"{command} was not sent: {latch.reason}"))
        else:
            self._command(command, number)

    def _command(self, command: Event, number: int) -> None:
        procedure = self._procedures.driver_commands[command.name]
        self._ask(procedure, functools.partial(self._returned, command, number), command)

    def _returned(self, command: Event, number: int, report: Report | None) -> None:
        enforcer, report = self.enforcer, report or Report(LOST)
        self._open.remove(number)
        problem = report.problem if self._open else self._listener.rested(report)
        if problem:
            self._problem = self._problem or problem
            enforcer.failed(problem, f"{command} failed: {problem}")
        self._back.add(number)
        # Without a clock a move may stay open for long, and until it is back no record shows the others.
        if enforcer.protocol.clock or not self._open:
            for answered in self._back.difference(self._open):
                self._back.remove(answered)
                enforcer.answered(answered)
        if enforcer.owes_safe_action and self.session and not self._open:
            self.show(report)
        if not self._open:
            problem, self._problem = self._problem, ""
            self._listener.moved(problem or None)
        if self._is_look_due or (enforcer.latch and enforcer.wants_to_start):
            self.look()

    def _observed(self, look: int, report: Report | None) -> None:
        sense, asked_at = self._procedures.sense, self.enforcer.last_number
        waiting = [report] if report else []

        def finish(reading: Event | str | None) -> None:
            if reading is None and waiting and look == self._looks and sense:
                self._sense(sense, finish)
            elif waiting and look == self._looks and self.session is session:
                found = waiting.pop()
                if asked_at != self.enforcer.last_number or self.is_moving:
                    self.look()
                elif isinstance(reading, Event):
                    self._listener.looked(found, reading.args)
                else:
                    self._listener.looked(found._replace(problem=reading or found.problem), None)

        session = self.session
        if not report or report.problem or not self.enforcer.wants_to_start:
            finish("")
        elif sense:
            patience = f"the driver gave no reading in time for {PATIENCE_SECONDS:g} s"
            self._call_later(PATIENCE_SECONDS, functools.partial(finish, patience))
            finish(None)
        else:
            finish(Event("Reading"))

    def _poll_later(self, session: Caller) -> None:
        if (sense := self._procedures.sense) and (clock := self.enforcer.protocol.clock) and clock.max_age_ms:
            seconds = min(clock.max_age_ms / READINGS_PER_AGE / 1000, MAX_POLL_SECONDS)
            self._call_later(seconds, functools.partial(self._poll, session, sense))

    def _poll(self, session: Caller, sense: Procedure) -> None:
        def sensed(reading: Event | str | None) -> None:
            self._poll_later(session)
            if isinstance(reading, Event):
                # No word on what is confirmed: the answers to the commands say that.
                self.enforcer.observed(reading.args, None, 0)
            elif reading and self.enforcer.phase is Phase.RUNNING:
                self.enforcer.trip("driver", reading)

        if self.session is session:
            self._sense(sense, sensed)

    def _sense(self, sense: Procedure, on_reading: Callable[[Event | str | None], None]) -> None:
        """Gives a reading, what is wrong with the driver, or None for a reading that took too long."""
        asked, clock = self._clock_ms(), self.enforcer.protocol.clock

        def returned(outcome: Outcome) -> None:
            reading = _reading(sense, outcome)
            # The proof allows a reading to be this old when it arrives, and no older.
            is_late = clock and self._clock_ms() - asked > clock.latency_ms
            on_reading(None if is_late and isinstance(reading, Event) else reading)

        self._call(sense, None, returned)

    def _ask(
        self, procedure: Procedure, then: Callable[[Report | None], None], event: Event | None = None
    ) -> None:
        self._call(procedure, event, lambda outcome: then(self._report(outcome)))

    def _call(self, procedure: Procedure, event: Event | None, then: Callable[[Outcome], None]) -> None:
        def returned(outcome: Outcome) -> None:
            # An error that reached the link would close it, and the driver could drop the safe action.
            try:
                then(outcome)
            except Exception as error:
                self.enforcer.fail(error)

        if self.session:
            self.session.call(procedure, event, returned)
        else:
            self._call_later(0, functools.partial(returned, None))

    def _report(self, outcome: Outcome) -> Report | None:
        if outcome is None:
            return None
        if isinstance(outcome, str):
            return Report(f"the driver failed: {outcome}")
        try:
            report: Report = outcome.read(self._procedures.observe.results)
        except ValueError as error:
            return Report(f"the driver sent a malformed report: {error}")
        if report.problem:
            return report._replace(problem=printable(report.problem, MAX_PROBLEM_LENGTH))
        return report

    def _as_json(self, variables: Variables) -> str:
        enforcer = self.enforcer
        return json.dumps(codec.record_to_json(enforcer.protocol, enforcer.monitor.record(variables)))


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
