"""What is on the disk when: after a power cut, behind a slow disk, and with grouped flushing."""

import contextlib
import errno
import shutil
import sqlite3
import subprocess
import threading

import pytest

from attestation.journal import store as stores
from attestation.journal import withheld, writers
from attestation.journal.recorder import RECENT_TURNS
from attestation.journal.records import Latch
from attestation.journal.store import FILE_NAME
from attestation.monitor import Event
from tests.attestor.journals import EMPTY, audited, opened, run_turn
from tests.support.tools import eventually

REQUEST, STORE = Event("StoreRequest", ("red",)), Event("Store", ("red",))
ONE_RED = (("red", *["empty"] * 8),)


class Disk:
    """`after_power_cut` is a folder with the files as they were at the last flush."""

    def __init__(self, tmp_path):
        self.folder, self.after_power_cut = tmp_path / "attestor", tmp_path / "cut"
        self.folder.mkdir()
        self.after_power_cut.mkdir()
        self._copying = threading.Lock()
        self.flushes = 0
        self.error = None
        self.is_quick = threading.Event()
        self.is_quick.set()

    def flush(self, descriptor):
        assert self.is_quick.wait(60)
        if self.error:
            raise self.error
        self.flushes += 1
        # By another process, since closing the file here would drop SQLite's locks on it.
        with self._copying:
            subprocess.run(["cp", *self.folder.glob(f"{FILE_NAME}*"), self.after_power_cut], check=True)

    def cut_the_power(self):
        with self._copying:
            folder = shutil.copytree(self.after_power_cut, self.folder.with_name("restarted"))
        (folder / f"{FILE_NAME}-shm").unlink()
        return folder


@pytest.fixture
def disk(tmp_path, monkeypatch):
    disk = Disk(tmp_path)
    monkeypatch.setattr(stores, "flush_file", disk.flush)
    return disk


@pytest.mark.parametrize("acts", [1, 2, 3])
def test_a_power_cut_after_the_reply_latches_and_keeps_the_key_and_the_command(disk, acts):
    with opened(disk.folder) as (journal, _, _):
        before = disk.flushes
        turn = journal.began(REQUEST, "k", "")
        journal.asked(turn, STORE)
        turn.reply, turn.outcome = Event("NotFull"), "done"
        journal.replied(turn)
        if acts > 1:
            journal.authorised(turn, STORE, ONE_RED)
        if acts > 2:
            journal.ended(turn, ONE_RED)
        assert disk.flushes == before + 1
        folder = disk.cut_the_power()
    with opened(folder) as (journal, _, latch):
        assert (latch.reason, journal.find("k").outcome) == ("the attestor stopped during turn 1", "failed")
        assert journal.page(0, 3)[2]["allows"] == {"event": "Store", "color": "red"}
    assert audited(folder).is_complete


def test_a_command_that_was_not_flushed_ahead_is_flushed_itself(disk):
    with opened(disk.folder) as (journal, _, _):
        turn = journal.began(REQUEST, "", "")
        journal.asked(turn, STORE)
        before = disk.flushes
        for _ in range(2):
            journal.authorised(turn, STORE, ONE_RED)
        assert disk.flushes == before + 1


@pytest.mark.parametrize("in_turn", [False, True])
def test_the_anchor_in_the_status_survives_a_power_cut(disk, in_turn):
    with opened(disk.folder) as (journal, variables, _):
        run_turn(journal, variables, "StoreRequest", "red", finish=not in_turn)
        anchor, folder = journal.anchor, disk.cut_the_power()
    assert anchor.startswith("3:" if in_turn else "6:")
    assert audited(folder, anchor).problem is None


@pytest.mark.parametrize("flush", ["each", "grouped"])
def test_the_latch_is_on_the_disk_before_it_is_in_the_log_and_the_anchor_follows(disk, caplog, flush):
    found = []

    def look(record):
        if record.getMessage() == "fail-safe latched: stop":
            with stores.Store(disk.cut_the_power(), read_only=True) as store:
                found.extend([store.summary["latch"]["reason"], f"the journal's anchor is {store.anchor}"])
        return True

    caplog.set_level("INFO")
    caplog.handler.addFilter(look)
    with opened(disk.folder, flush=flush) as (journal, _, _):
        journal.latched(Latch("operator", "stop"))
        eventually(lambda: found and found[-1] in caplog.messages, 60)
    caplog.handler.removeFilter(look)
    assert found[0] == "stop"


