"""Sensors, assumptions and timers, and what they mean in terms of plain variables and effects."""

from collections.abc import Callable, Container
from dataclasses import replace
from typing import Any

from attestation.language import syntax, typed
from attestation.language.draft import Draft
from attestation.language.envelopes import SCALE, Envelope, Rate, Side, names_in, of_true_values, whole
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
from attestation.language.types import Field, Int, Type

_ELAPSED = Parameter("elapsed", Int(1, MAX_TIME))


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
        for envelope in self._envelopes.values():
            self._require_commanded(envelope.up.rate)
            self._require_commanded(envelope.down.rate)

    def assume_rates(self, sensor: Expression, rises: Rate, falls: Rate, noise: int) -> None:
        node, protocol = lift(sensor).node, self._draft.protocol
        if not (isinstance(node, Ref) and node.scope == "new" and (node.name, node.type) in protocol.sensors):
            raise Mistake(f"rates are assumed of a sensor of {protocol.name}, and {spell(node):.60} is none")
        name, kind = node.name, typed.bounds(lift(sensor))
        if name in self._envelopes:
            raise Mistake(f"{name} already has its rates")
        whole(noise, 0, kind.high - kind.low, f"the noise of {name}")
        initial = protocol.initial[protocol.state.index(Field(name, kind))]
        ends = Int(SCALE * kind.low, SCALE * kind.high)

        def side(sign: int, rate: Rate, bound: str, lingers: str) -> Side:
            if not isinstance(rate, Rate):
                raise Mistake(f"expected Rate(per_second, only_if=..., lag_ms=...), not {rate!r:.60}")
            self._draft.require_known([lift(rate.only_if).node], (), "only_if")
            self._require_commanded(rate)
            start = min(max(SCALE * initial + sign * self._slack(noise, rate), ends.low), ends.high)
            lag = Int(0, self._lag(rate))
            return Side(
                sign,
                rate,
                self._draft.variable(bound, ends, start, is_recorded=False),
                self._draft.variable(lingers, lag, 0, is_recorded=False),
            )

        lowest, highest, rising, falling = (
            f"{name}_{end}" for end in ("lowest", "highest", "rising", "falling")
        )
        down, up = side(-1, falls, lowest, falling), side(+1, rises, highest, rising)
        drift = Drift(name, lowest, highest, rising, falling, rises.per_second, falls.per_second, noise)
        self._envelopes[name] = Envelope(drift, sensor, up, down, here())

    def _require_commanded(self, rate: Rate) -> None:
        """The envelope widens by what `only_if` was at the last event, so it must not change between two."""
        read = names_in(lift(rate.only_if).node)
        if timed := sorted(read & self._timers.keys()):
            raise Mistake(f"only_if cannot read {timed[0]}, which changes with time; use lag_ms")
        advice = "the machine may move before a reading shows it; use only variables that commands set"
        if sensed := sorted(read & dict(self._draft.protocol.sensors).keys()):
            raise Mistake(f"only_if cannot read the sensor {sensed[0]}: {advice}")
        if followed := sorted(read & {effect.assign.variable for effect in self._effects}):
            raise Mistake(f"only_if cannot read {followed[0]}, which on_reading sets: {advice}")

    def lowered(self) -> Protocol:
        protocol = self._draft.protocol
        if not self._timers:
            return protocol
        actions = dict(protocol.actions)
        if protocol.reading:
            actions[syntax.READING] = self._reading(protocol.reading)
        events = {**protocol.events, **{name: self._with_lags(action) for name, action in actions.items()}}
        return replace(
            protocol,
            declarations=tuple(events.values()),
            invariants=tuple(of_true_values(check, self._envelopes) for check in protocol.invariants),
            clock=self._clock(protocol),
            drifts=tuple(envelope.drift for envelope in self._envelopes.values()),
        )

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
        return SCALE * envelope.sensor + side.sign * self._slack(envelope.drift.noise, side.rate)

    def _slack(self, noise: int, rate: Rate) -> int:
        return SCALE * noise + rate.per_second * self._latency_ms

    def _lag(self, rate: Rate) -> int:
        """The attestor may send a command one latency late, and it may take another to arrive."""
        return rate.lag_ms + 2 * self._latency_ms

    def _with_lags(self, action: Action) -> Action:
        """An action that may end a rate's condition starts its lag."""
        written = {assign.variable for assign in action.effects}
        lags = [
            side.lingers.becomes(choose(side.rate.only_if, self._lag(side.rate), side.lingers))
            for envelope in self._envelopes.values()
            for side in (envelope.up, envelope.down)
            if written & names_in(lift(side.rate.only_if).node)
        ]
        return replace(action, effects=action.effects + tuple(lag.assign for lag in lags))

    def _clock(self, protocol: Protocol) -> Clock:
        timers = self._timers
        effects = [
            _sets(one, minimum(one + _ELAPSED, typed.bounds(lift(one)).high)) for one in timers.values()
        ]
        for envelope in self._envelopes.values():
            for sign, rate, bound, lingers in envelope.up, envelope.down:
                moved = rate.per_second * choose(rate.only_if, _ELAPSED, minimum(_ELAPSED, lingers))
                ends = typed.bounds(lift(bound))
                wider = minimum(bound + moved, ends.high) if sign > 0 else maximum(bound - moved, ends.low)
                effects += [_sets(bound, wider), _sets(lingers, maximum(lingers - _ELAPSED, 0))]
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
