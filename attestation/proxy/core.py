"""Joins the referee to the two peers that the attestor dials, and replaces it at a reset. No I/O."""

import contextlib
import functools
import json
import sqlite3
from collections.abc import Callable
from typing import Any

from attestation import codec
from attestation.errors import BadInput, printable
from attestation.journal.recorder import Recorder
from attestation.language import Protocol
from attestation.monitor import Event, Monitor, State, Verdict
from attestation.proxy.messages import Payload, Procedure, Shape
from attestation.proxy.operator import Outlook
from attestation.proxy.procedures import Procedures, Report
from attestation.proxy.sessions import Caller
from attestation.proxy.turns import Limits, Referee
from attestation.proxy.unprotected import Bystander
from attestation.wire import Wire

Outcome = Payload | str | None
MAX_PROBLEM_LENGTH = 600
LOST = "the connection to the driver was lost"
# Long enough to accept a connection and read the stop that waits on it.
CATCH_UP_SECONDS = 0.02


class Core:
    def __init__(
        self,
        protocol: Protocol,
        recorder: Recorder,
        limits: Limits,
        set_deadline: Callable[[float | None], None],
        *,
        allow_unprotected: bool,
        call_later: Callable[[float, Callable[[], None]], object] = lambda _, act: act(),
    ) -> None:
        self.protocol = protocol
        self.recorder = recorder
        self.procedures = Procedures(Wire(protocol))
        self.set_deadline = set_deadline
        self.controller: Caller | None = None
        self.has_controller: Callable[[], bool] = lambda: self.controller is not None
        self.driver: Caller | None = None
        self.is_driver_checked = False
        self._monitor = Monitor(protocol)
        self._limits = limits
        self._allow_unprotected = allow_unprotected
        self._call_later = call_later
        self._is_watching = False
        self._as_json = functools.lru_cache(1)(
            lambda state: json.dumps(codec.record_to_json(protocol, self._monitor.record(state)))
        )
        variables, latch = recorder.resume()
        self._has_history = variables is not None
        state = State(variables if self._has_history else protocol.initial)
        self.referee = Referee(self._monitor, state, self, recorder, limits, latch)
        self._resumed(variables)

    def _resumed(self, variables: Any) -> None:
        try:
            self._monitor.start(variables)
        except BadInput as error:
            # A turn that was cut short, or ran unprotected, can break an invariant. Only a reset mends that.
            self.referee.trip("attestor", str(error))

    @property
    def is_unprotected(self) -> bool:
        return isinstance(self.referee, Bystander)

    @property
    def is_moving(self) -> bool:
        return self.referee.is_moving

    def outlook(self) -> Outlook:
        referee = self.referee
        return Outlook(
            referee.state.variables,
            referee.latch,
            controller_connected=self.has_controller(),
            driver_connected=self.is_driver_checked,
            expected=None if referee.latch else referee.state.expected,
            turn=referee.turn,
            moving=self.is_moving,
            queue=referee.waiting,
            unprotected=self.is_unprotected,
        )

    def stop(self, reason: str) -> None:
        self.referee.trip("operator", reason)

    def ask_controller(self, event: Event) -> None:
        procedure = self.procedures.inputs[event.name]
        on_reply = functools.partial(self._replied, self.referee, procedure.results)
        _connected(self.controller).call(procedure, event, on_reply)
        # Written out now, while we only wait, and not when the next request waits for the driver's report.
        for _, after_first_command in self.referee.state.agenda[1:2]:
            self._as_json(after_first_command)

    def command_driver(self, event: Event) -> None:
        if self.recorder.take_stall():
            # A stop may have come while the disk held us up. It must be read before the command goes.
            self._call_later(CATCH_UP_SECONDS, functools.partial(self._command_unless_latched, event))
        else:
            self._command(event, self._moved)

    def _command_unless_latched(self, event: Event) -> None:
        if latch := self.referee.latch:
            self.referee.moved(f"{event} was not sent: {latch.reason}")
        else:
            self._command(event, self._moved)

    def _command(self, event: Event, on_return: Callable[[Outcome], None]) -> None:
        self._call_driver(self.procedures.driver_commands[event.name], event, on_return)

    def controller_changed(self, session: Caller) -> None:
        self.controller = session if session.is_ready else None
        self._peers_changed()

    def driver_changed(self, session: Caller) -> None:
        session.parse = self.procedures.parse_from_driver
        self.driver = session if session.is_ready else None
        self.is_driver_checked = False
        self._peers_changed()
        if self.driver:
            self._observe(self._check_driver)
        elif self.referee.turn:
            self.referee.trip("driver", f"{LOST} during a turn")

    def reset(self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str = "") -> None:
        """Calls `done` with None, or with the reason why the latch stays."""
        latched = self.referee

        def observed(report: Report | None) -> None:
            if report is None:
                done("the driver is not connected")
            elif self.referee is not latched or not is_wanted():
                done(None)
            elif self.is_moving:
                self._observe(observed)
            else:
                try:
                    done(self._adopt(report, "the operator reset the fail-safe", is_reset=True, who=who))
                except Exception as error:
                    done(explain(error))
                    raise

        if latched.latch is None:
            done(None)
        elif self.driver is None:
            observed(None)
        else:
            self._observe(observed)

    def _replied(self, referee: Referee, shape: Shape, outcome: Outcome) -> None:
        if outcome is None:
            referee.trip("controller", "the connection to the controller was lost before it replied")
        elif isinstance(outcome, str):
            referee.trip("controller", f"the controller replied with an error: {outcome}")
        else:
            try:
                event = outcome.read(shape)
            except ValueError as error:
                referee.trip("controller", f"the controller sent a malformed reply: {error}")
            else:
                referee.reply(event)

    def _moved(self, outcome: Outcome) -> None:
        report = self._report(outcome) or Report(LOST)
        if self.is_unprotected:
            # The model follows the record. One that it cannot follow shows as a difference.
            with contextlib.suppress(BadInput):
                self.referee.state = State(self._with_record(self.referee.state.variables, report))
        self.referee.moved(report.problem or self._difference(report))

    def _check_driver(self, report: Report | None) -> None:
        if report is None:
            return
        if self.referee.latch is None:
            if problem := report.problem or self._first_look(report):
                self.referee.trip("driver", problem)
            else:
                self._watch()
        self.is_driver_checked = True
        self._peers_changed()

    def _first_look(self, report: Report) -> str | None:
        if not self._has_history:
            return self._adopt(report, "first start: the model is the driver's record")
        if report.unprotected == self.is_unprotected:
            return self._difference(report)
        changed = self._difference(report._replace(unprotected=self.is_unprotected))
        return changed or self._adopt(report, "the driver started with other protection")

    def _adopt(self, report: Report, reason: str, *, is_reset: bool = False, who: str = "") -> str | None:
        """Starts a new referee from the driver's record, or says why not."""
        if report.problem:
            return report.problem
        if report.unprotected and not self._allow_unprotected:
            return "the driver runs unprotected, which this attestor does not allow"
        try:
            verdict = self._adoption(report)
        except BadInput as error:
            return str(error)
        state, unprotected = verdict.state, report.unprotected
        facts: dict[str, Any] = {"is_reset": is_reset, "who": who, "now": state.now, "acts": verdict.acts}
        self.recorder.adopted(state.variables, reason, unprotected=unprotected, **facts)
        if self.controller and (is_reset or state != self.referee.state):
            # A new connection tells the controller to read the state again, and ends what it still owes.
            self.controller.close()
        waiting = self.referee.queue
        self.referee = self._new_referee(verdict, unprotected)
        self.referee.queue = waiting
        self._has_history = True
        self._peers_changed()
        self._watch()
        return None

    def _adoption(self, report: Report) -> Verdict:
        return self._monitor.adopt(self._recorded(report))

    def _new_referee(self, verdict: Verdict, unprotected: bool) -> Referee:
        kind = Bystander if unprotected else Referee
        return kind(self._monitor, verdict.state, self, self.recorder, self._limits)

    def _watch(self) -> None:
        def alerted(report: Report | None) -> None:
            self._is_watching = False
            if report:
                self.referee.trip("driver", report.problem or "the driver's record or protection was changed")

        if not self._is_watching:
            self._is_watching = True
            self._ask_driver(self.procedures.watch, alerted)

    def _observe(self, on_report: Callable[[Report | None], None]) -> None:
        self._ask_driver(self.procedures.observe, on_report)

    def _ask_driver(self, procedure: Procedure, on_report: Callable[[Report | None], None]) -> None:
        self._call_driver(procedure, None, lambda outcome: on_report(self._report(outcome)))

    def _call_driver(
        self, procedure: Procedure, event: Event | None, then: Callable[[Outcome], None]
    ) -> None:
        _connected(self.driver).call(procedure, event, then)

    def _report(self, outcome: Outcome) -> Report | None:
        if outcome is None:
            return None
        if isinstance(outcome, str):
            return Report(f"the driver failed: {outcome}")
        try:
            report: Report = outcome.read(self.procedures.observe.results)
        except ValueError as error:
            return Report(f"the driver sent a malformed report: {error}")
        return (
            report._replace(problem=printable(report.problem, MAX_PROBLEM_LENGTH))
            if report.problem
            else report
        )

    def _difference(self, report: Report) -> str | None:
        if report.unprotected != self.is_unprotected:
            return "the driver's protection was switched"
        variables = self.referee.state.variables
        model = self._as_json(variables)
        try:
            # Equal text is the usual case, and far quicker to see than equal values.
            if report.state == model or self._recorded(report) == self._monitor.record(variables):
                return None
        except BadInput as error:
            return str(error)
        return f"the driver's record {printable(report.state)} differs from the model {printable(model)}"

    def _recorded(self, report: Report) -> Any:
        try:
            return codec.record_from_json(self.protocol, json.loads(report.state))
        except (ValueError, BadInput, RecursionError) as error:
            raise BadInput(f"the driver's record is not a state of the protocol: {error}") from None

    def _with_record(self, variables: Any, report: Report) -> Any:
        """The driver's record, and from `variables` what only the monitor knows."""
        recorded = dict(zip(dict(self.protocol.recorded), self._recorded(report), strict=True))
        return tuple(map(recorded.get, dict(self.protocol.state), variables))

    def _peers_changed(self) -> None:
        missing = "driver" if not self.is_driver_checked else None if self.controller else "controller"
        self.referee.peers_changed(missing)
        self.recorder.on_change()


def explain(error: Exception) -> str:
    if isinstance(error, sqlite3.Error):
        return f"the journal cannot be written: {error}"
    return f"an error inside the attestor: {printable(repr(error))}"


def _connected(session: Caller | None) -> Caller:
    if session is None:
        raise ConnectionError("the peer is not connected")
    return session
