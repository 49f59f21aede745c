"""Drives the real enforcer against the plant, as a controller, a wire and a host that all mean it ill."""

from collections import deque
from collections.abc import Sequence
from random import Random
from typing import Any, NamedTuple, cast

from attestation.guard.core import Guard
from attestation.journal.recorder import Recorder
from attestation.language.syntax import Const, Protocol, walk
from attestation.language.types import Array, Int, Record, Text, Type, parts, values_of
from hil.adversary.plant import Plant
from hil.adversary.statements import Statements, formula

_FOR_EVER_MS = 3_600_000


class Command(NamedTuple):
    name: str
    args: tuple[Any, ...]


class Result(NamedTuple):
    # How the protocol has lost, or None. To blame a plant that keeps its assumptions is to lose too.
    loss: str | None
    # The runs whose start the enforcer accepted. Only those promise anything.
    runs: int


def attack(protocol: Protocol, said: Statements, seed: int, runs: int, seconds: float) -> Result:
    """`protocol` is the one to run, with the invariants that a proof has inferred."""
    random, started, monitor, false_alarm = Random(seed), 0, None, None
    for number in range(runs):
        run = _Run(protocol, said, random, monitor, is_odd=number % 3 == 2)
        monitor = run.guard.monitor
        if run.start():
            started += 1
            if loss := run.play(round(1000 * seconds)):
                return Result(f"run {number}, at {run.plant.now} ms: {loss}; {run.plant.values}", started)
            false_alarm = false_alarm or (
                run.false_alarm and f"run {number}: a false alarm: {run.false_alarm}"
            )
    return Result(false_alarm, started)


