"""What is known of a sensor's true value.

A sensor with rates gets an envelope: two variables between which its true value lies. Time widens the
envelope by as much as the value may have moved, and a reading narrows it to what the noise allows. A
reading outside the envelope breaks the assumption. Comparing each reading only with the one before would
let noise add up without end, and would hide a slow leak. A bound at the end of the sensor's type says that
the value may be anywhere beyond.

The attestor's latency counts three times. A command may leave that late and then take that long, so both
are added to each actuator's lag. A reading may be that old, so the movement meanwhile is added to the noise.

Each actuator follows by itself. So `a & b` may hold in truth though it was never commanded, while one valve
is still closing and the other has opened. Each part of a condition therefore has a countdown of its own.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from functools import reduce
from operator import add
from typing import NamedTuple

from attestation.language import syntax, typed
from attestation.language.expressions import Expression, Operand, choose, lift, maximum, minimum
from attestation.language.source import Location, Mistake
from attestation.language.syntax import Const, Drift, Expr, Member, Named, Op, Ref
from attestation.language.typed import Typed
from attestation.language.types import Array, Record

# An envelope counts thousandths, so that a rate per second times milliseconds is exact.
SCALE = 1000
MAX_RATE = 1_000_000
MAX_DURATION = 2**31 - 1
# A rate that follows a commanded value does so in at most this many steps, which keeps the proof linear.
MAX_BANDS = 4

Number = int | float | Fraction


def whole(value: object, low: int, high: int, what: str) -> int:
    if type(value) is not int or not low <= value <= high:
        raise Mistake(f"{what} must be a whole number from {low:,} to {high:,}, not {value!r:.60}")
    return value


def _exact(value: object, what: str) -> Fraction:
    if type(value) not in (int, float, Fraction) or not 0 <= value <= MAX_RATE:  # type: ignore[operator]
        raise Mistake(f"{what} must be a number from 0 to {MAX_RATE:,}, not {value!r:.60}")
    if (exact := Fraction(str(value))).denominator > SCALE:
        raise Mistake(f"{what} may have three decimals, or be a Fraction such as Fraction(1, 3); not {value}")
    return exact


class Rate:
    """At most `per_second`, and only while `only_if` holds or for `lag_ms` after it has held.

    It is `at_least` so fast once `only_if` has held for `lag_ms`. Both figures are multiplied by `times`,
    which is a commanded value. Rates add up: `pump_a + pump_b`.
    """

    def __init__(
        self,
        per_second: Number | Expression,
        only_if: Operand = True,
        lag_ms: int = 0,
        *,
        at_least: Number = 0,
        times: Operand = 1,
    ) -> None:
        if isinstance(per_second, Expression):
            per_second, times = 1, per_second if isinstance(times, int) and times == 1 else per_second * times
        self.per_second, self.at_least = _exact(per_second, "a rate per second"), _exact(at_least, "at_least")
        if self.at_least > self.per_second:
            raise Mistake(f"at_least is {at_least}, which is more than the rate's most of {per_second}")
        self.only_if, self.times = Expression(typed.boolean(lift(only_if))), Expression(lift(times))
        self.lag_ms = whole(lag_ms, 0, MAX_DURATION, "lag_ms")
        if typed.bounds(lift(times)).low < 0:
            raise Mistake("a rate cannot be negative; use maximum(value, 0), and a rate for each direction")
        for name, given in ("only_if", only_if), ("times", times):
            if lift(given).checks:
                raise Mistake(f"{name} must always be defined, but needs {lift(given).checks[0].claim}")

    def __add__(self, other: "Rates") -> list["Rate"]:
        return [self, *rates_in(other)]

    def __radd__(self, other: "Rates") -> list["Rate"]:
        return [*rates_in(other), self]


Rates = Rate | Sequence[Rate]
NEVER = Rate(0)


def rates_in(given: Rates) -> list[Rate]:
    rates = list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(rate, Rate) for rate in rates):
        raise Mistake(f"expected Rate(per_second, only_if=..., lag_ms=...), not {given!r:.60}")
    return [rate for rate in rates if isinstance(rate, Rate)] or [NEVER]


def scale_for(rates: Sequence[Rate]) -> int:
    """So many parts to a unit make each of these rates a whole number for a millisecond."""
    finer = math.lcm(*(figure.denominator for rate in rates for figure in (rate.per_second, rate.at_least)))
    if finer * sum(rate.per_second * typed.bounds(lift(rate.times)).high for rate in rates) > 2 * MAX_RATE:
        raise Mistake("these rates are too large for fractions so fine; round them")
    return SCALE * finer


class Countdown(NamedTuple):
    """For how long a condition on one actuator may hold in truth, once it no longer does in the model."""

    condition: Expression
    left: Expression
    lag: int
    # A comparison of two actuators may hold for a while after either has changed, whatever it was before.
    follows_any_change: bool


# For how much of a span of time, from now, a condition may hold in truth.
Window = Callable[[Operand], Expression]


class Flow(NamedTuple):
    """In the envelope's parts for each millisecond."""

    speed: int
    window: Window
    lag: int


