"""What the vendor's program has said, put in the order of its own timestamps. No I/O.

It never acknowledges the end of a job, and it reports ready in the middle of one. But a stock follows
"ready" only when it has homed, or in the report that it repeats every 10 s. That pair means at rest.
"""

from collections.abc import Mapping
from math import inf

from warehouse.vendor.messages import Lamp, Piece
from warehouse.vocabulary import Bay, Content

Contents = dict[Bay, Content]
# Far below the millisecond of a timestamp, and above what a float can tell apart at today's date.
_TIE_SECONDS = 1e-6


def contents_of(pieces: Mapping[Bay, Piece | None]) -> Contents:
    return {bay: (piece.color or "unknown") if piece else "empty" for bay, piece in pieces.items()}


class Picture:
    def __init__(self) -> None:
        # None until it has been heard on the present connection.
        self.lamp: int | None = None
        self.pieces: dict[Bay, Piece | None] = {}
        self.lamp_at = self.stock_at = -inf
        self._busy_at = self._changed_at = self._fetched_at = -inf
        self._latest_stamp, self._ties = -inf, 0

    @property
    def contents(self) -> Contents:
        return contents_of(self.pieces)

    @property
    def newest(self) -> float:
        return max(self.lamp_at, self.stock_at, self._fetched_at)

    @property
    def at_rest(self) -> bool:
        return self.lamp == Lamp.READY and self.stock_at >= self.lamp_at

    def time_of(self, stamp: float) -> float:
        """Messages of the same millisecond are put in the order in which they came."""
        if stamp >= self._latest_stamp:
            self._ties = self._ties + 1 if stamp == self._latest_stamp else 0
            self._latest_stamp = stamp
            return stamp + self._ties * _TIE_SECONDS
        return stamp

    def hear_state(self, lamp: int, at: float) -> bool:
        """False if something newer is known already."""
        if lamp == Lamp.BUSY:
            self._busy_at = max(self._busy_at, at)
        if at < self.lamp_at:
            return False
        self.lamp, self.lamp_at = lamp, at
        return True

    def hear_stock(self, pieces: dict[Bay, Piece | None], at: float) -> bool:
        if at < self.stock_at:
            if contents_of(pieces) == self.contents:
                self._changed_at = min(self._changed_at, at)
            return False
        if contents_of(pieces) != self.contents:
            self._changed_at = at
        self.pieces, self.stock_at = pieces, at
        return True

    def hear_fetched(self, at: float) -> None:
        self._fetched_at = max(self._fetched_at, at)

    def restart(self, at: float) -> None:
        """The program has read its stock from its file again, so what it said before is void."""
        if at > self.stock_at:
            self.pieces = {}

    def worked_since(self, mark: float) -> bool:
        """It changes its stock before it moves, so that counts even where its "busy" was lost."""
        return max(self._busy_at, self._changed_at, self._fetched_at) > mark

    def finished_since(self, mark: float) -> bool:
        return self.at_rest and self.lamp_at > max(self._busy_at, self._changed_at) > mark

    def fetched_since(self, mark: float) -> bool:
        """If the ack was lost, having worked and come to rest says the same."""
        return self._fetched_at > mark or self.finished_since(mark)
