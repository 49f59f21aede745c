"""The page in real Chromium."""

import re

import pytest
from playwright.sync_api import expect

from tests.hmi.support import EMPTY, add_user, frozen, lone_hmi
from tests.support.tools import eventually

MARKUP = '<img src=x onerror="throw 1">'
STALE = re.compile("stale")


def test_a_store_and_a_retrieve(api, visit):
    screen = visit(api.url)
    screen.state_is("Ready")
    screen.shows("#proof", api.status()["attestor"]["protocol_hash"])
    screen.press("Store blue")
    screen.shows("#job-phase", "Last done: store blue")
    expect(screen["#bay-C1 .workpiece"]).to_have_text("B")
    expect(screen["#turns tbody tr"].first).to_contain_text("StoreRequest blueNotFullStore blue✓ conforms")
    assert api.status()["plant"]["bays"][0] == "blue"

    screen.press("Retrieve red")
    screen.shows("#unserved", "There is no red workpiece")
    screen.press("Retrieve blue")
    screen.shows("#job-phase", "Last done: retrieve blue")
    expect(screen["#bay-C1 .workpiece"]).to_have_count(0)
    assert api.status()["plant"]["bays"] == EMPTY

    screen.open("Journal")
    screen.page.get_by_label("Search the journal").fill("command retrieve BLUE")
    screen.page.keyboard.press("Enter")
    expect(screen["#entries li"].first).to_contain_text("The command Retrieve blue was passed")
    with screen.page.expect_download() as download:
        screen["#export"].click()
    assert '"The command Retrieve blue was passed to the machine."' in download.value.path().read_text()


def test_a_blocked_attack_and_its_reset(api, visit):
    screen = visit(api.url)
    motor_cycles = api.status()["plant"]["motor_cycles"]
    screen.open("Attack lab")
    screen.page.get_by_label("Store the wrong color").check()
    screen.press("Run protected")
    screen.shows("#outcome", "Blocked by the attestor")
    screen.state_is("Fail-safe latched")
    expect(screen.button("Store red")).to_be_disabled()

    screen.open("Attestation")
    screen.shows("#violation", "Sent✕ Store blueExpectedStore red")
    expect(screen["#violation .rack"]).to_have_attribute("aria-label", re.compile("A1 empty, A2 red"))
    screen.shows("#alarm-line", "active, unacknowledged")
    screen.press("Reset")
    screen.state_is("Ready")
    screen.shows("#alarm-line", "over, unacknowledged")
    screen.press("Acknowledge")
    screen.shows("#alarm-line", "No alarms")
    assert api.status()["plant"]["motor_cycles"] == motor_cycles


def test_unprotected_is_unmistakable_until_it_is_restored(api, visit):
    screen = visit(api.url)
    screen.open("Attack lab")
    screen.page.get_by_label("Store into a full rack").check()
    screen.press("Run unprotected")
    screen.shows("#outcome", "Collision: a second workpiece")
    expect(screen["#unprotected"]).to_be_in_viewport()
    expect(screen.page).to_have_title(re.compile("UNPROTECTED"))
    screen.shows("#drawing", "really white")

    screen.press("Restore protection")
    expect(screen["#unprotected"]).to_be_hidden()
    api.until(lambda status: status["bays"] == status["plant"]["bays"] == EMPTY and not status["failsafe"])
    screen.open("Attestation")
    expect(screen["#turns tbody tr"].first).to_contain_text("unchecked")


@pytest.mark.campaign
def test_the_stop_halts_a_moving_crane_while_every_http_connection_is_taken(manual, visit):
    screen = visit(manual.url)
    screen.state_is("Ready")
    # Slows the simulator to a crawl, so that the crane is still on its way when the stop comes.
    manual.stack.run(lambda warehouse: warehouse.sim.inject("split_replies", rate=1))
    key = manual.ask("store", "red", wait=0).json()["key"]
    screen.press("Store white")
    screen.shows("#queue", "Store")
    manual.until(lambda status: any(status["driver"]["telemetry"]["motors"]))
    screen.page.evaluate(
        "key => { for (let n = 0; n < 12; n++) fetch(`/api/requests/${key}?wait=300&n=${n}`) }", key
    )

    screen["#stop"].click()
    screen.state_is("Emergency stop")
    screen.shows("#unserved", "1 not done")
    expect(screen["#unserved li"].last).to_have_attribute("aria-label", "Store white")
    stopped = manual.until(lambda status: not any(status["driver"]["telemetry"]["motors"]))["plant"]
    later = manual.until(lambda status: status["plant"]["seconds"] > stopped["seconds"] + 0.2)["plant"]
    assert later["motor_cycles"] == stopped["motor_cycles"]
    assert manual.status()["driver"]["last_job"]["phase"] != "waiting for the hand-over"


