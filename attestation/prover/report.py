"""A proof for people, and as JSON."""

import json
from collections import defaultdict
from typing import Any

from attestation import codec
from attestation.errors import printable
from attestation.language.core import Protocol
from attestation.language.source import Location
from attestation.prover.counterexample import Counterexample
from attestation.prover.proof import Outcome, Proof
from attestation.prover.vacuity import Finding

MAX_TURNS_SHOWN = 12


def headline(outcome: Outcome) -> str:
    where = "the start state" if outcome.subject == "start" else outcome.subject
    if outcome.status == "unknown":
        return f"cannot tell whether {where} keeps {outcome.check}: {outcome.why_unknown}"
    return f"{where} breaks {outcome.check}"


def as_text(proof: Proof, warnings: list[Finding]) -> str:
    lines = []
    if proof.status == "proved":
        subjects: dict[tuple[Location, str], list[str]] = defaultdict(list)
        for outcome in proof.outcomes:
            subjects[outcome.check.location, outcome.check.claim].append(outcome.subject)
        lines += [f"ok  {place}  {claim}" for place, claim in sorted(subjects)]
    for outcome in proof.failures:
        lines.append(f"{outcome.status}: {headline(outcome)}")
        if outcome.counterexample:
            lines += [f"  {line}" for line in _example(proof.protocol, outcome.counterexample)]
    lines += [f"warning: {finding.location}: {finding.message}" for finding in warnings]
    total, seconds = len(proof.outcomes), f"{proof.solver_seconds:.2f} s of solver time"
    if proof.status == "proved":
        lines.append(f"{proof.protocol.name} is proved safe: {total} obligations, {seconds}.")
    else:
        lines.append(
            f"{proof.protocol.name} is NOT proved: {len(proof.failures)} of {total} obligations, {seconds}."
        )
    return "\n".join(lines)


def _example(protocol: Protocol, example: Counterexample) -> list[str]:
    state = printable(
        json.dumps(codec.variables_to_json(protocol, example.variables), ensure_ascii=False), 400
    )
    turns = [
        f"{n:>3}. {turn[0]} -> {', '.join(map(str, turn[1:])) or '?'}"
        for n, turn in enumerate(example.turns, 1)
    ]
    if len(turns) > MAX_TURNS_SHOWN:
        turns[MAX_TURNS_SHOWN // 2 : -MAX_TURNS_SHOWN // 2] = ["     ..."]
    if example.reach == "reachable":
        title = "Shortest trace" if example.is_shortest else "A trace, perhaps not the shortest,"
        return [f"{title} from the start state {state}:" if turns else f"It is {state}.", *turns]
    advice = (
        "No trace from the start state gets there. Add an invariant that rules this state out."
        if example.reach == "unreachable"
        else f"No trace of up to {example.turns_searched} turns from the start state gets there. "
        "If no longer one can, add an invariant that rules this state out."
    )
    return [f"From the state {state}:", *turns, advice]


def as_json(proof: Proof, warnings: list[Finding]) -> dict[str, Any]:
    return {
        "protocol": proof.protocol.name,
        "digest": proof.protocol.digest,
        "proved": proof.status == "proved",
        "status": proof.status,
        "solver_seconds": round(proof.solver_seconds, 3),
        "obligations": [_outcome(proof.protocol, outcome) for outcome in proof.outcomes],
        "warnings": [{**finding.location._asdict(), "message": finding.message} for finding in warnings],
    }


def _outcome(protocol: Protocol, outcome: Outcome) -> dict[str, Any]:
    example = outcome.counterexample
    return {
        "input": None if outcome.subject == "start" else outcome.subject,
        "kind": outcome.check.kind,
        "claim": outcome.check.claim,
        **outcome.check.location._asdict(),
        "status": outcome.status,
        "why_unknown": outcome.why_unknown or None,
        "counterexample": example
        and {
            "reach": example.reach,
            "shortest": example.is_shortest,
            "state": codec.variables_to_json(protocol, example.variables),
            "events": [codec.event_to_json(protocol, event) for turn in example.turns for event in turn],
        },
    }
