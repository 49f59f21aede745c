"""Which terminal carries which of the warehouse's signals."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from warehouse.wiring import FULL_SPEED, Motor, Sensor

FULL_POWER = 1000
# I1 to I6.
SENSORS = (
    Sensor.X_HOME,
    Sensor.INNER_BARRIER,
    Sensor.OUTER_BARRIER,
    Sensor.Y_HOME,
    Sensor.FORK_EXTENDED,
    Sensor.FORK_RETRACTED,
)
# Each has two outputs, from Q1 on, of which the first leads away from the crane's home.
MOTORS = (Motor.BELT, Motor.X, Motor.Y, Motor.FORK)
AXES = (Motor.X, Motor.Y)

_NAMES = {sensor.port: f"I{number}" for number, sensor in enumerate(SENSORS, 1)}
_NAMES |= {motor.port: f"Q{2 * number + 1}/Q{2 * number + 2}" for number, motor in enumerate(MOTORS)}
_NAMES |= {Motor.X.counter_port: "B1/B2", Motor.Y.counter_port: "B3/B4"}


class Reading(NamedTuple):
    inputs: tuple[bool, ...]
    # Of x and y. They have a sign, and nothing zeroes them.
    counts: tuple[int, ...]

    @property
    def contacts(self) -> tuple[int, ...]:
        """As a TXT has them."""
        closed = dict(zip(SENSORS, self.inputs, strict=True))
        return tuple(int(closed.get(port, False)) for port in range(8))  # type: ignore[call-overload]


class Drive(NamedTuple):
    outputs: tuple[bool, ...] = (False,) * 8
    powers: tuple[int, ...] = (FULL_POWER,) * 4

    @property
    def pwm(self) -> list[int]:
        """As a TXT's outputs O1 to O8. A motor that is braked has none."""
        pwm = [0] * 8
        for motor, power, away, home in zip(
            MOTORS, self.powers, self.outputs[::2], self.outputs[1::2], strict=True
        ):
            pwm[2 * motor + away] = (away != home) * round(min(power, FULL_POWER) * FULL_SPEED / FULL_POWER)
        return pwm

    def brakes(self, motor: Motor) -> bool:
        first = 2 * MOTORS.index(motor)
        return self.outputs[first] and self.outputs[first + 1]


def inputs_of(contacts: Sequence[int]) -> tuple[bool, ...]:
    return tuple(bool(contacts[sensor]) for sensor in SENSORS)


def with_terminal_names(text: str) -> str:
    """Messages name a TXT's ports. C2 stands for a bay too, unless it follows its motor or `check`."""
    ports = r"\b[IM][1-8]\b|\bC4\b|^C2$|(?<=M2 and )C2|(?<=check )C2|(?<=encoder )C2"
    return re.sub(ports, lambda port: _NAMES.get(port[0], port[0]), text)
