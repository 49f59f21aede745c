"""Counterexamples as traces. Each is run on the real monitor before anybody sees it."""

from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal

from attestation.errors import BadInput, printable
from attestation.language.parts import parts_of, rewritten
from attestation.language.spelling import spell
from attestation.language.syntax import LATCH, READING, TIME, Check, Input, Protocol
from attestation.language.types import Value
from attestation.monitor import Event, Monitor, State
from attestation.monitor.evaluation import Compiler, Variables, replaced
from attestation.prover.induction.obligations import same

# Each attempt runs a turn, and for a large state that takes milliseconds.
MAX_SHRINK_ATTEMPTS = 2000


@dataclass(frozen=True)
class Counterexample:
    variables: Variables
    # Time, a reading, the latch and a standing command each count as a turn.
    # The last turn is the one that goes Wrong, as far as it gets.
    turns: tuple[tuple[Event, ...], ...]
    # If reachable, `variables` is the start state.
    reach: Literal["reachable", "unreachable", "undecided"] = "undecided"
    # No trace of up to this many turns from the start state fails in this way.
    turns_searched: int = 0
    # For each turn, the commands that the attestor sends by itself.
    acts: tuple[tuple[Event, ...], ...] = ()
    # The variables as the last accepted event leaves them, for a shield.
    last: Variables | None = None

    @property
    def is_shortest(self) -> bool:
        return self.reach == "reachable" and len(self.turns) <= self.turns_searched + 1


def breaks(monitor: Monitor, variables: Variables, request: Event, check: Check) -> bool:
    try:
        monitor.start(variables)
    except BadInput:
        return False
    return same(monitor.plan(variables, request).broken, check)


def played(
    monitor: Monitor, variables: Variables, requests: Iterable[Event]
) -> tuple[tuple[tuple[Event, ...], ...], Check | None]:
    """The turns of these inputs up to the first check that fails, and that check."""
    turns, broken = [], None
    for request in requests:
        agenda, broken = monitor.plan(variables, request)
        turns.append((request, *(event for event, _ in agenda)))
        if broken:
            break
        variables = agenda[-1][1]
    return tuple(turns), broken


def shrunk(
    protocol: Protocol, monitor: Monitor, variables: Variables, request: Event, check: Check
) -> Counterexample:
    """Puts back the initial value wherever the failure does not depend on another."""
    attempts = zip(range(MAX_SHRINK_ATTEMPTS), _parts(protocol.initial), strict=False)
    for _, (path, initial) in attempts:
        simpler = replaced(variables, path, initial)
        if simpler != variables and breaks(monitor, simpler, request, check):
            variables = simpler
    return Counterexample(variables, played(monitor, variables, [request])[0])


def from_the_start(protocol: Protocol, events: list[Event], turns_searched: int | None) -> Counterexample:
    """Spells out a run that `Runs` has recorded. `turns_searched` is None if it is a shortest."""
    monitor, state = Monitor(protocol), State(protocol.initial)
    turns: list[list[Event]] = []
    acts: list[list[Event]] = []
    todo = deque(events)
    while todo:
        event = todo.popleft()
        if protocol.clock and event.name == TIME:
            event = Event(TIME, (state.now + event.args[0],))
        is_own = event.name in protocol.actions and protocol.actions[event.name].kind != "reading"
        if not (state.in_turn and is_own and turns[-1][0].name not in (TIME, READING) and not acts[-1]):
            turns.append([])
            acts.append([])
        verdict = monitor.replay(state, event)
        turns[-1].append(event)
        acts[-1] += [act.event for act in verdict.acts]
        if verdict.blame == "protocol":
            request = protocol.inputs.get(event.name)
            if request and not (request.choices or protocol.is_reactive):
                turns[-1] += [planned for planned, _ in monitor.plan(state.variables, event).agenda]
            break
        state = verdict.state
        # A planned turn is spelled out in a run only if the latch cuts it short.
        if state.expected and (not todo or todo[0] not in (state.expected, Event(LATCH))):
            todo.appendleft(state.expected)
    searched = len(turns) - 1 if turns_searched is None else turns_searched
    last = state.variables if protocol.is_shield else None
    return Counterexample(
        protocol.initial, tuple(map(tuple, turns)), "reachable", searched, tuple(map(tuple, acts)), last
    )


def failing_part(protocol: Protocol, check: Check, example: Counterexample) -> str:
    """Runs the trace again with a check for each part. Nothing if there is only one."""
    if check.kind not in ("invariant", "guarantee") or len(parts := parts_of(check)) < 2:
        return ""
    apart = tuple(replace(check, claim=spell(written), condition=checked) for written, checked in parts)

    def split(term: Any) -> Any:
        return rewritten(
            term, lambda step: apart if isinstance(step, Check) and same(step, check) else (step,)
        )

    protocol = replace(
        protocol,
        invariants=split(protocol.invariants),
        safe_action=split(protocol.safe_action),
        reflexes=tuple(replace(one, body=split(one.body)) for one in protocol.reflexes),
        declarations=tuple(
            replace(one, guarantees=split(one.guarantees)) if isinstance(one, Input) else one
            for one in protocol.declarations
        ),
    )
    monitor, state = Monitor(protocol), State(example.variables)
    broken = None if example.turns else Compiler(protocol.state, ()).checks(apart)(state.variables, (), ())
    for event in (event for turn in example.turns for event in turn):
        verdict = monitor.replay(state, event)
        state, broken = verdict.state, broken or (verdict.broken if verdict.blame == "protocol" else None)
    return printable(broken.claim) if broken in apart and broken else ""


def _parts(value: Value, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Value]]:
    yield path, value
    if isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from _parts(item, (*path, index))
