"""What 8f3d8bb stored opens whole."""

import json
import shutil
import sqlite3
from contextlib import closing

import httpx
import pytest

from attestation.errors import BadInput
from attestation.journal.recorder import Journal
from attestation.journal.store import Store
from attestation.loader import load_protocol
from drivers.record import Record
from guards.modbus.mapfile import load_map
from guards.txt.migration import move_load_into_record
from tests.release import surface
from tests.release.conftest import V2
from tests.release.test_stored import paths
from tests.support.stack import Stack
from tests.support.tools import eventually, hbw
from warehouse.site import Site

FOLDERS = ["paper", "planned", "txt-guard", "modbus-guard"]


@pytest.fixture
def folder(tmp_path):
    return lambda name: shutil.copytree(V2 / name, tmp_path / "state")


def audited(state_dir):
    return json.loads(hbw("audit", "--json", "--state-dir", state_dir).stdout)


def lost_keys(name, current):
    return paths(json.loads((V2 / name).read_text())) - paths(current)


@pytest.mark.parametrize("name", FOLDERS)
def test_a_journal_is_audited_as_it_was_and_migrates_with_all_its_entries(folder, name):
    state_dir, before = folder(name), json.loads((V2 / f"{name}.audit.json").read_text())
    assert before.items() <= audited(state_dir).items()
    with Store(state_dir / "attestor") as store:
        assert (store.version, store.head.last_seq) == (3, before["entries"] + 1)
    assert hbw("audit", "--state-dir", state_dir, "--expect", before["anchor"]).returncode == 0


def test_a_forged_head_is_not_sealed_by_the_migration(folder):
    path = folder("paper") / "attestor"
    with closing(sqlite3.connect(path / "journal.sqlite")) as db, db:
        db.execute("UPDATE head SET summary = json_set(summary, '$.latch', json('null'))")
    with pytest.raises(BadInput, match="its head does not match"):
        Store(path)


def test_the_papers_folder_keeps_its_stock_its_latch_and_its_keys(tmp_path, folder):
    folder("paper")
    with Stack(tmp_path) as stack:
        status = json.loads(stack.hbw("status", "--json").stdout)
        assert (status["bays"][:3], status["failsafe"]) == (
            ["red", "blue", "empty"],
            "emergency stop: hbw stop",
        )
        routes = surface.routes(httpx.get(stack.endpoints["hmi"] + "/api/openapi.json").json())
        assert set((V2 / "routes.txt").read_text().splitlines()) <= set(routes)
        assert stack.hbw("reset").returncode == 0
        assert stack.job("retrieve", "blue").outcome == "done"
        stack.hbw("stop")
        assert not lost_keys("status.json", json.loads(stack.hbw("status", "--json").stdout))
        assert "Turn 1" in stack.hbw("store", "red", "--key", "first-red").stdout


@pytest.mark.campaign
def test_the_planners_folder_goes_on_with_its_waiting_container(tmp_path, folder):
    folder("planned")
    with Stack(tmp_path, "--protocol", "planned", config=(V2 / "planned.toml").read_text()) as stack:
        assert stack.status().driver.waiting
        assert stack.job("store", "blue").outcome == "done"
        status = stack.status()
        assert (sorted(set(status.bays)), status.plant.collisions) == (["blue", "empty", "white"], 0)


@pytest.mark.parametrize(("was_killed", "where"), [(False, "fork"), (True, "unknown")])
def test_a_guards_load_moves_into_the_record_once(folder, was_killed, where):
    site = Site(folder("txt-guard"))
    if was_killed:
        with closing(sqlite3.connect(site.folder("attestor") / "journal.sqlite")) as db, db:
            db.execute("UPDATE head SET summary = json_set(summary, '$.grouped', json('true'))")
    for _ in range(2):
        move_load_into_record(site)
        with Record.open(site.folder("driver")) as record:
            assert (record.state.away, record.state.container_at, record.state.bays[2]) == (
                "A1",
                where,
                "unknown",
            )


@pytest.mark.parametrize("name", ["paper", "modbus-guard"])
def test_no_other_journal_is_taken_for_a_guards_load(folder, name):
    site = Site(folder(name))
    before = {path: path.read_bytes() for path in site.state_dir.glob("driver/*")}
    move_load_into_record(site)
    assert {path: path.read_bytes() for path in site.state_dir.glob("driver/*")} == before


@pytest.mark.campaign
def test_the_guards_container_is_known_to_the_guard_and_to_the_driver(tmp_path, folder):
    folder("txt-guard")
    with Stack(tmp_path, "--guard") as stack:
        eventually(lambda: stack.hbw("reset").returncode == 0)
        status = json.loads(stack.hbw("status", "--json").stdout)
        crane = status["attestor"]["details"]["crane"]
        assert (crane["vacant"], crane["on_fork"], lost_keys("guard-status.json", status)) == (
            ["A1"],
            True,
            set(),
        )
    with Stack(tmp_path) as stack:
        assert "hbw reconcile" in stack.hbw("reset").stderr
        assert stack.hbw("reconcile", "--container", "fork", "--bay", "A1=empty").returncode == 0
        assert (stack.hbw("reset").returncode, stack.job("store", "red").outcome) == (0, "done")
        assert stack.status().plant.incidents == ()


def test_the_modbus_guards_map_and_latch(folder):
    protocol = load_protocol(V2 / "programs/level.py")
    assert load_map(V2 / "modbus.toml", protocol).commands["SetPump"].span.start == 1
    with Store(folder("modbus-guard") / "attestor") as store, Journal(protocol, store) as journal:
        assert (journal.resume()[1].reason, journal.violation_count) == ("emergency stop: hbw stop", 1)


def test_its_traces_are_accepted_and_its_recording_replays():
    assert hbw("check", V2 / "trace.jsonl").returncode == 0
    assert hbw("check", V2 / "level-trace.jsonl", "--protocol", V2 / "programs/level.py").returncode == 0
    assert hbw("replay", V2 / "run.jsonl.gz").returncode == 0
