"""The guard's load in the terms of the driver's record, which is the one record of where the containers are.

While the fork is in a place, the record says that nothing is known of the containers concerned, and it says
so on disk before the fork goes in. Outside a place nothing can change. So the record is right however the
guard ends. The guard cannot see what a program puts into a container, so each that it takes is unknown.
"""

from typing import Any

from drivers.record import Record, State
from drivers.saver import Saver
from guards.txt.crane import Load
from guards.txt.model import CONVEYOR, NOWHERE
from warehouse.vocabulary import BAYS


def load_in(state: State) -> Load:
    out = {state.away, state.waiting, *state.also_away}
    occupied = tuple(bay not in out for bay in BAYS)
    return Load(NOWHERE, state.container_at == "fork", state.container_at == "unknown", occupied)


def changes_for(load: Load, *, is_belt_clear: bool) -> dict[str, Any]:
    """The fields of the record that say where the containers are."""
    out = [bay for bay, is_occupied in zip(BAYS, load.occupied, strict=True) if not is_occupied]
    is_unsure = load.doubt or load.place != NOWHERE
    if not out and (load.carrying or load.doubt or (load.place == CONVEYOR and not is_belt_clear)):
        # A container that came by hand, and may be any bay's.
        out, is_unsure = list(BAYS), True
    if load.place < CONVEYOR and BAYS[load.place] not in out:
        out.append(BAYS[load.place])
    where = "rack" if not out else "unknown" if is_unsure else "fork" if load.carrying else "belt"
    return {
        "away": out[0] if out else None,
        "also_away": tuple(out[1:]),
        "waiting": None,
        "container_at": where,
    }


class Ledger:
    """Keeps the record in memory, for runs in lock step."""

    def __init__(self, state: State | None = None) -> None:
        self._state = state or State()
        self._last: Load | None = None

    @property
    def state(self) -> State:
        return self._state

    @property
    def is_on_disk(self) -> bool:
        return True

    def write(self, changes: dict[str, Any]) -> None:
        self._state = self._state.model_copy(update=changes)

    def follow(self, load: Load, *, is_belt_clear: bool) -> None:
        state, changes = self.state, changes_for(load, is_belt_clear=is_belt_clear)
        touched = [
            bay for n, bay in enumerate(BAYS) if not load.occupied[n] or (load.doubt and n == load.place)
        ]
        if self._last is None or self._last.place == NOWHERE:
            # Those that are out, and not merely in doubt because the fork is in their bay.
            touched += filter(None, [state.away, state.waiting, *state.also_away])
        changes["stock"], self._last = state.stock | dict.fromkeys(touched, "unknown"), load
        if any(getattr(state, name) != value for name, value in changes.items()):
            self.write(changes)


class SavedLedger(Ledger):
    def __init__(self, record: Record, saver: Saver) -> None:
        super().__init__()
        self._record, self._saver = record, saver

    @property
    def state(self) -> State:
        return self._record.state

    @property
    def is_on_disk(self) -> bool:
        return self._record.state is self._record.on_disk

    def write(self, changes: dict[str, Any]) -> None:
        self._saver.change(**changes)
