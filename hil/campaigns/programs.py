"""Programs for the crane as a student might write them: at random, or the vendor's with one mistake."""

import contextlib
import math
from collections.abc import Callable, Sequence
from functools import partial
from random import Random
from typing import NamedTuple, Protocol

from sim.vendor_motion import (
    BELT_IN_SECONDS,
    BELT_OUT_SECONDS,
    MoveTimedOut,
    Steps,
    VendorMotion,
    together,
    wait,
)
from warehouse.geometry import (
    DEFAULT_CALIBRATION,
    LIFT,
    PLACES,
    X_LIMIT,
    Y_LIMIT,
    Calibration,
    Place,
    Position,
)
from warehouse.txt.firmware import Reply, Request
from warehouse.vocabulary import BAYS, Bay
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor, Sensor

POSITIONS = DEFAULT_CALIBRATION.positions
# A move whose counters stand still for this many exchanges is given up, and the program blunders on.
_PATIENCE = 60
_SILENT_CYCLES = 150
# The first column and the conveyor are the likeliest: they are near, and the conveyor has the most rules.
_AIMS = PLACES + PLACES[:3] * 2 + PLACES[-1:] * 5


class Line(NamedTuple):
    """One statement of a program."""

    # home; go X Y; y Y; fork SPEED; belt SPEED HUNDREDTHS; belt_to SPEED (a barrier);
    # drive MOTOR SPEED HUNDREDTHS; hang
    verb: str
    values: tuple[int, ...] = ()
    # Go on after so many exchanges, done or not.
    cut_after: int | None = None
    leaves_motors_on: bool = False


class Target(Protocol):
    def exchange(self, request: Request) -> Reply | None: ...
    def run_on(self) -> None: ...


HOME, FORK_IN, FORK_OUT = Line("home"), Line("fork", (FULL_SPEED,)), Line("fork", (-FULL_SPEED,))


def vendors_job(bay: Bay) -> list[Line]:
    return [HOME, *_fetch(POSITIONS[bay]), *_put_back(POSITIONS[bay]), HOME]


class Habit(NamedTuple):
    """In what the published programs of other labs differ."""

    # One lift, about the height of contact, sets a container down and picks it up.
    stroke: int
    stops_at_barrier: bool
    # It pulls the fork in while the container is on the belt.
    leaves_conveyor: bool


