"""Sensors, assumptions and timers, and what they mean in terms of plain variables and effects."""

from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

from attestation.language import syntax, typed
from attestation.language.draft import Draft
from attestation.language.envelopes import Envelope, Rate, Rates, Side, names_in, rates_in, scale_for, whole
from attestation.language.expressions import (
    Effect,
    Expression,
    Parameter,
    checks_of,
    choose,
    fields_of,
    lift,
    maximum,
    minimum,
)
from attestation.language.source import Mistake, here
from attestation.language.spelling import spell
from attestation.language.syntax import (
    AGE,
    MAX_TIME,
    Action,
    Check,
    Clock,
    Const,
    Drift,
    Expr,
    Op,
    Protocol,
    Ref,
)
from attestation.language.truth import of_the_plant
from attestation.language.types import Field, Int, Type

_ELAPSED = Parameter("elapsed", Int(1, MAX_TIME))
_USE_ACTUATORS = "the machine may move before the monitor knows; use only variables that commands set"


class Timer(Expression):
    """The milliseconds since it was restarted, up to its limit."""

    def restart(self) -> Effect:
        return self.becomes(0)


class Machine:
    """What the builder has been told about the machine. `lowered` writes it into the protocol."""

    def __init__(self, draft: Draft, latency_ms: int) -> None:
        self._draft = draft
        self._latency_ms = latency_ms
        self._max_age_ms: int | None = None
        self._timers: dict[str, Timer] = {}
        self._envelopes: dict[str, Envelope] = {}
        self._assumptions: list[Check] = []
        self._effects: list[Effect] = []
        # The variables that some rate depends on.
        self._actuators: set[str] = set()

    def timer(self, name: str, limit_ms: int, initial: int) -> Timer:
        variable = self._draft.variable(name, Int(0, limit_ms), initial, is_recorded=False)
        self._timers[name] = Timer(lift(variable))
        return self._timers[name]

    def sensor(self, name: str, kind: Type, initial: Any, max_age_ms: int) -> Expression:
        sensor = self._draft.variable(name, kind, initial, is_recorded=False)
        if self._max_age_ms is None:
            self._draft.declare(Action("reading", syntax.READING, (), (), (), (), here()))
            self.timer(AGE, max_age_ms + 1, 0)
        self._max_age_ms = min(self._max_age_ms or max_age_ms, max_age_ms)
        fields = self._draft.protocol.sensors + fields_of([Parameter(name, kind)])
        self._draft.redeclare(replace(self._draft.protocol.actions[syntax.READING], parameters=fields))
        return sensor

    def age(self) -> Expression:
        if self._max_age_ms is None:
            raise Mistake("there are no readings yet; declare a sensor first")
        return self._timers[AGE]

    def on_reading(self, reader: str, checks: tuple[Check, ...], effects: list[Effect]) -> None:
        self.age()
        every = self._draft.effects(self._effects + effects, reader, memory_only=True)
        read = [part for one in effects for part in (one.place, one.assign.value)]
        self._draft.require_known([*(check.condition for check in checks), *read], (), reader, old=True)
        self._assumptions += checks
        self._effects = every

    def assume_rates(
        self, sensor: Expression, rises: Rates, falls: Rates, noise: int, real_ends: tuple[bool, bool]
    ) -> None:
        node, protocol = lift(sensor).node, self._draft.protocol
        if not (isinstance(node, Ref) and node.scope == "new" and (node.name, node.type) in protocol.sensors):
            raise Mistake(f"rates are assumed of a sensor of {protocol.name}, and {spell(node):.60} is none")
        name, kind = node.name, typed.bounds(lift(sensor))
        if name in self._draft.shared:
            raise Mistake(f"a panel may set {name} to anything at any time, so it can have no rates")
        if name in self._envelopes:
            raise Mistake(f"{name} already has its rates")
        whole(noise, 0, kind.high - kind.low, f"the noise of {name}")
        initial = protocol.initial[protocol.state.index(Field(name, kind))]
        down_rates, up_rates = rates_in(falls), rates_in(rises)
        for rate in down_rates + up_rates:
            self._require_commanded(rate)
        scale = scale_for(down_rates + up_rates)
        ends = Int(scale * kind.low, scale * kind.high)
        countdowns: list[str] = []

        def side(sign: int, rates: list[Rate], bound: str, countdown: str) -> Side:
            def declare(lag: int) -> Expression:
                count = sum(one.startswith(countdown) for one in countdowns)
                countdowns.append(f"{countdown}_{count + 1}" if count else countdown)
                return self._draft.variable(countdowns[-1], Int(0, lag), 0, is_recorded=False)

            fastest = sum(rate.per_second * typed.bounds(lift(rate.times)).high for rate in rates)
            start = scale * initial + sign * int(scale * (noise + fastest * self._latency_ms / 1000))
            variable = self._draft.variable(
                bound, ends, min(max(start, ends.low), ends.high), is_recorded=False
            )
            return Side(
                sign,
                rates,
                variable,
                declare,
                scale=scale,
                latency_ms=self._latency_ms,
                is_end_real=real_ends[sign > 0],
            )

        lowest, highest, rising, falling = (
            f"{name}_{end}" for end in ("lowest", "highest", "rising", "falling")
        )
        down, up = side(-1, down_rates, lowest, falling), side(+1, up_rates, highest, rising)
        turns = tuple(up.turning_points(down)), tuple(down.turning_points(up))
        drift = Drift(
            name,
            lowest,
            highest,
            rising,
            falling,
            up.speed,
            down.speed,
            noise,
            scale,
            tuple(countdowns),
            *turns,
        )
        self._envelopes[name] = Envelope(drift, sensor, up, down, here())

    def _require_commanded(self, rate: Rate) -> None:
        """A rate may depend only on actuators: what commands set, and the driver's record shows."""
        protocol = self._draft.protocol
        for what, given in ("only_if", rate.only_if), ("times", rate.times):
            self._draft.require_known([lift(given).node], (), what)
            read = names_in(lift(given).node)
            if timed := sorted(read & self._timers.keys()):
                raise Mistake(f"{what} cannot read {timed[0]}, which changes with time; use lag_ms")
            if sensed := sorted(read & dict(protocol.sensors).keys()):
                raise Mistake(f"{what} cannot read the sensor {sensed[0]}: {_USE_ACTUATORS}")
            if kept := sorted(read & set(protocol.memory)):
                raise Mistake(
                    f"{what} cannot read {kept[0]}, which is the monitor's memory: {_USE_ACTUATORS}"
                )
            self._actuators |= read

    def _require_no_copies(self, protocol: Protocol) -> None:
        for command in protocol.commands.values():
            for effect in (one for one in command.effects if one.variable in self._actuators):
                read = names_in(effect.value, *(step for step in effect.path if not isinstance(step, str)))
                if copied := sorted(read & set(protocol.memory)):
                    problem = (
                        f"a rate depends on {effect.variable}, which {command.name} sets from {copied[0]}"
                    )
                    raise Mistake(f"{problem}: {_USE_ACTUATORS}", command.location)

    def lowered(self, of_the_model: set[Check]) -> Protocol:
        protocol = self._draft.protocol
        self._require_no_copies(protocol)
        if self._timers:
            actions = dict(protocol.actions)
            if protocol.reading:
                actions[syntax.READING] = self._reading(protocol.reading)
            events = {
                **protocol.events,
                **{name: self._with_lags(action) for name, action in actions.items()},
            }
            drifts = tuple(envelope.drift for envelope in self._envelopes.values())
            protocol = replace(
                protocol, declarations=tuple(events.values()), clock=self._clock(protocol), drifts=drifts
            )
        return of_the_plant(protocol, of_the_model, self._envelopes, set(self._timers), 2 * self._latency_ms)

    def _reading(self, reading: Action) -> Action:
        sensors = dict(reading.parameters)

        def arriving(expr: Expr) -> Expr:
            def scoped(ref: Ref) -> Ref:
                if ref.scope == "new" and ref.name in sensors:
                    return replace(ref, scope="argument")
                return replace(ref, scope="new") if ref.scope == "old" else ref

            return syntax.substitute(expr, scoped)

        checks, effects = list(self._assumptions), list(self._effects)
        for envelope in self._envelopes.values():
            up, down = envelope.up, envelope.down
            for side, other, word in (up, down, "rises"), (down, up, "falls"):
                claim = f"the assumption on how {envelope.drift.sensor} {word}"
                fits = side.sign * (side.bound - self._furthest(envelope, other)) >= 0
                checks.append(replace(checks_of("assumption", claim, fits)[0], location=envelope.location))
                nearer = minimum if side.sign > 0 else maximum
                effects.append(_sets(side.bound, nearer(side.bound, self._furthest(envelope, side))))
        checks += [check for effect in effects for check in effect.checks]
        assigns = [syntax.Assign(name, (), Ref("argument", name, kind)) for name, kind in reading.parameters]
        assigns.append(syntax.Assign(AGE, (), typed.integer(0).node))
        for assign in (effect.assign for effect in effects):
            path = tuple(step if isinstance(step, str) else arriving(step) for step in assign.path)
            assigns.append(syntax.Assign(assign.variable, path, arriving(assign.value)))
        return replace(
            reading, checks=tuple(_mapped(one, arriving) for one in checks), effects=tuple(assigns)
        )

    def _furthest(self, envelope: Envelope, side: Side) -> Expression:
        """How far to this side the true value can be, going by the reading alone."""
        scale = envelope.drift.scale
        return scale * envelope.sensor + side.sign * (
            scale * envelope.drift.noise + side.speed * self._latency_ms
        )

    @property
    def _sides(self) -> list[tuple[Side, Side]]:
        """Each with its opposite."""
        return [pair for one in self._envelopes.values() for pair in ((one.up, one.down), (one.down, one.up))]

    def _with_lags(self, action: Action) -> Action:
        """An action that may end a condition starts its countdown."""
        written = {assign.variable for assign in action.effects}
        lags = [
            left.becomes(lag if follows_any_change else choose(condition, lag, left))
            for side, _ in self._sides
            for condition, left, lag, follows_any_change in side.countdowns
            if written & names_in(lift(condition).node)
        ]
        return replace(action, effects=action.effects + tuple(lag.assign for lag in lags))

    def _clock(self, protocol: Protocol) -> Clock:
        timers = self._timers
        effects = [
            _sets(one, minimum(one + _ELAPSED, typed.bounds(lift(one)).high)) for one in timers.values()
        ]
        for side, other in self._sides:
            effects.append(_sets(side.bound, side.after(_ELAPSED, other)))
            effects += [_sets(one.left, maximum(one.left - _ELAPSED, 0)) for one in side.countdowns]
        alarms = [alarm for reflex in protocol.reflexes for alarm in _alarms(reflex, timers.keys())]
        fresh: tuple[Check, ...] = ()
        if protocol.reading and self._max_age_ms is not None:
            claim = f"the assumption that a reading comes at least every {self._max_age_ms} ms"
            check = checks_of("assumption", claim, timers[AGE] <= self._max_age_ms)[0]
            fresh = (replace(check, location=protocol.reading.location),)
            alarms.append((AGE, self._max_age_ms + 1))
        waits = [
            choose(timers[name] < due, due - timers[name], MAX_TIME)
            for name, due in dict.fromkeys(alarms)
            if due in Int(1, typed.bounds(lift(timers[name])).high)
        ]
        # A bound that can turn round must do so at the same moment, however the time is divided.
        turning = [
            one.left for side, other in self._sides if side.sure or other.sure for one in side.countdowns
        ]
        waits += [choose(left > 0, left, MAX_TIME) for left in turning]
        assigns = tuple(effect.assign for effect in effects)
        elapse = Action("time", syntax.TIME, fields_of([_ELAPSED]), (), assigns, (), here())
        return Clock(
            elapse, lift(minimum(waits or [MAX_TIME])).node, fresh, self._latency_ms, self._max_age_ms
        )


