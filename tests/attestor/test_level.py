"""The level example behind the running attestor. `python -m hil.campaigns.level` is the full run."""

import pytest

from hil import virtual_attestor
from hil.campaigns import level


@pytest.mark.parametrize(("hostile", "others"), [(7, 1), pytest.param(70, 7, marks=pytest.mark.campaign)])
def test_no_controller_takes_the_level_out_of_bounds_and_a_leak_is_the_machines_fault(hostile, others):
    report = virtual_attestor.run(level.campaign(hostile, others, 1))
    assert report["failures"] == []
    assert report["counts"]["out of bounds with no attestor"] > hostile / 2


def test_the_campaign_notices_an_attestor_that_does_not_act(monkeypatch):
    monkeypatch.setattr("attestation.proxy.shield_core.ShieldCore.act", lambda *_: None)
    assert not virtual_attestor.run(level.attested(level.silent, 1)).is_in_bounds
