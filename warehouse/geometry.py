"""Positions in encoder pulses from the reference switches. y grows downward."""

from typing import Literal, NamedTuple, Self

from pydantic import model_validator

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


class Calibration(Value):
    """Where each bay and the conveyor are."""

    positions: dict[Place, Position]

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
