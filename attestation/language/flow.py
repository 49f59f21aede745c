"""A turn as a graph of numbered nodes, for consumers that follow it one event at a time."""

from typing import NamedTuple

from attestation.language.source import Location
from attestation.language.syntax import Branch, Check, Choice, Emit, Expr, Input, Option, Term
from attestation.language.types import Field


class End(NamedTuple):
    pass


class Test(NamedTuple):
    check: Check
    next: int


class Fork(NamedTuple):
    condition: Expr
    then: int
    otherwise: int
    location: Location


class Move(NamedTuple):
    """An event that the controller may send. Under `checks`, its arguments are defined."""

    picks: tuple[Field, ...]
    permissions: tuple[Check, ...]
    checks: tuple[Check, ...]
    emit: Emit
    next: int


class Wait(NamedTuple):
    moves: tuple[Move, ...]
    choice: Choice | None


Node = End | Test | Fork | Wait


def flow(request: Input) -> tuple[Node, ...]:
    """The end comes first and the entry last, and each node leads only to earlier ones."""
    nodes: list[Node] = [End()]

    def add(node: Node) -> int:
        nodes.append(node)
        return len(nodes) - 1

    def move(option: Option, after: int) -> Move:
        position = option.then.index(option.first)
        checks = tuple(step for step in option.then[:position] if isinstance(step, Check))
        following = lay(option.then[position + 1 :], after)
        return Move(option.picks, option.permissions, checks, option.first, following)

    def lay(term: Term, after: int) -> int:
        remaining = list(term)
        while remaining:
            match step := remaining.pop():
                case Check():
                    after = add(Test(step, after))
                case Branch():
                    then, otherwise = lay(step.then, after), lay(step.otherwise, after)
                    after = add(Fork(step.condition, then, otherwise, step.location))
                case Choice():
                    after = add(Wait(tuple(move(option, after) for option in step.options), step))
                case Emit():
                    # Readings may come while the turn waits, so an event's checks wait with it.
                    event: Term = (step,)
                    while remaining and isinstance(remaining[-1], Check):
                        event = (remaining.pop(), *event)
                    after = add(Wait((move(Option((), (), event), after),), None))
        return after

    lay(request.turn, 0)
    return tuple(nodes)
