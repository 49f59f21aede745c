"""Compares a recorded machine with the simulator, and finds the [sim] keys that make them agree.

Both are measured by the same meter, and each key is corrected until the two readings are equal. So what
the meter cannot see (a barrier's reach, the last pulses of a coast) cancels out. As a check that takes no
part in the fit, the simulator then does the recorded jobs under the recorded driver's settings.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean, median

from attestation.errors import BadInput
from drivers.motion.core import Motion
from drivers.motion.signals import Inputs, Order, Outputs, Ports, cycles
from hil.recording.lines import Cycle, Entry, Given
from hil.recording.meter import JOB, Meter, Quantity
from hil.recording.reader import Reader
from hil.recording.samples import Sampler, samples_of
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION
from warehouse.wiring import FULL_SPEED, Motor

KEYS: tuple[Quantity, ...] = (
    "x_speed",
    "y_speed",
    "x_coast",
    "y_coast",
    "fork_seconds",
    "fork_release_seconds",
    "belt_seconds",
)
_MAY_BE_ZERO = ("x_coast", "y_coast", "fork_release_seconds")
_ROUNDS = 4
_JOBS_CHECKED = 4
# Of several lengths and from several places, since a coast is counted in whole pulses.
_DISTANCES = range(300, 310)
_LONGEST_STROKE = cycles(120)


@dataclass(frozen=True)
class Comparison:
    """What the meter reads. None where there was nothing to read."""

    quantity: Quantity
    count: int
    recorded: float | None
    lowest: float | None
    highest: float | None
    simulated: float | None
    fitted: float | None


@dataclass(frozen=True)
class Fit:
    comparisons: list[Comparison]
    # Only the keys that the recordings say something about.
    sim: dict[str, float]
    warnings: list[str]


def fit(paths: Sequence[Path], before: SimConfig) -> Fit:
    meter, warnings = Meter(), []
    jobs: list[tuple[DriverConfig, tuple[Order, ...]]] = []
    for path in paths:
        reader = Reader(path)
        for sample in samples_of(reader):
            meter.take(sample)
        assert reader.config
        jobs += [(reader.config, orders) for orders, _ in meter.jobs[len(jobs) :]]
    recorded = {key: _typical(values) for key in KEYS if (values := meter.readings[key])}
    if not recorded:
        raise BadInput("there is no whole stroke at full speed to measure; record a store or a retrieve")
    before = before.model_copy(update={"safety_line": None})
    simulated = _measure(before)
    after, fitted = before, simulated
    for _ in range(_ROUNDS):
        corrected = {str(key): _correct(key, after, goal, fitted[key]) for key, goal in recorded.items()}
        after = after.model_copy(update=corrected)
        fitted = _measure(after)
    for key in KEYS:
        if key not in recorded:
            warnings.append(f"nothing in the recording shows {key}, so it stays as it is")
        elif getattr(after, key) in _bounds(key) and getattr(after, key):
            warnings.append(f"{key} is at the limit of what the simulator can do, and may lie beyond")
    comparisons = [_compare(key, meter.readings[key], simulated[key], fitted[key]) for key in KEYS]
    if jobs := jobs[:_JOBS_CHECKED]:
        times = _from_the_bay(meter)[:_JOBS_CHECKED]
        check = Comparison("job_seconds", len(jobs), *_spread(times), _work(before, jobs), _work(after, jobs))
        comparisons.append(check)
        if check.fitted is None:
            warnings.append(
                "with the recorded [driver] keys, the jobs end in a fault on the fitted simulator"
            )
    return Fit(comparisons, {key: getattr(after, key) for key in recorded}, warnings)


def _typical(values: Sequence[float]) -> float:
    """The mean of the middle half. A median would pick one side of an axis that is slower uphill."""
    quarter = len(values) // 4
    return fmean(sorted(values)[quarter : len(values) - quarter]) if len(values) > 3 else median(values)


def _spread(values: Sequence[float]) -> tuple[float, float, float]:
    return fmean(values), min(values), max(values)


def _compare(key: Quantity, values: Sequence[float], simulated: float, fitted: float) -> Comparison:
    if not values:
        return Comparison(key, 0, None, None, None, simulated, fitted)
    return Comparison(key, len(values), _typical(values), min(values), max(values), simulated, fitted)


def _correct(key: Quantity, config: SimConfig, goal: float, reading: float) -> float:
    value: float = getattr(config, key)
    value = value + goal - reading if key in _MAY_BE_ZERO else value * goal / reading
    low, high = _bounds(key)
    return round(min(max(value, low), high), 3 if key.endswith("seconds") else 1)


def _bounds(key: Quantity) -> tuple[float, float]:
    schema = SimConfig.model_json_schema()["properties"][key]
    return schema["minimum"], schema["maximum"]


class _Trial:
    """A simulator with a meter on its wires."""

    def __init__(self, config: SimConfig) -> None:
        self.machine = Machine(config)
        self.meter = Meter()
        self._sampler = Sampler()

    def exchange(self, outputs: Outputs) -> Inputs:
        request = outputs.request
        reply = self.machine.exchange_locally(request)
        return Inputs(reply.inputs, reply.counters, reply.motor_ids)

    def note(self, entry: Entry) -> None:
        if sample := self._sampler.take(entry, real_time=False):
            self.meter.take(sample)


def _measure(config: SimConfig) -> dict[Quantity, float]:
    trial = _Trial(config)
    ports = Ports(trial.exchange(Outputs()))
    trial.note(Cycle(ports.inputs, ports.wanted))
    for _ in _strokes(trial, ports):
        trial.note(Cycle(ports.inputs, ports.wanted))
        ports.inputs = trial.exchange(ports.wanted)
    return {key: fmean(trial.meter.readings[key]) for key in KEYS}


def _strokes(trial: _Trial, ports: Ports) -> Iterator[None]:
    """One of each kind, with no driver in the way: it would refuse a machine that is far off its keys."""
    plant, readings = trial.machine.plant, trial.meter.readings
    for number, distance in enumerate(_DISTANCES):
        plant.set_pose(1 + number * 0.37, 1 + number * 0.37, 0.0)
        for motor in (Motor.X, Motor.Y):
            ports.reset_counter(motor)
        yield from (None, None, None)
        for motor in (Motor.X, Motor.Y):
            ports.move(motor, -FULL_SPEED, distance)
        while plant.x.velocity or plant.y.velocity or min(len(readings[f]) for f in KEYS[2:4]) <= number:
            yield
    plant.set_pose(*plant.positions["conveyor"], 0.0)
    plant.load.on_belt = plant.load.rack.pop("A1")
    passages: tuple[tuple[Motor, Quantity], ...] = (Motor.BELT, "belt_seconds"), (Motor.FORK, "fork_seconds")
    for motor, key in passages:
        for strokes, speed in enumerate((-FULL_SPEED, FULL_SPEED)):
            ports.stop_all()
            yield from [None] * cycles(0.2)
            ports.drive(motor, speed)
            while len(readings[key]) == strokes:
                yield
            yield from [None] * (cycles(plant.config.belt_seconds) if motor is Motor.BELT else 0)


def _from_the_bay(meter: Meter) -> list[float]:
    """Without the way to the bay, which depends on where the crane happened to stand."""
    return [total - way for total, (_, way) in zip(meter.readings["job_seconds"], meter.jobs, strict=True)]


def _work(config: SimConfig, jobs: Sequence[tuple[DriverConfig, tuple[Order, ...]]]) -> float | None:
    """The mean time of these jobs, or None if the driver gives one up."""
    trial, outputs, motion, settings = _Trial(config), Outputs(), None, None
    for driver, orders in jobs:
        if motion is None or driver != settings:
            motion, settings = Motion(driver), driver
        bay, conveyor = orders[0].station, orders[JOB.index("deliver")].station
        if bay is None or conveyor is None or any(order.part or not order.station for order in orders):
            return None
        trial.machine.rebuild_rack(dict.fromkeys(DEFAULT_CALIBRATION.positions, bay) | {"conveyor": conveyor})
        for order in orders:
            motion.order(order)
            trial.note(Given(order, 0.0))
            for _ in range(_LONGEST_STROKE):
                inputs = trial.exchange(outputs)
                outputs = motion.step(inputs)
                trial.note(Cycle(inputs, outputs))
                if not motion.busy:
                    break
            if motion.failure or motion.busy:
                return None
    times = _from_the_bay(trial.meter)
    return fmean(times) if times else None
