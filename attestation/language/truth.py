"""Makes an invariant speak of the plant, and not of the monitor's picture of it.

Theory of operation. Commands reach the plant in the order in which they were sent, and each within two
latencies of falling due. So the plant passes through the same commanded states as the model, only later.
Three things follow.

- The invariant is checked before each command of a reflex and of the safe action, as well as after the last.
- The plant stays in a state for up to two latencies after the model has left it. So where a part of the
  invariant ties a commanded value to a sensor or a timer, it must hold for that much longer.
- In place of a sensor or a timer stands whichever bound on its true value is worse for the invariant.

A timer at its limit may be anywhere beyond. So may one that a command restarts, until a command has done so,
since at a start nobody knows for how long the actuators have been as they are.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from math import lcm
from operator import add, and_

from attestation.language import syntax, typed
from attestation.language.envelopes import Envelope, names_in
from attestation.language.expressions import Expression, choose, lift, maximum, minimum
from attestation.language.parts import rewritten, split
from attestation.language.source import Location, Mistake, require_distinct
from attestation.language.syntax import (
    Action,
    Assign,
    Check,
    Const,
    Emit,
    Expr,
    Fold,
    Named,
    Op,
    Protocol,
    Ref,
    Step,
    Term,
    Variable,
)
from attestation.language.typed import BOOL, Typed

# A value that the true one does not pass, and the condition under which that is so, if there is one.
_Bound = tuple[Expression, Expression | None]
_KNOWN = "{}_known"


def of_the_plant(
    protocol: Protocol,
    of_the_model: set[Check],
    envelopes: Mapping[str, Envelope],
    timers: set[str],
    delay_ms: int,
) -> Protocol:
    """`of_the_model` are the invariants that claim nothing of the plant."""
    truth = _Truth(protocol, envelopes, timers, delay_ms)
    unbounded = dict(protocol.sensors).keys() - envelopes.keys()
    invariants: list[Check] = []
    between_commands: list[Check] = []
    unprovable = []
    # Those under which the next invariant is defined.
    ranges: list[Check] = []
    for check in protocol.invariants:
        if check.kind != "invariant":
            ranges.append(check)
            continue
        read, is_of_plant = names_in(check.condition), check not in of_the_model
        checks, ranges = [*ranges, truth.lowered(check) if is_of_plant else check], []
        invariants += checks
        if is_of_plant and (sensors := sorted(read & unbounded)):
            unprovable.append((checks[-1], sensors[0]))
        elif is_of_plant and read & truth.commanded & (dict(protocol.recorded).keys() | timers):
            between_commands += checks

    def checked(step: Step) -> Term:
        return (*between_commands, step) if isinstance(step, Emit) else (step,)

    # Where nothing can interrupt a turn, the invariants hold between turns, and a latch may come in one.
    is_continuous = protocol.is_reactive or bool(timers) or not protocol.inputs
    return replace(
        truth.with_flags(protocol),
        invariants=tuple(invariants),
        reflexes=tuple(replace(one, body=rewritten(one.body, checked)) for one in protocol.reflexes),
        safe_action=rewritten(protocol.safe_action, checked) if is_continuous else protocol.safe_action,
        unprovable=tuple(unprovable),
    )


class _Truth:
    def __init__(
        self, protocol: Protocol, envelopes: Mapping[str, Envelope], timers: set[str], delay_ms: int
    ) -> None:
        self.commanded = {effect.variable for one in protocol.commands.values() for effect in one.effects}
        self._envelopes, self._timers, self._delay_ms = envelopes, timers - {syntax.AGE}, delay_ms
        self._initial = {variable.name: variable.initial for variable in protocol.variables}
        self._flagged: dict[str, None] = {}
        self._location = Location("", 0)

    def lowered(self, check: Check) -> Check:
        if not self._moving(check.condition):
            return check
        self._location = check.location
        parts = tuple((part, self._worst(part, True, False)) for part in split(check.condition))
        return replace(check, condition=self._worst(check.condition, True, False), parts=parts)

    def with_flags(self, protocol: Protocol) -> Protocol:
        """Adds, for each timer that needs it, whether it has been restarted since the start."""

        def is_known(value: Expr, timer: str) -> Expr:
            match value:
                case Op("if", (condition, *ways)):
                    return Op("if", (condition, *(is_known(way, timer) for way in ways)), BOOL)
            others = names_in(value) & self._timers - {timer}
            return (
                Ref("new", _KNOWN.format(timer), BOOL)
                if timer in names_in(value) and not others
                else Const(not others, BOOL)
            )

        def flagging(event: syntax.Input | Action) -> syntax.Input | Action:
            if not isinstance(event, Action):
                return event
            timed = [one for one in event.effects if one.variable in self._flagged]
            flags = (
                Assign(_KNOWN.format(one.variable), (), is_known(one.value, one.variable)) for one in timed
            )
            return replace(event, effects=(*event.effects, *flags))

        names = tuple(map(_KNOWN.format, self._flagged))
        require_distinct([*self._initial, *names], "a variable")
        return replace(
            protocol,
            variables=(*protocol.variables, *(Variable(name, BOOL, False) for name in names)),
            memory=protocol.memory + names,
            declarations=tuple(map(flagging, protocol.declarations)),
        )

    def _moving(self, expr: Expr) -> set[str]:
        return names_in(expr) & (self._envelopes.keys() | self._timers)

    def _worst(self, expr: Expr, wanted: bool, is_tied: bool) -> Expr:
        """Has the `wanted` value only if `expr` has it for all true values. Tied is to a commanded one."""
        if not self._moving(expr):
            return expr
        match expr:
            case Op("<" | "<=" as operator, (left, right)):
                return self._compared(
                    operator, left, right, wanted, is_tied or bool(names_in(expr) & self.commanded)
                )
            case Op("not", (inner,)):
                return replace(expr, operands=(self._worst(inner, not wanted, is_tied),))
            case Named(body=body):
                return replace(expr, body=self._worst(body, wanted, is_tied))
            case Op("and" | "or" as operator, operands):
                # Where all operands must hold, none depends on another.
                is_tied |= (operator == "or") == wanted and bool(names_in(expr) & self.commanded)
                return replace(expr, operands=tuple(self._worst(one, wanted, is_tied) for one in operands))
            case Fold("all" | "any", array, _, test):
                return replace(
                    expr, test=self._worst(test, wanted, is_tied or bool(names_in(array) & self.commanded))
                )
            case Op("if", (condition, then, otherwise)):
                ways = Op("or", (_not(condition), then), BOOL), Op("or", (condition, otherwise), BOOL)
                return self._worst(Op("and", ways, BOOL), wanted, is_tied)
            case Op("==", (left, right)) if left.type == BOOL:
                return self._worst(Op("if", (left, right, _not(right)), BOOL), wanted, is_tied)
            case Op("==", (left, right)):
                ways = Op("<=", (left, right), BOOL), Op("<=", (right, left), BOOL)
                return self._worst(Op("and", ways, BOOL), wanted, is_tied)
        raise self._refusal(expr)

    def _compared(
        self, operator: syntax.Operator, left: Expr, right: Expr, wanted: bool, is_tied: bool
    ) -> Expr:
        scale = lcm(
            *(self._envelopes[name].drift.scale for name in names_in(left, right) & self._envelopes.keys())
        )
        (low, if_low), (high, if_high) = (
            self._bound(side, is_upper, is_tied, scale)
            for side, is_upper in ((left, wanted), (right, not wanted))
        )
        holds = Expression(typed.ordering(operator, lift(low), lift(high)))
        if (bounded := _both(if_low, if_high)) is None or self._ends_decide(operator, left, right, wanted):
            return lift(holds).node
        return lift(bounded & holds if wanted else ~bounded | holds).node

    def _ends_decide(self, operator: str, left: Expr, right: Expr, wanted: bool) -> bool:
        """Whether a bound at the end of the sensor's type gives the unwanted value anyway."""
        small, large = (left, right) if wanted else (right, left)
        is_plain = [isinstance(one, Ref) and one.name in self._envelopes for one in (small, large)]
        if not any(is_plain) or all(map(self._moving, (small, large))):
            return False
        below, above = typed.bounds(Typed(small)), typed.bounds(Typed(large))
        gap = above.high - below.high if is_plain[0] else above.low - below.low
        return gap < 0 or (gap == 0 and (operator == "<") == wanted)

    def _bound(self, expr: Expr, is_upper: bool, is_tied: bool, scale: int) -> _Bound:
        """In parts of which `scale` make a unit."""

        def of(part: Expr, flips: bool = False) -> _Bound:
            return self._bound(part, is_upper != flips, is_tied, scale)

        match expr:
            case _ if not self._moving(expr):
                return _times(scale, Expression(Typed(expr))), None
            case Ref(name=name) if name in self._envelopes:
                envelope = self._envelopes[name]
                side = envelope.up if is_upper else envelope.down
                value = side.widened(self._delay_ms) if is_tied else side.bound
                return _times(
                    scale // envelope.drift.scale, value
                ), None if side.is_end_real else side.bound != side.end
            case Ref():
                value, condition = self._timer(expr, is_upper, is_tied)
                return _times(scale, value), condition
            case Op("+" | "min" | "max" as operator, operands):
                values, conditions = zip(*map(of, operands), strict=True)
                joined = (
                    reduce(add, values)
                    if operator == "+"
                    else (minimum if operator == "min" else maximum)(values)
                )
                return joined, _both(*conditions)
            case Op("-", (first, second)):
                (a, if_a), (b, if_b) = of(first), of(second, flips=True)
                return a - b, _both(if_a, if_b)
            case Op("*", operands) if not all(map(self._moving, operands)):
                factor, moving = sorted(operands, key=lambda one: bool(self._moving(one)))
                if (kind := typed.bounds(Typed(factor))).low >= 0 or kind.high <= 0:
                    value, condition = of(moving, flips=kind.low < 0)
                    return Expression(Typed(factor)) * value, condition
            case Op("//", (dividend, Const(divisor))) if scale == 1:
                value, condition = of(dividend)
                return value // divisor, condition
            case Op("if", (test, then, otherwise)) if not self._moving(test):
                (a, if_a), (b, if_b), chooser = of(then), of(otherwise), Expression(Typed(test))
                return choose(chooser, a, b), choose(
                    chooser, *(True if one is None else one for one in (if_a, if_b))
                )
        raise self._refusal(expr)

    def _timer(self, ref: Ref, is_upper: bool, is_tied: bool) -> _Bound:
        timer, is_commanded = Expression(Typed(ref)), ref.name in self.commanded
        known, initial = Expression(Typed(Ref("new", _KNOWN.format(ref.name), BOOL))), self._initial[ref.name]
        if is_commanded and (is_upper or initial):
            self._flagged[ref.name] = None
        if is_upper:
            is_running = timer < typed.bounds(Typed(ref)).high
            return timer + self._delay_ms * is_tied, known & is_running if is_commanded else is_running
        if not is_commanded:
            return timer, None
        return maximum(timer - self._delay_ms - (choose(known, 0, initial) if initial else 0), 0), None

    def _refusal(self, expr: Expr) -> Mistake:
        name = min(self._moving(expr))
        return Mistake(
            f"the true value of {name} is known only within bounds, so an invariant can only add it, "
            f"multiply it by a number, and compare it, as in {name} < 1200",
            self._location,
        )


def _not(condition: Expr) -> Expr:
    return Op("not", (condition,), BOOL)


def _times(factor: int, value: Expression) -> Expression:
    return value if factor == 1 else factor * value


def _both(*conditions: Expression | None) -> Expression | None:
    given = [one for one in conditions if one is not None]
    return reduce(and_, given) if given else None
