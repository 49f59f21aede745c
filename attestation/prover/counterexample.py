"""Counterexamples as traces. Each is run on the real monitor before anybody sees it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Literal

from attestation.errors import BadInput
from attestation.evaluation import Variables, replaced
from attestation.language.core import Check, Protocol
from attestation.language.types import Value
from attestation.monitor import Event, Monitor
from attestation.prover.obligations import same

# Each attempt runs a turn, and for a large state that takes milliseconds.
MAX_SHRINK_ATTEMPTS = 2000


@dataclass(frozen=True)
class Counterexample:
    variables: Variables
    # The last turn is the one that goes Wrong, as far as it gets.
    turns: tuple[tuple[Event, ...], ...]
    # If reachable, `variables` is the start state.
    reach: Literal["reachable", "unreachable", "undecided"] = "undecided"
    # No trace of up to this many turns from the start state fails in this way.
    turns_searched: int = 0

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


def _parts(value: Value, path: tuple[int, ...] = ()) -> Iterator[tuple[tuple[int, ...], Value]]:
    yield path, value
    if isinstance(value, tuple):
        for index, item in enumerate(value):
            yield from _parts(item, (*path, index))
