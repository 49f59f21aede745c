"""One test's signals: the counted position, and below it a lane for each motor and each sensor."""

from collections.abc import Callable, Iterator, Sequence
from itertools import groupby

from hil import plot
from hil.recording.samples import Sample
from warehouse.wiring import FULL_SPEED, Motor, Sensor

_WIDTH, _CHART_HEIGHT, _LANE = 1000, 240, 23
# Room for the lanes' names, beyond the chart's own margin.
_NAMES = 45
_POINTS = 700
_SENSORS = {
    Sensor.X_HOME: "x switch",
    Sensor.Y_HOME: "y switch",
    Sensor.FORK_RETRACTED: "fork in",
    Sensor.FORK_EXTENDED: "fork out",
    Sensor.INNER_BARRIER: "inner blocked",
    Sensor.OUTER_BARRIER: "outer blocked",
}
_BARRIERS = (Sensor.INNER_BARRIER, Sensor.OUTER_BARRIER)


def signal_plot(samples: Sequence[Sample]) -> str:
    """Nothing if no motor ran."""
    if not any(any(sample.outputs.speeds) for sample in samples):
        return ""
    start = samples[0].seconds
    shown = [*samples[:: len(samples) // _POINTS + 1], samples[-1]]
    lines = {
        "x": [(sample.seconds - start, sample.x) for sample in shown if sample.x is not None],
        "y": [(sample.seconds - start, sample.y) for sample in shown if sample.y is not None],
    }
    end = samples[-1].seconds - start
    # The count starts when a switch first closes. The chart needs a point at the end for its time axis.
    counted = {name: [(t, max(at, 0)) for t, at in line] for name, line in lines.items()}
    chart = plot.line_chart(
        counted if any(counted.values()) else {"position not known yet": [(end, 0)]},
        "machine time, s",
        "pulses from the switch",
        width=_WIDTH,
        height=_CHART_HEIGHT,
    ).replace("<svg ", f'<svg x="{_NAMES}" width="{_WIDTH}" height="{_CHART_HEIGHT}" ', 1)
    lanes = _Lanes(samples, plot.ticks([end]))
    height = _CHART_HEIGHT + (len(Motor) + len(_SENSORS)) * _LANE + 8
    return "\n".join(
        [
            f'<svg viewBox="0 0 {_NAMES + _WIDTH} {height}" role="img" font-family="sans-serif" '
            'font-size="12" aria-label="Position, motor outputs and sensors over time">',
            chart,
            *lanes.drawn(),
            "</svg>",
        ]
    )


class _Lanes:
    def __init__(self, samples: Sequence[Sample], ticks: Sequence[float]) -> None:
        self._samples, self._ticks = samples, ticks
        self._left, self._right = _NAMES + plot.LEFT, _NAMES + _WIDTH - plot.RIGHT
        self._top = _CHART_HEIGHT

    def drawn(self) -> Iterator[str]:
        length = (len(Motor) + len(_SENSORS)) * _LANE
        for tick in self._ticks:
            yield f'<path d="M{self._across(tick)} {self._top}v{length}" stroke="#ddd"/>'
        for motor in (Motor.X, Motor.Y, Motor.FORK, Motor.BELT):
            yield from self._motor(motor)
        for sensor in _SENSORS:
            yield from self._sensor(sensor)

    def _motor(self, motor: Motor) -> Iterator[str]:
        name = f"{motor.name.lower()} motor {motor.port}"
        return self._lane(name, 0.5, lambda s: -s.outputs.speeds[motor] / FULL_SPEED / 2, "#0072b2")

    def _sensor(self, sensor: Sensor) -> Iterator[str]:
        name, idle = f"{_SENSORS[sensor]} {sensor.port}", sensor in _BARRIERS
        return self._lane(name, 0.8, lambda s: 0.6 * (bool(s.inputs.sensors[sensor]) != idle), "#555")

    def _lane(self, name: str, base: float, level: Callable[[Sample], float], color: str) -> Iterator[str]:
        zero, start = self._top + base * _LANE, self._samples[0].seconds
        # A set, at the picture's own resolution, so that a long test or a bouncing switch adds no size.
        bars: dict[tuple[int, float], float] = {}
        for height, run in groupby(self._samples, level):
            if height:
                times = [sample.seconds - start for sample in run]
                key = int(self._across(times[0])), round(-height * (_LANE - 7), 1)
                bars[key] = max(self._across(times[-1]) - key[0], 1)
        path = "".join(f"M{x} {zero:g}v{rise}h{width:.1f}V{zero:g}z" for (x, rise), width in bars.items())
        yield plot.text(self._left - 6, self._top + _LANE / 2 + 4, name, "end")
        yield f'<path d="M{self._left} {zero:g}H{self._right}" stroke="#bbb"/>'
        yield f'<path d="{path}" fill="{color}"/>'
        self._top += _LANE

    def _across(self, seconds: float) -> float:
        return round(self._left + seconds / self._ticks[-1] * (self._right - self._left), 1)