def test_a_slow_write_is_reported_once(disk, monkeypatch):
    with opened(disk.folder) as (journal, _, _):
        for limit, answers in ((0, [True, False]), (600, [False, False])):
            monkeypatch.setattr(writers, "STALL_SECONDS", limit)
            journal.noted("", "")
            assert [journal.take_stall(), journal.take_stall()] == answers


def test_after_a_failed_flush_nothing_more_is_written_and_the_next_run_is_latched(disk):
    with opened(disk.folder) as (journal, _, _):
        for disk.error in (OSError(errno.EIO, "Input/output error"), None):
            with pytest.raises(sqlite3.Error, match=r"a flush failed \(Input/output error\)"):
                journal.adopted(EMPTY, "a reset", is_reset=True)
    with opened(disk.folder) as (_, _, latch):
        assert "its journal could not be written" in latch.reason


def test_grouped_entries_reach_the_disk_by_themselves_and_a_clean_end_does_not_latch(disk):
    with opened(disk.folder, flush="grouped") as (journal, variables, _):
        run_turn(journal, variables, "StoreRequest", "red", "k")
        eventually(lambda: journal.anchor.startswith("6:"), 60)
    with opened(disk.folder) as (journal, variables, latch):
        assert (variables, latch, journal.find("k").outcome) == (ONE_RED, None, "done")
    assert audited(disk.folder).is_complete


@pytest.mark.parametrize("next_flush", ["each", "grouped"])
def test_any_unclean_end_of_a_grouped_run_latches(disk, next_flush):
    with contextlib.suppress(KeyError), opened(disk.folder, flush="grouped"):
        after_power_cut = disk.cut_the_power()
        raise KeyError
    for folder in (after_power_cut, disk.folder):
        with opened(folder, flush=next_flush) as (_, _, latch):
            assert latch.reason.startswith("the last run did not end in good order")


def test_a_grouped_journal_never_waits_for_the_disk_but_does_not_outrun_it_for_long(disk, monkeypatch):
    with opened(disk.folder, flush="grouped") as (journal, variables, _):
        monkeypatch.setattr(writers, "MAX_BACKLOG_SECONDS", 600)
        disk.is_quick.clear()
        for number in range(RECENT_TURNS + 1):
            variables = run_turn(journal, variables, "StoreRequest", "red", f"key-{number}")
        assert journal.find("key-0").commands == [STORE]
        assert journal.page(0, 1) and journal.anchor
        monkeypatch.setattr(writers, "MAX_BACKLOG_SECONDS", 0)
        with pytest.raises(sqlite3.Error, match="behind"):
            journal.adopted(EMPTY, "an import")
        journal.latched(Latch("attestor", "too slow"))
        disk.is_quick.set()
    assert (audited(disk.folder).turns, audited(disk.folder).latches) == (RECENT_TURNS + 1, 1)


def test_a_grouped_write_that_fails_stops_commands_and_loses_nothing(disk, monkeypatch, caplog):
    def is_refused():
        try:
            journal.noted("", "a try")
        except sqlite3.Error:
            return True

    with opened(disk.folder, flush="grouped") as (journal, variables, _):
        with monkeypatch.context() as patch:
            patch.setattr(stores.Store, "_insert", lambda store, *_: store._db.execute("not SQL"))
            journal.latched(Latch("operator", "stop", variables=variables))
            eventually(is_refused, 60)
        eventually(lambda: not is_refused(), 60)
    assert "the journal cannot be written" in caplog.text
    assert (audited(disk.folder).latches, audited(disk.folder).problem) == (1, None)


def test_a_repeated_violation_fills_neither_the_journal_nor_the_log(tmp_path, caplog):
    with opened(tmp_path, flush="grouped") as (journal, _, _):
        for number in range(2000):
            journal.withheld(STORE, "the same" if number < 1000 else f"number {number}")
    with opened(tmp_path) as (journal, _, _):
        entries = [entry for entry in journal.page(0, 200) if entry["kind"] == "withheld"]
        assert sum(entry["count"] for entry in entries) == journal.violation_count == 2000
    assert [entry["reason"] for entry in entries[-2:]] == ["number 1000", "the same"]
    assert len(entries) == caplog.text.count("withheld: ") <= withheld.BURST + 2
    assert audited(tmp_path).is_complete


def test_the_budget_for_withheld_acts_grows_back():
    acts = withheld.Withheld()
    written = [acts.add({"reason": "the same"}, 0, second) for second in range(100, 125)]
    assert [report["count"] for report in written if report] == [1, 10, 10]
    assert acts.recent == [{"reason": "the same", "time": 0, "count": 25}]
