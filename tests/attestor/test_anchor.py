"""Nothing in the journal's file can be changed unseen by someone who kept an anchor."""

import contextlib
import hashlib
import json
import shutil
import sqlite3
from pathlib import Path

import pytest

from attestation.errors import BadInput
from attestation.journal import archive
from attestation.journal.audit import audit
from attestation.journal.records import Latch
from attestation.journal.store import FILE_NAME, Anchor, Store
from attestation.monitor import Event
from hbw.cli import main
from tests.attestor.journals import EMPTY, audited, connected, edit, opened, rehash, run_turn
from tests.language import depot
from tests.proxy import shields
from warehouse.protocol import protocol, rack

ERASE = [
    "DELETE FROM entries",
    "DELETE FROM requests",
    "UPDATE head SET first_seq = last_seq + 1, hash_before_first = last_hash",
    "UPDATE head SET summary = json_set(summary, '$.latch', NULL)",
]


@pytest.fixture
def old(tmp_path):
    folder = tmp_path / "attestor"
    folder.mkdir()
    with connected(folder) as db:
        db.executescript(Path(__file__).with_name("format_1.sql").read_text())
    return folder


@pytest.fixture(params=["migrated", "pruned"])
def folder(request, old):
    """With keys, a checkpoint, a note, and a latch at the end."""
    if request.param == "pruned":
        (old / FILE_NAME).unlink()
    with opened(old, max_entries=30 if request.param == "pruned" else 100) as (journal, _, _):
        journal.adopted(variables := EMPTY, "a reset", is_reset=True)
        for number in range(8 if request.param == "pruned" else 3):
            variables = run_turn(journal, variables, "StoreRequest", "red", f"key-{number}")
        journal.noted("an operator", "taught A1")
        journal.latched(Latch("controller", "a lie", variables=variables))
    return old


def cli(capsys, folder, *arguments):
    status = main(["audit", "--state-dir", str(folder.parent), *arguments])
    return status, *capsys.readouterr()


def single_row_changes(folder):
    with connected(folder) as db:
        for (table,) in db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall():
            rows = db.execute(f"SELECT * FROM {table}")
            columns = [column[0] for column in rows.description]
            for row in rows.fetchall():
                where = f"WHERE {columns[0]} = {row[0]!r}"
                yield f"DELETE FROM {table} {where}"
                for column, value in zip(columns, row, strict=True):
                    if isinstance(value, int):
                        changes = [f"{column} + 1", f"{column} - 1", f"{column} + 1000"]
                    else:
                        changes = [f"{column} || ' '", f"CAST({column} AS BLOB)"]
                    yield from (f"UPDATE OR REPLACE {table} SET {column} = {new} {where}" for new in changes)


def test_every_edit_and_deletion_of_a_single_row_is_found(folder, tmp_path):
    anchor, copy, count = audited(folder).anchor, tmp_path / "copy", 0
    assert audited(folder, anchor).problem is None
    copy.mkdir()
    for statement in single_row_changes(folder):
        shutil.copy(folder / FILE_NAME, copy)
        edit(copy, "PRAGMA synchronous = OFF", "PRAGMA journal_mode = MEMORY", statement)
        # The command, too, counts a journal that does not open as not intact.
        with contextlib.suppress(BadInput):
            assert audited(copy, anchor).problem, statement
        count += 1
    assert count > 150


@pytest.mark.parametrize(
    ("statements", "problem"),
    [
        (ERASE, "all entries were erased"),
        (["INSERT INTO requests VALUES ('new', 20, '{}')"], "a row that no entry stored"),
        (
            ["CREATE TRIGGER t AFTER INSERT ON requests BEGIN DELETE FROM requests; END"],
            "tables were changed",
        ),
        (
            ["CREATE TRIGGER head BEFORE INSERT ON requests BEGIN SELECT RAISE(IGNORE); END"],
            "tables were changed",
        ),
        (["PRAGMA user_version = 1"], "claims format 1"),
        (["UPDATE head SET summary = json_set(summary, '$.violations', 0)"], "not the one that this entry"),
    ],
    ids=["erased", "new key", "trigger", "trigger named as a table", "downgrade", "summary"],
)
def test_other_forgeries_are_found_even_without_an_anchor(folder, statements, problem):
    edit(folder, *statements)
    assert problem in audited(folder).problem


def test_a_history_that_was_forged_consistently_is_found_by_the_anchor_alone(folder, capsys):
    anchor = json.loads(cli(capsys, folder, "--json")[1])["anchor"]
    edit(folder, "UPDATE entries SET body = replace(body, 'taught A1', 'taught B2')")
    rehash(folder)
    assert cli(capsys, folder)[0] == 0
    status, _, error = cli(capsys, folder, "--expect", anchor)
    assert (status, "the history up to here was changed" in error) == (1, True)


def test_an_anchor_holds_while_the_journal_grows_but_not_for_an_older_copy(folder, tmp_path, capsys):
    before = cli(capsys, folder)[1].splitlines()[-1].removeprefix("Anchor: ")
    shutil.copy(folder / FILE_NAME, tmp_path / "backup")
    with opened(folder) as (journal, _, _):
        after = journal.anchor
    status, output, _ = cli(capsys, folder, "--expect", f'\ufeff"{before.upper()}"\r\n')
    assert (status, "It continues the anchor" in output, after in output) == (0, True, True)
    shutil.copy(tmp_path / "backup", folder / FILE_NAME)
    assert "but the journal ends at entry" in audited(folder, after).problem


def test_an_anchor_whose_entry_is_gone_does_not_pass(folder):
    anchor = audited(folder).anchor
    with opened(folder, max_entries=20) as (journal, _, _):
        for _ in range(30):
            journal.noted("", "filler")
    assert audited(folder).problem is None
    assert "the journal now begins at entry" in audited(folder, anchor).problem


