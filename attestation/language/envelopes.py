"""What is known of a sensor's true value, and what an invariant says about it.

A sensor with rates gets an envelope: two variables between which its true value lies. Time widens the
envelope by as much as the value may have moved, and a reading narrows it to what the noise allows. A
reading outside the envelope breaks the assumption. Comparing each reading only with the one before would
let noise add up without end, and would hide a slow leak.

The attestor's latency counts three times. A command may leave that late and then take that long, so both
are added to each actuator's lag. A reading may be that old, so the movement meanwhile is added to the noise.
"""

from dataclasses import replace
from typing import NamedTuple

from attestation.language import syntax, typed
from attestation.language.expressions import (
    Expression,
    Operand,
    lift,
)
from attestation.language.source import Location, Mistake
from attestation.language.syntax import (
    Check,
    Drift,
    Expr,
    Op,
    Ref,
)
from attestation.language.typed import Typed

# An envelope counts thousandths, so that a rate per second times milliseconds is exact.
SCALE = 1000
MAX_RATE = 1_000_000
MAX_DURATION = 2**31 - 1


def whole(value: object, low: int, high: int, what: str) -> int:
    if type(value) is not int or not low <= value <= high:
        raise Mistake(f"{what} must be a whole number from {low:,} to {high:,}, not {value!r:.60}")
    return value


class Rate:
    """At most `per_second`, and only while `only_if` holds or for `lag_ms` after it has held."""

    def __init__(self, per_second: int, only_if: Operand = True, lag_ms: int = 0) -> None:
        self.per_second = whole(per_second, 0, MAX_RATE, "a rate per second")
        self.only_if = Expression(typed.boolean(lift(only_if)))
        self.lag_ms = whole(lag_ms, 0, MAX_DURATION, "lag_ms")
        if lift(only_if).checks:
            raise Mistake(f"only_if must always be defined, but needs {lift(only_if).checks[0].claim}")


NEVER = Rate(0)


class Side(NamedTuple):
    """One direction in which a sensor's true value may move."""

    sign: int
    rate: Rate
    bound: Expression
    # For how long it may go on moving once the rate's condition has ended.
    lingers: Expression


class Envelope(NamedTuple):
    drift: Drift
    sensor: Expression
    up: Side
    down: Side
    location: Location


def of_true_values(invariant: Check, envelopes: dict[str, Envelope]) -> Check:
    """Puts the side of the envelope that is worse for the invariant in place of each sensor."""

    def operand(expr: Expr, highest: bool) -> Typed:
        if isinstance(expr, Ref) and expr.name in envelopes:
            return lift((envelopes[expr.name].up if highest else envelopes[expr.name].down).bound)
        return lift(SCALE * Expression(Typed(exact(expr))))

    def exact(expr: Expr) -> Expr:
        if names := sorted(names_in(expr) & envelopes.keys()):
            raise Mistake(
                f"the true value of {names[0]} is known only within bounds, so an invariant can only "
                f"compare it as it stands, as in {names[0]} < 1200, and join that with &, | and ~",
                invariant.location,
            )
        return expr

    def worst(expr: Expr, wanted: bool) -> Expr:
        match expr:
            case Op("<" | "<=", (left, right)) if names_in(expr) & envelopes.keys():
                return typed.ordering(expr.operator, operand(left, wanted), operand(right, not wanted)).node
            case Op("not", (inner,)):
                return replace(expr, operands=(worst(inner, not wanted),))
            case Op("and" | "or") | syntax.Named():
                return syntax.with_children(
                    expr, tuple(worst(part, wanted) for part in syntax.children(expr))
                )
        return exact(expr)

    if invariant.kind != "invariant":
        return invariant
    return replace(invariant, condition=worst(invariant.condition, True))


def names_in(*expressions: Expr) -> set[str]:
    """The variables that these read."""
    return {ref.name for expr in expressions for ref in syntax.free_refs(expr) if ref.scope in ("new", "old")}
