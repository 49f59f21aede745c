"""The interlocks against plans that are wrong on purpose."""

import pytest

from drivers.motion.core import Motion
from drivers.motion.signals import Inputs, Order
from warehouse.config.driver import DriverConfig
from warehouse.geometry import Position
from warehouse.wiring import Motor, Sensor

BAY = Position(780, 445)
IN, OUT, HALF = (Sensor.FORK_RETRACTED,), (Sensor.FORK_EXTENDED,), ()


def attempt(act, pressed, at=BAY, cycles=1):
    """The failure, if any, of a plan that does `act(ports)` at `at`. None is an unknown position."""
    motion = Motion(DriverConfig())
    for axis, position in zip((motion.crane.x, motion.crane.y), at or (), strict=False):
        axis.encoder.referenced, axis.encoder.position = True, position

    def plan(order):
        act(motion._ports)
        while True:
            yield

    motion.crane.plan = plan
    motion.order(Order("pick", BAY))
    for _ in range(cycles):
        outputs = motion.step(Inputs(tuple(int(port in pressed) for port in range(8)), (0,) * 4, (0,) * 4))
    assert any(outputs.speeds) == (motion.failure is None)
    return motion.failure and str(motion.failure)


def move(motor, way):
    return lambda ports: ports.move(motor, -512 if way > 0 else 512, abs(way))


def drive(motor, speed):
    return lambda ports: ports.drive(motor, speed)


def fork_and_y(ports):
    move(Motor.Y, 10)(ports)
    ports.drive(Motor.FORK, 512)


@pytest.mark.parametrize(
    "act, pressed, at, reason",
    [
        (move(Motor.X, 5), OUT, BAY, "only with the fork retracted"),
        (move(Motor.X, 5), HALF, BAY, "only with the fork retracted"),
        (move(Motor.Y, 5), HALF, BAY, "fork at one of its ends"),
        (move(Motor.Y, 40), OUT, BAY, "only 40 pulses"),
        (move(Motor.Y, -40), OUT, BAY, "only 40 pulses"),
        (move(Motor.X, 5), IN + OUT, BAY, "both retracted and extended"),
        (move(Motor.X, 1260), IN, BAY, "beyond the limits"),
        (move(Motor.Y, 600), IN, BAY, "beyond the limits"),
        (move(Motor.X, -900), IN, BAY, "beyond the limits"),
        (move(Motor.X, -5), (*IN, Sensor.X_HOME), BAY, "on its reference switch"),
        (move(Motor.X, 0), IN, BAY, "no distance"),
        (move(Motor.X, -100), IN, None, "no reference"),
        (drive(Motor.X, 512), IN, BAY, "only by a distance"),
        (fork_and_y, OUT, BAY, "while an axis does"),
        (drive(Motor.FORK, -512), HALF, Position(800, 445), "no place is taught"),
        (drive(Motor.FORK, -512), HALF, Position(780, 500), "no place is taught"),
        (drive(Motor.FORK, -512), HALF, None, "is not known"),
    ],
)
def test_vetoed(act, pressed, at, reason):
    assert reason in attempt(act, pressed, at)


@pytest.mark.parametrize(
    "act, pressed, at",
    [
        (move(Motor.X, 1200), IN, BAY),
        (move(Motor.Y, -20), OUT, BAY),
        (move(Motor.X, -8), IN, None),
        (drive(Motor.FORK, -512), HALF, BAY),
        (drive(Motor.FORK, 512), HALF, None),
    ],
)
def test_allowed(act, pressed, at):
    assert attempt(act, pressed, at) is None


@pytest.mark.parametrize("motor", [Motor.FORK, Motor.BELT])
def test_a_motor_without_an_encoder_cannot_run_for_ever(motor):
    assert attempt(drive(motor, 512), HALF, cycles=300) is None
    assert f"{motor.port} has run for too long" in attempt(drive(motor, 512), HALF, cycles=4000)
