"""A plant that keeps every assumption of its protocol, and uses all the room that they leave."""

import itertools
from collections import deque
from collections.abc import Iterable, Mapping
from typing import Any

from attestation.language.syntax import Protocol
from attestation.language.types import Int, values_of
from hil.adversary.statements import Flow, Statements, formula, variables_in


class Plant:
    def __init__(
        self, protocol: Protocol, said: Statements, start: Mapping[str, Any], before: Mapping[str, Any]
    ) -> None:
        """`before` is how the actuators stood until the very moment of the start."""
        self.now, self.values = 0, dict(start)
        self._said, self._types = said, dict(protocol.state)
        self._actuators = dict(protocol.recorded)
        # For each actuator, when it last had each value other than its present one.
        self._last_had: dict[str, dict[Any, int]] = {name: {before[name]: 0} for name in self._actuators}
        self._flows = {
            name: [
                (
                    flow,
                    formula(flow.only_if),
                    formula(flow.times),
                    variables_in(flow.only_if) + variables_in(flow.times),
                )
                for flow in gauge.flows
            ]
            for name, gauge in said.gauges.items()
        }
        self._past = {name: deque([(0, start[name])]) for name in said.gauges}
        self._effects = {
            name: [
                (
                    one.variable,
                    [formula(step) for step in one.path if not isinstance(step, str)],
                    formula(one.value),
                )
                for one in command.effects
            ]
            for name, command in said.commands.items()
        }
        self._invariants = {name: formula(condition) for name, condition in said.invariants.items()}

    @property
    def record(self) -> tuple[Any, ...]:
        return tuple(self.values[name] for name in self._actuators)

    @property
    def is_settled(self) -> bool:
        """Whether every lag has run out."""
        lags = [flow.lag_ms for gauge in self._said.gauges.values() for flow in gauge.flows]
        changes = [time for had in self._last_had.values() for time in had.values()]
        return self.now > max(changes, default=0) + max(lags, default=0)

    def broken(self) -> str | None:
        return next((name for name, holds in self._invariants.items() if not holds(self.values)), None)

    def obey(self, name: str, arguments: Iterable[Any]) -> None:
        fields = self._said.commands[name].parameters
        before = self.values | {
            ("argument", field.name): one for field, one in zip(fields, arguments, strict=True)
        }
        for variable, path, value in self._effects[name]:
            if variable in self._actuators:
                self._last_had[variable][before[variable]] = self.now
            self.values[variable] = _set(
                self.values[variable], [step(before) for step in path], value(before)
            )

    def pass_time(self, milliseconds: int, push: Mapping[str, int]) -> None:
        """Each value goes as fast as it may in the direction of its `push`, or keeps still if it may."""
        self.now += milliseconds
        for name in self._said.timers:
            self.values[name] += milliseconds
        for name, gauge in self._said.gauges.items():
            slowest, fastest = self._speeds(name, milliseconds)
            speed = (
                fastest if push[name] > 0 else slowest if push[name] < 0 else min(max(slowest, 0), fastest)
            )
            value, kind = self.values[name] + speed * milliseconds / 1000, self._kind(name)
            value = max(value, kind.low) if gauge.is_floor_real else value
            # Rounded, so that no error of the arithmetic counts as a win.
            self.values[name] = round(min(value, kind.high) if gauge.is_ceiling_real else value, 7)
            past = self._past[name]
            past.append((self.now, self.values[name]))
            while past[0][0] < self.now - self._said.latency_ms:
                past.popleft()

    def readings(self, name: str) -> tuple[int, int]:
        """The lowest and the highest that the sensor may show now."""
        noise, kind, past = (
            self._said.gauges[name].noise,
            self._kind(name),
            [value for _, value in self._past[name]],
        )
        low, high = -int((noise - min(past)) // 1), int((max(past) + noise) // 1)
        return min(max(low, kind.low), kind.high), min(max(high, kind.low), kind.high)

    def _kind(self, name: str) -> Int:
        kind = self._types[name]
        assert isinstance(kind, Int)
        return kind

    def _speeds(self, name: str, milliseconds: int) -> tuple[float, float]:
        """Those that it may keep up through the step that has just passed."""
        slowest = fastest = 0.0
        for flow, only_if, times, names in self._flows[name]:
            # Each actuator acts as it stood at any moment within the lag, whatever the others do.
            ways = [
                dict(zip(names, way, strict=True))
                for way in itertools.product(*(self._lately(one, flow) for one in names))
            ]
            factors = [times(way) if only_if(way) else 0 for way in ways]
            least, most = flow.least * min(factors), flow.most * max(factors)
            slowest += least if flow.sign > 0 else -most
            fastest += most if flow.sign > 0 else -least
        return slowest, fastest

    def _lately(self, name: str, flow: Flow) -> Iterable[Any]:
        if name not in self._actuators:
            # No actuator stands behind it, so it holds nothing back.
            return values_of(self._types[name])
        earlier = (value for value, time in self._last_had[name].items() if self.now - time <= flow.lag_ms)
        return {self.values[name], *earlier}


def _set(whole: Any, path: list[int], value: Any) -> Any:
    if not path:
        return value
    return (*whole[: path[0]], _set(whole[path[0]], path[1:], value), *whole[path[0] + 1 :])
