"""What the recent requests suggest of the next one."""

from collections import deque

from warehouse.vocabulary import Operation

REMEMBERED = 100


class Experience:
    def __init__(self) -> None:
        # The last operation, and how often it has come in a row.
        self._run: tuple[Operation | None, int] = None, 0
        self._followed: deque[tuple[tuple[Operation | None, int], Operation]] = deque(maxlen=REMEMBERED)

    def note(self, operation: Operation) -> None:
        last, length = self._run
        self._followed.append((self._run, operation))
        self._run = operation, length + 1 if operation == last else 1

    @property
    def chance_of_a_store(self) -> float:
        """By what has followed such a run before. Until a retrieve has come in its place, a store is sure."""
        if not any((last, after) == (self._run[0], "retrieve") for (last, _), after in self._followed):
            return 1.0
        alike = [after for run, after in self._followed if run == self._run]
        # Laplace's rule, so that one lucky case decides nothing.
        return (alike.count("store") + 1) / (len(alike) + 2)