def _alarms(reflex: syntax.Reflex, timed: Container[str]) -> list[tuple[str, int]]:
    """Each timer's values at which the reflex's condition may change."""

    def find(expr: Expr) -> list[tuple[str, int]]:
        match expr:
            case Op("<" | "<=" | "==", (Ref("new", name), Const(limit))) if name in timed:
                steps = {"<": [0], "<=": [1], "==": [0, 1]}[expr.operator]
            case Op("<" | "<=" | "==", (Const(limit), Ref("new", name))) if name in timed:
                steps = {"<": [1], "<=": [0], "==": [0, 1]}[expr.operator]
            case Ref("new", name) if name in timed:
                problem = f"a reflex can only compare {name} with a number, as in {name} >= 200"
                raise Mistake(problem, reflex.location)
            case _:
                return [alarm for child in syntax.children(expr) for alarm in find(child)]
        return [(name, limit + step) for step in steps]

    return find(reflex.condition)


def _sets(variable: Expression, value: Expression) -> Effect:
    """For a value that is in range by construction, though its type does not show it."""
    return replace(variable.becomes(value), checks=())


def _mapped(check: Check, change: Callable[[Expr], Expr]) -> Check:
    return replace(check, condition=change(check.condition), premises=tuple(map(change, check.premises)))
