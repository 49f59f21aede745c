"""The acts that a guard withheld: the latest for the operator, and a budget for the journal and the log."""

from attestation.journal.chain import Document

RECENT_ACTS = 20
BURST = 20
SECONDS_PER_ENTRY = 10.0


class Withheld:
    def __init__(self) -> None:
        self.count = 0
        # Oldest first. An act that is repeated moves to the end, and its count grows.
        self.recent: list[Document] = []
        self._unreported = 0
        self._credit = float(BURST)
        self._credited_at = 0.0

    def add(self, act: Document, wall_time: float, now: float) -> Document | None:
        """Returns what to write down, if the budget allows. Its count includes those that it did not."""
        self.count += 1
        self._unreported += 1
        earlier = next((known for known in self.recent if act.items() <= known.items()), None)
        others = [known for known in self.recent if known is not earlier]
        latest = act | {"time": wall_time, "count": earlier["count"] + 1 if earlier else 1}
        self.recent = [*others[1 - RECENT_ACTS :], latest]
        self._credit = min(BURST, self._credit + (now - self._credited_at) / SECONDS_PER_ENTRY)
        self._credited_at = now
        # A repeat must leave room for the next act that is new.
        if self._credit < (BURST if earlier else 1):
            return None
        self._credit -= 1
        return self.rest()

    def rest(self) -> Document | None:
        """The latest act, with the count of all that were not written down yet; None if there are none."""
        count, self._unreported = self._unreported, 0
        return self.recent[-1] | {"count": count} if count else None
