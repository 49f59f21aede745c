"""Someone at the outer end of the belt, who does the hand-over a second after a container has come."""

from math import inf

from sim.plant import Plant
from warehouse.vocabulary import Workpiece

_CYCLES = 100


class Attendant:
    def __init__(self, workpiece: Workpiece | None, times: float = inf, *, looks_first: bool = False) -> None:
        """Puts `workpiece` in, or with None takes one out. One who `looks_first` empties a full container."""
        self.hand_overs = 0
        self.taken: Workpiece | None = None
        self._workpiece, self._times, self._looks_first = workpiece, times, looks_first
        self._waited = 0

    def attend(self, plant: Plant) -> None:
        """After each cycle."""
        container = plant.at_handover
        self._waited = self._waited + 1 if container else 0
        if container and self._waited == _CYCLES and self.hand_overs < self._times:
            self.hand_overs += 1
            if self._workpiece and not (self._looks_first and container.workpiece):
                plant.place(self._workpiece)
            else:
                self.taken = plant.take()
