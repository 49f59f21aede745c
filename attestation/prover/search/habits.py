"""Which events to try in a state: all of them where they are few, and otherwise those that tend to matter."""

import random
from collections.abc import Callable, Iterator
from functools import partial

from attestation.language import syntax
from attestation.language.syntax import READING, TIME, Const, Op, Protocol, Ref
from attestation.language.types import Array, Field, Int, Record, Text, Type, Value, parts, values_of
from attestation.monitor import Event, State
from attestation.monitor.routines import combinations
from attestation.prover.induction.space import least
from attestation.prover.induction.witnesses import count
from attestation.prover.search.runs import Runs

# If an event has more arguments than this, a sample stands for them.
MAX_ARGUMENTS = 4096
MAX_ARGUMENTS_WITH_A_CLOCK = 64
SAMPLE = 24
# Stands for a silence without end.
LONG_MS = 3_600_000
# A habit that is listed this often is picked for more walks.
_OFTEN = 5

# Gives an event to try in a state.
Habit = Callable[[State], Event]


class Habits:
    def __init__(self, runs: Runs, dice: random.Random) -> None:
        self._runs, self._protocol, self._dice = runs, runs.protocol, dice
        self._numbers = _numbers(runs.protocol)
        self._samples: dict[tuple[Field, ...], list[tuple[Value, ...]]] = {}
        # Whether every event is tried, and not only a sample.
        self.is_complete = True
        protocol = runs.protocol
        asked = [
            protocol.events[name] for name in (*protocol.inputs, *(s.command for s in protocol.standing))
        ]
        # Each holds a list of habits for each kind of event.
        self.requests = [
            [_always(Event(one.name, arguments)) for arguments in self._arguments(one.parameters)]
            for one in asked
        ]
        self.happenings = [habits for habits in (self._readings(), self._waits()) if habits]

    def moves(self, state: State) -> Iterator[Event]:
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
            return self._dice.choice(["", *(text for text in syntax.texts(self._protocol) if text in kind)])
        return self._dice.choice(values_of(kind))

    def _waits(self) -> list[Habit]:
        """One millisecond at a time reaches every state. The rest only gets there sooner."""
        deadline = self._runs.monitor.deadline

        def until(before_deadline: int) -> Habit:
            return lambda state: Event(TIME, (max((deadline(state) or LONG_MS) - before_deadline, 1),))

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
            top, bottom = near(drift.highest, drift.scale, 0), near(drift.lowest, drift.scale, 0)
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
    for part in (part for reflex in protocol.reflexes for part in syntax.walk(reflex.condition)):
        match part:
            case Op("<" | "<=", (Ref(name=name), Const(limit)) | (Const(limit), Ref(name=name))) if (
                name == sensor
            ):
                marks |= {limit - 1, limit, limit + 1}
    return sorted(marks)


def _numbers(protocol: Protocol) -> list[int]:
    """Those in the protocol, and their neighbours."""
    found = (part for expr in syntax.expressions(protocol) for part in syntax.walk(expr))
    numbers = {part.value for part in found if isinstance(part, Const) and isinstance(part.type, Int)}
    return sorted({number + step for number in numbers for step in (-1, 0, 1)})
