"""The whole path: CLI, attestor, controller, driver, ftrobopy, and the plant as the judge."""

import json

import pytest

from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually, hbw

COLORS = ["red", "white", "blue", "blue", "red", "white", "white", "red", "blue"]


def assert_plant_agrees(status, bays):
    assert list(status.bays) == list(status.plant.bays) == bays
    assert (status.plant.collisions, status.plant.drops, status.failsafe, status.busy) == (0, 0, None, False)


@pytest.mark.campaign
def test_fill_the_rack_and_empty_it(tmp_path):
    bays = ["empty"] * 9
    with Stack(tmp_path, config=QUICK) as stack:
        for index, color in enumerate(COLORS):
            assert stack.job("store", color).outcome == "done"
            bays[index] = color
            assert_plant_agrees(stack.status(), bays)
        tenth = stack.hbw("store", "red")
        assert tenth.returncode == 1
        assert "IsFull" in tenth.stdout

        for color in reversed(COLORS):
            assert stack.job("retrieve", color).outcome == "done"
            bays[bays.index(color)] = "empty"
            assert_plant_agrees(stack.status(), bays)
        one_more = stack.hbw("retrieve", "red", "--json")
        assert one_more.returncode == 1
        assert json.loads(one_more.stdout)["reply"] == {"event": "DoesNotHaveColor"}

        exported = tmp_path / "trace.jsonl"
        audit = stack.hbw("audit", "--json", "--export", exported)
        assert (json.loads(audit.stdout)["intact"], json.loads(audit.stdout)["turns"]) == (True, 20)
        assert json.loads(hbw("check", exported, "--json").stdout)["accepted"]


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("stack")) as running:
        yield running


def test_store_shows_progress_and_status_reports_it(stack):
    before = stack.status().bays.count("blue")
    result = stack.hbw("store", " Blue")
    assert result.returncode == 0
    assert "StoreRequest blue -> NotFull" in result.stdout
    phases = [line.partition("%")[2] for line in result.stdout.splitlines() if "%" in line]
    assert len(phases) == len(set(phases)) > 0
    status = json.loads(stack.hbw("status", "--json").stdout)
    assert status["bays"].count("blue") == before + 1
    assert (status["failsafe"], status["busy"]) == (None, False)
    assert (status["plant"]["bays"], status["plant"]["collisions"]) == (status["bays"], 0)


def test_a_request_with_a_key_runs_once(stack):
    before = stack.status().bays.count("white")
    first, second = (stack.hbw("store", "white", "--key", "once", "--json") for _ in range(2))
    assert json.loads(first.stdout) == json.loads(second.stdout)
    assert stack.status().bays.count("white") == before + 1
    other = stack.hbw("store", "red", "--key", "once")
    assert other.returncode == 1
    assert "already used" in other.stderr


@pytest.mark.parametrize("color", ["green", "empty", ""])
def test_an_unknown_color_changes_nothing(stack, color):
    turns = stack.status().attestor.turn_count
    result = stack.hbw("store", color)
    assert (result.returncode, result.stderr) == (
        2,
        f"hbw: unknown color '{color}'; use red, white or blue\n",
    )
    assert stack.status().attestor.turn_count == turns


@pytest.mark.campaign
def test_the_stop_latches_until_a_reset(stack):
    assert stack.hbw("stop").returncode == 0
    cycles = stack.status().plant.motor_cycles
    refused = stack.hbw("store", "red")
    assert refused.returncode == 1
    assert "emergency stop" in refused.stderr
    assert "LATCHED" in stack.hbw("status").stdout
    assert stack.status().plant.motor_cycles == cycles
    assert "Cleared" in stack.hbw("reset").stdout
    assert stack.job("store", "red").outcome == "done"


@pytest.mark.campaign
def test_stock_and_latch_survive_a_restart(tmp_path):
    with Stack(tmp_path, config=QUICK) as stack:
        stack.job("store", "white")
        stack.run(lambda warehouse: warehouse.attestor.latch("left for the night"))
    with Stack(tmp_path, config=QUICK) as stack:
        assert stack.status().failsafe == "left for the night"
        assert stack.hbw("reset").returncode == 0
        assert_plant_agrees(stack.status(), ["white", *["empty"] * 8])
        assert stack.job("retrieve", "white").commands


def test_the_stop_halts_a_moving_crane(tmp_path):
    with Stack(tmp_path, "--speed", "2") as stack:
        stack.run(lambda warehouse: warehouse.request("store", "red", "key", "test"))
        eventually(lambda: stack.status().plant.x > 100)
        stack.run(lambda warehouse: warehouse.stop("test"))
        assert stack.run(lambda warehouse: warehouse.finished("key")).outcome == "failed"
        seconds = stack.status().plant.seconds
        halted = eventually(lambda: (plant := stack.status().plant).seconds > seconds + 0.2 and plant)
        later = eventually(lambda: (plant := stack.status().plant).seconds > halted.seconds + 0.5 and plant)
        assert (later.motor_cycles, later.collisions) == (halted.motor_cycles, 0)
