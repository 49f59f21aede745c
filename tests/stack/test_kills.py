"""A sample of `python -m hil.campaigns.kills`."""

import random

import pytest

from drivers.backend import Phase
from hil.campaigns.kills import STOP_LINE, Kill, run


@pytest.mark.campaign
def test_processes_are_killed_during_jobs(tmp_path):
    plan = [
        Kill("controller", "idle", 0),
        Kill("attestor", Phase.CARRY_OUT.value, 0),
        Kill("driver", Phase.CARRY_OUT.value, 0),
        Kill("up", Phase.CARRY_OUT.value, 0),
    ]
    tally = run(plan, random.Random(1), tmp_path, STOP_LINE)
    assert tally.failures == []
    assert tally.outcomes["right"] >= 1
    assert tally.outcomes["reconciled"] >= 1
