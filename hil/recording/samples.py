"""Each cycle with its time and the counted position, worked out from the signals alone."""

from collections.abc import Iterator
from typing import NamedTuple

from drivers.motion.signals import Inputs, Outputs
from hil.recording.lines import Begin, Cycle, Entry, Given
from hil.recording.reader import Reader
from warehouse.wiring import CYCLE_SECONDS, Motor, Sensor

SWITCH_OF = {Motor.X: Sensor.X_HOME, Motor.Y: Sensor.Y_HOME}


class Sample(NamedTuple):
    # By the machine's clock.
    seconds: float
    inputs: Inputs
    outputs: Outputs
    # Pulses from where the reference switch last closed. In the cycle in which it closes, that is the
    # error that the count has gathered. None until it has closed once.
    x: int | None
    y: int | None
    # The orders that took effect in this cycle.
    given: tuple[Given, ...]
    # The first of a connection. Nothing is known of the time before it.
    first: bool


def pulses_between(before: int, count: int) -> int:
    """A counter that has fallen was started again from zero."""
    return count - before if count >= before else count


class _Count:
    def __init__(self, motor: Motor) -> None:
        self._motor, self._switch = motor, SWITCH_OF[motor]
        self._position: int | None = None
        self._count = self._direction = 0
        self._pressed = True

    def position(self, cycle: Cycle) -> int | None:
        count, pressed = cycle.inputs.counters[self._motor], bool(cycle.inputs.sensors[self._switch])
        if self._position is not None:
            self._position += self._direction * pulses_between(self._count, count)
        counted = self._position
        if pressed and not self._pressed and self._direction < 0:
            self._position = 0
        if speed := cycle.outputs.speeds[self._motor]:
            self._direction = -1 if speed > 0 else 1
        self._count, self._pressed = count, pressed
        return counted


class Sampler:
    _given: tuple[Given, ...]
    _first: bool

    def __init__(self) -> None:
        self._seconds = 0.0
        self._begin()

    def take(self, entry: Entry, *, real_time: bool) -> Sample | None:
        """A simulator that runs faster than `real_time` makes one cycle in each exchange."""
        if isinstance(entry, Begin):
            self._begin()
        elif isinstance(entry, Given):
            self._given += (entry,)
        elif isinstance(entry, Cycle):
            self._seconds += entry.inputs.seconds if real_time and not self._first else CYCLE_SECONDS
            x, y = self._x.position(entry), self._y.position(entry)
            sample = Sample(self._seconds, entry.inputs, entry.outputs, x, y, self._given, self._first)
            self._given, self._first = (), False
            return sample
        return None

    def _begin(self) -> None:
        self._x, self._y = _Count(Motor.X), _Count(Motor.Y)
        self._given, self._first = (), True


def samples_of(reader: Reader) -> Iterator[Sample]:
    sampler = Sampler()
    for entry in reader.whole():
        if sample := sampler.take(entry, real_time=reader.real_time):
            yield sample
