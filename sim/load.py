"""Where each container and workpiece is, and the record of what went wrong with them."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass

from warehouse.vocabulary import BAYS, Bay, Content, Workpiece

KEPT_INCIDENTS = 20


@dataclass
class Container:
    # The bay in which it last stood.
    home: Bay
    workpiece: Workpiece | None = None

    @property
    def content(self) -> Content:
        return self.workpiece.color if self.workpiece else "empty"


class Load:
    def __init__(self, workpieces: Sequence[Workpiece | None]) -> None:
        self.rack: dict[Bay, Container] = {
            bay: Container(bay, workpiece) for bay, workpiece in zip(BAYS, workpieces, strict=True)
        }
        self.on_fork: Container | None = None
        self.on_belt: Container | None = None
        # Of the container on the belt: 0 is the inner end and 1 the outer.
        self.belt_position = 0.0
        # Taken out of the machine by a person.
        self.set_aside: list[Container] = []

    def container_of(self, bay: Bay) -> Container | None:
        """The one that stands in `bay`, or else the one that is on its way from there."""
        away = (c for c in (self.on_fork, self.on_belt) if c and c.home == bay)
        return self.rack.get(bay) or next(away, None)

    def remove(self, container: Container) -> None:
        if self.on_fork is container:
            self.on_fork = None
        elif self.on_belt is container:
            self.on_belt = None
        else:
            del self.rack[container.home]

    def put_back(self) -> None:
        """Returns what was set aside to each bay that has no container."""
        for container in self.set_aside:
            if self.container_of(container.home) is None:
                self.rack[container.home] = container
        self.set_aside.clear()


class Incidents:
    def __init__(self) -> None:
        self.collisions = 0
        self.drops = 0
        self.latest: deque[str] = deque(maxlen=KEPT_INCIDENTS)
