"""A quick sample of each campaign. `python -m hil.campaigns.NAME` runs it in full."""

import asyncio
import dataclasses
import sys
from pathlib import Path
from random import Random

import pytest

from attestation.errors import Refused
from controller.planner import Planner
from hil.campaigns import cycle_time, drift, faults, machines, random_plans


def _sample(step, planned=False):
    """One trial of each `step`th case."""
    trials = faults.trials(rounds=1, seed=1, planned=planned)
    Random(1).shuffle(trials)
    return list({str(trial.case): trial for trial in trials}.values())[::step]


@pytest.mark.parametrize("trial", _sample(5) + _sample(11, planned=True), ids=str)
def test_fault(trial):
    assert asyncio.run(faults.run(trial)).failures == []


def test_the_fault_campaign_can_fail():
    case = faults.Case("off_grid_rack", {"pulses": 40}, from_start=True)
    outcome = asyncio.run(faults.run(faults.Trial(case, "store", faults.Phase.APPROACH, seed=3)))
    assert "harm that the driver should have prevented" in outcome.failures[0]


# The last two have a quick fork on a slow link, which is the hardest case.
@pytest.mark.parametrize("seed", [*range(1, 7), 143, 575])
def test_random_machine(seed):
    assert asyncio.run(machines.run(machines.draw(seed))) == []


def test_the_campaign_of_machines_can_fail():
    drawn = machines.draw(1)
    slower_than_any = drawn.sim.model_copy(update={"fork_seconds": 15})
    failures = asyncio.run(machines.run(dataclasses.replace(drawn, sim=slower_than_any)))
    assert "set driver.fork_seconds above 8" in failures[0]


def test_drift():
    result = asyncio.run(drift.run(6, seed=1))
    assert (result.done, result.failures) == (6, [])


def test_only_the_built_in_planner_is_held_to_the_target(monkeypatch):
    statuses, own = [], str(Path(__file__).parents[2] / "examples/planner.py")
    for flags in ["--protocol", "planned"], ["--planner", own]:
        monkeypatch.setattr(sys, "argv", ["cycle_time", "--jobs", "1", *flags])
        monkeypatch.setattr(cycle_time, "PLANNED_TARGET_RATIO", 0.01)
        statuses.append(cycle_time.main())
    assert statuses == [1, 0]


def test_cycle_time():
    paper, planned = (asyncio.run(cycle_time.compare(8, 4, planner)) for planner in (None, Planner()))
    assert paper.failures == planned.failures == []
    assert planned.ratio < paper.ratio < 1
    assert planned.waits["after idle time"]["store"] < planned.waits["back to back"]["store"]


@pytest.mark.campaign
def test_cycle_time_in_full():
    assert asyncio.run(cycle_time.compare(200, 1, Planner())).ratio <= cycle_time.PLANNED_TARGET_RATIO


def test_a_planner_that_breaks_the_protocol_gets_no_cycle_time():
    class AlwaysNearest(Planner):
        def bay_to_fill(self, rack, empty):
            return 0

    with pytest.raises(Refused, match=r"the monitor blocked Fetch.*empty"):
        asyncio.run(cycle_time.compare(12, seed=4, planner=AlwaysNearest()))


def test_random_plans():
    result = asyncio.run(random_plans.run(10, seed=1))
    assert (result.done, result.failures) == (10, [])
