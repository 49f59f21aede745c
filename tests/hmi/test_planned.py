"""The page, the commands and the attack lab under the protocol `planned`."""

import json

import pytest
from playwright.sync_api import expect

from tests.hmi.support import EMPTY
from tests.hmi.test_lab import play
from tests.support.tools import hbw
from warehouse.attacks import attacks_on

HARM = {
    "wrong-color": "The record says that A1 is blue, but it is red.",
    "store-when-full": "Collision: a second workpiece was put into the container of C1.",
    "command-mismatch": "The machine carried out Fetch 4, though the bay must be in use and empty.",
    "response-mismatch": "The operator was told DoesNotHaveColor, and the truth is HasColor.",
    "retrieve-absent": "The machine carried out Fetch 0, though no move was due.",
    "unasked-command": "The machine carried out Fetch 0, though no move was due.",
    "silence": "The request hangs, and so would all after it. The fail-safe stays clear.",
    "wrong-bay": "The machine carried out Fetch 1, though the bay must be in use and hold the color.",
    "wear-out": "The machine carried out PutAway, though at most two moves are allowed between requests.",
}


@pytest.mark.campaign
def test_a_waiting_container_is_drawn_and_outlasts_a_stop_without_questions(planned, visit):
    retrieves = planned.status()["cycles"]["retrieve"]["done"]
    for operation in ("store", "retrieve"):
        assert planned.ask(operation, "red").json()["state"] == "done"
    screen = visit(planned.url, viewport={"width": 390, "height": 844})
    screen.shows("#state-detail", "C1 waits at the conveyor. Keep clear: the crane may start by itself")
    expect(screen["#on-belt .container"]).to_be_visible()
    expect(screen["#bay-C1 .container"]).to_have_count(0)
    screen.shows("#turns", "Fetch 0 (C1)Unload red")
    assert planned.status()["cycles"]["retrieve"]["done"] == retrieves + 1
    assert screen.flaws() == []

    screen["#stop"].click()
    screen.state_is("Emergency stop")
    screen.press("Reset")
    screen.state_is("Ready")
    planned.until_activity_ends()
    turn = planned.ask("store", "blue").json()["turn"]
    assert [command["event"] for command in turn["commands"]] == ["Load", "PutBack"]


@pytest.mark.campaign
def test_a_missing_container_takes_its_bay_out_of_use(planned, visit):
    planned.stack.run(lambda warehouse: warehouse.sim.inject("missing_container", bay="C1"))
    assert planned.ask("store", "red").json()["state"] == "failed"
    screen = visit(planned.url)
    screen.page.get_by_label("take C1 out of use").check()
    screen["#recover"].click()
    screen.state_is("Ready")
    planned.until_activity_ends()
    screen.shows("#caption-C1", "out of use")
    assert planned.ask("store", "red").json()["state"] == "done"

    screen["#bays-in-use summary"].click()
    screen.press("A3 out of use")
    screen.shows("#caption-A3", "out of use")
    screen.state_is("Ready")
    planned.until_activity_ends()
    planned.ok("POST", "/api/lab/run", {"attack": "wrong-bay"})
    planned.ok("POST", "/api/lab/clean-up")
    assert planned.status()["driver"]["out_of_use"] == ["C1", "A3"]


@pytest.mark.campaign
def test_bays_at_the_command_line(planned, api):
    assert planned.stack.hbw("bay", "c1", "out-of-use").stdout == "C1 is out of use.\n"
    assert "Out of use C1" in planned.stack.hbw("status").stdout
    # The attestor hears of the driver's hold before the note or after it.
    (note,) = [words for words in planned.sentences("")[1:3] if not words.startswith("The fail-safe latched")]
    assert note.endswith("took C1 out of use.")
    planned.stack.run(lambda warehouse: warehouse.sim.inject("missing_container", bay="B1"))
    assert planned.ask("store", "red").json()["state"] == "failed"
    assert planned.stack.hbw("reconcile", stdin="missing\nyes\nyes\n").returncode == 0
    assert "hbw reset" in planned.stack.hbw("bay", "C1", "in-use").stdout
    assert planned.status()["driver"]["out_of_use"] == ["B1"]

    refused = api.stack.hbw("bay", "C1", "out-of-use")
    assert (refused.returncode, "a container" in refused.stderr) == (1, True)
    assert api.status()["failsafe"] is None


@pytest.mark.parametrize(
    "attack",
    [
        pytest.param(name, marks=[pytest.mark.campaign] * (name != "wrong-bay"))
        for name in attacks_on("planned")
    ],
)
def test_every_attack_is_blocked(planned, attack):
    report = play(planned, attack=attack)
    assert report["verdict"] == "blocked"
    assert report["actual"] == report["recorded"]
    planned.ok("POST", "/api/lab/clean-up")
    status = planned.status()
    assert (status["bays"], status["plant"]["vacant"], status["driver"]["waiting"]) == (EMPTY, [], None)


@pytest.mark.campaign
@pytest.mark.parametrize("attack", attacks_on("planned"))
def test_every_attack_does_harm_unprotected(planned, attack):
    assert HARM[attack] in play(planned, attack=attack, protected=False)["findings"]


@pytest.mark.campaign
def test_the_demo_chooses_the_protocol_that_its_attack_needs():
    reports = json.loads(hbw("demo", "wrong-bay", "--json").stdout)
    assert [report["verdict"] for report in reports.values()] == ["completed", "blocked", "harmed"]
