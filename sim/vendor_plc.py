"""The vendor's PLC program for the 24 V warehouse, written anew as the baseline. No I/O."""

from collections.abc import Callable, Iterator
from itertools import repeat, zip_longest

from sim.terminals import Terminals
from warehouse.terminals.signals import MOTORS, SENSORS, Drive
from warehouse.vocabulary import Bay
from warehouse.wiring import Motor, Sensor

Steps = Iterator[None]

# In its own counts.
COLUMNS, ROWS, BELT, LIFT = (2870, 5200, 7560), (400, 1750, 3250), (18, 2800), 370
POWERS = (800, 700, 600, 1000)
_WINDOW, _BRAKE_CYCLES, _RUN_ON_CYCLES = 15, 20, 30
_SWITCHES = {Motor.X: Sensor.X_HOME, Motor.Y: Sensor.Y_HOME}


class VendorPlc:
    def __init__(self, terminals: Terminals) -> None:
        self._terminals = terminals
        self._zeros = dict.fromkeys(_SWITCHES, 0)
        terminals.drive = Drive(powers=POWERS)

    def run(self, steps: Steps) -> None:
        for _ in steps:
            self._terminals.run_on()

    def home(self) -> Steps:
        yield from self._fork(out=False)
        yield from _together(self._home(Motor.X), self._home(Motor.Y))

    def fetch(self, bay: Bay) -> Steps:
        x, y = _place_of(bay)
        yield from _together(self._move(Motor.X, x), self._move(Motor.Y, y))
        yield from self._lift(y - LIFT)
        yield from _together(self._home(Motor.X), self._move(Motor.Y, BELT[1] - LIFT))
        yield from self._move(Motor.X, BELT[0])
        yield from self._fork(out=True)
        yield from self._move(Motor.Y, BELT[1])
        yield from self._until(Motor.BELT, lambda: not self._reads(Sensor.OUTER_BARRIER), away=True)
        yield from self._for(Motor.BELT, (True, False), _RUN_ON_CYCLES)

    def put_back(self, bay: Bay) -> Steps:
        x, y = _place_of(bay)
        yield from self._until(Motor.BELT, lambda: not self._reads(Sensor.INNER_BARRIER), away=False)
        yield from self._lift(BELT[1] - LIFT)
        yield from _together(self._move(Motor.X, x), self._move(Motor.Y, y - LIFT))
        yield from self._lift(y)

    def _lift(self, height: int) -> Steps:
        yield from self._fork(out=True)
        yield from self._move(Motor.Y, height)
        yield from self._fork(out=False)

    def _fork(self, *, out: bool) -> Steps:
        switch = Sensor.FORK_EXTENDED if out else Sensor.FORK_RETRACTED
        return self._until(Motor.FORK, lambda: self._reads(switch), away=out)

    def _home(self, axis: Motor) -> Steps:
        yield from self._until(axis, lambda: self._reads(_SWITCHES[axis]), away=False)
        yield from self._for(axis, (True, True), _BRAKE_CYCLES)
        self._zeros[axis] += self._count(axis)

    def _move(self, axis: Motor, target: int) -> Steps:
        is_away = target > self._count(axis)
        yield from self._until(axis, lambda: abs(target - self._count(axis)) <= _WINDOW, away=is_away)
        yield from self._for(axis, (True, True), _BRAKE_CYCLES)

    def _until(self, motor: Motor, has_arrived: Callable[[], bool], *, away: bool) -> Steps:
        while not has_arrived():
            self._switch(motor, (away, not away))
            yield
        self._switch(motor, (False, False))

    def _for(self, motor: Motor, pair: tuple[bool, bool], cycles: int) -> Steps:
        self._switch(motor, pair)
        yield from repeat(None, cycles)
        self._switch(motor, (False, False))

    def _switch(self, motor: Motor, pair: tuple[bool, bool]) -> None:
        outputs, first = self._terminals.drive.outputs, 2 * MOTORS.index(motor)
        self._terminals.drive = Drive((*outputs[:first], *pair, *outputs[first + 2 :]), POWERS)

    def _reads(self, sensor: Sensor) -> bool:
        return self._terminals.reading.inputs[SENSORS.index(sensor)]

    def _count(self, axis: Motor) -> int:
        return self._terminals.reading.counts[axis is Motor.Y] - self._zeros[axis]


def _place_of(bay: Bay) -> tuple[int, int]:
    return COLUMNS[int(bay[1]) - 1], ROWS["ABC".index(bay[0])]


def _together(first: Steps, second: Steps) -> Steps:
    for _ in zip_longest(first, second):
        yield