class _Run:
    def __init__(
        self, protocol: Protocol, said: Statements, random: Random, monitor: Any, *, is_odd: bool
    ) -> None:
        self._protocol, self._said, self._random = protocol, said, random
        self._step = max(said.latency_ms // 2, 1)
        start = dict(zip(dict(protocol.state), protocol.initial, strict=True))
        start |= dict.fromkeys(said.timers, 0)
        before = {name: self._any(kind) for name, kind in protocol.recorded}
        if is_odd:
            start |= {name: self._any(kind) for name, kind in protocol.recorded + protocol.sensors}
            # Most harm is done just inside a limit.
            limits = [
                one.value
                for claim in said.invariants.values()
                for one in walk(claim)
                if isinstance(one, Const)
            ]
            for name in said.gauges if limits else ():
                near = random.choice(limits) + random.randint(-60, 60)
                start[name] = near if near in dict(protocol.sensors)[name] else start[name]
            restarted = {effect.variable for command in said.commands.values() for effect in command.effects}
            start |= {name: random.randrange(20_000) for name in said.timers if name in restarted}
        self.plant = Plant(protocol, said, start, before)
        self.guard = Guard(
            protocol, Recorder(protocol), cast(Any, self), lambda: self.plant.now, monitor=monitor
        )
        self.guard.set_deadline = self._set_alarm
        self._alarm: int | None = None
        self._under_way: deque[tuple[int, Any]] = deque()
        self._reflexes = [formula(condition) for condition in said.reflexes]
        self._read_at = 0
        # This run's character.
        self._push = {name: random.choice((1, 1, -1, -1, 0)) for name in said.gauges}
        self._wishes = [self._any_command() for _ in range(random.randint(1, 6))]
        if random.random() < 0.3:
            self._wishes = list(dict.fromkeys(self._any_command() for _ in range(20)))
        self._eagerness = random.choice((1, 1, 0.3, 0.05))
        self._is_in_order = random.random() < 0.5
        self._slow = {self._any_command() for _ in range(8)} if random.random() < 0.4 else None
        self._stop_at = random.choice((None, None, random.randrange(8000)))
        self._goes_silent, self._reads_seldom = random.random() < 0.5, random.random() < 0.3
        self.false_alarm: str | None = None

    def send(self, commands: Sequence[Any]) -> None:
        """Each takes all the latency or none, and none overtakes another."""
        for command in commands:
            is_slow = self._slow is None or command in self._slow
            self._under_way.append((self.plant.now + is_slow * self._said.latency_ms, command))

    def start(self) -> bool:
        self.guard.read(self._reading(), self.plant.record)
        return not self.guard.latch

    def play(self, milliseconds: int) -> str | None:
        plant, guard = self.plant, self.guard
        while plant.now < milliseconds:
            if self._alarm is not None and plant.now + self._step > self._alarm + self._said.latency_ms:
                self._alarm = None
                guard.tick()
            if guard.latch and not self._under_way and plant.is_settled:
                # Nothing changes any more but at a steady pace, so one long step shows the rest.
                plant.pass_time(_FOR_EVER_MS, self._push)
                return (broken := plant.broken()) and f"the plant breaks '{broken}'"
            if self._stop_at is not None and plant.now >= self._stop_at:
                guard.stop("the adversary")
            if not guard.latch:
                self._read_if_due()
                self._command()
            while not plant.broken() and self._under_way and self._under_way[0][0] <= plant.now:
                plant.obey(*self._under_way.popleft()[1])
            if broken := plant.broken():
                return f"the plant breaks '{broken}'"
            arrival = self._under_way[0][0] - plant.now if self._under_way else self._step
            plant.pass_time(min(self._step, arrival), self._push)
            if self._random.random() < 0.002:
                self._push = {name: self._random.choice((1, -1)) for name in self._push}
        return None

    def _set_alarm(self, wait_ms: int | None) -> None:
        self._alarm = None if wait_ms is None else self.plant.now + wait_ms

    def _command(self) -> None:
        if self._random.random() < self._eagerness and not self._is_overdue():
            self._wishes = self._wishes[1:] + self._wishes[:1]
            wish: Any = self._wishes[0] if self._is_in_order else self._random.choice(self._wishes)
            if not self.guard.objection(wish):
                self.guard.propose([wish])

    def _is_overdue(self) -> bool:
        """Any call would then wake the enforcer, which is to be as late as it may."""
        return self._alarm is not None and self._alarm <= self.plant.now

    def _read_if_due(self) -> None:
        """A reading that sets nothing off comes at once. Another comes as late as it may, or never."""
        age, max_age = self.plant.now - self._read_at, self._said.max_age_ms
        if max_age is None or not age or age > max_age or not self._can_be_read():
            return
        reading, is_last_chance = self._reading(), age + self._step > max_age
        seen = self.guard.values | dict(zip(dict(self._protocol.sensors), reading, strict=True))
        is_alarming = any(is_due(seen) for is_due in self._reflexes) or self._is_overdue()
        if (is_alarming and self._goes_silent) or (
            (is_alarming or self._reads_seldom) and not is_last_chance
        ):
            return
        self._read_at = self.plant.now
        self.guard.read(reading)
        if (latch := self.guard.latch) and latch.cause == "machine":
            self.false_alarm = latch.reason

    def _can_be_read(self) -> bool:
        """Without noise, no whole number may be near enough."""
        return all(low <= high for low, high in map(self.plant.readings, self._said.gauges))

    def _reading(self) -> tuple[Any, ...]:
        """It hides the movement. A sensor without rates may do anything."""
        for name, kind in self._protocol.sensors:
            if name not in self._said.gauges and self._random.random() < 0.05:
                self.plant.values[name] = self._any(kind)
        return tuple(
            self.plant.readings(name)[self._push[name] < 0]
            if name in self._said.gauges
            else self.plant.values[name]
            for name, _ in self._protocol.sensors
        )

    def _any_command(self) -> Command:
        name = self._random.choice(self._protocol.standing).command
        return Command(name, tuple(self._any(kind) for _, kind in self._protocol.commands[name].parameters))

    def _any(self, kind: Type) -> Any:
        if isinstance(kind, Int):
            return self._random.choice(
                (kind.low, kind.high, *[self._random.randint(kind.low, kind.high)] * 4)
            )
        if isinstance(kind, Array | Record):
            return tuple(map(self._any, parts(kind)))
        if isinstance(kind, Text):
            return ""
        return self._random.choice(values_of(kind))
