"""What the attestor remembers: the latest turns in memory and, in `Journal`, everything on disk."""

import json
import logging
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from attestation.errors import BadInput
from attestation.journal.documents import Documents
from attestation.journal.store import Document, Store
from attestation.language import Protocol
from attestation.monitor import Event
from attestation.records import Latch, Turn

log = logging.getLogger(__name__)
RECENT_TURNS = 20


class Recorder:
    """Remembers only the latest turns. On its own it is for measurements: a restart forgets the latch."""

    def __init__(self, protocol: Protocol) -> None:
        self.documents = Documents(protocol)
        self.recent: deque[Turn] = deque(maxlen=RECENT_TURNS)
        self._finished_documents: dict[int, Document] = {}
        self.turn_count = 0
        self.violation_count = 0
        self._is_unprotected = False
        self.on_change: Callable[[], None] = lambda: None

    def resume(self) -> tuple[Any, Latch | None]:
        """The variables (None if there are none yet) and the latch that the last run left."""
        return None, None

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

    def replied(self, turn: Turn) -> None:
        self.on_change()

    def authorised(self, turn: Turn, command: Event, variables: Any) -> None:
        self.on_change()

    def ended(self, turn: Turn, variables: Any) -> None:
        self.on_change()

    def latched(self, latch: Latch) -> None:
        self.violation_count += latch.cause == "controller"
        log.warning("fail-safe latched: %s", latch.reason)
        self.on_change()

    def adopted(
        self, variables: Any, reason: str, *, unprotected: bool = False, is_reset: bool = False
    ) -> None:
        """The model takes the driver's record. Only a reset also clears the latch."""
        self._is_unprotected = unprotected
        log.info("%s%s", reason, "; PROTECTION IS OFF, so everything is forwarded" if unprotected else "")
        self.on_change()


class Journal(Recorder):
    """Each entry goes to the store with a summary of all that a restart needs."""

    def __init__(self, protocol: Protocol, store: Store) -> None:
        super().__init__(protocol)
        self._store = store
        self._digest = protocol.digest
        # An input is written together with what follows it, which saves a transaction per turn.
        self._unwritten: list[Document] = []
        self.turn_count = store.summary.get("turns", 0)
        self.violation_count = store.summary.get("violations", 0)

    def resume(self) -> tuple[Any, Latch | None]:
        summary = self._store.summary
        is_same_protocol = summary.get("protocol", self._digest) == self._digest
        state = summary.get("state") if is_same_protocol else None
        latch = summary.get("latch")
        if latch and not is_same_protocol:
            latch = latch | {"sent": None, "expected": None, "state": None}
        interrupted = summary.get("open_turn")
        if latch is None and (reason := self._reason_to_distrust(is_same_protocol, interrupted)):
            latch = self.documents.latch(Latch("attestor", reason))
        if latch:
            log.warning("the fail-safe is latched: %s", latch["reason"])
        if interrupted:
            interrupted = interrupted | {
                "outcome": "failed",
                "reason": "the attestor stopped during this turn",
            }
        facts = {"protocol": self._digest, "state": state, "latch": latch}
        self._write(_entry("start", **facts), facts | {"open_turn": None}, keyed=interrupted, durable=True)
        return self.documents.read_state(state), self.documents.read_latch(latch) if latch else None

    def _reason_to_distrust(self, is_same_protocol: bool, interrupted: Document | None) -> str | None:
        if self._store.latch_mark.exists():
            return "the last run latched while its journal could not be written"
        if interrupted:
            return f"the attestor stopped during turn {interrupted['number']}"
        return None if is_same_protocol else "the protocol has changed since the last run"

    def page(self, before: int, limit: int) -> list[Document]:
        rows = self._store.newest(before or self._store.head.last_seq + 1, limit)
        return [{"seq": row.seq, "hash": row.hash} | json.loads(row.body) for row in rows]

    def find(self, key: str) -> Turn | None:
        if turn := super().find(key):
            return turn
        document = self._store.find(key)
        try:
            return self.documents.read_turn(document) if document else None
        except BadInput:
            # It ran under a protocol with other events, so no request of today's can be its retry.
            return None

    def began(self, event: Event | None, key: str, origin: str) -> Turn:
        turn = super().began(event, key, origin)
        entry = _entry("input", turn=turn.number, event=self.documents.event(event), key=key, origin=origin)
        self._unwritten.append(entry)
        return turn

    def replied(self, turn: Turn) -> None:
        document = self.documents.turn(turn)
        entry = _entry("reply", turn=turn.number, event=document["reply"])
        self._write(entry, {"open_turn": document}, keyed=document, durable=False)
        super().replied(turn)

    def authorised(self, turn: Turn, command: Event, variables: Any) -> None:
        event, document = self.documents.event(command), self.documents.turn(turn)
        document["commands"].append(event)
        changes = {"open_turn": document, "state": self.documents.state(variables)}
        self._write(_entry("command", turn=turn.number, event=event), changes, durable=True)
        super().authorised(turn, command, variables)

    def ended(self, turn: Turn, variables: Any) -> None:
        super().ended(turn, variables)
        state = self.documents.state(variables)
        # With protocol and protection, so that an audit can begin here once all before is pruned.
        facts = {"protocol": self._digest, "state": state, "unprotected": turn.unprotected}
        entry = _entry("end", turn=turn.number, outcome=turn.outcome, reason=turn.reason, **facts)
        # Not durable: if a power cut loses it, the turn is found open, and that latches.
        self._write(
            entry, {"open_turn": None, "state": state}, keyed=self.documents.turn(turn), durable=False
        )

    def latched(self, latch: Latch) -> None:
        super().latched(latch)
        try:
            document = self.documents.latch(latch)
            self._write(_entry("latch", **document), {"latch": document}, durable=True)
        except Exception as error:
            log.error("cannot write the latch into the journal: %s", error)
            try:
                self._store.mark_latched()
            except OSError as error:
                log.error("cannot mark the latch either, so a restart may not find it: %s", error)

    def adopted(
        self, variables: Any, reason: str, *, unprotected: bool = False, is_reset: bool = False
    ) -> None:
        state = self.documents.state(variables)
        facts = {"protocol": self._digest, "state": state}
        entry = _entry("reset" if is_reset else "adopt", reason=reason, unprotected=unprotected, **facts)
        self._write(entry, facts | ({"latch": None, "open_turn": None} if is_reset else {}), durable=True)
        if is_reset:
            self._store.latch_mark.unlink(missing_ok=True)
        super().adopted(variables, reason, unprotected=unprotected, is_reset=is_reset)

    def _write(
        self, entry: Document, changes: Document, *, keyed: Document | None = None, durable: bool
    ) -> None:
        entries, self._unwritten = [*self._unwritten, entry], []
        counts = {"turns": self.turn_count, "violations": self.violation_count}
        summary = self._store.summary | counts | changes
        self._store.append(entries, summary, keyed=keyed if keyed and keyed["key"] else None, durable=durable)


def _entry(kind: str, **facts: Any) -> Document:
    return {"time": round(time.time(), 3), "kind": kind, **facts}
