"""The `rig` fixture in a lab's own tests, and the shipped scenarios, on the simulator."""

import json
from xml.etree import ElementTree

import pytest

from hil.recording.replay import replay
from tests.hil.recordings import SAMPLE
from tests.hil.support import (
    PATIENCE_SECONDS,
    PATIENT,
    PATIENT_STACK,
    QUICK,
    outcomes,
    results,
    run_pytest,
    write_target,
)
from tests.support.tools import hbw

LAB = """
import contextlib, json, os, signal
import pytest
from attestation.errors import BadInput, Refused, Unreachable
from hil.rig.scenarios import test_fault_is_named, test_link_lost_in_a_job

def test_limits(rig):
    rig.measure("too_high", 7, "s", max=5)
    rig.measure("replaced", 7, max=9)
    rig.measure("undefined", float("nan"), max=5)
    rig.measure("fine", 7, min=7)
    with pytest.raises(BadInput, match="needs limits"):
        rig.measure("unbounded", 1)
    pytest.skip("this must not hide them")

def test_collision(rig):
    rig.inject("off_grid_rack", pulses=40, seed=1)
    with contextlib.suppress(Refused):
        rig.store("red")

def test_left_in_a_job(rig):
    rig.restock(["white"] + ["empty"] * 8)
    rig.start("retrieve", "white")

def test_found_in_order(rig):
    status = rig.status()
    assert (status.failsafe, status.busy, status.plant.faults) == (None, False, ())
    assert status.bays == status.plant.bays == ("empty",) * 9

def test_driver_killed(rig):
    rig.home()
    before = len(rig.signals())
    endpoints = json.loads(rig._session.line.site.endpoints_file.read_text())
    os.kill(endpoints["pids"]["driver"], signal.SIGKILL)
    while not any(sample.first for sample in rig.signals()[before:]):
        pass
    rig.restock(["empty"] * 9)
    rig.home()
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    limits = {"replaced": {"max": 6}, "mistyped": {"max": 1}}
    stack = PATIENT_STACK | {"sim": QUICK, "driver": {"link_timeout_seconds": 1, "fork_seconds": 1.0}}
    run = run_pytest(folder, LAB, write_target(folder, stack, kind="simulator", limits=limits))
    assert run.returncode == 1, run.stdout + run.stderr
    return folder


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_a_lab_runs_its_own_tests(lab):
    found = results(lab)
    tests = found["tests"]
    unwell = {name: case["outcome"] for name, case in tests.items() if case["outcome"] != "passed"}
    assert unwell == {"limits": "failed", "collision": "failed"}, [tests[name]["details"] for name in unwell]
    assert (found["verdict"], len(tests)) == ("failed", 10)
    assert tests["limits"]["reason"].splitlines() == [
        "too_high is 7 s; the limit is at most 5",
        "replaced is 7; the limit is at most 6",
        "undefined is not a number; the limit is at most 5",
    ]
    assert "collision: " in tests["collision"]["reason"]
    assert found["warnings"] == ["no test measured mistyped, for which the target has limits"]

    suite = ElementTree.parse(lab / "report/junit.xml").find("testsuite")
    assert [suite.get(key) for key in ("tests", "failures", "errors")] == ["10", "2", "0"]
    assert suite.find("testcase[@name='test_limits']//property").attrib == {
        "name": "too_high",
        "value": "7.0",
    }
    assert (lab / "report/report.html").read_text().count("<figure>") >= 6

    # The killed driver's recording holds all that the test had seen, and its successor began another.
    second, first = (replay(path) for path in sorted((lab / "report").glob("*.jsonl.gz")))
    assert (first.difference, second.difference, second.ending) == (None, None, "")
    assert "breaks off" in first.ending
    assert len(first.faults) >= 4


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
@pytest.mark.parametrize("protocol", ["paper", "planned"])
def test_every_scenario_passes_with_no_target(tmp_path, protocol):
    # Those that run no job are the same under both.
    chosen = ["-k", "not homing and not stroke and not stop and not blue and not white"] * (
        protocol == "planned"
    )
    run = hbw("hil", "--json", "--protocol", protocol, *chosen, cwd=tmp_path, timeout=PATIENCE_SECONDS)
    assert run.returncode == 0, run.stderr
    assert {case["outcome"] for case in json.loads(run.stdout)["tests"]} == {"passed"}
    assert {"report.html", "junit.xml", "results.json"} < {
        path.name for path in tmp_path.glob("hil-report/*")
    }


@pytest.mark.campaign
def test_the_scenarios_fail_a_machine_that_is_out_of_its_limits(tmp_path):
    stack = PATIENT_STACK | {"sim": QUICK | {"y_speed": 50, "x_coast": 33}}
    target = write_target(tmp_path, stack, kind="simulator", limits=PATIENT)
    assert hbw("hil", "--target", target, "--report", tmp_path / "report", "-k", "stroke").returncode == 1
    measurements = results(tmp_path)["tests"]["stroke_times"]["measurements"]
    assert [entry["name"] for entry in measurements if not entry["ok"]] == ["y_speed", "x_coast"]


DRIFTING = """
from hil.rig import scenarios

def test_drift(rig):
    rig.inject("lost_pulses", axis="x", rate=0.01, seed=1)
    scenarios.test_homing_repeatability(rig)
"""


@pytest.mark.campaign
def test_the_homing_scenario_sees_lost_pulses(tmp_path):
    limits = {"x_homing_error": {"max": 1}, "y_homing_error": {"max": 1}}
    run_pytest(tmp_path, DRIFTING, write_target(tmp_path, PATIENT_STACK, kind="simulator", limits=limits))
    assert [entry["ok"] for entry in results(tmp_path)["tests"]["drift"]["measurements"]] == [False, True]


@pytest.mark.campaign
def test_the_example_tests_pass_in_parallel(tmp_path):
    source = SAMPLE.with_name("test_lab.py").read_text()
    run = run_pytest(tmp_path, source, SAMPLE.with_name("simulator.toml"), "-n", "2")
    assert run.returncode == 0, run.stdout
    found = results(tmp_path)
    assert list(outcomes(found).values()) == ["passed"] * 3
    assert found["tests"]["the_fork_is_as_quick_in_as_out"]["measurements"][0]["ok"]
