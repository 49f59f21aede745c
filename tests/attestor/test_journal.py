"""The journal: what a restart finds, what the audit catches, and how it stays bounded."""

import json

import pytest

from attestation.errors import BadInput
from attestation.journal.audit import trace
from attestation.journal.records import Latch
from attestation.journal.store import FILE_NAME, Store
from attestation.monitor import Event
from hbw.cli import main
from tests.attestor.journals import EMPTY, audited, edit, opened, rehash, run_turn
from warehouse.protocol import rack


@pytest.fixture
def folder(tmp_path):
    """Start, adopt, a store of red (entries 3 to 6), and a violation in the next turn."""
    folder = tmp_path / "attestor"
    folder.mkdir()
    with opened(folder) as (journal, variables, _):
        variables = run_turn(journal, variables, "StoreRequest", "red", "first")
        turn = journal.began(Event("RetrieveRequest", ("blue",)), "", "test")
        journal.latched(
            Latch("controller", "a lie", Event("HasColor"), Event("DoesNotHaveColor"), variables, 2)
        )
        turn.outcome = "failed"
        journal.ended(turn, variables)
    return folder


def test_a_restart_finds_the_state_the_latch_and_the_keys(folder):
    with opened(folder) as (journal, variables, latch):
        assert variables == (("red", *["empty"] * 8),)
        assert (latch.cause, latch.sent) == ("controller", Event("HasColor"))
        assert journal.find("first").commands == [Event("Store", ("red",))]
        assert journal.find("other") is None
        assert journal.began(Event("StoreRequest", ("red",)), "", "").number == 3


def test_only_a_reset_clears_the_latch(folder):
    with opened(folder) as (journal, _, _):
        journal.adopted(EMPTY, "an import")
    with opened(folder) as (journal, variables, latch):
        assert (variables, latch.reason) == (EMPTY, "a lie")
        journal.adopted(EMPTY, "a reset", is_reset=True)
    with opened(folder) as (_, _, latch):
        assert latch is None
    assert audited(folder).problem is None


def test_a_turn_that_was_cut_short_latches_and_is_not_run_again(tmp_path):
    with opened(tmp_path) as (journal, variables, _):
        run_turn(journal, variables, "StoreRequest", "red", "cut", finish=False)
    with opened(tmp_path) as (journal, _, latch):
        assert latch.reason == "the attestor stopped during turn 1"
        assert journal.find("cut").outcome == "failed"
    assert audited(tmp_path).problem is None


def test_another_protocol_latches(tmp_path):
    with opened(tmp_path) as (journal, variables, _):
        run_turn(journal, variables, "StoreRequest", "red")
    with opened(tmp_path, rack(4)) as (_, variables, latch):
        assert (variables, latch.reason) == (None, "the protocol has changed since the last run")


def test_the_export_ends_with_the_violation(folder):
    result = audited(folder)
    assert (result.problem, result.turns, result.latches) == (None, 2, 1)
    with Store(folder, read_only=True) as store:
        (stretch,) = result.stretches
        names = [line.get("event") for line in trace(store, stretch)]
    assert names == [None, "StoreRequest", "NotFull", "Store", "RetrieveRequest", "HasColor"]


@pytest.mark.parametrize(
    ("statement", "rehashed", "problem"),
    [
        (
            "UPDATE entries SET body = replace(body, 'red', 'blue') WHERE seq = 5",
            False,
            "entry 5: it does not",
        ),
        ("DELETE FROM entries WHERE seq = 4", False, "entry 4: it is missing"),
        ("DELETE FROM entries WHERE seq = 1", False, "entry 1: it is missing"),
        ("DELETE FROM entries WHERE seq > 6", False, "the chain ends here"),
        ("UPDATE head SET summary = json_set(summary, '$.latch', NULL)", False, "its head is not"),
        ("UPDATE head SET summary = replace(summary, 'red', 'blue')", False, "the head's state"),
        ("UPDATE entries SET body = replace(body, 'red', 'blue') WHERE seq = 5", True, "rejects Store blue"),
        ("UPDATE entries SET body = replace(body, 'red', 'blue') WHERE seq = 6", True, "entry 6: its state"),
        ("UPDATE entries SET body = '[]' WHERE seq = 6", True, "entry 6"),
    ],
)
def test_the_audit_catches_tampering(folder, capsys, statement, rehashed, problem):
    edit(folder, statement)
    if rehashed:
        rehash(folder)
    assert main(["audit", "--json", "--state-dir", str(folder.parent)]) == 1
    output = capsys.readouterr()
    assert json.loads(output.out)["intact"] is False
    assert problem in output.err


def test_growth_is_bounded_and_the_rest_still_verifies(tmp_path):
    sizes, variables = [], EMPTY
    for lap in range(3):
        with opened(tmp_path, max_entries=250) as (journal, _, _):
            for number in range(100):
                name = ("StoreRequest", "RetrieveRequest")[number % 2]
                variables = run_turn(journal, variables, name, "red", f"{lap}-{number}")
            assert journal.find(f"{lap}-70").outcome == "done"
            assert journal.find(f"{lap}-0") is None
        sizes.append((tmp_path / FILE_NAME).stat().st_size)
    result = audited(tmp_path)
    assert result.problem is None
    assert result.entries <= 250 < result.pruned
    assert result.is_complete
    assert sizes[2] < 1.2 * sizes[0]


def test_a_newer_format_is_refused_and_left_alone(folder):
    edit(folder, "PRAGMA user_version = 4")
    before = (folder / FILE_NAME).read_bytes()
    with pytest.raises(BadInput, match="format version 4"):
        Store(folder)
    assert (folder / FILE_NAME).read_bytes() == before


def test_unprotected_turns_are_not_replayed_even_when_their_start_is_pruned(tmp_path):
    with opened(tmp_path, max_entries=120) as (journal, _, _):
        journal.adopted(EMPTY, "the lab", unprotected=True)
        for _ in range(60):
            run_turn(journal, EMPTY, "StoreRequest", "red")
    result = audited(tmp_path)
    assert (result.problem, result.stretches) == (None, [])
    assert result.pruned and result.not_replayed
