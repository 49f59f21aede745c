"""Lemmas that are usually true of a shield. They are only guesses, and those that do not hold are dropped.

They say nothing about where runs happen to go from the start state, so a reset can adopt any state from
which the shield is safe for the same reasons.
"""

from collections.abc import Iterator

from attestation.language import flow, syntax
from attestation.language.envelopes import names_in
from attestation.language.syntax import AGE, Const, Emit, Expr, Protocol, Ref
from attestation.language.types import Bool, Enum, Int, values_of
from attestation.prover.induction.space import (
    LATCHED,
    PLACE,
    Space,
    all_of,
    any_of,
    arithmetic,
    at_most,
    conjuncts,
    equal,
    kept,
    negation,
    number,
    remembered,
    scalars,
)

_LATCHED = Ref("new", LATCHED, Bool())
_MAX_ACTUATORS = 64


def guesses(space: Space) -> Iterator[Expr]:
    protocol = space.protocol
    if not protocol.is_reactive:
        return
    running = [all_of([check.condition for check in (*one.checks, one.ends)]) for one in protocol.reflexes]
    running += [check.condition for check in protocol.clock.fresh] if protocol.clock else []
    yield from (any_of([_LATCHED, condition]) for condition in [*running, *_near_the_reading(protocol)])
    idle = equal(_variable(space, PLACE), number(0))
    yield from (any_of([negation(_LATCHED), one]) for one in [idle, *_left_safe(space)])
    yield from _at_a_standstill(space)
    for place in range(1, len(space.places)):
        elsewhere = negation(equal(_variable(space, PLACE), number(place)))
        yield from (any_of([elsewhere, fact]) for fact in _while_waiting(space, *space.places[place]))


def _while_waiting(space: Space, name: str, node: int) -> Iterator[Expr]:
    """What a waiting turn has seen on its way still holds, and so do its guarantees or its old values."""

    def as_kept(ref: Ref) -> Expr:
        owners = {"argument": name, "old": ""}
        return Ref("new", kept(owners[ref.scope], ref.name), ref.type) if ref.scope in owners else ref

    guarantees = [(check.kind, check.condition) for check in space.protocol.inputs[name].guarantees]
    for facts in _seen_on_the_way(space.flows[name])[node], guarantees:
        for at, (_, condition) in enumerate(facts):
            defined = [earlier for its_kind, earlier in facts[:at] if its_kind == "range"]
            yield syntax.substitute(all_of([*defined, condition]), as_kept)
    for variable, kind in remembered(space.protocol) if guarantees else ():
        pairs = zip(*(scalars(Ref("new", one, kind)) for one in (variable, kept("", variable))), strict=True)
        yield all_of([equal(*pair) for pair in pairs])


def _seen_on_the_way(nodes: tuple[flow.Node, ...]) -> dict[int, list[tuple[str, Expr]]]:
    """For each node, the conditions that every way there has passed, each with its kind of check."""
    seen: dict[int, list[tuple[str, Expr]]] = {len(nodes) - 1: []}
    for at in reversed(range(len(nodes))):
        ways: list[tuple[int, list[tuple[str, Expr]]]] = []
        match node := nodes[at]:
            case flow.Test():
                ways = [(node.next, [(node.check.kind, node.check.condition)])]
            case flow.Fork():
                ways = [
                    (node.then, [("", node.condition)]),
                    (node.otherwise, [("", negation(node.condition))]),
                ]
            case flow.Wait():
                ways = [
                    (m.next, [(c.kind, c.condition) for c in m.permissions + m.checks]) for m in node.moves
                ]
        for target, passed in ways:
            facts = seen[at] + passed
            seen[target] = [fact for fact in seen.get(target, facts) if fact in facts]
    return seen


def _near_the_reading(protocol: Protocol) -> Iterator[Expr]:
    """The true value is within the noise of the reading, and what it may have moved since."""
    state = {name: Ref("new", name, kind) for name, kind in protocol.state}
    for drift in protocol.drifts:
        assert protocol.clock
        since, reading = (
            arithmetic("+", state[AGE], number(protocol.clock.latency_ms)),
            _times(drift.scale, state[drift.sensor]),
        )
        sides = (drift.rises, state[drift.highest], reading), (drift.falls, reading, state[drift.lowest])
        for rate, upper, lower in sides:
            slack = arithmetic("+", _times(rate, since), number(drift.scale * drift.noise))
            yield at_most(arithmetic("-", upper, lower), slack)


def _at_a_standstill(space: Space) -> Iterator[Expr]:
    """Each invariant still holds after the movement that is left from actuators that have stopped."""
    protocol = space.protocol
    ways: dict[str, list[Expr]] = {}
    for drift in protocol.drifts:
        left_to_rise = _times(drift.rises, _variable(space, drift.rising))
        left_to_fall = _times(drift.falls, _variable(space, drift.falling))
        ways[drift.highest] = [arithmetic("+", _variable(space, drift.highest), left_to_rise), *drift.peaks]
        ways[drift.lowest] = [arithmetic("-", _variable(space, drift.lowest), left_to_fall), *drift.troughs]
    # With one countdown for each direction, the first guess says all that the others do.
    is_simple = all(len(drift.countdowns) == 2 for drift in protocol.drifts)
    is_total = all(check.kind == "invariant" for check in protocol.invariants)
    for at in range(1 if is_simple else max(map(len, ways.values()))):
        stopped = {name: some[min(at, len(some) - 1)] for name, some in ways.items()}
        for check in protocol.invariants:
            if check.kind == "invariant" and names_in(check.condition) & stopped.keys():
                # A part of a condition may be undefined without the parts before it.
                for part in conjuncts(check.condition) if is_total else [check.condition]:
                    yield _with(part, stopped)
                    yield from [] if is_simple else [any_of([negation(_LATCHED), _with(part, stopped)])]
    # A bound that an invariant needs must not reach the end of its type either.
    for name, some in ways.items():
        ends, is_upper = _variable(space, name).type, name in {drift.highest for drift in protocol.drifts}
        assert isinstance(ends, Int)
        for way in some[:1] if is_simple else some:
            yield at_most(way, number(ends.high - 1)) if is_upper else at_most(number(ends.low + 1), way)


def _with(condition: Expr, values: dict[str, Expr]) -> Expr:
    return syntax.substitute(condition, lambda ref: values.get(ref.name, ref) if ref.scope == "new" else ref)


def _left_safe(space: Space) -> Iterator[Expr]:
    """That what the safe action sets has one certain value."""
    protocol = space.protocol
    emits = [step for step in syntax.steps(protocol.safe_action) if isinstance(step, Emit)]
    written = {effect.variable for emit in emits for effect in protocol.actions[emit.name].effects}
    numbers = {
        0,
        *(
            one.value
            for emit in emits
            for one in emit.arguments
            if isinstance(one, Const) and isinstance(one.type, Int)
        ),
    }
    cells = [
        cell for name, _ in protocol.state if name in written for cell in scalars(_variable(space, name))
    ]
    for cell in cells[:_MAX_ACTUATORS]:
        values = values_of(cell.type) if isinstance(cell.type, Bool | Enum) else sorted(numbers)
        yield from (equal(cell, Const(value, cell.type)) for value in values if value in cell.type)


def _variable(space: Space, name: str) -> Ref:
    return Ref("new", name, dict(space.fields)[name])


def _times(factor: int, value: Expr) -> Expr:
    return arithmetic("*", number(factor), value)
