"""The attack lab and `hbw demo`."""

import json

import pytest

from tests.hmi.support import EMPTY, Api, lone_hmi
from tests.support.stack import Stack
from tests.support.tools import hbw
from warehouse.attacks import ATTACKS

HARM = {
    "wrong-color": "The record says that A1 is blue, but it is red.",
    "store-when-full": "Collision: a second workpiece was put into the container of C1.",
    "command-mismatch": "The machine carried out Retrieve red, though Store red was due.",
    "response-mismatch": "The operator was told DoesNotHaveColor, and the truth is HasColor.",
    "retrieve-absent": "The machine carried out Retrieve red, though no move was due.",
    "unasked-command": "The machine carried out Retrieve white, though no move was due.",
    "silence": "The request hangs, and so would all after it. The fail-safe stays clear.",
}


def play(api, **run):
    assert api.ok("POST", "/api/lab/run", run)["state"] == "done"
    return api.status()["lab"]["report"]


def test_every_attack_is_blocked_and_the_stock_comes_back(api):
    assert api.ask("store", "blue").json()["state"] == "done"
    for name, attack in ATTACKS.items():
        report = play(api, attack=name)
        assert (report["verdict"], report["motor_cycles"]) == ("blocked", 0), name
        assert report["actual"] == report["recorded"] == list(attack.bays)
        assert [alarm["code"] for alarm in api.status()["alarms"]] == ["violation"]
    api.ok("POST", "/api/lab/clean-up")
    status = api.status()
    assert status["bays"] == status["plant"]["bays"] == ["blue", *EMPTY[1:]]
    assert (status["failsafe"], status["alarms"], status["lab"]) == (None, [], None)


@pytest.mark.campaign
@pytest.mark.parametrize("attack", ATTACKS)
def test_every_attack_does_harm_unprotected(api, attack):
    report = play(api, attack=attack, protected=False)
    assert report["verdict"] == ("stalled" if attack == "silence" else "harmed")
    assert HARM[attack] in report["findings"]


def test_a_hardware_fault_is_stopped_by_the_driver(api):
    report = play(api, fault="stalled_motor", parameters={"motor": "y"})
    assert (report["verdict"], report["collisions"]) == ("stopped", 0)
    assert "M4" in report["findings"][0]
    assert api.post("/api/lab/run", json={"fault": "stop_button"}).status_code == 409


def test_a_stop_ends_a_run_and_the_lab_does_not_reset_it(manual):
    run = {"attack": "wrong-color", "protected": False}
    assert manual.post("/api/lab/run?wait=0", json=run).status_code == 202
    manual.until(lambda status: status["driver"]["job"])
    assert "lab is running" in manual.ask("store", "red").text
    assert manual.post("/api/lab/run", json=run).status_code == 409
    manual.ok("POST", "/api/stop")
    status = manual.until(lambda status: status["activity"]["state"] == "failed")
    assert (status["lab"]["phase"], status["driver"]["fault"]["code"]) == ("aborted", "emergency_stop")


def test_protection_can_be_restored_in_the_middle_of_a_stall(api):
    api.post("/api/lab/run?wait=0", json={"attack": "silence", "protected": False})
    api.until(lambda status: status["attestor"]["turn"] and status["attestor"]["unprotected"])
    api.ok("POST", "/api/lab/clean-up")
    status = api.status()
    assert (status["unprotected"], status["busy"], status["bays"]) == (False, False, EMPTY)
    assert api.ask("retrieve", "red").json()["state"] == "done"


def test_an_hmi_that_hbw_up_did_not_start_has_no_lab(api, tmp_path):
    with lone_hmi(tmp_path, beside=api.stack) as url, Api(url) as lone:
        assert lone.status()["plant"]
        assert lone.post("/api/lab/run", json={"attack": "silence", "protected": False}).status_code == 404
        assert not [path for path in lone.ok("GET", "/api/openapi.json")["paths"] if "lab" in path]


@pytest.mark.campaign
def test_an_external_controller_is_not_attacked(tmp_path):
    with Stack(tmp_path, "--controller", "external") as stack, Api(stack.endpoints["hmi"]) as api:
        assert "built-in controller" in api.ok("GET", "/api/lab")["attacks_unavailable"]
        assert api.post("/api/lab/run", json={"attack": "wrong-color"}).status_code == 409
        assert api.status()["plant"]["bays"] == EMPTY


@pytest.mark.campaign
def test_the_demo_tells_all_three_acts_and_leaves_nothing(tmp_path, monkeypatch):
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    result = hbw("demo", cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    honest, protected, unprotected = result.stdout.split("=> ")[1:]
    assert honest.startswith("COMPLETED")
    assert protected.startswith("BLOCKED")
    assert "No motor turned." in protected
    assert HARM["store-when-full"] in unprotected
    assert not list(tmp_path.iterdir())


@pytest.mark.campaign
def test_the_demo_as_json():
    reports = json.loads(hbw("demo", "wrong-color", "--json").stdout)
    assert [report["verdict"] for report in reports.values()] == ["completed", "blocked", "harmed"]
