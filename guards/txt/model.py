"""The terms in which the crane's rules speak: its variables, its sensors, and its geometry.

Positions are pulses from the reference switches, and y grows downward. A positive power drives toward the
switch, retracts the fork, or runs the belt inward.
"""

from collections.abc import Callable

from attestation.language import Array, Bool, Builder, Enum, Expression, Int, all_of, choose, minimum
from warehouse.geometry import PLACES, X_LIMIT, Y_LIMIT, Calibration, Position, Room
from warehouse.terminals.signals import with_terminal_names
from warehouse.vocabulary import BAYS
from warehouse.wiring import FULL_SPEED

# How far an axis can go past its reference switch.
OVERTRAVEL = 12

CONVEYOR, NOWHERE = len(BAYS), len(PLACES)
# An axis whose position is not known reads as anywhere from 0 to here.
UNKNOWN = 2100
LONGEST_MOVE, LONGEST_COAST = 2200, 100
POWER = Int(-FULL_SPEED, FULL_SPEED)
POSITION = Int(-2 * OVERTRAVEL, UNKNOWN)
_REACH = Int(-2400, 4500)
# "seated" is squarely over the fork, and "loose" anywhere else short of the outer end.
_BELT = Enum("Belt", ["clear", "seated", "loose", "outer"])
# No rule counts on a reading being fresh, and a silent TXT is noticed far sooner by its link's time-out.
_MAX_AGE_MS = 4000


class AxisModel:
    def __init__(self, b: Builder, name: str, limit: int) -> None:
        self.name, self.limit = name, limit
        self.least = b.sensor(f"{name}_least", POSITION, 0, _MAX_AGE_MS)
        self.most = b.sensor(f"{name}_most", POSITION, UNKNOWN, _MAX_AGE_MS)
        self.still = b.sensor(f"{name}_still", Bool(), False, _MAX_AGE_MS)
        self.at_switch = b.sensor(f"{name}_at_switch", Bool(), False, _MAX_AGE_MS)
        # The most power with which it can stop on its switch when only the switch says where that is.
        self.gentle = b.sensor(f"{name}_gentle", Int(0, FULL_SPEED), 0, _MAX_AGE_MS)
        # The power at which it has last failed to turn, or 0.
        self.stalls_at = b.sensor(f"{name}_stalls_at", POWER, 0, _MAX_AGE_MS)

        self.power = b.memory(f"{name}_power", POWER, 0)
        self.rests = b.memory(f"{name}_rests", Bool(), False)
        self.outbound = b.memory(f"{name}_outbound", Bool(), False)
        # The reach. It is empty until the first reading.
        self.low = b.memory(f"{name}_low", _REACH, _REACH.high)
        self.high = b.memory(f"{name}_high", _REACH, _REACH.low)


class Model:
    def __init__(self, b: Builder, calibration: Calibration) -> None:
        self._places = [(calibration.positions[place], calibration.room(place)) for place in PLACES]
        # Gives the ports in a reason the names that they have on this machine.
        self.worded: Callable[[str], str] = with_terminal_names if calibration.wiring == "24v" else str

        # The place that the fork is in.
        self.place = b.variable("place", Int(0, NOWHERE), NOWHERE)
        self.carrying = b.variable("carrying", Bool(), False)
        # The fork has stopped where it touches a container, which may now be on it or on its seat.
        self.doubt = b.variable("doubt", Bool(), False)
        self.occupied = b.variable("occupied", Array(Bool(), len(BAYS)), True)
        self.inside = self.place != NOWHERE
        self.at_conveyor = self.place == CONVEYOR

        self.x, self.y = AxisModel(b, "x", X_LIMIT), AxisModel(b, "y", Y_LIMIT)
        self.at_rest = self.x.rests & self.y.rests
        self.retracted = b.sensor("retracted", Bool(), True, _MAX_AGE_MS)
        self.extended = b.sensor("extended", Bool(), False, _MAX_AGE_MS)
        self.fork_stalls_at = b.sensor("fork_stalls_at", POWER, 0, _MAX_AGE_MS)
        # A fork that was driven off its switch, and did not get it open, may be driven back at this power.
        self.fork_back = b.sensor("fork_back", POWER, 0, _MAX_AGE_MS)
        self.belt_shows = b.sensor("belt_shows", _BELT, "clear", _MAX_AGE_MS)
        self.program = b.sensor("program", Bool(), False, _MAX_AGE_MS)

        self.fork_power = b.memory("fork_power", POWER, 0)
        self.belt_power = b.memory("belt_power", POWER, 0)
        # Like the sensors `extended` and `belt_shows`, but these follow a command at once.
        self.fork_out = b.memory("fork_out", Bool(), False)
        self.belt = b.memory("belt", _BELT, "clear")

    def of(self, place: Expression, figure: Callable[[Position, Room], int]) -> Expression:
        first, *bays, conveyor = (figure(*one) for one in self._places)
        found = choose(place == 0, first, conveyor)
        for number, value in enumerate(bays, 1):
            found = choose(place == number, value, found)
        return found

    def is_open(self, place: Expression) -> Expression:
        return all_of(place != number for number, (_, room) in enumerate(self._places) if room.closed)

    def within(self, place: Expression) -> Expression:
        x, y = self.x, self.y
        return self.within_width(place, x.low, x.high) & self.within_height(place, y.low, y.high)

    def within_width(self, place: Expression, low: Expression, high: Expression) -> Expression:
        left, right = (self.of(place, figure) for figure in (_left, _right))
        return (low >= left) & (low <= high) & (high <= right)

    def within_height(self, place: Expression, low: Expression, high: Expression) -> Expression:
        top, bottom = self.of(place, _top), self.of(place, lambda at, room: at.y + room.bottom)
        return (low >= top) & (low <= high) & (high <= bottom)

    def is_under(self, place: Expression, low: Expression) -> Expression:
        return low >= self.of(place, lambda at, room: at.y + room.under)

    def is_over(self, place: Expression, high: Expression) -> Expression:
        return high <= self.of(place, lambda at, room: at.y + room.over)

    def bay(self, place: Expression) -> Expression:
        """Its element of `occupied`. That means nothing for the conveyor."""
        return self.occupied[minimum(place, len(BAYS) - 1)]

    def is_occupied_bay(self, place: Expression) -> Expression:
        return (place < CONVEYOR) & self.bay(place)

    def stands(self) -> Expression:
        """Whether a container stands where the fork would lift it."""
        return choose(self.at_conveyor, self.belt == "seated", self.is_occupied_bay(self.place))

    def touches(self, low: Expression, high: Expression) -> Expression:
        """Whether, somewhere between these heights, the fork lifts a container or sets one down."""
        lifts = self.stands() & ~self.is_under(self.place, low)
        return choose(self.carrying, ~self.is_over(self.place, high), lifts)

    def belt_is_free(self, place: Expression, low: Expression, high: Expression) -> Expression:
        clear = self.belt == "clear"
        free = choose(self.carrying, clear & self.is_over(place, high), clear | self.is_under(place, low))
        return (place == CONVEYOR).implies(~self.doubt & free)


def _left(at: Position, room: Room) -> int:
    return at.x - room.width


def _right(at: Position, room: Room) -> int:
    return at.x + room.width


def _top(at: Position, room: Room) -> int:
    """Where the room reaches beyond the end stop, only the reference switch ends the way up."""
    return at.y + room.top if at.y + room.top > -OVERTRAVEL else _REACH.low
