"""Where the motion keeps what it learns."""

from typing import Any, Generic, TypeVar

from warehouse.learned import NOTHING, AxisWay, ForkWay, Learned

Way = TypeVar("Way", AxisWay, ForkWay)


class Memory:
    # Replaced whole with each change, so that another thread can read it.
    learned: Learned = NOTHING


class Ways(Generic[Way]):
    """One motor's part of the memory, by the sign of its speed."""

    def __init__(self, memory: Memory, positive: str, negative: str) -> None:
        self._memory = memory
        self._names = negative, positive

    def __getitem__(self, speed: int) -> Way:
        way: Way = getattr(self._memory.learned, self._names[speed > 0])
        return way

    def note(self, speed: int, /, **measured: Any) -> None:
        way = self[speed]
        if any(getattr(way, name) != value for name, value in measured.items()):
            update = {self._names[speed > 0]: way.model_copy(update=measured)}
            self._memory.learned = self._memory.learned.model_copy(update=update)
