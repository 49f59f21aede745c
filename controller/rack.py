"""The planner's own picture of the warehouse. It shares no code with the protocol or the monitor."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

from warehouse.geometry import DEFAULT_CALIBRATION
from warehouse.vocabulary import BAYS


class Command(NamedTuple):
    """Fetch and FetchAhead take a bay, Load and Unload a color, and PutBack and PutAway nothing."""

    name: str
    argument: int | str | None = None


@dataclass(frozen=True)
class Rack:
    """A bay is a number, from 0 for C1 to 8 for A3."""

    # What each bay's container holds, wherever that container is.
    bays: tuple[str, ...] = ("empty",) * len(BAYS)
    out: tuple[bool, ...] = (False,) * len(BAYS)
    out_of_use: tuple[bool, ...] = (False,) * len(BAYS)
    # How many moves the protocol still allows before the next request.
    spare: int = 0

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        return cls(
            tuple(state["bays"]), tuple(state["out"]), tuple(state["out_of_use"]), state.get("spare", 0)
        )

    @property
    def waiting(self) -> int | None:
        """The bay whose container is at the conveyor."""
        return self.out.index(True) if True in self.out else None

    def holding(self, content: str) -> list[int]:
        """The bays in use that hold a color, or that are "empty"."""
        return [bay for bay, held in enumerate(self.bays) if held == content and not self.out_of_use[bay]]


def distance(bay: int, start: int | None = None) -> int:
    """Pulses from the conveyor, or from the bay `start`, on the vendor's grid.

    Both axes travel at once, so the longer way counts.
    """
    positions = DEFAULT_CALIBRATION.positions
    (x, y), (start_x, start_y) = positions[BAYS[bay]], positions["conveyor" if start is None else BAYS[start]]
    return max(abs(x - start_x), abs(y - start_y))
