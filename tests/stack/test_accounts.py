"""A share of the campaign that ends each process in a queue of six."""

import random

import pytest

from hil.campaigns import accounts
from hil.campaigns.kills import VICTIMS, Kill
from tests.support.stack import QUICK


@pytest.mark.campaign
@pytest.mark.timeout(600)
def test_the_accounts_outlast_the_death_of_each_process(tmp_path):
    rng = random.Random(1)
    plan = [Kill(victim, rng.choice(accounts.MOMENTS), 0) for victim in VICTIMS]
    tally = accounts.run(plan, rng, tmp_path, accounts.SETTINGS.replace("[sim]", QUICK))
    assert tally.failures == []
    assert tally.outcomes["done"]
    assert tally.outcomes["not done"]