class Side:
    """One direction in which a sensor's true value may move."""

    def __init__(
        self,
        sign: int,
        rates: Sequence[Rate],
        bound: Expression,
        declare: Callable[[int], Expression],
        *,
        scale: int,
        latency_ms: int,
        is_end_real: bool,
    ) -> None:
        """`declare` makes a countdown's variable. If the end is real, the value cannot leave its type."""
        self.sign, self.bound, self.is_end_real = sign, bound, is_end_real
        ends = typed.bounds(lift(bound))
        self.end, self.other_end = (ends.high, ends.low) if sign > 0 else (ends.low, ends.high)
        self._declare = declare
        self._countdowns: dict[tuple[Expr, int], Countdown] = {}
        # Each may move the value within its window. Each of the others surely does, outside its window.
        self.possible: list[Flow] = []
        self.sure: list[Flow] = []
        for rate in rates:
            # The attestor may send a command one latency late, and it may take another to arrive.
            lag = rate.lag_ms + 2 * latency_ms
            for height, may, must in _bands(rate):
                speed, least = (int(one * height * scale / SCALE) for one in (rate.per_second, rate.at_least))
                self.possible.append(Flow(speed, self._window(may, True, lag), lag))
                self.sure += [Flow(least, self._window(must, False, lag), lag)] if least else []
        self.speed = sum(flow.speed for flow in self.possible)

    @property
    def countdowns(self) -> list[Countdown]:
        return list(self._countdowns.values())

    def widened(self, span: Operand) -> Expression:
        moved = reduce(add, (flow.speed * flow.window(span) for flow in self.possible))
        return self.bound + moved if self.sign > 0 else self.bound - moved

    def after(self, elapsed: Expression, other: "Side") -> Expression:
        """The bound when so much time has passed."""
        nearer, further = (minimum, maximum) if self.sign > 0 else (maximum, minimum)
        if not other.sure:
            return nearer(self.widened(elapsed), self.end)
        back = reduce(add, (flow.speed * (elapsed - flow.window(elapsed)) for flow in other.sure))
        moved = further(nearer(self.widened(elapsed) - self.sign * back, self.end), self.other_end)
        return moved if self.is_end_real else choose(self.bound == self.end, self.end, moved)

    def turning_points(self, other: "Side") -> list[Expr]:
        """Where the bound may get to, if all that drives it is stopped now, or a counter to it started."""
        coasts = reduce(add, (flow.speed * flow.window(flow.lag) for flow in self.possible))
        waits = [flow.window(flow.lag) for flow in other.sure]
        waits += [maximum(waits)] if waits[1:] else []
        ways = [coasts, *(self.speed * wait for wait in waits)]
        return [lift(self.bound + way if self.sign > 0 else self.bound - way).node for way in ways]

    def _window(self, condition: Expr, wanted: bool, lag: int) -> Window:
        if not _lingers_as_one(condition, wanted):
            match condition:
                case Named(body=inner):
                    return self._window(inner, wanted, lag)
                case Op("not", (inner,)):
                    return self._window(inner, not wanted, lag)
                case Op("and" | "or" as operator, operands):
                    windows = [self._window(one, wanted, lag) for one in operands]
                    join = minimum if (operator == "and") == wanted else maximum
                    return lambda span: join([window(span) for window in windows])
        holds = Expression(Typed(condition)) if wanted else ~Expression(Typed(condition))
        if (key := (lift(holds).node, lag)) not in self._countdowns:
            self._countdowns[key] = Countdown(
                holds, self._declare(lag), lag, not _lingers_as_one(condition, wanted)
            )
        left = self._countdowns[key].left
        return lambda span: choose(holds, span, minimum(span, left))


class Envelope(NamedTuple):
    drift: Drift
    sensor: Expression
    up: Side
    down: Side
    location: Location


def _bands(rate: Rate) -> Iterator[tuple[int, Expr, Expr]]:
    """Each step of `times`: its height, when any of it may count, and when all of it does."""
    kind, only_if = typed.bounds(lift(rate.times)), lift(rate.only_if).node

    def also(condition: Expression) -> Expr:
        return lift(condition if only_if == Const(True, typed.BOOL) else rate.only_if & condition).node

    if kind.low or not kind.high:
        yield kind.low, only_if, only_if
    height = math.ceil((kind.high - kind.low) / MAX_BANDS)
    for foot in range(kind.low, kind.high, height or 1):
        top = min(foot + height, kind.high)
        yield top - foot, also(rate.times > foot), also(rate.times >= top)


def _lingers_as_one(condition: Expr, wanted: bool) -> bool:
    """Whether it can have this value in truth only if it has lately had it in the model."""
    match condition:
        case _ if len(set(_actuators(condition))) <= 1 and not any(map(_is_composite, _actuators(condition))):
            return True
        case Named(body=inner):
            return _lingers_as_one(inner, wanted)
        case Op("not", (inner,)):
            return _lingers_as_one(inner, not wanted)
        case Op("and" | "or" as operator, operands) if (operator == "or") == wanted:
            return all(_lingers_as_one(one, wanted) for one in operands)
    return False


def _actuators(expr: Expr) -> Iterator[Expr]:
    """The variables that it reads, or the elements and fields of those where it names them outright."""
    if _is_place(expr):
        yield expr
    else:
        yield from (one for child in syntax.children(expr) for one in _actuators(child))


def _is_place(expr: Expr) -> bool:
    match expr:
        case Member(record=inner) | Op("index", (inner, Const())):
            return _is_place(inner)
    return isinstance(expr, Ref) and expr.scope == "new"


def _is_composite(place: Expr) -> bool:
    return isinstance(place.type, Array | Record)


def names_in(*expressions: Expr) -> set[str]:
    """The variables that these read."""
    return {ref.name for expr in expressions for ref in syntax.free_refs(expr) if ref.scope in ("new", "old")}
