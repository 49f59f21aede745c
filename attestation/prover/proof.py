"""Settles each obligation of a protocol.

Proved means that its violation is unsatisfiable, with lemmas that are proved in the same way. Disproved
means that the real monitor has broken it, on a run from the start state. All else is unknown: not proved.
"""

import itertools
from dataclasses import dataclass, replace
from typing import Literal

from attestation.language.syntax import READING, Check, Expr, Protocol
from attestation.prover.induction.obligations import INFERRED, Induction, Obligation
from attestation.prover.induction.solver import Answer, Solver
from attestation.prover.induction.space import LATCHED, PLACE, TRUE, Space
from attestation.prover.induction.steps import START
from attestation.prover.receipt import with_inferred
from attestation.prover.search.counterexample import (
    Counterexample,
    breaks,
    failing_part,
    from_the_start,
    shrunk,
)
from attestation.prover.search.inference import Inference, Progress
from attestation.prover.search.runs import Goal, goal
from attestation.prover.search.shortening import shortened

Status = Literal["proved", "disproved", "unknown"]
DEFAULT_TIMEOUT = 60.0
_EFFORT_FOR_A_GROUP = 3_000_000
_NO_RATES = (
    "nothing says what {0} does between two readings. Give it rates with assume_rates, or use "
    "model_invariant if the claim is only about what {0} has last read"
)


@dataclass(frozen=True)
class Outcome:
    # An input, a standing command, "Reading", "Time", "Latch" or "start".
    subject: str
    check: Check
    status: Status
    counterexample: Counterexample | None = None
    why_unknown: str = ""
    # If a disproved claim has several parts, the one that fails.
    part: str = ""


@dataclass(frozen=True)
class Proof:
    # With what a state must satisfy for the proof to cover runs from it, as `inferred`.
    protocol: Protocol
    outcomes: tuple[Outcome, ...]
    solver_seconds: float
    # The inferred invariants in full, over the fields of the protocol's `Space`.
    lemmas: tuple[Expr, ...] = ()

    @property
    def failures(self) -> list[Outcome]:
        """The most telling first: disproved ones by their length, those with an example, the rest."""

        def rank(outcome: Outcome) -> tuple[int, int]:
            example = outcome.counterexample
            return (2, 0) if example is None else (example.reach != "reachable", len(example.turns))

        return sorted((outcome for outcome in self.outcomes if outcome.status != "proved"), key=rank)

    @property
    def status(self) -> Status:
        return self.failures[0].status if self.failures else "proved"


def prove(
    protocol: Protocol,
    timeout: float = DEFAULT_TIMEOUT,
    *,
    progress: Progress = lambda _: None,
    hurry: bool = False,
) -> Proof:
    """`timeout` is in seconds: for each obligation, and once more for all that plain induction leaves open.

    In a `hurry`, the first disproof ends the work, and other obligations may stay unknown.
    """
    protocol = replace(protocol, inferred=()) if protocol.inferred else protocol
    if protocol.unprovable:
        refusals = (
            Outcome(READING, check, "unknown", why_unknown=_NO_RATES.format(name))
            for check, name in protocol.unprovable
        )
        return Proof(protocol, tuple(refusals), 0.0)
    proof = _settle(protocol, timeout, progress, hurry)
    return replace(proof, outcomes=tuple(_with_part(protocol, outcome) for outcome in proof.outcomes))


def _with_part(protocol: Protocol, outcome: Outcome) -> Outcome:
    if outcome.status != "disproved" or not outcome.counterexample:
        return outcome
    return replace(outcome, part=failing_part(protocol, outcome.check, outcome.counterexample))


def _settle(protocol: Protocol, timeout: float, progress: Progress, hurry: bool) -> Proof:
    induction, solver = Induction(protocol), Solver(timeout)
    answers = _ask(induction, solver, progress)
    outcomes = {name: _by_induction(induction, *asked) for name, asked in answers.items()}
    unsettled = {name: answers[name] for name, outcome in outcomes.items() if outcome.status != "proved"}
    if not unsettled or any(name.subject == START for name in unsettled):
        return Proof(protocol, tuple(outcomes.values()), solver.cpu_seconds)

    inference = Inference(induction, [obligation for obligation, _ in unsettled.values()], solver)
    suspects = [one.turn.intent(answer.model).event for one, answer in unsettled.values() if answer.model]
    inference.settle(timeout, list(dict.fromkeys(suspects)), progress, hurry)
    for name in unsettled:
        outcomes[name] = _after_inference(inference, name, outcomes[name])
    lemmas = tuple(inference.lemmas)
    if unsettled.keys() - inference.runs.open - inference.runs.broken.keys():
        solver.timeout = timeout
        outcomes |= _with_lemmas(Induction(protocol, lemmas), outcomes, solver, progress)
    return Proof(_strengthened(induction.space, lemmas), tuple(outcomes.values()), solver.cpu_seconds, lemmas)


