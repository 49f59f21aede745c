"""Seeded random shields, near the edge between true and false.

Each is written as an engineer would, with a margin that is a random share of what the delays call for.
"""

from fractions import Fraction
from random import Random
from typing import Any

from attestation.language import (
    Bool,
    Builder,
    Expression,
    Int,
    Parameter,
    Protocol,
    Rate,
    all_of,
    any_of,
    choose,
)

_ON = Parameter("on", Bool())


class _Author:
    def __init__(self, seed: int) -> None:
        self.random = Random(seed)
        self.latency, self.max_age = self.random.choice((40, 100, 200)), self.random.choice((200, 400, 600))
        self.builder = Builder("Random", latency_ms=self.latency)
        self.safe_action: list[Any] = []

    def margin(self, needed: float) -> int:
        return (
            round(
                needed * self.random.choice((self.random.uniform(0.3, 1), 1, 1, self.random.uniform(1, 1.3)))
            )
            + 1
        )

    def drift(self, speed: float, noise: int, lag: int) -> int:
        return self.margin(noise + speed * (self.max_age + 1 + 3 * self.latency + lag) / 1000)

    def switch(self, name: str, allowed: Any = True, also: Any = lambda _: []) -> tuple[Expression, Any]:
        state = self.builder.variable(name, Bool(), False)
        command = self.builder.command(name.title(), _ON, effect=[state.becomes(_ON), *also(state)])
        self.builder.allow(command, _ON.implies(allowed))
        self.safe_action.append(command(False))
        return state, command

    def gauge(self, name: str, top: int = 400) -> tuple[Expression, int]:
        return self.builder.sensor(name, Int(0, top), 100, self.max_age), self.random.choice((1, 2, 5))

    def speed(self) -> Any:
        return self.random.choice((20, 50, 80, Fraction(75, 2), Fraction(100, 3)))

    def lag(self) -> int:
        return self.random.choice((0, 200, 600))


def _filling(a: _Author) -> None:
    """Valves side by side or in series, or a pump with a set speed. The rim may end the sensor's type."""
    level, noise = a.gauge("level", a.random.choice((300, 400, 400)))
    speeds, lag, kind = (
        [a.speed(), a.speed()],
        a.lag(),
        a.random.choice(("one", "parallel", "series", "pump")),
    )
    mark = 300 - a.drift(float(sum(speeds) if kind == "parallel" else speeds[0]), noise, lag)
    if kind == "pump":
        top = a.random.choice((2, 3, 10))
        setting, wanted = a.builder.variable("setting", Int(0, top), 0), Parameter("wanted", Int(0, top))
        Set = a.builder.command("Set", wanted, effect=setting.becomes(wanted))
        a.builder.allow(Set, (wanted > 0).implies(level < mark))
        a.safe_action.append(Set(0))
        rises, is_open = [Rate(Fraction(speeds[0]) / top, lag_ms=lag, times=setting)], setting > 0
    else:
        is_careless = kind == "series" and a.random.random() < 0.3
        valves = [
            a.switch(name, is_careless or level < mark)[0]
            for name in ("first", "second")[: 1 + (kind != "one")]
        ]
        rises = [Rate(speed, valve, lag) for speed, valve in zip(speeds, valves, strict=False)]
        rises = [Rate(speeds[0], all_of(valves), lag)] if kind == "series" else rises
        is_open = all_of(valves) if is_careless else any_of(valves)
    a.builder.assume_rates(level, rises=rises, falls=Rate(a.random.choice((0, 30))), noise=noise)
    a.builder.invariant("below the rim", level <= 300 if a.random.random() < 0.3 else level < 300)
    a.builder.reflex("full", is_open & (level >= mark), *a.safe_action)


def _interlock(a: _Author) -> None:
    (depth, noise), speed = a.gauge("depth"), a.speed()
    mark = 10 + a.drift(float(speed), noise, 0)
    heater, Heat = a.switch("heater", depth > mark)
    a.builder.assume_rates(depth, rises=Rate(speed), falls=Rate(speed), noise=noise)
    a.builder.invariant("covered while it heats", heater.implies(depth > 10))
    a.builder.reflex("low", heater & (depth <= mark), Heat(False))


def _burning(a: _Author) -> None:
    most, pause = a.random.choice((800, 1500)), a.random.choice((0, 0, 500))
    hot = a.builder.timer("hot", most + a.random.choice((-a.latency, 0, 500)))
    cold = a.builder.timer("cold", 2000, initial=a.random.choice((0, 0, 2000)))
    burner, Burn = a.switch(
        "burner",
        cold >= pause + a.margin(2 * a.latency) if pause else True,
        lambda on: [hot.becomes(choose(on, hot, 0)), cold.becomes(choose(on & ~_ON, 0, cold))],
    )
    a.builder.invariant("not for long", burner.implies(hot <= most))
    if pause:
        a.builder.invariant("not too soon", burner.implies(cold >= pause))
    a.builder.reflex("enough", burner & (hot >= most + 1 - a.margin(2 * a.latency)), Burn(False))


def _cooling(a: _Author) -> None:
    (heat, noise), speed, lag = a.gauge("heat"), a.speed(), a.lag()
    cooler, mark = a.builder.variable("cooler", Bool(), False), 250 - a.drift(float(speed), noise, lag)
    Cool = a.builder.command("Cool", _ON, effect=cooler.becomes(_ON))
    cooling = Rate(100, cooler, lag, at_least=a.random.choice((speed, speed, 90, 10)))
    a.builder.assume_rates(heat, rises=Rate(speed), falls=cooling, noise=noise, never_below_type=True)
    a.builder.allow(Cool, _ON | (heat < mark))
    a.builder.invariant("never boils", heat < 250)
    a.builder.reflex("too warm", ~cooler & (heat >= mark), Cool(True))
    a.safe_action.append(Cool(True))


def _sharing(a: _Author) -> None:
    (left, noise), (right, _), speed, lag = a.gauge("left", 600), a.gauge("right", 600), a.speed(), a.lag()
    mark = 450 - a.drift(2 * float(speed), 2 * noise, lag)
    feed, Feed = a.switch("feed", left + right < mark)
    for tank in (left, right):
        a.builder.assume_rates(tank, rises=Rate(speed, feed, lag), noise=noise)
    a.builder.invariant("the basin holds both", left + right < 450)
    a.builder.reflex("much", feed & (left + right >= mark), Feed(False))


def _ordered(a: _Author) -> None:
    """The safe action has its two commands in either order."""
    fan = a.builder.variable("fan", Bool(), False)
    lamp, _ = a.switch("lamp", fan)
    Fan = a.builder.command("Fan", _ON, effect=fan.becomes(_ON))
    a.builder.allow(Fan, _ON | ~lamp)
    a.safe_action.insert(len(a.safe_action) - (a.random.random() < 0.3), Fan(False))
    a.builder.invariant("cooled while it shines", lamp.implies(fan))


def random_shield(seed: int) -> Protocol:
    author = _Author(seed)
    author.random.choice((_filling, _filling, _filling, _interlock, _burning, _cooling, _sharing))(author)
    if author.random.random() < 0.25:
        _ordered(author)
    author.builder.safe_action(*author.safe_action)
    return author.builder.build()
