"""A hash chain in SQLite, with a head row so that opening it takes the same time at any length.

Nothing in the file stands outside the chain. The last entry of each transaction has a `seal`, which is the
hash of the head row as that transaction leaves it. An entry that stores a request's key has the hash of
that row. A prune is an entry too.
"""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Self

from attestation.disk import flush_file, sync_folder
from attestation.errors import BadInput
from attestation.journal import kept, schema
from attestation.journal.chain import Anchor, Document, Head, Row, chain, key_seal, new_entry
from attestation.journal.schema import FORMAT_VERSION, GENESIS, OLD_REQUESTS

__all__ = ["FORMAT_VERSION", "GENESIS", "Anchor", "Document", "Head", "Row", "Store", "chain"]

FILE_NAME = "journal.sqlite"
# Exists while a latch could not be written into the journal. An empty file fits on a full disk.
LATCH_MARK_NAME = "latched"
# Old entries go in small batches, so that no turn waits long for it.
PRUNE_BATCH = 100
MAX_CHECKPOINT_SPACING = 500
# A commit writes whole pages, and a turn's entries are about this long together.
PAGE_BYTES = 1024
# Three values each, and old versions of SQLite take 999 in a statement.
_ROWS_PER_INSERT = 256

_HEAD_COLUMNS = ", ".join(Head._fields)


