"""Measures a machine from its signals. The same code measures a real one and the simulator."""

from collections import defaultdict
from typing import Literal

from drivers.motion.signals import Order
from hil.recording.samples import SWITCH_OF, Sample
from warehouse.wiring import FULL_SPEED, Motor, Sensor

Quantity = Literal[
    "x_speed",
    "y_speed",
    "x_coast",
    "y_coast",
    "x_homing_error",
    "y_homing_error",
    "fork_seconds",
    "fork_release_seconds",
    "belt_seconds",
    "job_seconds",
]
JOB = ("approach", "pick", "carry_out", "deliver", "collect", "carry_back", "shelve")

# A speed is taken after the motor has had this many pulses to gain it, and over at least as many.
_RUN_UP_PULSES = 100
# An axis that has given no pulse for this long has all but ended its coast.
_AT_REST_SECONDS = 0.055
# The switch that the fork leaves at each speed.
_LEAVES = {-FULL_SPEED: Sensor.FORK_RETRACTED, FULL_SPEED: Sensor.FORK_EXTENDED}


class Meter:
    """Only whole, undisturbed strokes count, so faults and stops in a recording do no harm."""

    def __init__(self) -> None:
        self.readings: defaultdict[Quantity, list[float]] = defaultdict(list)
        # For each of `job_seconds`: its orders, and how many of those seconds the way to the bay took.
        self.jobs: list[tuple[tuple[Order, ...], float]] = []
        self._begin()

    def take(self, sample: Sample) -> None:
        if sample.first:
            self._begin()
        for gauge in self._gauges:
            gauge.take(sample)

    def _begin(self) -> None:
        self._gauges: list[_Axis | _Passage | _Release | _Job] = [
            _Axis(Motor.X, *(self.readings[name] for name in ("x_speed", "x_coast", "x_homing_error"))),
            _Axis(Motor.Y, *(self.readings[name] for name in ("y_speed", "y_coast", "y_homing_error"))),
            _Passage(
                Motor.FORK, Sensor.FORK_RETRACTED, Sensor.FORK_EXTENDED, 1, self.readings["fork_seconds"]
            ),
            _Passage(
                Motor.BELT, Sensor.INNER_BARRIER, Sensor.OUTER_BARRIER, 0, self.readings["belt_seconds"]
            ),
            _Release(self.readings["fork_release_seconds"]),
            _Job(self.readings["job_seconds"], self.jobs),
        ]


class _Axis:
    def __init__(self, motor: Motor, speeds: list[float], coasts: list[float], errors: list[float]) -> None:
        self._motor = motor
        self._speeds, self._coasts, self._errors = speeds, coasts, errors
        self._before: Sample | None = None
        # Whether a move at full speed is under way, and the sample in which it was first up to speed.
        self._running = False
        self._up_to_speed: Sample | None = None
        # During the coast that follows it: the time of the latest pulse.
        self._last_pulse: float | None = None

    def take(self, sample: Sample) -> None:
        before, self._before = self._before or sample, sample
        motor, outputs = self._motor, sample.outputs
        count, switch = sample.inputs.counters[motor], SWITCH_OF[motor]
        counted = sample.x if motor is Motor.X else sample.y
        if sample.inputs.sensors[switch] and not before.inputs.sensors[switch] and counted is not None:
            self._errors.append(counted)
        if self._running:
            self._run(before, sample)
        elif self._last_pulse is not None:
            if count != before.inputs.counters[motor]:
                self._last_pulse = sample.seconds
            elif sample.seconds - self._last_pulse >= _AT_REST_SECONDS:
                self._coasts.append(count - before.outputs.distances[motor])
                self._last_pulse = None
        if outputs.move_ids[motor] != before.outputs.move_ids[motor]:
            self._running = abs(outputs.speeds[motor]) == FULL_SPEED and count == 0
            self._up_to_speed = self._last_pulse = None
        elif outputs.reset_ids[motor] != before.outputs.reset_ids[motor]:
            self._running, self._last_pulse = False, None

    def _run(self, before: Sample, sample: Sample) -> None:
        motor, start = self._motor, self._up_to_speed
        count = sample.inputs.counters[motor]
        if count >= before.outputs.distances[motor]:
            # The TXT has cut the motor, at some time after the sample before.
            self._running = False
            if start:
                self._last_pulse = sample.seconds
                if (pulses := before.inputs.counters[motor] - start.inputs.counters[motor]) >= _RUN_UP_PULSES:
                    self._speeds.append(pulses / (before.seconds - start.seconds))
        elif not sample.outputs.speeds[motor]:
            self._running = False
        elif start is None and count >= _RUN_UP_PULSES:
            self._up_to_speed = sample


