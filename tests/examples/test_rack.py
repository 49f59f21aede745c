import pytest

from attestation.loader import load_protocol
from attestation.prover.proof import prove
from tests.examples.console import ROOT


@pytest.mark.parametrize("bays", [1, 2, 1000])
def test_a_rack_of_any_size_is_proved_with_accurate_tracking(monkeypatch, bays):
    monkeypatch.setenv("BAYS", str(bays))
    protocol = load_protocol(ROOT / "examples/rack.py")
    proof = prove(protocol, timeout=170)
    assert len(protocol.initial[0]) == bays
    assert proof.status == "proved"
    assert sum("accurate tracking" in outcome.check.claim for outcome in proof.outcomes) == 2
