"""When entries reach the disk: `Writer` on the caller's thread, `GroupedWriter` in the background."""

import contextlib
import logging
import sqlite3
import threading
import time
from collections.abc import Callable
from typing import Literal

from attestation.journal.chain import Document
from attestation.journal.store import Store

log = logging.getLogger(__name__)

# "later" is with the next entry, "now" survives a killed process, and "flushed" also a power cut.
When = Literal["later", "now", "flushed"]

# A write that takes longer than this has kept the attestor from its sockets for long enough to matter.
STALL_SECONDS = 0.01
# Leaves over half of the promised 50 ms for the write and the flush.
GROUP_SECONDS = 0.02
MAX_BACKLOG_SECONDS = 5.0
ANCHOR_LOG_SECONDS = 60.0


class Writer:
    def __init__(self, store: Store) -> None:
        # As of the last entry that was taken, written or not.
        self.summary = store.summary
        self.has_stalled = False
        self._store = store
        self._unwritten: list[Document] = []
        self._logged_anchor = (store.anchor, float("-inf"))

    def report(self, entry: Document, changes: Document, when: When) -> None:
        """Takes what has happened already. If the write fails, the entry goes with the next one."""
        self._unwritten.append(entry)
        self.summary = self.summary | changes
        if when != "later":
            self._append(self._unwritten, self.summary, when == "flushed")

    def announce(self, entry: Document, changes: Document, when: When) -> None:
        """Takes what is about to happen. If this raises, the entry is dropped and it must not happen."""
        self._append([*self._unwritten, entry], self.summary | changes, when == "flushed")

    def then(self, act: Callable[[], None]) -> None:
        """Acts once the write of what was taken so far has been tried."""
        act()

    def find(self, key: str) -> Document | None:
        return self._store.find(key)

    def flush(self) -> None:
        if self._unwritten:
            self._append(self._unwritten, self.summary, False)
        self._store.flush()

    def catch_up(self) -> None:
        with contextlib.suppress(sqlite3.Error):
            self.flush()
        self.log_anchor(ANCHOR_LOG_SECONDS)

    def close(self) -> None:
        self.flush()
        self.log_anchor()

    def log_anchor(self, spacing: float = 0.0) -> None:
        (logged, logged_at), anchor, now = self._logged_anchor, self._store.anchor, time.monotonic()
        if anchor != logged and now - logged_at >= spacing:
            self._logged_anchor = anchor, now
            log.info("the journal's anchor is %s", anchor)

    def _append(self, entries: list[Document], summary: Document, durable: bool) -> None:
        started = time.monotonic()
        self._store.append(entries, summary, durable=durable)
        self._unwritten, self.summary = [], summary
        self.has_stalled |= time.monotonic() - started > STALL_SECONDS
        if durable:
            self.log_anchor(ANCHOR_LOG_SECONDS)


class GroupedWriter(Writer):
    """Its caller only adds to a list, and so never waits for the disk, except in `flush` and `close`."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self._taking = threading.Lock()
        self._writing = threading.Lock()
        self._afterwards: list[Callable[[], None]] = []
        self._error: Exception | None = None
        self._behind_since: float | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._keep_writing, name="journal", daemon=True)
        self._thread.start()

    def report(self, entry: Document, changes: Document, when: When) -> None:
        with self._taking:
            self._unwritten.append(entry)
            self.summary = self.summary | changes
            self._behind_since = self._behind_since or time.monotonic()

    def announce(self, entry: Document, changes: Document, when: When) -> None:
        if error := self._error:
            raise sqlite3.OperationalError(str(error))
        if (since := self._behind_since) and time.monotonic() - since > MAX_BACKLOG_SECONDS:
            raise sqlite3.OperationalError(f"the disk is over {MAX_BACKLOG_SECONDS:g} s behind")
        self.report(entry, changes, when)

    def then(self, act: Callable[[], None]) -> None:
        with self._taking:
            self._afterwards.append(act)

    def find(self, key: str) -> Document | None:
        with self._taking:
            turns = [entry["keyed"] for entry in self._unwritten if "keyed" in entry]
        return next((turn for turn in reversed(turns) if turn["key"] == key), None) or super().find(key)

    def flush(self) -> None:
        with self._writing, contextlib.ExitStack() as afterwards:
            with self._taking:
                entries, summary, taken_at = [*self._unwritten], self.summary, time.monotonic()
                while self._afterwards:
                    afterwards.callback(self._afterwards.pop())
            if entries:
                self._store.append(entries, summary, durable=True)
                with self._taking:
                    del self._unwritten[: len(entries)]
                    self._behind_since = taken_at if self._unwritten else None

    def catch_up(self) -> None:
        """The thread is never far behind, and a reader must not make the caller wait for the disk."""

    def close(self) -> None:
        self._closing.set()
        self._thread.join()
        super().close()

    def _keep_writing(self) -> None:
        while not self._closing.wait(GROUP_SECONDS):
            try:
                self.flush()
            except Exception as error:
                if self._error is None:
                    log.error("the journal cannot be written: %s", error)
                self._error = error
            else:
                self._error = None
                self.log_anchor(ANCHOR_LOG_SECONDS)
