"""Checks a journal after the fact: the hash chain, all that it seals, and every event once more."""

import json
from collections.abc import Iterator
from dataclasses import dataclass, field

from attestation.journal import kept, schema
from attestation.journal.archive import archived
from attestation.journal.chain import Anchor, Document, Row, chain, key_seal
from attestation.journal.replay import EVENT_KINDS, Broken, Replay, Stretch
from attestation.journal.store import GENESIS, Store
from attestation.language import Protocol

__all__ = ["Audit", "Stretch", "audit", "trace"]

SHOWN_LATCHES = 5
_KEPT_CHANGED = "the violations, latches and resets that outlived a prune were changed"


@dataclass
class Audit:
    head_hash: str
    entries: int = 0
    pruned: int = 0
    turns: int = 0
    latches: int = 0
    # Events that ran without protection, under a protocol that is not at hand, or in a pruned turn.
    not_replayed: int = 0
    stretches: list[Stretch] = field(default_factory=list)
    problem: str | None = None
    replayed: int = 0
    # None if there is a problem.
    anchor: str | None = None
    format: int = schema.FORMAT_VERSION
    # Of the latest latches, oldest first.
    latch_reasons: list[str] = field(default_factory=list)
    # The violations, latches and resets among the pruned entries.
    kept: int = 0

    @property
    def is_complete(self) -> bool:
        """Nothing that the journal holds was left unchecked. Format 1 seals no prunes and no keys."""
        return not self.problem and not self.not_replayed and self.format > 1


def audit(store: Store, protocol: Protocol, *, expect: Anchor | None = None) -> Audit:
    """Events that ran under another protocol are replayed by the journal's own copy of that one."""
    head = store.head
    result = Audit(head.last_hash, pruned=head.first_seq - 1, format=store.version)
    replay = Replay(lambda digest: protocol if digest == protocol.digest else archived(store.folder, digest))
    seals = _Seals(store)
    seq, last_hash = head.first_seq - 1, head.hash_before_first

    def count_if_latch(entry: Document) -> None:
        if entry["kind"] == "latch":
            result.latches += 1
            result.latch_reasons = [*result.latch_reasons[1 - SHOWN_LATCHES :], str(entry["reason"])]

    try:
        for row, seal in kept.rows(store.reader) if store.version > 2 else ():
            seals.keep(row, seal)
            count_if_latch(json.loads(row.body))
            result.kept += 1
        for row in store.rows():
            seq += 1
            if row.seq != seq:
                raise Broken("it is missing")
            last_hash = chain(last_hash, seq, row.body)
            if row.hash != last_hash:
                raise Broken("it does not match its hash")
            if expect and expect.seq == seq and expect.hash != last_hash:
                raise Broken("its hash is not the anchor's, so the history up to here was changed")
            entry = json.loads(row.body)
            replay.apply(seq, entry)
            seals.apply(seq, entry)
            count_if_latch(entry)
            result.entries += 1
        if (seq, last_hash) != (head.last_seq, head.last_hash):
            raise Broken(f"the chain ends here, but its head names entry {head.last_seq} or another hash")
        replay.compare(store.summary)
        seals.compare()
        if expect and not head.first_seq <= expect.seq <= seq and expect != (0, GENESIS):
            seq = expect.seq
            raise Broken(_why_no_anchor(expect, store))
        result.anchor = str(Anchor(seq, last_hash))
    except Exception as error:
        # A forged entry can have any shape, and whatever cannot be checked is not intact.
        result.problem = f"entry {seq}: {error}"
    result.turns = replay.turns
    result.replayed, result.not_replayed = replay.replayed, replay.not_replayed
    result.stretches = [stretch for stretch in replay.stretches if stretch.events]
    return result


def _why_no_anchor(anchor: Anchor, store: Store) -> str:
    if anchor.seq > store.head.last_seq:
        return f"the anchor names it, but the journal ends at entry {store.head.last_seq}"
    return (
        f"the anchor names it, but the journal now begins at entry {store.head.first_seq}. Either it was "
        "erased, or it was pruned in due course; then use a newer anchor"
    )


