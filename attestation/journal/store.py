"""A hash chain in SQLite, with a head row so that opening it takes the same time at any length."""

import contextlib
import hashlib
import json
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from attestation.disk import sync_folder
from attestation.errors import BadInput

FORMAT_VERSION = 1
FILE_NAME = "journal.sqlite"
# Exists while a latch could not be written into the journal. An empty file fits on a full disk.
LATCH_MARK_NAME = "latched"
GENESIS = "0" * 64
# Old entries go in small batches, so that no turn waits long for it.
PRUNE_BATCH = 100

_SCHEMA = f"""
BEGIN;
CREATE TABLE entries (seq INTEGER PRIMARY KEY, body TEXT NOT NULL, hash TEXT NOT NULL);
CREATE TABLE requests (key TEXT PRIMARY KEY, seq INTEGER NOT NULL, turn TEXT NOT NULL) WITHOUT ROWID;
CREATE INDEX requests_by_age ON requests (seq);
CREATE TABLE head (
    first_seq INTEGER NOT NULL, hash_before_first TEXT NOT NULL,
    last_seq INTEGER NOT NULL, last_hash TEXT NOT NULL, summary TEXT NOT NULL
);
INSERT INTO head VALUES (1, '{GENESIS}', 0, '{GENESIS}', '{{}}');
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Document = dict[str, Any]


class Head(NamedTuple):
    first_seq: int
    hash_before_first: str
    last_seq: int
    last_hash: str
    summary: str


_HEAD_COLUMNS = ", ".join(Head._fields)


class Row(NamedTuple):
    seq: int
    body: str
    hash: str


def chain(previous_hash: str, seq: int, body: str) -> str:
    return hashlib.sha256(f"{previous_hash} {seq} {body}".encode()).hexdigest()


class Store:
    def __init__(self, folder: Path, *, max_entries: int | None = None, read_only: bool = False) -> None:
        """A read-only store is a snapshot: it does not see what a running attestor adds."""
        self.path = folder / FILE_NAME
        self.latch_mark = folder / LATCH_MARK_NAME
        self._max_entries = max_entries
        self._syncs = True
        if read_only and not self.path.exists():
            raise BadInput(f"there is no journal at {self.path}; check --state-dir")
        uri = self.path.absolute().as_uri() + ("?mode=ro" if read_only else "")
        try:
            with contextlib.ExitStack() as on_error:
                self._db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=1)
                on_error.callback(self._db.close)
                self._prepare(read_only)
                self.head = Head(*self._db.execute("SELECT * FROM head").fetchone())
                self.summary: Document = dict(json.loads(self.head.summary))
                on_error.pop_all()
        except (sqlite3.Error, TypeError, ValueError) as error:
            raise BadInput(
                f"cannot open the journal {self.path}: {error}\n"
                "Free some disk space if it is full. If the file is damaged, move it aside and keep it."
            ) from None

    def _prepare(self, read_only: bool) -> None:
        (version,) = self._db.execute("PRAGMA user_version").fetchone()
        is_new = version == 0 and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if version != FORMAT_VERSION and (read_only or not is_new):
            raise BadInput(
                f"{self.path} has format version {version}, and this hbw reads {FORMAT_VERSION}; upgrade hbw"
            )
        if read_only:
            self._db.execute("BEGIN")
            return
        self._db.execute("PRAGMA journal_mode = WAL")
        self._db.execute("PRAGMA journal_size_limit = 4194304")
        # In kB. Appends touch only the last few pages, and memory stays flat from the start.
        self._db.execute("PRAGMA cache_size = -256")
        self._db.execute("PRAGMA synchronous = FULL")
        # macOS only flushes the drive's own cache with this.
        self._db.execute("PRAGMA fullfsync = ON")
        if is_new:
            self._db.executescript(_SCHEMA)
            sync_folder(self.path.parent)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._db.close()

    def append(
        self, entries: Sequence[Document], summary: Document, *, keyed: Document | None = None, durable: bool
    ) -> None:
        """All or nothing. Every append survives a killed process; a durable one also a power cut.

        `keyed` is a turn that `find` shall return for its key.
        """
        seq, last_hash = self.head.last_seq, self.head.last_hash
        rows = []
        for entry in entries:
            seq += 1
            body = json.dumps(entry)
            last_hash = chain(last_hash, seq, body)
            rows.append((seq, body, last_hash))
        db = self._db
        if durable != self._syncs:
            db.execute(f"PRAGMA synchronous = {'FULL' if durable else 'NORMAL'}")
            self._syncs = durable
        with db:
            db.execute("BEGIN")
            db.executemany("INSERT INTO entries VALUES (?, ?, ?)", rows)
            if keyed:
                db.execute("REPLACE INTO requests VALUES (?, ?, ?)", (keyed["key"], seq, json.dumps(keyed)))
            head = Head(*self._prune(seq), seq, last_hash, json.dumps(summary))
            db.execute(
                f"UPDATE head SET ({_HEAD_COLUMNS}) = (?, ?, ?, ?, ?)",
                head,
            )
        self.head, self.summary = head, summary

    def _prune(self, last_seq: int) -> tuple[int, str]:
        first_seq = self.head.first_seq
        if self._max_entries is None or last_seq - first_seq < self._max_entries:
            return first_seq, self.head.hash_before_first
        cut = first_seq + min(PRUNE_BATCH, self._max_entries) - 1
        (hash_at_cut,) = self._db.execute("SELECT hash FROM entries WHERE seq = ?", (cut,)).fetchone()
        self._db.execute("DELETE FROM entries WHERE seq <= ?", (cut,))
        self._db.execute("DELETE FROM requests WHERE seq <= ?", (cut,))
        return cut + 1, hash_at_cut

    def mark_latched(self) -> None:
        self.latch_mark.touch()
        sync_folder(self.path.parent)

    def find(self, key: str) -> Document | None:
        row = self._db.execute("SELECT turn FROM requests WHERE key = ?", (key,)).fetchone()
        return json.loads(row[0]) if row else None

    def rows(self) -> Iterator[Row]:
        return map(Row._make, self._db.execute("SELECT * FROM entries ORDER BY seq"))

    def newest(self, before: int, limit: int) -> list[Row]:
        query = "SELECT * FROM entries WHERE seq < ? ORDER BY seq DESC LIMIT ?"
        return [Row(*row) for row in self._db.execute(query, (before, limit))]
