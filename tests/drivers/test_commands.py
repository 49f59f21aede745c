"""doctor, calibrate, handover and reconcile, as a person or a script runs them."""

import json

import pytest

from tests.drivers.rig import Rig
from tests.support.tools import hbw


@pytest.mark.campaign
def test_a_first_day_without_a_stack(tmp_path):
    with Rig(tmp_path) as rig:
        result = rig.hbw("doctor")
        assert (result.returncode, "version 4.6.6" in result.stdout) == (0, True)
        assert rig.run(lambda client: client.sim.status()).motor_cycles == 0

        rig.run(lambda client: client.sim.inject("reversed_motor", motor="y"))
        result = rig.hbw("doctor", "--yes", "--json")
        failed = [check for check in json.loads(result.stdout)["checks"] if check["ok"] is False]
        assert (result.returncode, [check["port"] for check in failed]) == (1, ["M4"])
        rig.run(lambda client: client.sim.clear_faults())
        seen = rig.hbw("doctor", stdin="yes\nyes\nyes\nno\n").stdout
        assert "both axes found" in seen
        assert "x in      runs at 300 pulses/s" in seen
        assert "fork out  has not been measured" in seen
        assert json.loads(rig.hbw("doctor", "--json").stdout)["learned"]["y_up"]["speed"] == 300
        assert rig.hbw("doctor", "--forget").returncode == 0
        assert json.loads(rig.hbw("doctor", "--json").stdout)["learned"]["y_up"]["speed"] is None

        result = rig.hbw("calibrate", stdin="go b2\nx +12\nteach\nout\nx -5\nteach\n")
        assert (result.returncode, "fork retracted" in result.stderr) == (1, True)
        assert result.stdout.count("Saved: B2") == 1
        assert rig.hbw("reconcile", stdin="yes\nyes\n").returncode == 0
        x, _ = json.loads(rig.hbw("calibrate", "--json").stdout)["positions"]["B2"]
        assert 1396 <= x <= 1408

        rig.start_driver()
        assert rig.run(lambda client: client.job("store", "red"))["problem"] == ""
        assert rig.run(lambda client: client.sim.status()).collisions == 0


@pytest.mark.campaign
def test_reconcile_after_a_kill_at_the_hand_over(tmp_path):
    async def start_job(client):
        report = client.begin("store", "red")
        await client.until(lambda status: status.job and status.job.awaiting_handover)
        report.cancel()

    with Rig(tmp_path) as rig:
        rig.start_driver()
        assert rig.hbw("handover").returncode == 1
        rig.run(start_job)
        rig.end(rig.driver)
        rig.start_driver()
        result = rig.hbw("reconcile", stdin="belt\n")
        assert (result.returncode, "nothing was recorded" in result.stderr) == (2, True)
        result = rig.hbw("reconcile", stdin="belt\npurple\nempty\nup\ndown\nyes\nyes\n")
        assert (result.returncode, result.stdout.splitlines()[-1][:15]) == (0, "Run `hbw reset`")
        assert "held for reconciling" in rig.run(lambda client: client.call("observe"))["problem"]
        rig.run(lambda client: client.panel.reset())

        rig.run(start_job)
        assert rig.hbw("handover", "--id", "04a1").returncode == 0
        assert rig.run(lambda client: client.call("observe"))["bays"][0] == "red"
        plant = rig.run(lambda client: client.sim.status())
        assert (plant.collisions, plant.vacant) == (0, ())


@pytest.mark.parametrize(
    "words, reason",
    [
        (["reconcile", "--bay", "D4=red"], "unknown bay"),
        (["doctor"], "--txt"),
        (["driver", "--unprotected"], "only on the simulator"),
    ],
)
def test_bad_input_is_explained_and_changes_nothing(tmp_path, words, reason):
    result = hbw(*words, "--state-dir", tmp_path / "state")
    assert (result.returncode, reason in result.stderr) == (2, True)
    assert not (tmp_path / "state").exists()
