"""Settles each obligation of a protocol. Only an unsatisfiable violation counts as proved."""

from dataclasses import dataclass
from typing import Literal

from attestation.language.core import Check, Protocol
from attestation.language.types import fits
from attestation.monitor import Event, Monitor
from attestation.prover.counterexample import Counterexample, breaks, shrunk
from attestation.prover.obligations import Induction, Obligation
from attestation.prover.solver import Answer, Solver

Status = Literal["proved", "disproved", "unknown"]
DEFAULT_TIMEOUT = 60.0


@dataclass(frozen=True)
class Outcome:
    # The name of an input, or "start".
    subject: str
    check: Check
    status: Status
    counterexample: Counterexample | None = None
    why_unknown: str = ""


@dataclass(frozen=True)
class Proof:
    protocol: Protocol
    outcomes: tuple[Outcome, ...]
    solver_seconds: float

    @property
    def failures(self) -> list[Outcome]:
        """The most telling first: reachable ones by their length, other disproved ones, unsettled ones."""

        def rank(outcome: Outcome) -> tuple[int, int]:
            example = outcome.counterexample
            return (2, 0) if example is None else (example.reach != "reachable", len(example.turns))

        return sorted((outcome for outcome in self.outcomes if outcome.status != "proved"), key=rank)

    @property
    def status(self) -> Status:
        return self.failures[0].status if self.failures else "proved"


def prove(protocol: Protocol, timeout: float = DEFAULT_TIMEOUT) -> Proof:
    """`timeout` is in seconds for each obligation. A counterexample is one turn from some allowed state."""
    induction, solver, monitor = Induction(protocol), Solver(timeout), Monitor(protocol)
    answers = solver.ask(induction.script, [obligation.violation for obligation in induction.obligations])
    outcomes = tuple(
        _outcome(protocol, monitor, obligation, answer)
        for obligation, answer in zip(induction.obligations, answers, strict=True)
    )
    return Proof(protocol, outcomes, solver.cpu_seconds)


def _outcome(protocol: Protocol, monitor: Monitor, obligation: Obligation, answer: Answer) -> Outcome:
    subject, check, turn = obligation.subject, obligation.check, obligation.turn
    if answer.impossible:
        return Outcome(subject, check, "proved")
    if answer.model is None:
        return Outcome(subject, check, "unknown", why_unknown=answer.why)
    if turn.request is None:
        return Outcome(subject, check, "disproved", Counterexample(protocol.initial, (), "reachable"))
    variables = answer.model.values(protocol.state, turn.old)
    request = Event(subject, answer.model.values(turn.request.parameters, turn.arguments))
    if not (fits(request.args, turn.request.parameters) and breaks(monitor, variables, request, check)):
        return Outcome(
            subject, check, "unknown", why_unknown="the monitor does not confirm the solver's example"
        )
    return Outcome(subject, check, "disproved", shrunk(protocol, monitor, variables, request, check))