def job_of(habit: Habit, machine: Calibration, bay: Bay) -> list[Line]:
    def poses(place: Place) -> tuple[tuple[int, int], tuple[int, int]]:
        (x, y), room = machine.positions[place], machine.room(place)
        contact = y + (room.lifted + room.down) // 2
        return (x, contact - habit.stroke // 2), (x, contact + habit.stroke // 2)

    def visit(first: tuple[int, int], last: tuple[int, int]) -> list[Line]:
        return [Line("go", first), FORK_OUT, Line("y", last[1:]), FORK_IN]

    (high, low), (above, below) = poses(bay), poses("conveyor")
    belt = [
        Line("belt_to", (speed,)) if habit.stops_at_barrier else Line("belt", (speed, 120))
        for speed in (-FULL_SPEED, FULL_SPEED)
    ]
    belt = [FORK_IN, *belt, FORK_OUT] if habit.leaves_conveyor else belt
    conveyor = [*visit(above, below)[:3], *belt, *visit(below, above)[2:]]
    return [HOME, *visit(low, high), HOME, *conveyor, *visit(high, low), HOME]


def with_one_mistake(random: Random) -> list[Line]:
    bay = random.choice(BAYS)
    return spoiled(random, vendors_job(bay), bay)


def spoiled(random: Random, lines: list[Line], bay: Bay) -> list[Line]:
    at = random.randrange(len(lines) - 1)
    line = lines[at]
    mistakes = [
        [],
        [lines[at + 1], line],
        [line._replace(cut_after=random.randint(1, 150))],
        [line._replace(cut_after=random.randint(1, 150), leaves_motors_on=True)],
        [line._replace(cut_after=random.randint(1, 150), leaves_motors_on=True), Line("hang")],
    ]
    if line.verb in ("go", "y"):
        slip = random.choice((-1, 1)) * random.choice((10, 20, 30, LIFT, 2 * LIFT, 200, 1000))
        index = random.randrange(len(line.values))
        slipped = tuple(max(value + slip * (n == index), 0) for n, value in enumerate(line.values))
        other = POSITIONS[random.choice([one for one in BAYS if one != bay])]
        mistakes += [[line._replace(values=slipped)]] * 3 + [[Line("go", other)]]
        if lines[at:-1] == _put_back(POSITIONS[bay])[4:] and random.random() < 0.5:
            # The container goes back to another bay.
            return [*lines[:at], *_put_back(other)[4:]]
    elif line.verb in ("fork", "belt", "belt_to"):
        mistakes += [[line._replace(values=(-line.values[0], *line.values[1:]))]] * 2
    mistake = random.choice(mistakes)
    return [*lines[:at], *mistake, *lines[at + (2 if mistake[1:] == [line] else 1) :]]


def at_random(random: Random, machine: Calibration = DEFAULT_CALIBRATION) -> list[Line]:
    """Most home first and then aim near the places, since pure noise never gets as far as a container."""
    positions, lift = {place: machine.station(place) for place in machine.positions}, machine.lift
    lines, here = [HOME] * (random.random() < 0.8), positions["A1"]
    while len(lines) < 14:
        place = positions[random.choice(_AIMS)]
        speed = random.choice((-1, 1)) * random.choice(
            (FULL_SPEED, FULL_SPEED, random.randint(1, FULL_SPEED))
        )
        height = random.choice((-lift, -lift, 0, lift, random.randint(-2 * lift, 2 * lift)))
        near = Position(place.x + random.choice((0, 0, random.randint(-20, 20))), place.y + height)
        anywhere = Position(random.randint(0, X_LIMIT + 200), random.randint(0, Y_LIMIT + 200))
        choices: list[list[Line]] = [
            [Line("go", near), FORK_OUT],
            [FORK_IN, Line("go", near), FORK_OUT],
            [FORK_IN, *_fetch(place, machine)[: random.randint(3, 8)]],
            [Line("y", (max(here.y + height, 0),))],
            [Line("y", (max(here.y + random.randint(-60, 60), 0),)), FORK_IN],
            [Line("go", (max(here.x + random.randint(-20, 20), 0), max(here.y + height, 0)))],
            [Line("fork", (speed,))],
            [Line("belt", (speed, random.randint(1, 150)))],
            [Line("drive", (random.choice(list(Motor)), speed, random.randint(1, 150)))],
            [random.choice((HOME, Line("go", anywhere), Line("hang")))],
        ]
        for line in random.choice(choices):
            is_cut = random.random() < 0.12
            lines.append(line._replace(cut_after=random.randint(1, 120) if is_cut else None))
            lines[-1] = lines[-1]._replace(leaves_motors_on=random.random() < 0.1)
            if line.verb == "go":
                here = min(positions.values(), key=partial(math.dist, line.values))
    return lines


def run(lines: Sequence[Line], target: Target, fork_seconds: float, is_over: Callable[[], object]) -> None:
    """The program ends without a word, as one that crashes does. `is_over` can end it after any line."""
    motion = VendorMotion()
    reply = target.exchange(motion.request())
    for line in [*lines, Line("hang")]:
        if reply is None or is_over():
            return
        if line.verb == "hang":
            for _ in range(_SILENT_CYCLES):
                target.run_on()
            continue
        moves_fork = line.verb == "fork" or (line.verb == "home" and not reply.inputs[Sensor.FORK_RETRACTED])
        timed = line.values[-1] if line.verb in ("belt", "drive") else 100 * (line.verb == "belt_to")
        patience = _PATIENCE + timed + round(fork_seconds / CYCLE_SECONDS) * moves_fork
        steps, unchanged = _steps(motion, line), 0
        with contextlib.suppress(MoveTimedOut):
            for _ in range(line.cut_after or 10_000):
                request = motion.step(steps, reply)
                before, reply = reply, target.exchange(request or motion.request())
                unchanged = unchanged + 1 if reply == before else 0
                if request is None or reply is None or unchanged > patience:
                    break
        if not line.leaves_motors_on:
            for motor in Motor:
                motion.drive(motor, 0)


def _fetch(bay: Position, machine: Calibration = DEFAULT_CALIBRATION) -> list[Line]:
    conveyor, lift = machine.station("conveyor"), machine.lift
    return [
        *(Line("go", bay), FORK_OUT, Line("y", (bay.y - lift,)), FORK_IN),
        *(Line("go", conveyor), FORK_OUT, Line("y", (conveyor.y + lift,))),
        Line("belt", (-FULL_SPEED, round(BELT_OUT_SECONDS / CYCLE_SECONDS))),
    ]


def _put_back(bay: Position) -> list[Line]:
    conveyor = POSITIONS["conveyor"]
    return [
        Line("go", conveyor),
        Line("belt", (FULL_SPEED, round(BELT_IN_SECONDS / CYCLE_SECONDS))),
        *(Line("y", (conveyor.y - LIFT,)), FORK_IN),
        *(Line("go", (bay.x, bay.y - LIFT)), FORK_OUT, Line("y", (bay.y + LIFT,)), FORK_IN),
    ]


def _steps(motion: VendorMotion, line: Line) -> Steps:
    match line.verb, line.values:
        case "go", (x, y):
            yield from together(motion.move(Motor.X, x), motion.move(Motor.Y, y))
        case "y", (y,):
            yield from motion.move(Motor.Y, y)
        case "fork", (speed,):
            yield from motion.run_to(
                Motor.FORK, speed, Sensor.FORK_RETRACTED if speed > 0 else Sensor.FORK_EXTENDED
            )
        case "belt", (speed, hundredths):
            yield from motion.belt(speed, hundredths / 100)
        case "belt_to", (speed,):
            barrier = Sensor.INNER_BARRIER if speed > 0 else Sensor.OUTER_BARRIER
            yield from motion.run_to(Motor.BELT, speed, barrier, closed=False)
        case "drive", (motor, speed, hundredths):
            motion.command(Motor(motor), 0)
            motion.drive(Motor(motor), speed)
            yield from wait(hundredths / 100)
        case _:
            yield from motion.home()
