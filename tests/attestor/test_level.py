"""The level example behind the running attestor. `python -m hil.campaigns.level` is the full run."""

import pytest

from attestation.kernel.device import Deliveries
from hil import virtual_attestor
from hil.campaigns import level


@pytest.mark.parametrize(("hostile", "others"), [(7, 1), pytest.param(70, 7, marks=pytest.mark.campaign)])
def test_no_controller_takes_the_level_out_of_bounds_and_a_leak_is_the_machines_fault(hostile, others):
    report = virtual_attestor.run(level.campaign(hostile, others, 1))
    assert report["failures"] == []
    assert report["counts"]["out of bounds with no attestor"] > hostile / 2


def test_the_campaign_notices_an_attestor_that_does_not_act(monkeypatch):
    def only_the_controllers(deliveries, commands, sent, send=Deliveries.send):
        if sent.what == commands[0].name:
            send(deliveries, commands, sent)

    monkeypatch.setattr("attestation.kernel.device.Deliveries.send", only_the_controllers)
    assert not virtual_attestor.run(level.attested(level.silent, 1)).is_in_bounds