def _ask(induction: Induction, solver: Solver, progress: Progress) -> dict[Goal, tuple[Obligation, Answer]]:
    script, obligations = induction.script, induction.obligations
    found: dict[Goal, tuple[Obligation, Answer]] = {}
    # A step's obligations have much in common, so one question about all of them is far quicker.
    groups = [list(group) for _, group in itertools.groupby(obligations, lambda one: one.turn)]
    formulas = [script.any(one.violation for one in group) for group in groups]
    by_group = solver.answers(script, formulas, _EFFORT_FOR_A_GROUP)
    for group in groups:
        progress(f"obligation {len(found) + 1} of {len(obligations)}, with the others of {group[0].subject}")
        together, each = next(by_group), solver.answers(script, [one.violation for one in group])
        for obligation in group:
            progress(f"obligation {len(found) + 1} of {len(obligations)}: {obligation.check.claim}")
            answer = together if together.impossible else next(each)
            found[goal(obligation.subject, obligation.check)] = obligation, answer
    return found


def _by_induction(induction: Induction, obligation: Obligation, answer: Answer) -> Outcome:
    protocol, subject, check = induction.protocol, obligation.subject, obligation.check
    if answer.impossible:
        return Outcome(subject, check, "proved")
    if answer.model is None:
        return Outcome(subject, check, "unknown", why_unknown=answer.why)
    if subject == START:
        return Outcome(subject, check, "disproved", Counterexample(protocol.initial, (), "reachable"))
    values = answer.model.values(induction.space.fields, induction.state)
    example = Counterexample(values[: len(protocol.state)], ((obligation.turn.intent(answer.model).event,),))
    control = dict(zip(dict(induction.space.fields), values, strict=True))
    state = (
        "a latched state"
        if control.get(LATCHED)
        else "a state in mid-turn"
        if control.get(PLACE)
        else "a state"
    )
    return Outcome(subject, check, "unknown", example, f"it fails from {state} that the invariants allow")


def _after_inference(inference: Inference, name: Goal, outcome: Outcome) -> Outcome:
    runs, exploration, example = inference.runs, inference.exploration, outcome.counterexample
    protocol = runs.protocol
    if name in runs.broken:
        searched = inference.searched[name]
        events = runs.broken[name] if searched is None else shortened(protocol, name, runs.broken[name])
        example = from_the_start(protocol, events, searched)
        return Outcome(name.subject, name.check, "disproved", example)
    if example and name in runs.open:
        failing = example.variables, example.turns[0][0], name.check
        if not protocol.is_shield and breaks(runs.monitor, *failing):
            example = shrunk(protocol, runs.monitor, *failing)
        example = replace(example, turns_searched=inference.turns_searched)
        example = replace(example, reach="unreachable") if exploration.is_exhausted else example
        return replace(outcome, counterexample=example)
    return outcome


def _with_lemmas(
    induction: Induction, outcomes: dict[Goal, Outcome], solver: Solver, progress: Progress
) -> dict[Goal, Outcome]:
    """What the lemmas add to the proof. They count for nothing unless they are proved themselves."""
    induction.obligations = [
        one
        for one in induction.obligations
        if one.check is INFERRED or outcomes[goal(one.subject, one.check)].status == "unknown"
    ]
    answers = {name: answer for name, (_, answer) in _ask(induction, solver, progress).items()}
    lost = {
        name: answer for name, answer in answers.items() if name.check is INFERRED and not answer.impossible
    }
    if lost:
        return {
            name: Outcome(
                name.subject, name.check, "unknown", why_unknown=answer.why or "they are not inductive"
            )
            for name, answer in lost.items()
        }
    return {
        name: Outcome(name.subject, name.check, "proved") for name, one in answers.items() if one.impossible
    }


def _strengthened(space: Space, lemmas: tuple[Expr, ...]) -> Protocol:
    # The monitor starts from no state in which a reflex is due.
    checked = {TRUE, *(space.at_rest(check.condition) for check in space.protocol.quiet)}
    conditions = dict.fromkeys(space.at_rest(lemma) for lemma in lemmas)
    return with_inferred(space.protocol, [one for one in conditions if one not in checked])
