"""Checks a journal after the fact: the hash chain, and every turn against the decider once more."""

import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass, field

from attestation import codec
from attestation.errors import BadInput
from attestation.journal.store import Document, Store, chain
from attestation.language import Protocol
from attestation.monitor import Monitor, State


class _Broken(Exception):
    pass


@dataclass
class Stretch:
    """Entries that form one trace. A latch, or a model that was set from outside, ends it."""

    first_seq: int
    last_seq: int
    state: Document
    events: int = 0


@dataclass
class Audit:
    head_hash: str
    entries: int = 0
    pruned: int = 0
    turns: int = 0
    latches: int = 0
    # Events that ran without protection, under another protocol, or before the first kept state.
    not_replayed: int = 0
    stretches: list[Stretch] = field(default_factory=list)
    problem: str | None = None


def audit(store: Store, protocol: Protocol) -> Audit:
    head = store.head
    result = Audit(head.last_hash, pruned=head.first_seq - 1)
    replay = _Replay(protocol, result)
    seq, last_hash = head.first_seq - 1, head.hash_before_first
    try:
        for row in store.rows():
            seq += 1
            if row.seq != seq:
                raise _Broken("it is missing")
            last_hash = chain(last_hash, seq, row.body)
            if row.hash != last_hash:
                raise _Broken("it does not match its hash")
            replay.apply(seq, json.loads(row.body))
            result.entries += 1
        if (seq, last_hash) != (head.last_seq, head.last_hash):
            raise _Broken(f"the chain ends here, but its head names entry {head.last_seq} or another hash")
        replay.compare(store.summary)
    except (_Broken, BadInput, sqlite3.Error, KeyError, TypeError, ValueError) as error:
        result.problem = f"entry {seq}: {error}"
    result.stretches = [stretch for stretch in result.stretches if stretch.events]
    return result


def trace(store: Store, stretch: Stretch) -> Iterator[Document]:
    """The stretch as the lines of a trace, ending with the rejected message if there was one."""
    yield {"state": stretch.state}
    for row in store.rows():
        if stretch.first_seq < row.seq <= stretch.last_seq:
            entry = json.loads(row.body)
            if event := entry.get("event") or entry.get("sent"):
                yield event


class _Replay:
    def __init__(self, protocol: Protocol, result: Audit) -> None:
        self._protocol = protocol
        self._monitor = Monitor(protocol)
        self._result = result
        self._state: State | None = None
        # None in a pruned journal, until an entry says.
        self._is_latched: bool | None = None
        self._is_checkable = True
        self._is_stretch_open = False

    def apply(self, seq: int, entry: Document) -> None:
        match entry["kind"]:
            case "input" | "reply" | "command" as kind:
                self._result.turns += kind == "input"
                self._event(seq, entry)
            case "end":
                self._end(seq, entry)
            case "latch":
                self._latch(seq, entry)
            case "start":
                self._start(seq, entry)
            case "adopt" | "reset" as kind:
                if kind == "reset":
                    self._is_latched = False
                self._is_checkable = self._runs_checked(entry)
                self._continue_from(seq, entry["state"])
            case other:
                raise _Broken(f"its kind, {other!r}, is unknown")

    def compare(self, summary: Document) -> None:
        if self._is_latched and not summary.get("latch"):
            raise _Broken("the journal is latched here, but its head is not")
        if self._state and summary.get("state") != self._state_document(self._state):
            raise _Broken("the head's state is not the one that the entries lead to")

    def _event(self, seq: int, entry: Document) -> None:
        if self._is_latched:
            raise _Broken("an event passed while the fail-safe was latched")
        if self._state is None:
            self._result.not_replayed += 1
            return
        event = codec.event_from_json(self._protocol, entry["event"])
        verdict = self._monitor.step(self._state, event)
        if not verdict.accepted:
            raise _Broken(f"the decider rejects {event}")
        self._state = verdict.state
        self._extend_stretch(seq)

    def _end(self, seq: int, entry: Document) -> None:
        if self._state is None:
            self._is_checkable = self._runs_checked(entry)
            self._continue_from(seq, entry["state"])
        elif entry["state"] != self._state_document(self._state):
            raise _Broken("its state is not the one that the decider reaches")
        elif entry["outcome"] == "done" and self._state.expected:
            raise _Broken(f"the turn is called done, but the decider expects {self._state.expected}")

    def _latch(self, seq: int, entry: Document) -> None:
        self._result.latches += 1
        self._is_latched = True
        if entry["sent"] and self._state:
            self._extend_stretch(seq)
            self._is_stretch_open = False

    def _start(self, seq: int, entry: Document) -> None:
        if self._is_latched and not entry["latch"]:
            raise _Broken("a restart lost the latch")
        self._is_latched = bool(entry["latch"])
        self._is_checkable = entry["protocol"] == self._protocol.digest
        if self._is_checkable and self._state and entry["state"] != self._state_document(self._state):
            raise _Broken("a restart changed the state")
        self._continue_from(seq, entry["state"])

    def _continue_from(self, seq: int, document: Document | None) -> None:
        if document is None or not self._is_checkable:
            self._state, self._is_stretch_open = None, False
            return
        variables = codec.variables_from_json(self._protocol, document)
        # A latch can leave the state in the middle of a turn, where the invariants need not hold.
        state = self._monitor.start(variables) if self._is_latched is False else State(variables)
        if state != self._state or not self._is_stretch_open:
            self._result.stretches.append(Stretch(seq, seq, document))
        self._state, self._is_stretch_open = state, True

    def _runs_checked(self, entry: Document) -> bool:
        return bool(entry["protocol"] == self._protocol.digest and not entry["unprotected"])

    def _extend_stretch(self, seq: int) -> None:
        stretch = self._result.stretches[-1]
        stretch.last_seq = seq
        stretch.events += 1

    def _state_document(self, state: State) -> Document:
        return codec.variables_to_json(self._protocol, state.variables)
