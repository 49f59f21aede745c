"""Plans the crane under the protocol `planned`. Nothing trusts it, so it is free to be clever.

A round trip between rack and conveyor takes six strokes of the fork, and those are most of its time. So the
plan is to leave an emptied container at the conveyor for the next store, and to keep to the near bays.
In idle time it prepares for whichever request experience suggests.
To write another planner, override `bay_to_fill`, `bay_to_empty` or `while_idle`.
"""

import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from attestation.errors import BadInput, printable
from controller.experience import Experience
from controller.rack import Command, Rack, distance
from warehouse.config.warehouse import Preference
from warehouse.vocabulary import COLORS, Color, Operation

__all__ = ["Command", "Plan", "Planner", "Rack", "distance", "load_planner"]

# With no bet both kinds of request wait less than under the vendor's program, so only a good one is made.
GOOD_ODDS = 0.8


class Plan(NamedTuple):
    reply: str
    commands: tuple[Command, ...] = ()


class Planner:
    def __init__(self, retrieve: Preference = "nearest", fetch_ahead: bool = True) -> None:
        self.retrieve = retrieve
        self.fetch_ahead = fetch_ahead
        # The bays that this planner has filled, oldest first. What it found in the rack is older still.
        self.filled: list[int] = []
        self.experience = Experience()

    def nearest(self, rack: Rack, bays: Sequence[int]) -> int:
        """To the conveyor. Among equals, to the bay where the crane sets its last container down."""
        crane = self.filled[-1] if rack.waiting is None and self.filled else rack.waiting
        return min(bays, key=lambda bay: (distance(bay), distance(bay, crane)))

    def bay_to_fill(self, rack: Rack, empty: Sequence[int]) -> int:
        return self.nearest(rack, empty)

    def bay_to_empty(self, rack: Rack, matching: Sequence[int]) -> int:
        if self.retrieve == "oldest":
            return min(matching, key=lambda bay: self.filled.index(bay) if bay in self.filled else -1)
        return self.nearest(rack, matching)

    def while_idle(self, rack: Rack) -> Command | None:
        """The next move while no request waits, if there is one."""
        empty = rack.holding("empty")
        if not (self.fetch_ahead and rack.spare):
            return None
        if self.experience.chance_of_a_store < GOOD_ODDS and any(map(rack.holding, COLORS)):
            return None if rack.waiting is None else Command("PutAway")
        return (
            Command("FetchAhead", self.bay_to_fill(rack, empty)) if rack.waiting is None and empty else None
        )

    def answer(self, rack: Rack, operation: Operation, color: Color) -> Plan:
        candidates = rack.holding("empty" if operation == "store" else color)
        if not candidates:
            return Plan("IsFull" if operation == "store" else "DoesNotHaveColor")
        self.experience.note(operation)
        commands = []
        if rack.waiting in candidates:
            bay = rack.waiting
        else:
            bay = (self.bay_to_fill if operation == "store" else self.bay_to_empty)(rack, candidates)
            if rack.waiting is not None:
                commands.append(Command("PutBack"))
            commands.append(Command("Fetch", bay))
        if operation == "retrieve":
            return Plan("HasColor", (*commands, Command("Unload", color)))
        self.filled = [*(other for other in self.filled if other != bay), bay]
        return Plan("NotFull", (*commands, Command("Load", color), Command("PutBack")))


def load_planner(path: Path) -> Planner:
    """The `planner` that a Python file defines. The file runs with the caller's rights."""
    try:
        planner = runpy.run_path(str(path)).get("planner")
    except Exception as error:
        raise BadInput(f"cannot load {path}: {printable(f'{type(error).__name__}: {error}')}") from None
    if not isinstance(planner, Planner):
        raise BadInput(f"{path} defines no planner; end it with `planner = YourPlanner()`")
    return planner