def test_a_stop_and_its_reconciliation_by_keyboard_on_a_tablet(manual, visit):
    screen = visit(manual.url, viewport={"width": 768, "height": 1024}, has_touch=True)
    keyboard = screen.page.keyboard
    screen.state_is("Ready")
    keyboard.press("Tab")
    expect(screen["#stop"]).to_be_focused()
    screen.button("Store red").press("Enter")
    screen.state_is("Hand-over")
    screen["#tab-attestation"].press("End")
    screen["#teach"].scroll_into_view_if_needed()
    expect(screen["#stop"]).to_be_in_viewport(ratio=1)
    assert screen.page.evaluate("document.documentElement.scrollWidth") == 768

    keyboard.press("Alt+x")
    screen.state_is("Emergency stop")
    screen.shows("#caption-C1", "unknown")
    screen.shows("#reconcile-why", "the container of C1 is on the belt and is empty")
    screen.page.get_by_label("On the belt").press("Space")
    screen.button("Start the crane and resume").press("Enter")
    expect(screen.page.get_by_label("Empty", exact=True)).to_be_focused()
    keyboard.press("Space")
    screen.button("Start the crane and resume").press("Enter")
    screen.state_is("Ready")
    plant = manual.status()["plant"]
    assert (plant["vacant"], plant["bays"]) == ([], EMPTY)


def test_a_hand_over_whose_workpiece_id_is_markup(manual, visit):
    screen = visit(manual.url)
    screen.state_is("Ready")
    place = screen.button("Store blue").bounding_box()
    screen.press("Store white")
    screen.state_is("Hand-over")
    assert screen.button("Store blue").bounding_box() == place
    screen.press("Store blue")
    screen.press("Withdraw Store blue")
    expect(screen["#queue li"]).to_be_hidden()
    screen.page.get_by_label("Workpiece id").fill(MARKUP)
    screen.shows("#state-detail", "The belt starts as soon as you confirm")
    screen.press("Confirm and start belt")
    screen.shows("#caption-C1 title", f"C1: white {MARKUP}")
    screen.state_is("Ready")
    assert manual.status()["plant"]["bays"][0] == "white"

    manual.stack.run(lambda warehouse: warehouse.stop(MARKUP))
    for place in ("#state-detail", "#alarm-line"):
        screen.shows(place, MARKUP)
    screen.open("Journal")
    screen.shows("#entries", MARKUP)
    expect(screen['img[src="x"]']).to_have_count(0)


@pytest.mark.campaign
def test_calibration_by_jogging(api, visit):
    before = api.status()["calibration"]["positions"]["conveyor"]
    screen = visit(api.url)
    screen.open("Calibrate")
    screen["#places"].get_by_label("Conveyor").check()
    screen.press("Go to conveyor")
    screen.state_is("Held for calibrating")
    start = api.until(lambda status: status["activity"]["state"] == "done")["driver"]["telemetry"]
    screen.page.get_by_label("Pulses").select_option("40")
    screen.press("Jog down")
    jogged = api.until(lambda s: (s["activity"]["name"], s["activity"]["state"]) == ("jog y by 40", "done"))
    assert 30 < jogged["driver"]["telemetry"]["y"] - start["y"] < 50
    screen.press("Save as conveyor")
    taught = api.until(lambda status: status["calibration"]["positions"]["conveyor"] != before)
    x, y = taught["calibration"]["positions"]["conveyor"]
    assert abs(y - jogged["plant"]["y"]) < 5
    screen.shows("#at-conveyor", f"{x}, {y}")

    screen.press(f"Undo: back to {before[0]}, {before[1]}")
    screen.shows("#at-conveyor", f"{before[0]}, {before[1]}")
    expect(screen["#undo-teach"]).to_be_hidden()
    assert f"taught conveyor at x = {x}, y = {y}" in api.sentences("taught")[0]
    screen["#calibrate-done"].click()
    screen.state_is("Ready")


@pytest.mark.campaign
def test_a_lost_connection_looks_stale_and_heals(api, visit):
    screen = visit(api.url)
    screen.state_is("Ready")
    with frozen(api.stack, "hmi"):
        screen["#stop"].click()
        screen.state_is("STOP NOT CONFIRMED")
        screen.press("Understood")
        screen.state_is("Connection lost")
        for part in ("#picture", "#attestation", "#cycles"):
            expect(screen[part]).to_have_class(STALE)
        expect(screen.button("Store red")).to_be_disabled()
        expect(screen["#stop"]).to_be_enabled()
    screen.state_is("Emergency stop")
    expect(screen["#picture"]).not_to_have_class(STALE)


@pytest.mark.campaign
def test_without_the_attestor_the_drawing_lives_and_the_stop_works(api, visit):
    screen = visit(api.url)
    screen.state_is("Ready")
    with frozen(api.stack, "attestor"):
        screen.state_is("Attestor unreachable")
        expect(screen["#attestation"]).to_have_class(STALE)
        expect(screen["#picture"]).not_to_have_class(STALE)
        health = api.get("/healthz")
        assert (health.status_code, health.json()["unreachable"]) == (503, ["attestor"])
        screen["#stop"].click()
        screen.shows("#alarm-line", "Emergency stop")
    screen.state_is("Emergency stop")
    eventually(lambda: api.status()["attestor"]["latch"])


@pytest.mark.campaign
def test_a_viewer_logs_in_watches_and_can_only_stop(api, visit, tmp_path):
    add_user(tmp_path / "state", "class", "viewer")
    with lone_hmi(tmp_path, beside=api.stack) as url:
        screen = visit(url)
        screen.log_in("class", "wrong password")
        screen.shows("#login-error", "Wrong name or password")
        screen.log_in("class")
        screen.state_is("Ready")
        expect(screen.button("Store red")).to_be_disabled()
        expect(screen["#tab-lab"]).to_be_hidden()
        screen["#stop"].press("Enter")
        screen.shows("#state-detail", "web:class")
        expect(screen.button("Reset")).to_be_disabled()
        screen.press("Log out")
        expect(screen["#login"]).to_be_visible()
