"""The fit finds the keys of a simulator that it has never seen."""

import json
from random import Random

import pytest

from attestation.errors import BadInput
from hbw.cli import main
from hil.recording.fit import fit
from tests.hil.recordings import FORMAT_1, SAMPLE, SAMPLE_MACHINE, record
from warehouse.config import load_config
from warehouse.config.sim import SimConfig

SLOW = {"x_speed": 105, "y_speed": 120, "x_coast": 2, "y_coast": 14, "belt_seconds": 1.1}
SLOW |= {"fork_seconds": 7.0, "fork_release_seconds": 0.7}
FAST = {"x_speed": 290, "y_speed": 240, "x_coast": 16, "y_coast": 1, "belt_seconds": 0.5}
FAST |= {"fork_seconds": 1.1, "fork_release_seconds": 0.1}


def assert_recovered(found, truth, share=0.01, seconds=0.03):
    """The simulated TXT cuts a motor only between cycles, which adds up to three pulses to each coast."""
    assert found.keys() == truth.keys()
    for key, value in truth.items():
        margin = {"speed": share * value, "coast": 2.0, "seconds": seconds}[key.rpartition("_")[2]]
        assert found[key] == pytest.approx(value, abs=margin), key


@pytest.mark.parametrize(
    "truth", [pytest.param(SLOW, marks=pytest.mark.campaign), FAST], ids=["slow", "fast"]
)
def test_changed_speeds_are_recovered_and_predict_the_jobs(tmp_path, truth):
    assert record(tmp_path / "run.gz", truth) == ["", ""]
    result = fit([tmp_path / "run.gz"], SimConfig())
    assert_recovered(result.sim, truth)
    jobs = result.comparisons[-1]
    assert jobs.fitted == pytest.approx(jobs.recorded, rel=0.02)
    assert jobs.simulated != pytest.approx(jobs.recorded, rel=0.1)
    assert result.warnings == []


@pytest.mark.campaign
def test_random_machines_are_recovered(tmp_path):
    random, worst = Random(1), dict.fromkeys(("speed", "coast", "seconds", "job"), 0.0)
    for number in range(30):
        truth = {key: random.uniform(*sorted((SLOW[key], FAST[key]))) for key in SLOW}
        assert record(tmp_path / f"{number}.gz", truth) == ["", ""]
        result = fit([tmp_path / f"{number}.gz"], SimConfig())
        for key, value in truth.items():
            kind = key.rpartition("_")[2]
            scale = 1 if kind == "coast" or "release" in key else value
            worst[kind] = max(worst[kind], abs(result.sim[key] - value) / scale)
        jobs = result.comparisons[-1]
        worst["job"] = max(worst["job"], abs(jobs.fitted / jobs.recorded - 1))
    print("worst errors, the coast in pulses and the others as shares:", worst)
    assert worst["coast"] < 2
    assert max(worst["speed"], worst["seconds"], worst["job"]) < 0.04


def test_a_slow_link_does_not_make_the_machine_look_fast(tmp_path):
    assert record(tmp_path / "run.gz", SAMPLE_MACHINE, faults=[("link_delay", {"cycles": 2})]) == ["", ""]
    assert_recovered(fit([tmp_path / "run.gz"], SimConfig()).sim, SAMPLE_MACHINE, share=0.02, seconds=0.05)


def test_what_a_recording_does_not_show_is_left_alone(tmp_path):
    record(tmp_path / "run.gz", FAST, jobs=[("store", "red")], faults=[("jammed_belt", {})])
    result = fit([tmp_path / "run.gz"], SimConfig())
    assert "belt_seconds" not in result.sim
    assert "nothing in the recording shows belt_seconds, so it stays as it is" in result.warnings
    assert result.sim["x_speed"] == pytest.approx(FAST["x_speed"], rel=0.01)


def test_a_recording_of_format_1_gives_the_machine_that_made_it():
    assert_recovered(fit([FORMAT_1], SimConfig()).sim, SAMPLE_MACHINE | {"fork_release_seconds": 0})


def test_nothing_to_measure_is_an_error(tmp_path):
    record(tmp_path / "run.gz", jobs=[])
    with pytest.raises(BadInput, match="no whole stroke"):
        fit([tmp_path / "run.gz"], SimConfig())


def test_the_output_is_a_configuration_under_which_the_simulator_agrees(tmp_path, capsys):
    assert main(["replay", "--fit", str(SAMPLE)]) == 0
    (tmp_path / "hbw.toml").write_text(capsys.readouterr().out)
    assert_recovered(load_config(tmp_path / "hbw.toml").sim.model_dump(exclude_unset=True), SAMPLE_MACHINE)
    assert main(["replay", "--fit", str(SAMPLE), "--config", str(tmp_path / "hbw.toml"), "--json"]) == 0
    for row in json.loads(capsys.readouterr().out)["comparisons"]:
        assert row["simulated"] == pytest.approx(
            row["recorded"], rel=0.1 if "coast" in row["quantity"] else 0.02
        )
