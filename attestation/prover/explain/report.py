"""A proof for people, and as JSON."""

import itertools
import json
from collections.abc import Sequence
from typing import Any

from attestation import codec
from attestation.errors import printable
from attestation.language.spelling import spell
from attestation.language.syntax import LATCH, READING, TIME, Protocol
from attestation.monitor import Event
from attestation.monitor.evaluation import Variables
from attestation.prover.explain.liveness import Demand
from attestation.prover.explain.vacuity import Finding
from attestation.prover.induction.obligations import INFERRED
from attestation.prover.induction.steps import START
from attestation.prover.proof import Outcome, Proof
from attestation.prover.search.counterexample import Counterexample

MAX_TURNS_SHOWN = 12
MAX_INFERRED_SHOWN = 8
_SUBJECTS = {
    START: "the start state",
    READING: "a reading",
    TIME: "the passing of time",
    LATCH: "the safe action",
}
_VERDICTS = {"disproved": "disproved", "unknown": "not proved"}
_REACHABLE = {"proved": "reachable", "disproved": "NOT reachable", "unknown": "no way found to"}
_LEAVE_ROOM = (
    "An invariant speaks of true values. Leave room for noise, an old reading, each lag and two latencies.\n"
    "A timer at its limit, or a sensor at the end of its type, may be anywhere beyond; widen it if need be."
)


def headline(outcome: Outcome) -> str:
    where = _SUBJECTS.get(outcome.subject, outcome.subject)
    if outcome.status == "unknown":
        return f"cannot tell whether {where} keeps {outcome.check}: {outcome.why_unknown}"
    return f"{where} breaks {outcome.check}" + (f", in its part {outcome.part}" if outcome.part else "")


def as_text(proof: Proof, warnings: list[Finding], demands: Sequence[Demand] = ()) -> str:
    lines = []
    if proof.status == "proved":
        claims = {(one.check.location, one.check.claim) for one in proof.outcomes if one.check != INFERRED}
        lines += [f"ok  {place}  {claim}" for place, claim in sorted(claims)]
        lines += _inferred(proof.protocol)
    for outcome in proof.failures:
        lines.append(f"{_VERDICTS[outcome.status]}: {headline(outcome)}")
        # Beside a trace from the start, a state that no run may reach would only distract.
        if outcome.counterexample and outcome.status == proof.status:
            lines += [f"  {line}" for line in _example(proof.protocol, outcome.counterexample)]
    if proof.status == "disproved" and any(outcome.check.parts for outcome in proof.failures):
        lines.append(_LEAVE_ROOM)
    for check, status, way in demands:
        lines.append(f"{_REACHABLE[status]}: {check}")
        lines += [f"  {line}" for line in _example(proof.protocol, way)] if way else []
    lines += [f"warning: {finding.location}: {finding.message}" for finding in warnings]
    total, seconds = len(proof.outcomes), f"{proof.solver_seconds:.2f} s of solver time"
    if proof.status == "proved":
        lines.append(f"{proof.protocol.name} is proved safe: {total} obligations, {seconds}.")
        if unmet := sum(demand.status != "proved" for demand in demands):
            lines.append(f"But it fails {unmet} of its {len(demands)} demands on what can be reached.")
    else:
        verdict = "disproved" if proof.status == "disproved" else "NOT proved, and not disproved"
        lines.append(
            f"{proof.protocol.name} is {verdict}: {len(proof.failures)} of {total} obligations, {seconds}."
        )
    return "\n".join(lines)


def _inferred(protocol: Protocol) -> list[str]:
    lines = [f"  {printable(spell(check.condition))}" for check in protocol.inferred]
    if len(lines) > MAX_INFERRED_SHOWN:
        lines[MAX_INFERRED_SHOWN:] = [f"  ... and {len(lines) - MAX_INFERRED_SHOWN} more, which --json lists"]
    return ["The proof needs these inferred invariants too, so a reset checks them:", *lines] if lines else []


def _state(protocol: Protocol, variables: Variables) -> str:
    return printable(json.dumps(codec.variables_to_json(protocol, variables), ensure_ascii=False), 400)


def _turn(protocol: Protocol, events: tuple[Event, ...], acts: tuple[Event, ...]) -> str:
    first, *others = events
    text = f"{first} ms" if protocol.clock and first.name == TIME else str(first)
    if first.name in protocol.inputs and (others or not protocol.is_shield):
        text += f" -> {', '.join(map(str, others)) or '?'}"
    else:
        text = ", ".join([text, *map(str, others)])
    return f"{text}; the attestor sends {', '.join(map(str, acts))}" if acts else text


def _example(protocol: Protocol, example: Counterexample) -> list[str]:
    state = _state(protocol, example.variables)
    pairs = itertools.zip_longest(example.turns, example.acts, fillvalue=())
    turns = [f"{n:>3}. {_turn(protocol, *pair)}" for n, pair in enumerate(pairs, 1)]
    if len(turns) > MAX_TURNS_SHOWN:
        turns[MAX_TURNS_SHOWN // 2 : -MAX_TURNS_SHOWN // 2] = ["     ..."]
    if example.reach == "reachable":
        title = "Shortest trace" if example.is_shortest else "A trace, perhaps not the shortest,"
        last = [f"The last good state is {_state(protocol, example.last)}."] if turns and example.last else []
        return [f"{title} from the start state {state}:" if turns else f"It is {state}.", *turns, *last]
    advice = (
        "No trace from the start state gets there, but the time ran out before an invariant was found that "
        "shows it. Add one that rules this state out, or raise --timeout."
        if example.reach == "unreachable"
        else f"No trace of up to {example.turns_searched} turns from the start state gets there. "
        "If no longer one can, add an invariant that rules this state out, or raise --timeout."
    )
    return [f"From the state {state}:", *turns, advice]


def as_json(proof: Proof, warnings: list[Finding], demands: Sequence[Demand] = ()) -> dict[str, Any]:
    return {
        "protocol": proof.protocol.name,
        "digest": proof.protocol.digest,
        "proved": proof.status == "proved",
        "status": proof.status,
        "solver_seconds": round(proof.solver_seconds, 3),
        "obligations": [_outcome(proof.protocol, outcome) for outcome in proof.outcomes],
        "inferred": [spell(check.condition) for check in proof.protocol.inferred],
        "warnings": [{**finding.location._asdict(), "message": finding.message} for finding in warnings],
        "reachable": [
            {"claim": check.claim, "status": status, "events": way and _events(proof.protocol, way)}
            for check, status, way in demands
        ],
    }


def _events(protocol: Protocol, example: Counterexample) -> list[Any]:
    return [codec.event_to_json(protocol, event) for turn in example.turns for event in turn]


def _outcome(protocol: Protocol, outcome: Outcome) -> dict[str, Any]:
    example = outcome.counterexample
    return {
        "input": None if outcome.subject == START else outcome.subject,
        "kind": outcome.check.kind,
        "claim": outcome.check.claim,
        **outcome.check.location._asdict(),
        "status": outcome.status,
        "part": outcome.part or None,
        "why_unknown": outcome.why_unknown or None,
        "counterexample": example
        and {
            "reach": example.reach,
            "shortest": example.is_shortest,
            "state": codec.variables_to_json(protocol, example.variables),
            "events": _events(protocol, example),
        },
    }
