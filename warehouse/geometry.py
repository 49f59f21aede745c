"""Positions in encoder pulses from the reference switches. y grows downward."""

from collections.abc import Mapping
from itertools import pairwise
from typing import Literal, NamedTuple, Self

from pydantic import Field, model_validator

from warehouse.vocabulary import BAYS, Bay, Value

X_LIMIT = 2050
Y_LIMIT = 1050
# How far the fork rises or sinks to lift a container or to set it down.
LIFT = 40

Place = Bay | Literal["conveyor"]
PLACES: tuple[Place, ...] = (*BAYS, "conveyor")


class Position(NamedTuple):
    x: int
    y: int


class Room(Value):
    """What a place leaves to the extended fork, in pulses from its position. See docs/machines.md."""

    # To each side.
    width: int = Field(default=15, ge=1, le=100)
    top: int = Field(default=-110, ge=-2 * Y_LIMIT)
    bottom: int = Field(default=90, le=Y_LIMIT)
    # At this height and above, the fork has lifted the container. At `down` and below, it has set it down.
    lifted: int = -24
    down: int = -16
    # A loaded fork may go in at this height and above, and an empty one at `under` and below.
    over: int = -24
    under: int = -16
    # Nothing is known of the place, so the fork stays out of it.
    closed: bool = False

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        for order in ("top lifted over down bottom", "lifted under down"):
            for upper, lower in pairwise(order.split()):
                must_differ = (upper, lower) in (("over", "down"), ("lifted", "under"))
                if getattr(self, lower) < getattr(self, upper) + must_differ:
                    raise ValueError(f"{upper} must be {'less than' if must_differ else 'at most'} {lower}")
        return self


BAY_ROOM = Room()
# Above the conveyor there is nothing to hit. Near its height a container slides between fork and belt.
CONVEYOR_ROOM = Room(top=-2 * Y_LIMIT, bottom=120, lifted=-17, under=-16, over=15, down=16)


class Calibration(Value):
    """One machine: where its bays and its conveyor are, and the room in each."""

    positions: dict[Place, Position]
    # How far our own driver lifts.
    lift: int = Field(default=LIFT, ge=20, le=200)
    # A place that is left out has the usual room.
    rooms: dict[Place, Room] = Field(default_factory=dict)
    # Whether its motors hang on a TXT, or on the terminals of the 24 V model.
    wiring: Literal["txt", "24v"] = "txt"

    def room(self, place: Place) -> Room:
        return self.rooms.get(place, CONVEYOR_ROOM if place == "conveyor" else BAY_ROOM)

    def moved(self, positions: Mapping[Place, Position]) -> Self:
        return self.model_validate(dict(self) | {"positions": self.positions | dict(positions)})

    def station(self, place: Place) -> Position:
        """Where our own driver goes in. At the conveyor that must suit a loaded fork and an empty one."""
        (x, y), room = self.positions[place], self.room(place)
        return Position(x, y + int((room.over + room.under) / 2) * (place == "conveyor"))

    def fits_our_driver(self, place: Place) -> bool:
        """From its station it lifts. At the conveyor it also sinks as far."""
        room, y = self.room(place), self.positions[place].y
        entry = self.station(place).y - y
        loaded, lowest = (entry, entry + self.lift) if place == "conveyor" else (-self.lift, entry)
        lifts = max(room.top, -y) <= entry - self.lift <= room.lifted
        passes = room.under <= entry and loaded <= room.over
        return not room.closed and lifts and passes and room.down <= lowest <= room.bottom

    @classmethod
    def from_grid(cls, columns: tuple[int, int, int], rows: tuple[int, int, int], conveyor: Position) -> Self:
        """`columns` are the x of 1, 2 and 3; `rows` are the y of A, B and C."""
        positions: dict[Place, Position] = {
            bay: Position(columns[int(bay[1]) - 1], rows["ABC".index(bay[0])]) for bay in BAYS
        }
        return cls(positions=positions | {"conveyor": conveyor})

    @model_validator(mode="after")
    def _within_reach(self) -> Self:
        for place in PLACES:
            if place not in self.positions:
                raise ValueError(f"{place} has no position")
            x, y = self.positions[place]
            if not 0 <= x < X_LIMIT:
                raise ValueError(f"{place} lies at x = {x}, beyond the x limits of 0 and {X_LIMIT}")
            if not LIFT <= y < Y_LIMIT - LIFT:
                raise ValueError(
                    f"{place} lies at y = {y}; its lift would pass the y limit of 0 or {Y_LIMIT}"
                )
        return self


DEFAULT_CALIBRATION = Calibration.from_grid((780, 1390, 1995), (80, 445, 855), Position(20, 720))
