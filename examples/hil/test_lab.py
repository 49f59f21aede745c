"""Tests of a lab's own. The command line chooses the machine:

pytest examples/hil/test_lab.py
pytest examples/hil/test_lab.py --rig-target txt.toml --rig-allow-motion --rig-report report
"""

import pytest

from attestation.errors import Refused


def test_a_store_fills_the_first_empty_bay(rig):
    found = rig.stock
    if "empty" not in found:
        pytest.skip("the rack is full")
    job = rig.store("blue")
    assert rig.stock[found.index("empty")] == "blue"
    rig.measure("store_time", job.seconds, "s", max=90)
    # The fixture takes the workpiece out again.


def test_the_fork_is_as_quick_in_as_out(rig):
    rig.go_to("conveyor")
    rig.jog("fork", +1)
    rig.jog("fork", -1)
    outward, inward = rig.readings("fork_seconds")
    rig.measure("fork_asymmetry", abs(outward - inward), "s", max=0.2)


def test_a_lift_that_stalls_is_named(rig):
    rig.inject("stalled_motor", motor="y")  # skips on hardware
    with pytest.raises(Refused, match="M4"):
        rig.store("red")
