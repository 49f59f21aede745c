"""Violations, latches and resets outlive any flood of allowed commands."""

import sqlite3
from contextlib import closing

import pytest

from attestation.errors import BadInput
from attestation.journal.audit import audit
from attestation.journal.recorder import Journal
from attestation.journal.store import FILE_NAME, Store
from tests.guards.bench import CLOSE, LEVEL, OPEN, Bench


@pytest.fixture
def flooded(tmp_path, monkeypatch):
    monkeypatch.setattr(Store, "flush", lambda _: None)
    with Store(tmp_path, max_entries=100) as store, Journal(LEVEL, store) as journal:
        bench = Bench(level=900, recorder=journal).poll()
        for reason in ("first", "second"):
            bench.guard.propose([OPEN], reason)
            bench.guard.stop(reason)
            bench.reset()
            for _ in range(300):
                bench.guard.propose([CLOSE])
    return tmp_path


def audited(folder):
    with Store(folder, read_only=True) as store:
        return audit(store, LEVEL)


def test_they_are_still_listed_and_counted(flooded):
    result = audited(flooded)
    assert (result.problem, result.kept, result.latch_reasons) == (None, 6, ["first", "second"])
    assert (result.entries <= 100, result.pruned > 500) == (True, True)
    with Store(flooded) as store, Journal(LEVEL, store) as journal:
        entries = journal.page(0, 200)
        assert [entry["kind"] for entry in entries[-6:]] == ["reset", "latch", "withheld"] * 2
        assert journal.page(entries[-3]["seq"], 1) == entries[-2:-1]


@pytest.mark.parametrize(
    "forgery",
    [
        "DELETE FROM kept WHERE seq = (SELECT min(seq) FROM kept)",
        "DELETE FROM kept WHERE seq = (SELECT max(seq) FROM kept)",
        "UPDATE kept SET body = replace(body, 'first', 'other')",
        "UPDATE kept SET hash = 'x'",
        "DROP TABLE kept; PRAGMA user_version = 2",
    ],
)
def test_the_audit_finds_a_change_to_them(flooded, forgery):
    with closing(sqlite3.connect(flooded / FILE_NAME)) as db:
        db.executescript(forgery)
    assert "outlived a prune were changed" in audited(flooded).problem


def test_a_latch_that_is_set_at_a_start_has_an_entry_of_its_own(tmp_path):
    for _ in range(3):
        with (
            Store(tmp_path) as store,
            pytest.raises(KeyboardInterrupt),
            Journal(LEVEL, store, flush="grouped") as journal,
        ):
            journal.resume()
            raise KeyboardInterrupt
    (reason,) = audited(tmp_path).latch_reasons
    assert reason.startswith("the last run did not end in good order")


def test_an_empty_file_is_called_empty(tmp_path):
    (tmp_path / FILE_NAME).touch()
    with pytest.raises(BadInput, match="the file is empty"):
        audited(tmp_path)


def test_a_folder_that_cannot_be_written_is_read_without_a_new_file(flooded, monkeypatch):
    for leftover in flooded.glob(f"{FILE_NAME}-*"):
        leftover.unlink()
    monkeypatch.setattr("os.access", lambda *_: False)
    with Store(flooded, read_only=True) as store:
        assert (audit(store, LEVEL).problem, list(flooded.glob(f"{FILE_NAME}-*"))) == (None, [])
