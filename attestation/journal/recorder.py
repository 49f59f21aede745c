"""Turns what the attestor reports into the journal's entries, and reads back what a restart needs."""

import functools
import json
import logging
import sqlite3
from collections.abc import Sequence
from typing import Any, Literal

from attestation.errors import BadInput
from attestation.journal import archive
from attestation.journal.chain import Document, new_entry
from attestation.journal.memory import RECENT_TURNS, Recorder
from attestation.journal.records import Latch, Turn
from attestation.journal.store import Store
from attestation.journal.writers import GroupedWriter, When, Writer
from attestation.language import Protocol
from attestation.monitor import Act, Event, Verdict

__all__ = ["RECENT_TURNS", "Flush", "Journal", "Recorder"]

log = logging.getLogger(__name__)

Flush = Literal["each", "grouped"]
_KINDS = {"Reading": "reading", "Time": "time", "Latch": "safe"}


class Journal(Recorder):
    """Each entry goes to the store with a summary of all that a restart needs.

    With `flush="each"`, a command is on the disk before it is sent. With "grouped", nothing waits for the
    disk, and a run that does not leave its `with` block in good order makes the next one start latched.
    """

    def __init__(
        self, protocol: Protocol, store: Store, *, flush: Flush = "each", is_watching: bool = False
    ) -> None:
        """A guard that only watches must not stop the plant, so its start sets no new latch."""
        super().__init__(protocol)
        self.is_watching = is_watching
        self._store = store
        self._digest = protocol.digest
        self._is_grouped = flush == "grouped"
        self._writer = GroupedWriter(store) if self._is_grouped else Writer(store)
        self._event = functools.lru_cache(256)(self.documents.event)
        self._state = functools.lru_cache(1)(self.documents.state)
        self._input: Document | None = None
        self._time: Document = {}
        self._acts: Document = {}
        self._flushed_turn: Turn | None = None
        self._flushed_ahead: Event | None = None
        self._since_checkpoint = store.head.last_seq % store.checkpoint_spacing
        self.turn_count = store.summary.get("turns", 0)
        self.violation_count = store.summary.get("violations", 0)

    def __exit__(self, error_type: object, *_: object) -> None:
        try:
            try:
                if rest := self.withheld_acts.rest():
                    self._report_withheld(rest)
                if self._is_grouped and error_type is None:
                    self._report(new_entry("stop"), {"grouped": False}, "flushed")
            finally:
                self._writer.close()
        except sqlite3.Error as error:
            log.error("the journal cannot be written: %s", error)

    def resume(self) -> tuple[Any, Latch | None]:
        try:
            archive.keep(self._store.folder, self.documents.protocol)
        except OSError as error:
            log.warning("cannot keep a copy of the protocol, so `hbw audit` will need its file: %s", error)
        summary = self._writer.summary
        is_same_protocol = summary.get("protocol", self._digest) == self._digest
        state = summary.get("state") if is_same_protocol else None
        latch = summary.get("latch")
        if latch and not is_same_protocol:
            latch = latch | {"sent": None, "expected": None, "state": None, "dropped": []}
        if (
            reason := latch is None
            and not self.is_watching
            and self._reason_to_distrust(summary, is_same_protocol)
        ):
            latch = self.documents.latch(Latch("attestor", reason))
        facts = {"protocol": self._digest, "state": state, "latch": latch}
        entry = new_entry("start", **facts, **({"watching": True} if self.is_watching else {}))
        if (interrupted := summary.get("open_turn")) and interrupted["key"]:
            failure = {"outcome": "failed", "reason": "the attestor stopped during this turn"}
            entry["keyed"] = interrupted | failure
        try:
            self._report(
                entry,
                facts | {"open_turn": None, "grouped": self._is_grouped, "watching": self.is_watching},
                "later",
            )
            if reason and latch:
                self._report(new_entry("latch", **latch), {}, "later")
            self._writer.flush()
        except sqlite3.Error as error:
            raise BadInput(
                f"cannot write the journal {self._store.path}: {error}; free some disk space"
            ) from None
        self._writer.log_anchor()
        if latch:
            log.warning("the fail-safe is latched: %s", latch["reason"])
        return self.documents.read_state(state), self.documents.read_latch(latch) if latch else None

    def _reason_to_distrust(self, summary: Document, is_same_protocol: bool) -> str | None:
        if self._store.latch_mark.exists():
            return "the last run latched while its journal could not be written"
        if summary.get("watching"):
            # It has allowed nothing, and so has left nothing to distrust.
            return None
        if summary.get("grouped"):
            return "the last run did not end in good order, so the end of its journal may be missing"
        if summary.get("open_turn"):
            return f"the attestor stopped during turn {summary['open_turn']['number']}"
        return None if is_same_protocol else "the protocol has changed since the last run"

    @property
    def anchor(self) -> str | None:
        if not self._writer.summary.get("open_turn"):
            self._writer.catch_up()
        return str(self._store.anchor)

    def flush(self) -> None:
        self._writer.flush()

    def catch_up(self) -> None:
        self._writer.catch_up()

    def take_stall(self) -> bool:
        has_stalled, self._writer.has_stalled = self._writer.has_stalled, False
        return has_stalled

    def page(self, before: int, limit: int) -> list[Document]:
        self._writer.catch_up()
        rows = self._store.newest(before or self._store.head.last_seq + 1, limit)
        return [{"seq": row.seq, "hash": row.hash} | json.loads(row.body) for row in rows]

    def find(self, key: str) -> Turn | None:
        if turn := super().find(key):
            if turn.outcome:
                # Whoever hears of the outcome must hear the same from the next run.
                self._writer.catch_up()
            return turn
        document = self._writer.find(key)
        try:
            return self.documents.read_turn(document) if document else None
        except BadInput:
            # It ran under a protocol with other events, so no request of today's can be its retry.
            return None

    def began(self, event: Event | None, key: str, origin: str) -> Turn:
        turn = super().began(event, key, origin)
        # Kept back until `asked` has had its say.
        self._input = self._event_entry("input", event, turn=turn.number, key=key, origin=origin)
        self._flushed_ahead = None
        return turn

    def asked(self, turn: Turn, command: Event | None) -> None:
        if self._input and command:
            self._input["allows"] = self._event(command)
        self._report_input("flushed")
        self._flushed_turn, self._flushed_ahead = None if self._is_grouped else turn, command

    def replied(self, turn: Turn) -> None:
        entry = self._event_entry("reply", turn.reply, turn=turn.number)
        if turn.key:
            # A retry must get the same reply, even from the next run.
            self._announce(entry, {"open_turn": self._open(turn)}, "flushed" if self._input else "now")
        else:
            self._report(entry, {}, "later")
        super().replied(turn)

    def authorised(self, turn: Turn, command: Event, variables: Any) -> None:
        entry = self._event_entry("command", command, turn=turn.number)
        changes = {"open_turn": self._open(turn, command), **self._state_changes(variables)}
        is_on_disk, self._flushed_ahead = command == self._flushed_ahead, None
        self._announce(entry, changes, "now" if is_on_disk else "flushed")
        super().authorised(turn, command, variables)

    def ended(self, turn: Turn, variables: Any) -> None:
        super().ended(turn, variables)
        state = self._state_changes(variables)
        facts = {"protocol": self._digest, **state, "unprotected": turn.unprotected}
        entry = new_entry("end", turn=turn.number, outcome=turn.outcome, reason=turn.reason, **facts)
        if turn.key:
            entry["keyed"] = self.documents.turn(turn)
        # If a crash takes this entry, a turn that was flushed is found open, and that latches.
        flush_soon = self.flush_soon if turn is self._flushed_turn else None
        self._report(entry, {"open_turn": None, **state}, "later" if flush_soon else "now")
        if flush_soon:
            flush_soon()

    def stepped(self, event: Event, verdict: Verdict, origin: str = "") -> None:
        kind = _KINDS.get(event.name, "command")
        # While latched, readings would only push the reason for it out of the journal.
        if kind in ("command", "safe") or not self._writer.summary.get("latch"):
            self.timed(verdict.state.now, verdict.acts)
            entry = self._event_entry(kind, event, **({"origin": origin} if origin else {}))
            changes = self._state_changes(verdict.state.variables)
            if kind == "command":
                self._announce(entry, changes, "flushed")
            elif verdict.acts or verdict.state.latched:
                self._report_or_mark(entry, changes)
            else:
                self._announce(entry, changes, "now")
        super().stepped(event, verdict, origin)

    def timed(self, now: int, acts: Sequence[Act]) -> None:
        self._time = {"now": now} if self.documents.protocol.clock else {}
        self._acts = {"acts": [self.documents.act(act) for act in acts]} if acts else {}

    def _report_withheld(self, report: Document) -> None:
        self._report(new_entry("withheld") | report, {}, "now")
        super()._report_withheld(report)

    def noted(self, who: str, text: str) -> None:
        self._announce(new_entry("note", who=who, text=text), {}, "flushed")
        super().noted(who, text)

    def _report_latch(self, latch: Latch) -> None:
        try:
            document = self.documents.latch(latch)
        except Exception:
            # Whatever is wrong with its details, the latch itself must be kept.
            document = self.documents.latch(Latch(latch.cause, latch.reason))
        self._report_or_mark(new_entry("latch", **document), {"latch": document})
        self._writer.then(functools.partial(super()._report_latch, latch))
        self._writer.then(self._writer.log_anchor)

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
        self.timed(now, acts)
        facts = {"protocol": self._digest, **self._state_changes(variables)}
        entry = new_entry("reset" if is_reset else "adopt", reason=reason, unprotected=unprotected, **facts)
        entry |= self._acts
        if is_reset:
            entry["who"] = who
            facts |= {"latch": None, "open_turn": None}
        self._announce(entry, facts, "flushed")
        if is_reset:
            self._store.latch_mark.unlink(missing_ok=True)
        super().adopted(variables, reason, unprotected=unprotected, is_reset=is_reset, who=who)

    def _event_entry(self, kind: str, event: Event | None, **facts: Any) -> Document:
        return new_entry(kind, **facts, event=self._event(event), **self._time, **self._acts)

    def _state_changes(self, variables: Any) -> Document:
        return {"state": self._state(variables), **self._time}

    def _open(self, turn: Turn, *commands: Event) -> Document:
        """A running turn for the summary. Only one with a key can be asked for after a restart."""
        if not turn.key:
            return {"number": turn.number, "key": ""}
        document = self.documents.turn(turn)
        document["commands"] += map(self._event, commands)
        return document

    def _report(self, entry: Document, changes: Document, when: When) -> None:
        self._writer.report(entry, self._prepared(changes), when)

    def _announce(self, entry: Document, changes: Document, when: When) -> None:
        self._writer.announce(entry, self._prepared(changes), when)

    def _report_or_mark(self, entry: Document, changes: Document) -> None:
        try:
            self._report(entry, changes, "flushed")
        except Exception as error:
            log.error("cannot write the %s into the journal: %s", entry["kind"], error)
            try:
                self._store.mark_latched()
            except OSError as error:
                log.error("cannot mark the latch either, so a restart may not find it: %s", error)

    def _prepared(self, changes: Document) -> Document:
        """Puts in what must come before the next entry, and adds the counts to its changes."""
        self._report_input("later")
        self._checkpoint_if_due()
        return changes | {"turns": self.turn_count, "violations": self.violation_count}

    def _report_input(self, when: When) -> None:
        if entry := self._input:
            self._input = None
            self._checkpoint_if_due()
            changes = {"open_turn": self._open(self.recent[-1]), "turns": self.turn_count}
            self._writer.report(entry, changes, when)

    def _checkpoint_if_due(self) -> None:
        """Between turns, all that an audit needs to begin here once the entries before are pruned."""
        self._since_checkpoint += 1
        summary = self._writer.summary
        if self._since_checkpoint > self._store.checkpoint_spacing and not summary.get("open_turn"):
            self._since_checkpoint = 0
            facts = {name: summary.get(name) for name in ("protocol", "state", "latch", *self._time)}
            self._writer.report(
                new_entry("checkpoint", unprotected=self._is_unprotected, **facts), {}, "later"
            )
