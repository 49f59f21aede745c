"""Visits reachable states on the monitor: breadth-first, and on seeded random walks that go deep."""

import itertools
import random
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial

from attestation.language import core
from attestation.language.core import LATCH, READING, TIME, Const, Op, Protocol, Ref
from attestation.language.machine import SCALE
from attestation.language.types import Array, Field, Int, Record, Text, Type, Value, parts
from attestation.monitor import Event, State
from attestation.prover.runs import Runs, Spot
from attestation.prover.space import least
from attestation.prover.witnesses import count
from attestation.routines import combinations

# If an event has more arguments than this, a sample stands for them.
MAX_ARGUMENTS = 4096
MAX_ARGUMENTS_WITH_A_CLOCK = 64
SAMPLE = 24
MAX_REPEATS = 20_000
# Bounds the memory to about a hundred megabytes.
MAX_STATES = 300_000
MAX_SCALARS_VISITED = 8_000_000
# Stands for a silence without end.
_LONG_MS = 3_600_000
_WALK, _PATIENCE = 64, 12
# A habit that is listed this often is picked for more walks.
_OFTEN = 5

# Gives an event to try in a state.
Habit = Callable[[State], Event]


class Exploration:
    def __init__(self, runs: Runs) -> None:
        self._runs, self._protocol, self._dice = runs, runs.protocol, random.Random(0)
        self._numbers = _numbers(runs.protocol)
        self._samples: dict[tuple[Field, ...], list[tuple[Value, ...]]] = {}
        # Whether every event is tried, and not only a sample.
        self.is_complete = True
        protocol = runs.protocol
        asked = [
            protocol.events[name] for name in (*protocol.inputs, *(s.command for s in protocol.standing))
        ]
        self._requests = [
            [_always(Event(one.name, arguments)) for arguments in self._arguments(one.parameters)]
            for one in asked
        ]
        self._happenings = [habits for habits in (self._readings(), self._waits()) if habits]
        self._most_states = min(MAX_STATES, MAX_SCALARS_VISITED // max(len(runs.space.cells), 1))
        start = runs.begin()
        self._seen, self._frontier, self._next_level = {start.state}, deque([start]), deque[Spot]()
        # Breadth-first search has tried every run of this many events, where a planned turn counts as one.
        self._depth = 0

    @property
    def is_exhausted(self) -> bool:
        """Whether every reachable state is known."""
        return self.is_complete and not self._frontier

    @property
    def finds_shortest(self) -> bool:
        """With a clock it does not, since it tries only some of the waits."""
        return self.is_complete and not self._protocol.clock

    @property
    def turns_searched(self) -> int:
        """It has tried every run of this many turns. In a shield, a turn can be any number of events."""
        return self._depth if self.is_complete and not self._protocol.is_shield else 0

    def breadth_first(self, events: int) -> None:
        """Goes on for about so many events."""
        while self._frontier and events > 0 and self._has_room():
            for found in self._successors(self._frontier.popleft()):
                events -= 1
                if found and found.state not in self._seen:
                    self._seen.add(found.state)
                    self._next_level.append(found)
            if not self._frontier:
                self._frontier, self._next_level = self._next_level, deque()
                self._depth += 1

    def around(self, spot: Spot, events: int) -> None:
        """Visits the new states near this one."""
        known = len(self._runs.states)
        spots = itertools.chain([spot], (self._spot(at) for at in itertools.count(known)))
        for at, here in enumerate(spots):
            events -= sum(1 for _ in self._successors(here))
            if events <= 0 or known + at >= len(self._runs.states) or not self._has_room():
                return

    def repeat(self, event: Event) -> None:
        """From the start, for as long as it changes the state. So a rack fills, or a count overflows."""
        spot: Spot | None = self._spot(0)
        for _ in range(MAX_REPEATS):
            if not (spot and self._has_room()):
                return
            before, spot = spot.state, self._runs.follow(spot, event)
            if spot and spot.state == before:
                return

    def wander(self, events: int) -> None:
        """Each walk keeps to a few habits, since it takes persistence to get far."""
        dice, groups = self._dice, self._requests + self._happenings
        while events > 0 and not self.is_exhausted and self._has_room():
            start = dice.choice([0, -1, dice.randrange(len(self._runs.states))])
            asked = dice.sample(self._requests, dice.randint(0, min(len(self._requests), 2)))
            habits = [dice.choice(group) for group in [*asked, *self._happenings] or groups]
            events -= self._walk(self._spot(start), habits, round(_WALK * dice.paretovariate(2)))

    def _walk(self, spot: Spot, habits: list[Habit], length: int) -> int:
        """Gives the number of events that it tried."""
        dice, runs, recent, idle = self._dice, self._runs, {spot.state}, 0
        for tried in range(1, length):
            moves = list(self._moves(spot.state))
            in_turn = moves and (not self._happenings or dice.random() < 0.7)
            found = runs.follow(spot, dice.choice(moves) if in_turn else dice.choice(habits)(spot.state))
            if found and found.state.latched and not spot.state.latched:
                # Little can happen after the latch, so the walk only looks in.
                runs.follow(found, Event(TIME, (_LONG_MS,)))
            elif found and (found.state not in recent or spot.state.turn):
                spot, idle = found, 0 if found.state not in recent else idle
                recent.add(found.state)
            if (idle := idle + 1) > _PATIENCE:
                return tried
        return length

    def _has_room(self) -> bool:
        return bool(self._runs.open) and len(self._runs.states) < self._most_states

    def _spot(self, index: int) -> Spot:
        state = self._runs.states[index]
        return Spot(state, self._runs.ways[state])

    def _successors(self, spot: Spot) -> Iterator[Spot | None]:
        state = spot.state
        groups = self._happenings if state.turn or state.latched else self._requests + self._happenings
        events = [*self._moves(state), *(habit(state) for group in groups for habit in group)]
        if self._protocol.is_reactive:
            events = [*dict.fromkeys(events), Event(LATCH)]
        return (self._runs.follow(spot, event) for event in events)

    def _moves(self, state: State) -> Iterator[Event]:
        for index, move in enumerate(self._runs.moves(state)):
            yield from (self._runs.move(state, index, picked) for picked in self._arguments(move.picks))

    def _arguments(self, fields: tuple[Field, ...]) -> list[tuple[Value, ...]]:
        if fields not in self._samples:
            kinds = [kind for _, kind in fields]
            if count(kinds) <= (MAX_ARGUMENTS_WITH_A_CLOCK if self._protocol.clock else MAX_ARGUMENTS):
                self._samples[fields] = list(combinations(kinds))
            else:
                self.is_complete = False
                self._samples[fields] = list(
                    dict.fromkeys(tuple(map(self._some, kinds)) for _ in range(SAMPLE))
                )
        return self._samples[fields]

    def _some(self, kind: Type) -> Value:
        """A value that is likely to matter."""
        if isinstance(kind, Array | Record):
            return tuple(map(self._some, parts(kind)))
        if isinstance(kind, Int):
            return self._dice.choice(
                [kind.low, kind.high, least(kind), *(n for n in self._numbers if n in kind)]
            )
        if isinstance(kind, Text):
            return self._dice.choice(["", *(text for text in core.texts(self._protocol) if text in kind)])
        return self._dice.choice(list(combinations([kind])))[0]

    def _waits(self) -> list[Habit]:
        """One millisecond at a time reaches every state. The rest only gets there sooner."""

        def until(before_deadline: int) -> Habit:
            return lambda state: Event(
                TIME, (max((self._runs.monitor.deadline(state) or _LONG_MS) - before_deadline, 1),)
            )

        return [*[until(1)] * _OFTEN, until(0), _always(Event(TIME, (1,)))] if self._protocol.clock else []

    def _readings(self) -> list[Habit]:
        protocol = self._protocol
        if not protocol.sensors:
            return []
        at = {name: position for position, (name, _) in enumerate(protocol.state)}
        arguments = self._arguments(protocol.sensors)
        if len(arguments) == count([kind for _, kind in protocol.sensors]):
            return [_always(Event(READING, values)) for values in arguments]

        def changing(name: str, new: Callable[[State], Value]) -> Habit:
            def habit(state: State) -> Event:
                values = {sensor: state.variables[at[sensor]] for sensor, _ in protocol.sensors}
                values[name] = new(state) if new(state) in dict(protocol.sensors)[name] else values[name]
                return Event(READING, tuple(values.values()))

            return habit

        def near(source: str, scale: int, step: int) -> Callable[[State], Value]:
            return lambda state: state.variables[at[source]] // scale + step

        def fixed(value: Value) -> Callable[[State], Value]:
            return lambda _: value

        # A sensor with an envelope is most dangerous at its edges, and just short of a reflex.
        edges: dict[str, list[Callable[[State], Value]]] = {}
        for drift in protocol.drifts:
            top, bottom = near(drift.highest, SCALE, 0), near(drift.lowest, SCALE, 0)
            marks = _marks(protocol, drift.sensor)
            edges[drift.sensor] = [top, bottom] * _OFTEN + [
                partial(_towards, mark, bottom, top) for mark in marks
            ]
        habits = []
        for position, (name, kind) in enumerate(protocol.sensors):
            news = [fixed(value) for value in dict.fromkeys(values[position] for values in arguments)]
            news += [near(name, 1, step) for step in (-1, 0, 1)] if isinstance(kind, Int) else []
            habits += [changing(name, new) for new in edges.get(name, news)]
        return habits


def _always(event: Event) -> Habit:
    return lambda _: event


def _towards(mark: int, low: Callable[[State], int], high: Callable[[State], int], state: State) -> int:
    return max(low(state), min(mark, high(state)))


def _marks(protocol: Protocol, sensor: str) -> list[int]:
    """The readings around each limit that a reflex sets for the sensor."""
    marks = set()
    for part in (part for reflex in protocol.reflexes for part in core.walk(reflex.condition)):
        match part:
            case Op("<" | "<=", (Ref(name=name), Const(limit)) | (Const(limit), Ref(name=name))) if (
                name == sensor
            ):
                marks |= {limit - 1, limit, limit + 1}
    return sorted(marks)


def _numbers(protocol: Protocol) -> list[int]:
    """Those in the protocol, and their neighbours."""
    found = (part for expr in core.expressions(protocol) for part in core.walk(expr))
    numbers = {part.value for part in found if isinstance(part, Const) and isinstance(part.type, Int)}
    return sorted({number + step for number in numbers for step in (-1, 0, 1)})
