"""A sample of `python -m hil.campaigns.stops`."""

import itertools
import random

import pytest

from hil.campaigns import stops
from hil.stops.stresses import STRESSES
from hil.stops.trials import Bench, Trial


def test_a_cancelled_stop_holds_under_every_stress():
    tally = stops.run([Trial(STRESSES, True, moment, 1) for moment in ("authorised", "moving")])
    assert (tally.held.total(), tally.failures) == (2, [])


@pytest.mark.campaign
def test_every_combination_holds():
    tally = stops.run(list(itertools.islice(stops.trials(random.Random(2)), 16)))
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