def test_a_journal_that_is_gone_does_not_continue_an_anchor(folder, capsys):
    anchor = audited(folder).anchor
    edit(folder, "DELETE FROM head")
    assert cli(capsys, folder, "--expect", anchor)[0] == 1
    (folder / FILE_NAME).unlink()
    status, output, _ = cli(capsys, folder, "--expect", anchor, "--json")
    assert (status, json.loads(output)["intact"], cli(capsys, folder)[0]) == (1, False, 2)


@pytest.mark.parametrize("text", ["", "12", "0" * 64, "-1:" + "0" * 64, "9" * 30 + ":" + "0" * 64])
def test_what_is_no_anchor_is_refused(text):
    with pytest.raises(BadInput, match="is not an anchor"):
        Anchor.parse(text)


def test_the_attestor_believes_neither_an_edited_head_nor_an_edited_reply(folder):
    edit(folder, "UPDATE requests SET turn = replace(turn, 'NotFull', 'IsFull')")
    with Store(folder) as store, pytest.raises(sqlite3.DatabaseError, match="does not match its entry"):
        store.find(store.reader.execute("SELECT max(key) FROM requests").fetchone()[0])
    edit(folder, ERASE[-1])
    with pytest.raises(BadInput, match="its head does not match its last entry"):
        Store(folder)


def test_format_1_is_audited_as_it_is_and_migrates_whole(old, capsys):
    keys, before = ["old-1", "old-2"], (old / FILE_NAME).read_bytes()
    with Store(old, read_only=True) as store:
        rows, turns = list(store.rows()), [store.find(key) for key in keys]
    assert cli(capsys, old)[1].startswith("Not fully checked: the journal has format 1")
    anchor = audited(old).anchor
    assert (old / FILE_NAME).read_bytes() == before

    with opened(old) as (journal, variables, latch):
        assert (variables[0][:2], latch.reason) == (("empty", "blue"), "the attestor stopped during turn 4")
        assert [journal.documents.turn(journal.find(key)) for key in keys] == turns
        assert (journal.find("cut").outcome, journal.find("cut").reply) == ("failed", Event("HasColor"))
        assert journal.turn_count == 4
    with Store(old, read_only=True) as store:
        assert (store.version, list(store.rows())[: len(rows)]) == (3, rows)
    assert audited(old, anchor).is_complete


def test_a_migration_that_fails_leaves_format_1(old, monkeypatch):
    monkeypatch.setattr(Store, "_insert", lambda store, *_: store.reader.execute("not SQL"))
    with pytest.raises(BadInput, match="cannot open the journal"):
        Store(old)
    assert (audited(old).format, audited(old).problem) == (1, None)


def test_a_migration_does_not_hide_an_erased_history(old):
    edit(old, *ERASE)
    assert "all entries were erased" in audited(old).problem
    Store(old).__exit__()
    assert "all entries before it were erased" in audited(old).problem


def test_the_keys_of_format_1_go_when_their_time_has_come(old):
    with opened(old, max_entries=20) as (journal, _, _):
        assert journal.find("old-2")
        for _ in range(30):
            journal.noted("", "filler")
        assert journal.find("old-2") is None
    assert audited(old).is_complete


def test_an_audit_that_could_not_replay_everything_does_not_open_with_a_pass(tmp_path, capsys):
    folder, small = tmp_path / "attestor", rack(4)
    folder.mkdir()
    with opened(folder, small) as (journal, variables, _):
        turn = journal.began(Event("RetrieveRequest", ("red",)), "", "")
        turn.reply, turn.outcome = Event("DoesNotHaveColor"), "done"
        journal.replied(turn)
        journal.ended(turn, variables)
    assert cli(capsys, folder)[1].startswith("Intact")
    shutil.rmtree(folder / archive.FOLDER_NAME)
    assert cli(capsys, folder)[1].startswith("Not fully checked: 2 of 2 events could not be replayed.")
    assert json.loads(cli(capsys, folder, "--json")[1])["complete"] is False
    with Store(folder, read_only=True) as store:
        assert audit(store, small).is_complete


@pytest.mark.parametrize(
    "original", [protocol, depot.protocol, shields.heater(), shields.lift()], ids=lambda one: one.name
)
def test_the_copy_of_a_protocol_is_that_protocol(tmp_path, original):
    archive.keep(tmp_path, original)
    assert archive.archived(tmp_path, original.digest) == original
    (path,) = (tmp_path / archive.FOLDER_NAME).iterdir()
    path.write_text(path.read_text().replace("name='", "name='x"))
    assert archive.archived(tmp_path, original.digest) is None
    archive.keep(tmp_path, original)
    assert archive.archived(tmp_path, original.digest) == original


@pytest.mark.parametrize(
    ("old_text", "new_text"),
    [
        ("operator='not'", "operator='.__class__ or'"),
        ("scope='new'", "scope='().__class__'"),
        ("scope='element', name='", "scope='element', name='().__class__ or "),
        ("element=Ref(scope='element'", "element=Ref(scope='new'"),
        ("value='empty'", "value=print('ran')"),
        ("value='empty'", "value=b'empty'"),
    ],
)
def test_a_planted_copy_cannot_smuggle_code_into_the_audit(tmp_path, old_text, new_text):
    assert old_text in repr(protocol)
    text = repr(protocol).replace(old_text, new_text)
    digest = hashlib.sha256(text.encode()).hexdigest()
    (tmp_path / archive.FOLDER_NAME).mkdir()
    (tmp_path / archive.FOLDER_NAME / f"{digest}.txt").write_text(text)
    assert archive.archived(tmp_path, digest) is None
