"""Looks for the shortest trace from the start state to each disproved obligation.

Breadth-first search on the monitor goes deep when there are few inputs, and can show that a failure is
unreachable. Bounded model checking takes over where it stops, and copes with wide integers and text.
If both give up, repeating one input may still show that the failure is reachable: that is how a large
rack fills and a counter overflows.
"""

import itertools
import math
import time
from collections.abc import Iterable
from dataclasses import replace

from attestation.evaluation import Variables
from attestation.language.core import Check, Protocol
from attestation.language.types import Bool, Enum, Int, Text, Type, Value, leaves, parts
from attestation.monitor import Event, Monitor
from attestation.prover import obligations
from attestation.prover.counterexample import Counterexample, played
from attestation.prover.obligations import Turn, same
from attestation.prover.proof import Outcome, Proof
from attestation.prover.smt import Script
from attestation.prover.solver import Model, Solver

MAX_INPUTS = 4096
# Bounds the search's time to a few seconds and its memory to some tens of megabytes.
MAX_TURNS = 400_000
MAX_SCALARS_VISITED = 8_000_000
MAX_UNROLLED_TURNS = 64
MAX_REPEATS = 20_000


def with_shortest_traces(proof: Proof, seconds: float) -> Proof:
    """`seconds` limits the bounded model checking, for all failures together."""
    wanted = [one for one in proof.failures if one.counterexample and one.counterexample.reach == "undecided"]
    if not wanted:
        return proof
    search = _Search(proof.protocol, wanted)
    search.breadth_first()
    search.bounded(time.monotonic() + seconds)
    search.repeated()
    return replace(proof, outcomes=tuple(map(search.improved, proof.outcomes)))


class _Search:
    def __init__(self, protocol: Protocol, wanted: list[Outcome]) -> None:
        self._protocol, self._monitor = protocol, Monitor(protocol)
        self._open = wanted
        self._found: dict[int, Counterexample] = {}
        # No trace of this many turns or fewer reaches any open failure.
        self._depth = 0
        self._exhausted = False

    def improved(self, outcome: Outcome) -> Outcome:
        example = self._found.get(id(outcome), outcome.counterexample)
        if example and example.reach == "undecided":
            example = replace(example, turns_searched=self._depth)
            example = replace(example, reach="unreachable") if self._exhausted else example
        return replace(outcome, counterexample=example)

    def breadth_first(self) -> None:
        protocol = self._protocol
        if (
            sum(_size(field.type for field in one.parameters) for one in protocol.inputs.values())
            > MAX_INPUTS
        ):
            return
        requests = [
            Event(name, arguments)
            for name, request in protocol.inputs.items()
            for arguments in _tuples(field.type for field in request.parameters)
        ]
        scalars = sum(len(leaves(variable.type, variable.initial)) for variable in protocol.variables)
        budget = min(MAX_TURNS, MAX_SCALARS_VISITED // max(scalars, 1))
        came_from: dict[Variables, tuple[Variables, Event] | None] = {protocol.initial: None}
        frontier = [protocol.initial]
        while frontier:
            level, frontier = frontier, []
            for variables, request in itertools.product(level, requests):
                if not self._open or (budget := budget - 1) < 0:
                    return
                agenda, broken = self._monitor.plan(variables, request)
                if broken and self._open_failure(request.name, broken):
                    self._record([*_way_to(variables, came_from), request])
                elif not broken and agenda[-1][1] not in came_from:
                    came_from[agenda[-1][1]] = variables, request
                    frontier.append(agenda[-1][1])
            self._depth += 1
        self._exhausted = True

    def bounded(self, deadline: float) -> None:
        protocol, script = self._protocol, Script(self._protocol)
        state, so_far = obligations.initial(script, protocol), "true"
        levels: list[tuple[str, list[Turn]]] = []
        while self._open and not self._exhausted and self._depth < MAX_UNROLLED_TURNS:
            if (left := deadline - time.monotonic()) <= 0:
                return
            choice, _ = script.declare(f"choice.{len(levels)}", Int(0, len(protocol.inputs) - 1))
            turns = [
                Turn(
                    script,
                    protocol,
                    request,
                    state,
                    f"(and {so_far} (= {choice} {n}))",
                    f"{name}.{len(levels)}",
                )
                for n, (name, request) in enumerate(protocol.inputs.items())
            ]
            levels.append((choice, turns))
            if len(levels) > self._depth:
                if not self._settle_level(script, levels, left):
                    return
                self._depth += 1
            state, so_far = turns[0].new, script.any(turn.completed for turn in turns)
            for n, turn in enumerate(turns[1:], 1):
                state = obligations.merged(script, protocol, f"(= {choice} {n})", turn.new, state)

    def repeated(self) -> None:
        for outcome in [] if self._exhausted else self._open:
            assert outcome.counterexample
            self._record(itertools.repeat(outcome.counterexample.turns[-1][0], MAX_REPEATS))

    def _settle_level(self, script: Script, levels: list[tuple[str, list[Turn]]], seconds: float) -> bool:
        """Whether each open failure was either reached at the last level or shown not to be."""
        last = dict(zip(self._protocol.inputs, levels[-1][1], strict=True))
        formulas = [last[outcome.subject].violation(outcome.check) for outcome in self._open]
        answers = Solver(seconds / len(formulas)).ask(script, formulas)
        for answer in answers:
            if answer.model:
                self._record([_chosen(answer.model, choice, turns) for choice, turns in levels])
        return len(self._open) == sum(answer.impossible for answer in answers)

    def _open_failure(self, subject: str, check: Check | None) -> Outcome | None:
        return next((one for one in self._open if one.subject == subject and same(check, one.check)), None)

    def _record(self, requests: Iterable[Event]) -> None:
        turns, broken = played(self._monitor, self._protocol.initial, requests)
        if outcome := self._open_failure(turns[-1][0].name, broken):
            self._found[id(outcome)] = Counterexample(self._protocol.initial, turns, "reachable", self._depth)
            self._open = [other for other in self._open if other is not outcome]


def _chosen(model: Model, choice: str, turns: list[Turn]) -> Event:
    turn = turns[model.value(Int(0, len(turns) - 1), choice)]
    assert turn.request
    return Event(turn.request.name, model.values(turn.request.parameters, turn.arguments))


def _way_to(variables: Variables, came_from: dict[Variables, tuple[Variables, Event] | None]) -> list[Event]:
    requests = []
    while step := came_from[variables]:
        variables, request = step
        requests.append(request)
    return requests[::-1]


def _size(kinds: Iterable[Type]) -> int:
    """How many tuples of these types there are; anything above MAX_INPUTS stands for too many."""

    def one(kind: Type) -> int:
        match kind:
            case Int():
                return kind.high - kind.low + 1
            case Text():
                return MAX_INPUTS + 1
            case Bool() | Enum():
                return len(list(_values(kind)))
        return _size(parts(kind))

    return min(math.prod(map(one, kinds)), MAX_INPUTS + 1)


def _tuples(kinds: Iterable[Type]) -> Iterable[tuple[Value, ...]]:
    return itertools.product(*map(_values, kinds))


def _values(kind: Type) -> Iterable[Value]:
    match kind:
        case Bool():
            return (False, True)
        case Int():
            return range(kind.low, kind.high + 1)
        case Enum():
            return kind.values
    return _tuples(parts(kind))
