"""The planner behind a real attestor, on the simulator."""

import json
from pathlib import Path

import pytest

from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually

EXAMPLE = Path(__file__).parents[2] / "examples" / "planner.py"


def commands(turn):
    assert turn.outcome == "done", turn.reason
    return ", ".join(map(str, turn.commands))


@pytest.mark.campaign
def test_a_container_is_fetched_ahead_reused_and_survives_a_change_of_protocol(tmp_path):
    with Stack(tmp_path, config=f'{QUICK}\n[warehouse]\nprotocol = "planned"\nidle_seconds = 0') as stack:
        assert commands(stack.job("store", "red")) == "Fetch 0, Load red, PutBack"
        # This request may cross the next idle move on its way, which must not latch.
        assert commands(stack.job("retrieve", "red")).endswith("Fetch 0, Unload red")
        assert commands(stack.job("store", "blue")) == "Load blue, PutBack"
    # A retrieve has followed a store, so only a planner without that experience bets on another store.
    with Stack(tmp_path, config=f'{QUICK}\n[warehouse]\nprotocol = "planned"\nidle_seconds = 0') as stack:
        assert commands(stack.job("store", "white")) == "Fetch 1, Load white, PutBack"
        eventually(lambda: stack.status().driver.waiting, 90)
        # The driver shows the container before its record is on disk and the move has been answered.
        eventually(lambda: not stack.status().attestor.moving)
        assert (stack.status().failsafe, stack.status().plant.collisions) == (None, 0)
    with Stack(tmp_path, config=QUICK) as stack:
        assert "protocol has changed" in stack.status().failsafe
        result = stack.hbw("reset")
        assert result.returncode == 0, result.stderr
        assert commands(stack.job("retrieve", "blue")) == "Retrieve blue"
        assert stack.status().plant.collisions == 0
    audit = json.loads(stack.hbw("audit", "--json").stdout)
    assert (audit["intact"], audit["turns"], audit["not_replayed"]) == (True, 5, 0)


@pytest.mark.campaign
def test_the_example_planner_runs_confined(tmp_path):
    with Stack(tmp_path, "--planner", EXAMPLE, config="[warehouse]\nidle_seconds = 3600\n") as stack:
        assert commands(stack.job("store", "red")) == "Fetch 0, Load red, PutBack"
        assert commands(stack.job("retrieve", "red")) == "Fetch 0, Unload red"
        assert stack.status().driver.waiting == "C1"
