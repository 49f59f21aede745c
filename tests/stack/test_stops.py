"""A sample of `python -m hil.campaigns.stops`, and `hbw stop` on machines that are no warehouse."""

import itertools
import random
import signal
import sys
from pathlib import Path

import pytest

from hil.campaigns import stops
from hil.processes import running
from hil.stops.stresses import STRESSES
from hil.stops.trials import Bench, Trial
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW

EXAMPLES = Path(__file__).parents[2] / "examples"


def test_a_cancelled_stop_holds_under_every_stress():
    tally = stops.run([Trial(STRESSES, True, moment, 1) for moment in ("authorised", "moving")])
    assert (tally.held.total(), tally.failures) == (2, [])


@pytest.mark.campaign
@pytest.mark.parametrize("protocol", ["paper", "planned"])
def test_every_combination_holds(protocol):
    tally = stops.run(list(itertools.islice(stops.trials(random.Random(2)), 16)), protocol)
    assert (tally.held.total(), tally.failures) == (16, [])
    assert tally.jobs_cut_short > 0


@pytest.mark.campaign
def test_the_judge_sees_a_stop_that_only_latches(monkeypatch):
    async def latch_only(bench, *_):
        await bench._warehouse.attestor.latch("a test")

    monkeypatch.setattr(Bench, "_stop", latch_only)
    (failure,) = stops.run([Trial((), False, "authorised", 1)]).failures
    assert "a motor was driven" in failure


@pytest.mark.campaign
def test_the_benchmark_runs():
    assert stops.benchmark(2, random.Random(1))["stop_latency_ratio"] > 0


def attesting(example, folder):
    command = [*HBW, "attestor", "--protocol", EXAMPLES / example / "protocol.py", "--state-dir", folder]
    return running(command, folder / "attestor.log")


@pytest.mark.campaign
def test_on_a_shield_the_stop_is_confirmed_only_by_the_safe_action(tmp_path):
    level, driver_log = EXAMPLES / "level", tmp_path / "driver.log"
    with (
        running([sys.executable, level / "driver.py", tmp_path], driver_log) as driver,
        attesting("level", tmp_path),
    ):
        eventually(lambda: "fresh reading" in (tmp_path / "attestor.log").read_text(), timeout=120)
        stopped = hbw("stop", "--state-dir", tmp_path)
        assert (stopped.returncode, "has taken the safe action of Level" in stopped.stdout) == (0, True)
        assert "valve off" in driver_log.read_text()
        driver.send_signal(signal.SIGKILL)
        unconfirmed = hbw("stop", "--state-dir", tmp_path)
        assert (unconfirmed.returncode, "may still run" in unconfirmed.stderr) == (2, True)


@pytest.mark.campaign
@pytest.mark.parametrize("is_warehouse", [False, True])
def test_without_a_safe_action_or_a_driver_it_does_not_claim_to_have_stopped_anything(tmp_path, is_warehouse):
    with attesting("../warehouse" if is_warehouse else "furnace", tmp_path):
        eventually((tmp_path / "run" / "operator.sock").exists, timeout=120)
        result = hbw("stop", "--state-dir", tmp_path)
    assert "Stopped" not in result.stdout
    if is_warehouse:
        assert (result.returncode, "may still run" in result.stderr) == (2, True)
    else:
        assert (result.returncode, "whatever is running now runs on" in result.stdout) == (0, True)