class _Passage:
    """The time at full speed from leaving the sensor at one end to reaching the one at the other."""

    def __init__(self, motor: Motor, inner: Sensor, outer: Sensor, active: int, times: list[float]) -> None:
        self._motor = motor
        self._ends = {-FULL_SPEED: (inner, outer), FULL_SPEED: (outer, inner)}
        self._active = active
        self._times = times
        self._speed = 0
        self._was_at_start = False
        self._left: float | None = None

    def take(self, sample: Sample) -> None:
        if self._speed in self._ends:
            at_start, at_goal = (self._at(sample, sensor) for sensor in self._ends[self._speed])
            if at_start:
                self._left = None
            elif at_goal and self._left is not None:
                self._times.append(sample.seconds - self._left)
                self._left = None
            elif self._was_at_start:
                self._left = sample.seconds
            self._was_at_start = at_start
        if (speed := sample.outputs.speeds[self._motor]) != self._speed:
            self._speed, self._left = speed, None
            self._was_at_start = speed in self._ends and self._at(sample, self._ends[speed][0])

    def _at(self, sample: Sample, sensor: Sensor) -> bool:
        return bool(sample.inputs.sensors[sensor]) == bool(self._active)


class _Release:
    """The time at full speed until the fork, at rest on a switch that it has run onto, gets off it."""

    def __init__(self, times: list[float]) -> None:
        self._times = times
        self._speed = self._last_driven = 0
        self._started: float | None = None

    def take(self, sample: Sample) -> None:
        sensors, speed = sample.inputs.sensors, sample.outputs.speeds[Motor.FORK]
        if self._started is not None and not sensors[_LEAVES[self._speed]]:
            self._times.append(sample.seconds - self._started)
            self._started = None
        if speed != self._speed:
            turns_back = not self._speed and speed * self._last_driven < 0
            leaves = turns_back and speed in _LEAVES and sensors[_LEAVES[speed]]
            self._started = sample.seconds if leaves else None
            self._speed, self._last_driven = speed, speed or self._last_driven


class _Job:
    """From each order of a job to its last driven cycle, so the wait for the hand-over is left out."""

    def __init__(self, times: list[float], jobs: list[tuple[tuple[Order, ...], float]]) -> None:
        self._times, self._jobs = times, jobs
        self._orders: list[Order] = []
        self._spans: list[float] = []
        self._started = 0.0
        self._fork_was_out = False

    def take(self, sample: Sample) -> None:
        for order, _ in sample.given:
            if order.action == JOB[0]:
                self._orders, self._spans = [], []
            self._orders.append(order)
            self._spans.append(0.0)
            self._started, self._fork_was_out = sample.seconds, False
            if tuple(order.action for order in self._orders) != JOB[: len(self._orders)]:
                self._orders, self._spans = [], []
        if not self._orders:
            return
        if any(sample.outputs.speeds):
            self._spans[-1] = sample.seconds - self._started
        self._fork_was_out |= bool(sample.inputs.sensors[Sensor.FORK_EXTENDED])
        if (
            len(self._orders) == len(JOB)
            and self._fork_was_out
            and sample.inputs.sensors[Sensor.FORK_RETRACTED]
        ):
            self._times.append(sum(self._spans))
            self._jobs.append((tuple(self._orders), self._spans[0]))
            self._orders, self._spans = [], []