class Store:
    """One thread may append while another calls `find` and `newest`, which never wait for it."""

    def __init__(self, folder: Path, *, max_entries: int | None = None, read_only: bool = False) -> None:
        """A read-only store is a snapshot: it does not see what a running attestor adds, nor migrate."""
        self.folder, self.path = folder, folder / FILE_NAME
        self.latch_mark = folder / LATCH_MARK_NAME
        self.checkpoint_spacing = min(MAX_CHECKPOINT_SPACING, max(10, (max_entries or 2**63) // 20))
        self._max_entries = max_entries
        self._failed_flush: str | None = None
        if read_only and not self.path.exists():
            raise BadInput(f"there is no journal at {self.path}; check --state-dir")
        if read_only and not self.path.stat().st_size:
            raise BadInput(f"cannot read the journal {self.path}: the file is empty")
        try:
            with contextlib.ExitStack() as self._resources:
                self._db = self.reader = self._connect(read_only)
                if read_only:
                    self._db.execute("BEGIN")
                self.version = self._read_version(may_be_new=not read_only)
                if read_only:
                    self._read_head()
                else:
                    self._prepare_to_write()
                self._resources = self._resources.pop_all()
        except (sqlite3.Error, OSError, TypeError, ValueError, KeyError, RecursionError) as error:
            raise BadInput(
                f"cannot open the journal {self.path}: {error}\n"
                "Free some disk space if it is full. If the file is damaged, move it aside and keep it."
            ) from None
        if read_only:
            self._flush_for_the_writer()
        # The last entry that a power cut cannot take.
        self.anchor = Anchor(self.head.last_seq, self.head.last_hash)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    def _connect(self, read_only: bool) -> sqlite3.Connection:
        uri = self.path.absolute().as_uri() + ("?mode=ro" if read_only else "")
        if read_only and not (os.access(self.folder, os.W_OK) or Path(f"{self.path}-wal").exists()):
            # No writer has it open, and SQLite could not make the files that it needs to share it with one.
            uri += "&immutable=1"
        db = sqlite3.connect(uri, uri=True, isolation_level=None, timeout=1, check_same_thread=False)
        self._resources.callback(db.close)
        # In kB. Appends touch only the last few pages, and memory stays flat from the start.
        db.execute("PRAGMA cache_size = -256")
        return db

    def _read_version(self, may_be_new: bool) -> int:
        version: int = self._db.execute("PRAGMA user_version").fetchone()[0]
        is_new = version == 0 and not self._db.execute("SELECT 1 FROM sqlite_master").fetchone()
        if not (1 <= version <= FORMAT_VERSION or (is_new and may_be_new)):
            raise BadInput(
                f"{self.path} has format version {version}, and this hbw reads {FORMAT_VERSION}; upgrade hbw"
            )
        return version

    def _flush_for_the_writer(self) -> None:
        """Or a power cut could take entries of this snapshot, and its anchor would show that as a forgery."""
        with contextlib.suppress(OSError), Path(f"{self.path}-wal").open("rb") as log_file:
            flush_file(log_file.fileno())

    def _read_head(self) -> None:
        rows = self._db.execute("SELECT * FROM head LIMIT 2").fetchall()
        if [tuple(map(type, row)) for row in rows] != [(int, str, int, str, str)]:
            raise ValueError("its head row is missing or damaged")
        self.head = Head(*rows[0])
        self.summary: Document = dict(json.loads(self.head.summary))
        query = "SELECT 1 FROM sqlite_master WHERE name = ?"
        self._has_old_requests = bool(self._db.execute(query, (OLD_REQUESTS,)).fetchone())

    def _prepare_to_write(self) -> None:
        db = self._db
        db.execute(f"PRAGMA page_size = {PAGE_BYTES}")
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA journal_size_limit = 4194304")
        # No commit waits for the disk by itself. `flush` does what FULL would do, and only when asked.
        db.execute("PRAGMA synchronous = NORMAL")
        # macOS only flushes the drive's own cache with this.
        db.execute("PRAGMA fullfsync = ON")
        if self.version < FORMAT_VERSION:
            self._upgrade()
        self._read_head()
        self._check_head()
        self._log_file = os.open(f"{self.path}-wal", os.O_RDWR)
        self._resources.callback(os.close, self._log_file)
        flush_file(self._log_file)
        sync_folder(self.path.parent)
        self.reader = self._connect(read_only=True)

    def _upgrade(self) -> None:
        """In one transaction, so that a crash leaves the old format or the new one. No entry changes."""
        with self._db as db:
            db.execute("BEGIN")
            for statement in schema.UPGRADES[self.version]:
                db.execute(statement)
            if self.version:
                self._read_head()
                facts: Document = {"first_seq": self.head.first_seq}
                if self.version == 1:
                    facts["keys"] = schema.seal_of_old_requests(db)
                else:
                    # Sealing the head anew must not make a forged one good.
                    self._check_head()
                self._insert([new_entry("migration", format=FORMAT_VERSION, **facts)], self.head)
            db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.version = FORMAT_VERSION

    def _check_head(self) -> None:
        """A restart takes the latch and the state from the head, so the last entry must vouch for it."""
        head = self.head
        rows = [Row(*row) for row in self._db.execute("SELECT * FROM entries ORDER BY seq DESC LIMIT 2")]
        if rows:
            before = rows[1].hash if rows[1:] else head.hash_before_first
            is_chained = rows[0].hash == head.last_hash == chain(before, head.last_seq, rows[0].body)
            is_sound = is_chained and json.loads(rows[0].body)["seal"] == head.seal
        else:
            is_sound = head == (1, GENESIS, 0, GENESIS, "{}")
        if not is_sound:
            raise ValueError("its head does not match its last entry; `hbw audit` says more")

    def append(
        self, entries: Sequence[Document], summary: Document, *, keyed: Document | None = None, durable: bool
    ) -> None:
        """All or nothing. Every append survives a killed process; a durable one also a power cut.

        `keyed` is a turn that `find` shall return for its key. Each entry may hold one too, as "keyed".
        """
        if self._failed_flush:
            raise sqlite3.OperationalError(self._failed_flush)
        entries = entries or [new_entry("note", who="", text="the summary was set")]
        if keyed:
            entries = [*entries[:-1], entries[-1] | {"keyed": keyed}]
        head = Head(*self.head[:4], json.dumps(summary))
        with self._db as db:
            db.execute("BEGIN")
            if (earliest := self._where_to_cut(len(entries))) > head.first_seq:
                head, kept_seal = self._prune(head, earliest)
                cut = {"first_seq": head.first_seq, "hash_before_first": head.hash_before_first}
                entries = [*entries, new_entry("prune", **cut, kept=kept_seal)]
            head = self._insert(entries, head)
        self.head, self.summary = head, summary
        if durable:
            self.flush()

    def flush(self) -> None:
        """After a flush has failed, the kernel may have dropped the data. So nothing more is written."""
        head = self.head
        if self._failed_flush:
            raise sqlite3.OperationalError(self._failed_flush)
        if self.anchor.seq != head.last_seq:
            try:
                flush_file(self._log_file)
            except OSError as error:
                self._failed_flush = f"a flush failed ({error.strerror}); mend the disk and start again"
                with contextlib.suppress(OSError):
                    self.mark_latched()
                raise sqlite3.OperationalError(self._failed_flush) from None
            self.anchor = Anchor(head.last_seq, head.last_hash)

    def _insert(self, entries: Sequence[Document], head: Head) -> Head:
        db, seq, last_hash = self._db, head.last_seq, head.last_hash
        values: list[int | str] = []
        for entry in [*entries[:-1], entries[-1] | {"seal": head.seal}]:
            seq += 1
            if turn := entry.get("keyed"):
                text = json.dumps(turn)
                db.execute("REPLACE INTO requests VALUES (?, ?, ?)", (turn["key"], seq, text))
                body = json.dumps(entry | {"keyed": [turn["key"], key_seal(text)]})
            else:
                body = json.dumps(entry)
            last_hash = chain(last_hash, seq, body)
            values += seq, body, last_hash
        # Not executemany, which would hand the interpreter's lock back and forth for each row.
        # In powers of two, since each size is a statement that stays in memory.
        while values:
            rows = min(2 ** ((len(values) // 3).bit_length() - 1), _ROWS_PER_INSERT)
            db.execute(
                "INSERT INTO entries VALUES (?, ?, ?)" + ", (?, ?, ?)" * (rows - 1), values[: 3 * rows]
            )
            del values[: 3 * rows]
        head = Head(head.first_seq, head.hash_before_first, seq, last_hash, head.summary)
        db.execute(f"UPDATE head SET ({_HEAD_COLUMNS}) = (?, ?, ?, ?, ?)", head)
        return head

    def _where_to_cut(self, new_entries: int) -> int:
        """The first entry that may stay. A checkpoint must have had the chance to follow it."""
        head = self.head
        return min(
            head.last_seq + new_entries + 2 - (self._max_entries or 2**63),
            head.first_seq + 10 * MAX_CHECKPOINT_SPACING,
            head.last_seq - 2 * self.checkpoint_spacing,
        )

    def _prune(self, head: Head, earliest: int) -> tuple[Head, str]:
        """Cuts at a checkpoint if one is near, since an audit can replay everything from there."""
        db, spacing = self._db, self.checkpoint_spacing
        (checkpoint,) = db.execute(
            f"SELECT min(seq) FROM entries WHERE seq BETWEEN ? AND ? AND {kept.is_of_kind('checkpoint')}",
            (earliest, earliest + 2 * spacing),
        ).fetchone()
        first_seq = checkpoint or earliest + min(PRUNE_BATCH, spacing)
        last_cut = db.execute("SELECT hash FROM entries WHERE seq = ?", (first_seq - 1,)).fetchone()
        if last_cut is None:
            raise sqlite3.DatabaseError(f"entry {first_seq - 1} is missing")
        query = f"SELECT 1 FROM entries WHERE seq < ? AND {kept.is_of_kind('migration')}"
        if self._has_old_requests and db.execute(query, (first_seq,)).fetchone():
            db.execute(f"DELETE FROM {OLD_REQUESTS}")
        kept_seal = kept.keep_before(db, first_seq)
        db.execute("DELETE FROM entries WHERE seq < ?", (first_seq,))
        db.execute("DELETE FROM requests WHERE seq < ?", (first_seq,))
        return head._replace(first_seq=first_seq, hash_before_first=last_cut[0]), kept_seal

    def mark_latched(self) -> None:
        self.latch_mark.touch()
        sync_folder(self.path.parent)

    def find(self, key: str) -> Document | None:
        query = "SELECT turn, body FROM requests LEFT JOIN entries USING (seq) WHERE key = ?"
        row = self.reader.execute(query, (key,)).fetchone()
        if row and self.version > 1 and json.dumps([key, key_seal(str(row[0]))]) not in str(row[1]):
            raise sqlite3.DatabaseError("a request's key does not match its entry; run `hbw audit`")
        if row is None and self._has_old_requests:
            row = self.reader.execute(f"SELECT turn FROM {OLD_REQUESTS} WHERE key = ?", (key,)).fetchone()
        return json.loads(row[0]) if row else None

    def rows(self) -> Iterator[Row]:
        return map(Row._make, self.reader.execute("SELECT * FROM entries ORDER BY seq"))

    def newest(self, before: int, limit: int) -> list[Row]:
        query = "SELECT * FROM entries WHERE seq < ? ORDER BY seq DESC LIMIT ?"
        rows = self.reader.execute(query, (before, limit)).fetchall()
        if len(rows) < limit and self.version > 2:
            query = "SELECT seq, body, hash FROM kept WHERE seq < ? ORDER BY seq DESC LIMIT ?"
            rows += self.reader.execute(query, (rows[-1][0] if rows else before, limit - len(rows)))
        return [Row(*row) for row in rows]
