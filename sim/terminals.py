"""The 24 V warehouse, 536631, at its terminals. It is the same plant, with no controller of its own. No I/O.

docs/simulator.md has the layout and the sources.
"""

from math import copysign, floor, inf

from sim.machine import Machine
from warehouse.geometry import CONVEYOR_ROOM, Calibration, Place, Position, Room
from warehouse.txt.firmware import Request
from warehouse.vocabulary import BAYS
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor, Sensor

MODEL = "24v"
FULL_POWER = 1000
# The keys of [sim] that differ from the 9 V model, by a lab's log.
TIMES = {
    "speed": 1,
    "x_speed": 187,
    "y_speed": 188.5,
    "x_coast": 10,
    "y_coast": 10,
    "fork_seconds": 3.47,
    "fork_release_seconds": 0.46,
    "belt_seconds": 0.67,
}
# The vendor's positions, in 9 V pulses. Each is the lower end of a lift of 97.
_GRID = Calibration.from_grid((755, 1368, 1989), (105, 461, 855), Position(5, 737))
_ROOMS: dict[Place, Room] = dict.fromkeys(BAYS, Room(top=-140, lifted=-53, over=-53, under=-45, down=-45))
_ROOMS["conveyor"] = Room(top=CONVEYOR_ROOM.top, lifted=-65, under=-63, over=-35, down=-33)
RACK = Calibration(positions=_GRID.positions, lift=97, rooms=_ROOMS)

# I1 to I6.
_SENSORS = (
    Sensor.X_HOME,
    Sensor.INNER_BARRIER,
    Sensor.OUTER_BARRIER,
    Sensor.Y_HOME,
    Sensor.FORK_EXTENDED,
    Sensor.FORK_RETRACTED,
)
# Each has two outputs, from Q1 on, of which the first leads away from the crane's home.
_MOTORS = (Motor.BELT, Motor.X, Motor.Y, Motor.FORK)
_AXES = (Motor.X, Motor.Y)
# An estimate: a motor that is short-circuited runs on for this share of its coast.
_BRAKED = 0.25


class Terminals:
    def __init__(self, machine: Machine) -> None:
        self.outputs = [False] * 2 * len(_MOTORS)
        self.powers = [FULL_POWER] * len(_MOTORS)
        self._machine, self._config = machine, machine.plant.config
        # Like a counter module's, they begin at 0 wherever the crane stands.
        self._pulses = dict.fromkeys(_AXES, 0.0)
        self._fed_at = inf

    @property
    def inputs(self) -> list[bool]:
        contacts = self._machine.txt.reply().inputs
        return [bool(contacts[sensor]) for sensor in _SENSORS]

    @property
    def counts(self) -> list[int]:
        return [floor(pulses * self._config.counts_per_pulse) for pulses in self._pulses.values()]

    def feed_watchdog(self) -> None:
        self._fed_at = self._machine.plant.cycles

    def run_on(self) -> None:
        """One cycle."""
        machine, drives = self._machine, self._machine.plant.drives
        if 0 < self._config.watchdog_seconds < (machine.plant.cycles - self._fed_at) * CYCLE_SECONDS:
            self.outputs = [False] * len(self.outputs)
        pwm, coasts = [0] * 8, [drive.coast for drive in drives]
        for motor, power, away, home in zip(
            _MOTORS, self.powers, self.outputs[::2], self.outputs[1::2], strict=True
        ):
            pwm[2 * motor + away] = (away != home) * min(power, FULL_POWER) * FULL_SPEED // FULL_POWER
            drives[motor].coast *= _BRAKED if away and home else 1
        before, counted = (
            [drive.position for drive in drives],
            machine.exchange_locally(Request(pwm)).counters,
        )
        for drive, coast in zip(drives, coasts, strict=True):
            drive.coast = coast
        for axis in _AXES:
            start, end = before[axis], drives[axis].position
            # What a faulty encoder has missed or added.
            error = (machine.txt.reply().counters[axis] - counted[axis]) % 0x10000 - abs(
                floor(end) - floor(start)
            )
            self._pulses[axis] += end - start + error * copysign(1, end - start)
