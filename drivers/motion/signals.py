"""What goes into the motion and what comes out. Each tuple of four is M1 to M4, or C1 to C4."""

from collections.abc import Iterator
from typing import Literal, NamedTuple, Protocol

from warehouse.driver_status import Part
from warehouse.geometry import LIFT, Position
from warehouse.learned import Learned
from warehouse.txt.firmware import Request
from warehouse.wiring import CYCLE_SECONDS, Motor

# A plan yields once for each cycle that it waits.
Steps = Iterator[None]
MOTOR_OF: dict[Part, Motor] = {"belt": Motor.BELT, "x": Motor.X, "fork": Motor.FORK, "y": Motor.Y}
# ftrobopy keeps three bits of a command id.
_IDS = 8
_ZEROS = (0, 0, 0, 0)
# No sensor shows that the belt or the fork stands. So a frame that stops the motors also resets this motor's
# unused counter, and counts as taken only when the TXT has echoed that reset's id.
STAMPED = Motor.BELT


class Inputs(NamedTuple):
    # I1 to I8.
    sensors: tuple[int, ...]
    counters: tuple[int, ...]
    # The id of the last move that each motor has finished.
    finished_ids: tuple[int, ...]
    # Since the exchange before, by the wall clock, and never below one cycle. The count of exchanges is
    # the least time that can have passed for the machine; the sum of these is the most.
    seconds: float = CYCLE_SECONDS


class Outputs(NamedTuple):
    speeds: tuple[int, ...] = _ZEROS
    # A new move id makes the TXT restart the motor's counter, and cut the motor after this distance.
    distances: tuple[int, ...] = _ZEROS
    move_ids: tuple[int, ...] = _ZEROS
    # A new reset id only restarts the counter.
    reset_ids: tuple[int, ...] = _ZEROS

    @property
    def pwm(self) -> list[int]:
        """O1 to O8: each motor has one output for each direction."""
        return [max(value, 0) for speed in self.speeds for value in (speed, -speed)]

    @property
    def request(self) -> Request:
        return Request(tuple(self.pwm), self.distances, self.move_ids, self.reset_ids)

    def resetting(self, motor: Motor, reset_id: int) -> "Outputs":
        return self._replace(reset_ids=_with(self.reset_ids, motor, reset_id))


def next_id(last: int, unlike: int | None = None) -> int:
    return (last + (2 if (last + 1) % _IDS == unlike else 1)) % _IDS


Action = Literal[
    "approach",
    "pick",
    "carry_out",
    "deliver",
    "collect",
    "carry_back",
    "shelve",
    "rejoin",
    "inspect_belt",
    "retract",
    "home",
    "go_to",
    "jog",
    "test",
    "measure_axes",
    "measure_fork",
    "recall",
    "halt",
]


class Order(NamedTuple):
    action: Action
    # The bay or conveyor that the order is about. The fork may be out only there.
    station: Position | None = None
    part: Part | None = None
    # The pulses of a jog. For "shelve", how far below the bay the fork sinks; 0 is a whole lift.
    amount: int = 0
    # For "recall": what the motion is to know of the machine from now on.
    learned: Learned | None = None
    lift: int = LIFT


class Observer(Protocol):
    """Sees all that a `Motion` sees. The same calls on a new one give the same outputs.

    It is called between two exchanges, on the link's thread, so it must be quick.
    """

    def begin(self) -> None:
        """A new `Motion`, which knows nothing: there is one for each connection."""

    def order(self, order: Order) -> None: ...

    def cycle(self, inputs: Inputs, outputs: Outputs) -> None: ...


class Ports:
    """The TXT as the plans see it: what it last read, and what they want it to do next."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs = inputs
        self.wanted = Outputs()
        # The best guess at the machine's time since the exchange before, and its running mean.
        self.seconds = self.pace = CYCLE_SECONDS

    def drive(self, motor: Motor, speed: int) -> None:
        self.wanted = self.wanted._replace(speeds=_with(self.wanted.speeds, motor, speed))

    def move(self, motor: Motor, speed: int, distance: int) -> None:
        speeds, distances, move_ids, reset_ids = self.wanted
        move_id = (move_ids[motor] + 1) % _IDS
        # An id that the TXT still echoes from an earlier move would look finished at once.
        if move_id == self.inputs.finished_ids[motor]:
            move_id = (move_id + 1) % _IDS
        self.wanted = Outputs(
            _with(speeds, motor, speed),
            _with(distances, motor, distance),
            _with(move_ids, motor, move_id),
            reset_ids,
        )

    def finished(self, motor: Motor) -> bool:
        return self.inputs.finished_ids[motor] == self.wanted.move_ids[motor]

    def reset_counter(self, motor: Motor, unlike: int | None = None) -> None:
        self.wanted = self.wanted.resetting(motor, next_id(self.wanted.reset_ids[motor], unlike))

    def stop_all(self) -> None:
        """Keeps the ids, so that the counters go on counting while the axes coast."""
        self.wanted = self.wanted._replace(speeds=_ZEROS)


def cycles(seconds: float) -> int:
    return round(seconds / CYCLE_SECONDS)


def _with(values: tuple[int, ...], index: int, value: int) -> tuple[int, ...]:
    return (*values[:index], value, *values[index + 1 :])
