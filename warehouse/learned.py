"""What the driver has measured of its machine. None is what it has not measured yet."""

from typing import Annotated

from pydantic import Field

from warehouse.vocabulary import Value
from warehouse.wiring import FULL_SPEED

_Power = Annotated[int, Field(ge=1, le=FULL_SPEED)]
_Pulses = Annotated[int, Field(ge=0)]


class Timing(Value):
    """The longest that something has lately taken, by both of the driver's clocks."""

    seconds: float = Field(gt=0, le=1e6)
    exchanges: int = Field(ge=1, le=10**8)
    # Whether it has been measured more than once.
    repeated: bool = False


class AxisWay(Value):
    """One direction of x or y."""

    # Pulses a second at full power, and the pulses that it runs on from there.
    speed: Annotated[int, Field(ge=1)] | None = None
    coast: _Pulses | None = None
    # The PWM value that starts it for a slow move, and the coast from that.
    power: _Power | None = None
    slow_coast: _Pulses | None = None

    def __str__(self) -> str:
        return _sentence(
            self.speed and f"runs at {self.speed} pulses/s",
            self.coast is not None and f"coasts {self.coast} pulses",
            self.power and f"starts at power {self.power}",
        )


class ForkWay(Value):
    """One direction of the fork."""

    # From the motor's start until the switch opens, and from there until the other one closes.
    release: Timing | None = None
    stroke: Timing | None = None
    power: _Power | None = None

    def __str__(self) -> str:
        return _sentence(
            self.release and f"leaves its switch after {self.release.seconds:.2f} s",
            self.stroke and f"takes {self.stroke.seconds:.2f} s to the other",
            self.power and f"starts at power {self.power}",
        )


class Learned(Value):
    # "In" and "up" are toward the reference switches, and toward the retracted fork.
    x_out: AxisWay = AxisWay()
    x_in: AxisWay = AxisWay()
    y_down: AxisWay = AxisWay()
    y_up: AxisWay = AxisWay()
    fork_out: ForkWay = ForkWay()
    fork_in: ForkWay = ForkWay()

    def lines(self) -> list[tuple[str, str]]:
        """The name of each direction, with a sentence on it."""
        return [(name.replace("_", " "), str(way)) for name, way in self]


NOTHING = Learned()


def _sentence(*parts: object) -> str:
    return ", ".join(str(part) for part in parts if part) or "has not been measured"