def trace(store: Store, stretch: Stretch) -> Iterator[Document]:
    """The stretch as the lines of a trace, ending with the rejected message if there was one."""
    yield {"state": stretch.state}
    time: Document = {}
    for row in store.rows():
        if stretch.first_seq < row.seq <= stretch.last_seq:
            entry = json.loads(row.body)
            if "now" in entry:
                time = {"time": entry["now"] - stretch.now}
            event = entry["event"] if entry["kind"] in EVENT_KINDS else entry.get("sent")
            if event and entry["kind"] != "safe":
                yield event | time


class _Seals:
    """Compares all in the file that is not an entry with what the entries say of it."""

    def __init__(self, store: Store) -> None:
        self._store, self._db = store, store.reader
        self._last: Document | None = None
        self._has_seals = False
        self._keys = 0
        self._old_keys: str | None = None
        # The end of the kept entries' chain: as they are, and as the latest prune has it.
        self._kept = self._sealed_kept = GENESIS

    def keep(self, row: Row, seal: str) -> None:
        self._kept = kept.sealed(self._kept, row)
        if self._kept != seal:
            raise Broken(_KEPT_CHANGED)

    def apply(self, seq: int, entry: Document) -> None:
        if entry["kind"] == "prune":
            self._sealed_kept = entry.get("kept", self._sealed_kept)
        if entry["kind"] == "migration" and "keys" in entry:
            if self._has_seals:
                raise Broken("it migrates a journal that had format 2 already")
            if self._last is None and seq > 1 and entry["first_seq"] == seq:
                raise Broken("all entries before it were erased")
            self._old_keys = entry["keys"]
        self._last = entry
        self._has_seals |= "seal" in entry
        if "keyed" in entry:
            key, seal = entry["keyed"]
            row = self._db.execute("SELECT seq, turn FROM requests WHERE key = ?", (key,)).fetchone()
            # A later entry may have replaced the row. If none has, `compare` finds one row too many.
            if row is None or row[0] < seq or (row[0] == seq and key_seal(str(row[1])) != seal):
                raise Broken("the request that it stored was changed or deleted")
            self._keys += row[0] == seq

    def compare(self) -> None:
        head = self._store.head
        if self._last is None:
            if head != (1, GENESIS, 0, GENESIS, "{}"):
                raise Broken("all entries were erased")
        elif (self._has_seals or self._store.version > 1) and self._last.get("seal") != head.seal:
            raise Broken("the head row is not the one that this entry sealed")
        if self._store.version > 1:
            self._compare_tables()
        elif self._has_seals:
            raise Broken("the file claims format 1, but its entries have format 2")
        if self._kept != self._sealed_kept:
            raise Broken(_KEPT_CHANGED)
        # An index that disagrees with its table would hide a key from the attestor, and not from the above.
        (verdict,) = self._db.execute("PRAGMA integrity_check(1)").fetchone()
        if verdict != "ok":
            raise Broken(f"the file is damaged: {verdict}")

    def _compare_tables(self) -> None:
        # A trigger may have a table's name.
        objects = self._db.execute("SELECT type, name FROM sqlite_master")
        names = {name if kind in ("table", "index") else f"{kind} {name}" for kind, name in objects}
        if odd := (names - {schema.OLD_REQUESTS}) ^ (
            schema.OBJECTS | ({"kept"} if self._store.version > 2 else set())
        ):
            raise Broken(f"the file's tables were changed: {', '.join(sorted(odd))}")
        if self._count("requests") != self._keys:
            raise Broken("the table of requests has a row that no entry stored")
        if self._old_keys:
            is_sound = schema.seal_of_old_requests(self._db) == self._old_keys
        else:
            is_sound = schema.OLD_REQUESTS not in names or not self._count(schema.OLD_REQUESTS)
        if not is_sound:
            raise Broken("the requests from before the migration were changed")

    def _count(self, table: str) -> int:
        return int(self._db.execute(f"SELECT count(*) FROM {table}").fetchone()[0])
