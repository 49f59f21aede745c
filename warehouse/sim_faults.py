"""The faults that the simulator can be given. The command line and the web page list this catalogue."""

from collections.abc import Mapping
from typing import Any

from attestation.errors import BadInput, printable
from warehouse.vocabulary import BAYS, Value, choose
from warehouse.wiring import Motor, Sensor

MAX_SEED = 2**32 - 1
OF_THE_STOP_LINE = ("stop_button", "unplugged_adapter")
OF_THE_LINK = ("silent_link", "txt_restart")
NO_STOP_LINE = "this simulator has no hardware stop line; set safety_line under [sim]"


class Parameter(Value):
    """One of `choices` if there are any, else a number from `low` to `high`."""

    name: str
    default: str | float
    choices: tuple[str, ...] = ()
    low: float = 0
    high: float = 0

    @property
    def limits(self) -> str:
        return "|".join(self.choices) or f"{self.low:g}..{self.high:g}"

    def read(self, value: Any) -> str | float:
        if self.choices:
            return choose(str(value), self.choices, self.name)
        try:
            if not isinstance(value, bool) and self.low <= float(value) <= self.high:
                return float(value)
        except (TypeError, ValueError, OverflowError):
            pass
        shown = printable(str(value), 40)
        raise BadInput(f"{self.name} must be a number from {self.low:g} to {self.high:g}, not '{shown}'")


class FaultKind(Value):
    name: str
    description: str
    parameters: tuple[Parameter, ...] = ()


class InjectedFault(Value):
    name: str
    parameters: dict[str, str | float]
    seed: int = 0

    def __str__(self) -> str:
        shown = (f"{k}={v}" if isinstance(v, str) else f"{k}={v:g}" for k, v in self.parameters.items())
        return " ".join((self.name, *shown))

    @property
    def key(self) -> tuple[str, ...]:
        """A fault replaces an earlier one of its kind on the same part."""
        return (self.name, *(value for value in self.parameters.values() if isinstance(value, str)))


def _kind(name: str, description: str, *parameters: Parameter) -> tuple[str, FaultKind]:
    return name, FaultKind(name=name, description=description, parameters=parameters)


def _number(name: str, default: float, low: float, high: float) -> Parameter:
    return Parameter(name=name, default=default, low=low, high=high)


_AXIS = Parameter(name="axis", default="both", choices=("x", "y", "both"))
_MOTOR = Parameter(name="motor", default="x", choices=tuple(motor.name.lower() for motor in Motor))
_SENSOR = Parameter(name="sensor", default="x_home", choices=tuple(sensor.name.lower() for sensor in Sensor))
_BAY = Parameter(name="bay", default=BAYS[0], choices=BAYS)
_RATE = _number("rate", 0.002, 0, 1)

CATALOGUE: Mapping[str, FaultKind] = dict(
    [
        _kind("coasting", "an axis runs on this far from full speed", _AXIS, _number("pulses", 15, 0, 100)),
        _kind("lost_pulses", "an encoder misses this share of its pulses", _AXIS, _RATE),
        _kind("extra_pulses", "an encoder counts this share of its pulses twice", _AXIS, _RATE),
        _kind("stalled_motor", "a motor does not turn", _MOTOR),
        _kind("reversed_motor", "a motor's two wires are swapped", _MOTOR),
        _kind("stuck_switch", "an input always reads 1: pressed, or a clear light barrier", _SENSOR),
        _kind("broken_switch", "an input always reads 0: open, or an interrupted light barrier", _SENSOR),
        _kind("missing_container", "someone takes a bay's container away, wherever it is", _BAY),
        _kind("jammed_belt", "the belt's motor turns, but a container on it does not move"),
        _kind("off_grid_rack", "each bay lies up to this far off its place", _number("pulses", 20, 0, 40)),
        _kind(
            "link_delay", "up to this many extra cycles pass in each exchange", _number("cycles", 3, 1, 100)
        ),
        _kind(
            "split_replies",
            "this share of the TCP replies arrives in two pieces",
            _number("rate", 0.02, 0, 1),
        ),
        _kind(
            "silent_link",
            "nothing gets through, while the motors run on (0 s: until cleared)",
            _number("seconds", 0, 0, 3600),
        ),
        _kind(
            "txt_restart",
            "the TXT drops its client, outputs and counters, and is away this long",
            _number("seconds", 1, 0.01, 3600),
        ),
        _kind("txt4_hang", "the TXT hangs, motors on, once a client leaves without stop-online"),
        _kind("stop_button", "the stop button of the hardware stop line is pressed"),
        _kind("unplugged_adapter", "the serial adapter of the hardware stop line is unplugged"),
    ]
)


def kind_named(name: str) -> str:
    return choose(name.replace("-", "_"), tuple(CATALOGUE), "fault")


def make_fault(name: str, parameters: Mapping[str, Any], seed: int = 0) -> InjectedFault:
    """Checks a fault against the catalogue, and fills in the defaults."""
    kind = CATALOGUE[kind_named(name)]
    names = [parameter.name for parameter in kind.parameters]
    for given in parameters:
        if given not in names:
            takes = " and ".join(names) or "none"
            raise BadInput(f"{kind.name} has no parameter '{printable(given, 40)}'; it takes {takes}")
    if not 0 <= seed <= MAX_SEED:
        raise BadInput(f"the seed must be from 0 to {MAX_SEED}")
    values = {p.name: p.read(parameters.get(p.name, p.default)) for p in kind.parameters}
    return InjectedFault(name=kind.name, parameters=values, seed=seed)
