"""Joins the enforcer and the referee to the two peers that the attestor dials. No I/O.

A machine that stands still between commands goes on from the journal, if the driver's record agrees. One that
moves by itself cannot, since nobody watched it in between: there each start is like a reset.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

from attestation.errors import BadInput
from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch
from attestation.kernel.enforcer import Enforcer, Front, explain
from attestation.kernel.failsafe import Phase
from attestation.kernel.turns import Limits, Referee
from attestation.language import Protocol
from attestation.monitor import Event, Monitor, State, Verdict
from attestation.monitor.evaluation import Variables
from attestation.proxy.driver import LOST, CallLater, DriverLink, Outcome
from attestation.proxy.messages import Shape
from attestation.proxy.operator import Outlook
from attestation.proxy.procedures import Procedures, Report
from attestation.proxy.sessions import Caller
from attestation.proxy.unprotected import Bystander
from attestation.proxy.wire import Wire

__all__ = ["Core", "explain"]


class Core(Front):
    def __init__(
        self,
        protocol: Protocol,
        recorder: Recorder,
        limits: Limits,
        set_deadline: Callable[[float | None], None],
        *,
        allow_unprotected: bool,
        call_later: CallLater = lambda _, act: act(),
        clock_ms: Callable[[], int] = lambda: 0,
        like: "Core | None" = None,
    ) -> None:
        """It can share what takes a while to compile with another core of the same protocol, `like`."""
        self.protocol = protocol
        self.recorder = recorder
        self.procedures: Procedures = like.procedures if like else Procedures(Wire(protocol))
        self.set_deadline = set_deadline
        self.controller: Caller | None = None
        self.has_controller: Callable[[], bool] = lambda: self.controller is not None
        self.is_driver_checked = False
        self._limits = limits
        self._link = DriverLink(self.procedures, self, clock_ms, call_later)
        variables, latch = recorder.resume()
        state = State(protocol.initial if variables is None else variables)
        monitor = like.enforcer.monitor if like else Monitor(protocol)
        self.enforcer: Enforcer = Enforcer(monitor, recorder, self._link, clock_ms, state, latch)
        self._link.enforcer = enforcer = self.enforcer
        enforcer.front = self
        # A shield never runs unprotected.
        self._allow_unprotected = allow_unprotected and not enforcer.acts_alone
        self._driver_is_unprotected = False
        self._state_before_start = state
        self._start_reason = "first start: the model is the driver's record"
        self.referee = self._new_referee(Referee)
        if enforcer.acts_alone:
            self._start_reason = "the model is the driver's record and a fresh reading"
        elif variables is not None:
            self._go_on_from(variables)

    @property
    def driver(self) -> Caller | None:
        return self._link.session

    @property
    def is_unprotected(self) -> bool:
        return isinstance(self.referee, Bystander)

    def outlook(self) -> Outlook:
        referee, enforcer = self.referee, self.enforcer
        return Outlook(
            referee.state.variables,
            referee.latch,
            controller_connected=self.has_controller(),
            driver_connected=self.is_driver_checked,
            expected=None if referee.latch else referee.state.expected,
            turn=referee.turn,
            moving=self._link.is_moving,
            queue=referee.waiting,
            unprotected=self.is_unprotected,
            safe_action=enforcer.safe_action,
            details=enforcer.details,
        )

    def stop(self, reason: str) -> None:
        self.enforcer.stop(reason)

    def reset(
        self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str = "", word: str = ""
    ) -> None:
        """Calls `done` with None, or with the reason why the latch stays."""
        self.enforcer.reset(is_wanted, done, who, word)

    def ask_controller(self, event: Event) -> None:
        if self.controller is None:
            raise ConnectionError("the peer is not connected")
        procedure = self.procedures.inputs[event.name]
        on_reply = functools.partial(self._replied, self.referee, procedure.results)
        self.controller.call(procedure, event, on_reply)
        # Written out now, while we only wait, and not when the next request waits for the driver's report.
        for _, after_first_command in self.referee.state.agenda[1:2]:
            self._link.as_json(after_first_command)

    def command_driver(self, event: Event) -> None:
        self.enforcer.forward((event,), Verdict(True, self.enforcer.state))

    def controller_changed(self, session: Caller) -> None:
        self.controller = session if session.is_ready else None
        self._peers_changed()

    def driver_changed(self, session: Caller) -> None:
        self.is_driver_checked, self._link.session = False, None
        self._peers_changed()
        if session.is_ready:
            self._link.connected(session)
        elif self.enforcer.acts_alone:
            self.enforcer.lost(LOST, is_fault=self.enforcer.phase is not Phase.STARTING)
        else:
            self.enforcer.lost(f"{LOST} during a turn", is_fault=self.referee.turn is not None)

    # What the driver's link reports.

    def rested(self, report: Report) -> str:
        if self.is_unprotected:
            self._follow_the_record(report)
        if self.enforcer.acts_alone and self.enforcer.latch:
            return report.problem
        return report.problem or self._difference(report)

    def moved(self, problem: str | None) -> None:
        if self.referee.is_moving:
            self.referee.moved(problem)
        self.recorder.on_change()

    def looked(self, report: Report, reading: Variables | None) -> None:
        enforcer = self.enforcer
        if enforcer.phase is Phase.RUNNING and not report.problem:
            problem = self._link.difference(report)
            if not problem and report.unprotected != self.is_unprotected:
                self._start_reason, reading = "the driver started with other protection", ()
                enforcer.restart()
            report = report._replace(problem=problem)
        if enforcer.phase is not Phase.RUNNING or report.problem:
            self._driver_is_unprotected, self._state_before_start = report.unprotected, enforcer.state
            self._link.show(report, reading, report.problem or self._objection_to_start(report))
        if not enforcer.latch:
            self._link.watch()
        self.is_driver_checked = True
        self._peers_changed()

    # What the enforcer reports.

    def halting(self, latch: Latch) -> Latch:
        return self.referee.halting(latch)

    def halted(self, latch: Latch) -> None:
        self.referee.halted(latch)

    def start_facts(self, *, is_reset: bool) -> dict[str, Any]:
        facts = super().start_facts(is_reset=True) if is_reset else {"reason": self._start_reason}
        return facts | {"unprotected": self._driver_is_unprotected}

    def started(self, *, is_reset: bool) -> None:
        waiting = self.referee.queue
        self.referee = self._new_referee(Bystander if self._driver_is_unprotected else Referee)
        self.referee.queue = waiting
        if self.controller and (is_reset or self.enforcer.state != self._state_before_start):
            # A new connection tells the controller to read the state again, and ends what it still owes.
            self.controller.close()
        self.is_driver_checked = True
        self._peers_changed()

    def _go_on_from(self, variables: Variables) -> None:
        self.enforcer.resume()
        try:
            self.enforcer.monitor.start(variables)
        except BadInput as error:
            # A turn that was cut short, or ran unprotected, can break an invariant. Only a reset mends that.
            self.enforcer.trip("attestor", str(error))

    def _new_referee(self, kind: type[Referee]) -> Referee:
        enforcer = self.enforcer
        return kind(enforcer.monitor, enforcer.state, self, self.recorder, self._limits, enforcer=enforcer)

    def _objection_to_start(self, report: Report) -> str:
        if report.unprotected and not self._allow_unprotected:
            return "the driver runs unprotected, which this attestor does not allow"
        try:
            self._link.record_in(report)
        except BadInput as error:
            return str(error)
        return ""

    def _difference(self, report: Report) -> str:
        if report.unprotected != self.is_unprotected:
            return "the driver's protection was switched"
        return self._link.difference(report)

    def _follow_the_record(self, report: Report) -> None:
        """A record that the model cannot follow shows as a difference."""
        with contextlib.suppress(BadInput):
            recorded = dict(zip(dict(self.protocol.recorded), self._link.record_in(report), strict=True))
            variables = self.enforcer.state.variables
            self.enforcer.state = State(tuple(map(recorded.get, dict(self.protocol.state), variables)))

    def _replied(self, referee: Referee, shape: Shape, outcome: Outcome) -> None:
        if referee is not self.referee:
            # It was asked before a reset.
            return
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

    def _peers_changed(self) -> None:
        missing = "driver" if not self.is_driver_checked else None if self.controller else "controller"
        self.referee.peers_changed(missing)
        self.recorder.on_change()
