"""What an attestor or a guard reports to, and the part of it that stays in memory."""

import logging
import time
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, Self

from attestation.journal.chain import Document
from attestation.journal.documents import Documents
from attestation.journal.records import Latch, Turn
from attestation.journal.withheld import Withheld
from attestation.language import Protocol
from attestation.monitor import Act, Event, Verdict

log = logging.getLogger(__name__)
RECENT_TURNS = 20


class Recorder:
    """Remembers only the latest turns. On its own it is for measurements: a restart forgets the latch."""

    def __init__(self, protocol: Protocol) -> None:
        self.documents = Documents(protocol)
        self.recent: deque[Turn] = deque(maxlen=RECENT_TURNS)
        self._finished_documents: dict[int, Document] = {}
        self.withheld_acts = Withheld()
        self.turn_count = 0
        self.violation_count = 0
        self._is_unprotected = self.is_watching = False
        self.on_change: Callable[[], None] = lambda: None
        # Whoever sets this promises to call `flush` soon after. A turn's end can then share a write.
        self.flush_soon: Callable[[], None] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        pass

    def resume(self) -> tuple[Any, Latch | None]:
        """The variables (None if there are none yet) and the latch that the last run left."""
        return None, None

    @property
    def anchor(self) -> str | None:
        """The number and hash of the last entry that a power cut cannot take."""
        return None

    def flush(self) -> None:
        """Waits until all entries are on the disk."""

    def catch_up(self) -> None:
        """Like `flush`, but it leaves a failure for the next write to find, and a grouped journal alone."""

    def take_stall(self) -> bool:
        """Whether the disk has held up the caller since this was last asked."""
        return False

    def page(self, before: int, limit: int) -> list[Document]:
        return []

    def recent_documents(self) -> list[Document]:
        """A finished turn does not change, so it is described once however often a watcher asks."""
        known = self._finished_documents
        documents = [known.get(turn.number) or self.documents.turn(turn) for turn in self.recent]
        self._finished_documents = {found["number"]: found for found in documents if found["outcome"]}
        return documents

    def find(self, key: str) -> Turn | None:
        return next((turn for turn in self.recent if turn.key == key), None)

    def began(self, event: Event | None, key: str, origin: str) -> Turn:
        self.turn_count += 1
        turn = Turn(self.turn_count, event, key, origin, time.time(), unprotected=self._is_unprotected)
        self.recent.append(turn)
        self.on_change()
        return turn

    def asked(self, turn: Turn, command: Event | None) -> None:
        """The controller is at work on a turn that a power cut must not erase, so there is time to flush.

        `command` is the turn's first, if the protocol allows only that one.
        """

    def replied(self, turn: Turn) -> None:
        self.on_change()

    def authorised(self, turn: Turn, command: Event, variables: Any) -> None:
        self.on_change()

    def ended(self, turn: Turn, variables: Any) -> None:
        self.on_change()

    def stepped(self, event: Event, verdict: Verdict, origin: str = "") -> None:
        """An event outside any turn: a standing command, `Reading`, `Time`, or `Latch` for the safe action.

        Call it before a controller's command is sent, which must not be sent if this raises. Otherwise send
        the verdict's acts first. It then raises only if there were none.
        """
        self.on_change()

    def timed(self, now: int, acts: Sequence[Act]) -> None:
        """The monitor's time for the next step of a turn, and the acts that this step sets off."""

    def withheld(self, event: Event | None, reason: str, origin: str = "") -> None:
        """A violation that was refused without a latch. However many come, few are journalled and logged."""
        self.violation_count += 1
        act = {"event": self.documents.event(event), "reason": reason, "origin": origin}
        if report := self.withheld_acts.add(act, round(time.time(), 3), time.monotonic()):
            self._report_withheld(report)
        self.on_change()

    def _report_withheld(self, report: Document) -> None:
        others = report["count"] - 1
        verb = "would have withheld" if self.is_watching else "withheld"
        log.warning("%s: %s%s", verb, report["reason"], f" (and {others} more before it)" if others else "")

    def noted(self, who: str, text: str) -> None:
        """What an operator did elsewhere, such as reconciling."""
        log.info("%s: %s", who or "an operator", text)
        self.on_change()

    def latched(self, latch: Latch) -> None:
        self.violation_count += latch.cause == "controller"
        self._report_latch(latch)
        self.on_change()

    def _report_latch(self, latch: Latch) -> None:
        log.warning("fail-safe latched: %s", latch.reason)

    def adopted(
        self,
        variables: Any,
        reason: str,
        *,
        unprotected: bool = False,
        is_reset: bool = False,
        who: str = "",
        now: int = 0,
        acts: Sequence[Act] = (),
    ) -> None:
        """The model takes the driver's record. Only a reset also clears the latch."""
        self._is_unprotected = unprotected
        log.info("%s%s", reason, "; PROTECTION IS OFF, so everything is forwarded" if unprotected else "")
        self.on_change()
