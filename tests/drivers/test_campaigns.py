"""A quick sample of each campaign. `python -m hil.campaigns.NAME` runs it in full."""

import asyncio
import dataclasses
from random import Random

import pytest

from hil.campaigns import cycle_time, drift, faults, machines


def _sample():
    """One trial of every third case."""
    trials = faults.trials(rounds=1, seed=1)
    Random(1).shuffle(trials)
    return list({str(trial.case): trial for trial in trials}.values())[::3]


@pytest.mark.parametrize("trial", _sample(), ids=lambda trial: str(trial.case))
def test_fault(trial):
    assert asyncio.run(faults.run(trial)).failures == []


def test_the_fault_campaign_can_fail():
    case = faults.Case("off_grid_rack", {"pulses": 40}, from_start=True)
    outcome = asyncio.run(faults.run(faults.Trial(case, "store", faults.Phase.APPROACH, seed=3)))
    assert "harm that the driver should have prevented" in outcome.failures[0]


@pytest.mark.parametrize("seed", range(1, 13))
def test_random_machine(seed):
    assert asyncio.run(machines.run(machines.draw(seed))) == []


def test_the_campaign_of_machines_can_fail():
    drawn = machines.draw(1)
    slower_than_any = drawn.sim.model_copy(update={"fork_seconds": 15})
    failures = asyncio.run(machines.run(dataclasses.replace(drawn, sim=slower_than_any)))
    assert "set driver.fork_seconds above 8" in failures[0]


def test_drift():
    result = asyncio.run(drift.run(8, seed=1))
    assert (result.done, result.failures) == (8, [])


def test_cycle_time():
    result = asyncio.run(cycle_time.compare(20, seed=4))
    assert result.failures == []
    assert result.ratio <= cycle_time.TARGET_RATIO
