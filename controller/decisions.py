"""The controller's own idea of the warehouse. It shares no code with the protocol or the monitor.

It only counts. Which bay a workpiece goes to is the driver's business.
"""

from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from warehouse.vocabulary import Color, Operation


class Decision(NamedTuple):
    reply: str
    command: tuple[Operation, Color] | None = None


class Stock:
    def __init__(self, bays: Iterable[str]) -> None:
        self._counts = Counter(bays)

    def decide(self, operation: Operation, color: Color) -> Decision:
        if operation == "store":
            if not self._exchange("empty", color):
                return Decision("isFull")
            return Decision("notFull", ("store", color))
        if not self._exchange(color, "empty"):
            return Decision("doesNotHaveColor")
        return Decision("hasColor", ("retrieve", color))

    def _exchange(self, before: str, after: str) -> bool:
        if self._counts[before] == 0:
            return False
        self._counts[before] -= 1
        self._counts[after] += 1
        return True
