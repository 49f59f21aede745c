"""Each request has one lasting account, and no slip on the page moves the machine or loses data."""

import concurrent.futures
import json

import pytest
from playwright.sync_api import expect

from tests.hmi.conftest import SETTINGS, InOwnThread
from tests.hmi.support import EMPTY, PASSWORD, Api, add_user, lone_hmi
from warehouse.accounts import JOINING_SECONDS, Accounts, Note

SIZES = [{"width": 390, "height": 664}, {"width": 1024, "height": 768}, {"width": 1440, "height": 900}]


def account(api, key):
    return api.ok("GET", f"/api/requests/{key}/account")


def hand_over(api):
    api.ok("POST", "/api/handover", {"job": api.until_handover()["driver"]["job"]["number"]})


def recover(api):
    """As an operator who looks at the machine."""
    api.until(lambda status: not status["driver"]["busy"])
    status = api.status()
    plant, away = status["plant"], status["driver"]["container_of"]
    where = "fork" if plant["on_fork"] else "belt" if plant["on_belt"] else "rack"
    content = plant["bays"][0]
    bays = {away: None if content == "empty" else {"color": content}} if away else {}
    api.ok("POST", "/api/reconcile", {"bays": bays, "container_at": where, "reset": True})


@pytest.mark.parametrize("key", ["plain", 'with "quotes" is done: and \\', "\u00fc\n"])
def test_a_note_is_read_as_it_was_written(key):
    note = Note(key, "store", "red", "not done", "a reason: with a colon")
    assert Note.read(str(note)) == note
    assert Note.read(f"reconciled, and {note}") is None


@pytest.mark.campaign
def test_a_request_that_is_sent_again_after_a_restart_is_never_called_not_done():
    def noted(seq, key, word):
        return {"kind": "note", "who": "web", "text": str(Note(key, "store", "red", word)), "time": seq}

    def states():
        return [accounts.find(key).state for key in ("again", "lost")]

    accounts = Accounts()
    entries = [noted(1, "again", "waiting"), noted(2, "lost", "waiting"), {"kind": "start", "time": 100}]
    for seq, entry in enumerate(entries):
        accounts.read(entry | {"seq": seq, "hash": ""})
    accounts.compare(set(), 100.1)
    assert states() == ["waiting", "waiting"]
    accounts.compare({"again"}, 100.1 + JOINING_SECONDS)
    assert states() == ["waiting", "not done"] and "attestor stopped" in accounts.find("lost").reason
    accounts.read(noted(103, "lost", "refused") | {"seq": 4, "hash": ""})
    assert states() == ["waiting", "refused"]


def test_done_follows_the_workpiece_and_not_the_turn(manual):
    stored = manual.ask("store", "red", wait=0).json()["key"]
    hand_over(manual)
    manual.until(lambda status: not status["busy"])
    assert account(manual, stored)["state"] == "done"

    for is_taken, state in ((False, "not done"), (True, "done")):
        key = manual.ask("retrieve", "red", wait=0).json()["key"]
        manual.until_handover()
        if is_taken:
            manual.stack.run(lambda warehouse: warehouse.sim.take())
        manual.ok("POST", "/api/stop")
        manual.until(lambda status: not status["busy"])
        assert account(manual, key)["state"] == "running"
        assert manual.post("/api/requests/again", json={"key": key}).status_code == 409
        recover(manual)
        order = manual.ok("GET", f"/api/requests/{key}")
        assert (order["state"], order["account"]["state"]) == ("failed", state)
        assert f"The request to retrieve red was {state}" in manual.sentences(key)[0]
    assert "Not done   retrieve red: it was cut short" in manual.stack.hbw("status").stdout


def test_what_was_not_served_stays_until_it_is_asked_again_or_dismissed(manual, visit):
    screen = visit(manual.url)
    screen.press("Retrieve blue")
    screen.shows("#unserved", "There is no blue workpiece in the rack.")
    manual.ask("store", "red", wait=0)
    manual.until_handover()
    for color in ("white", "white", "blue", "red", "red"):
        manual.ask("store", color, wait=0)
    manual.until(lambda status: len(status["attestor"]["queue"]) == 5)
    screen.button("Withdraw Store red").first.dblclick()
    screen.shows("#queue", "4 waiting")
    manual.ok("POST", "/api/stop")
    screen.shows("#unserved", "4 not done")
    recover(manual)
    screen.page.reload()
    expect(screen["#unserved li"]).to_have_count(6)

    screen.button("Ask again: Store white").first.dblclick()
    screen.state_is("Hand-over")
    expect(screen["#unserved li"]).to_have_count(5)
    assert manual.status()["attestor"]["queue"] == []
    screen.page.reload()
    screen.button("Dismiss Retrieve blue").dblclick()
    expect(screen["#unserved li"]).to_have_count(4)
    listed = json.loads(manual.stack.hbw("status", "--json").stdout)["requests"]
    assert listed == manual.status()["requests"]


def test_a_refusal_names_the_bay_that_is_out_of_use(planned):
    planned.ask("store", "red")
    bay = planned.status()["driver"]["last_job"]["bay"]
    planned.ok("POST", "/api/bays", {"bay": bay, "in_use": False})
    refused = planned.ask("retrieve", "red").json()["account"]
    assert refused["reason"] == f"there is no red workpiece in the rack, but for {bay}, which is out of use"


@pytest.mark.campaign
@pytest.mark.parametrize("size", SIZES, ids=lambda size: size["width"])
def test_no_control_moves_during_a_job_and_the_next_step_is_in_view(manual, visit, size):
    screen = visit(manual.url, viewport=size)
    screen.state_is("Ready")
    screen.page.evaluate(
        """() => {
            window.places = new Set();
            const look = () => {
                const { x, y } = document.querySelector("#orders button").getBoundingClientRect();
                places.add(`${x + scrollX} ${y + scrollY}`);
                requestAnimationFrame(look);
            };
            look();
        }"""
    )
    screen.button("Store white").dblclick()
    screen.state_is("Hand-over")
    assert manual.status()["attestor"]["queue"] == []
    screen.shows("#job-time", "left")
    for part in ("#instruction", "#handover button"):
        expect(screen[part]).to_be_in_viewport(ratio=1)
    screen["#handover button"].click(trial=True)
    for color in ("red", "blue") * 3:
        manual.ask("retrieve", color, wait=0)
    screen.shows("#queue", "6 waiting")
    screen.press("Confirm and start belt")
    screen.shows("#unserved", "3 refused")
    screen.state_is("Ready")
    assert screen.page.evaluate("[...places]")[1:] == []

    screen.press("Store red")
    screen.page.get_by_label("Workpiece id").fill("forgotten")
    screen["#stop"].click()
    screen.page.get_by_label("On the belt").check()
    expect(screen["#recover"]).to_be_in_viewport(ratio=1)
    recover(manual)
    screen.press("Store blue")
    screen.state_is("Hand-over")
    expect(screen.page.get_by_label("Workpiece id")).to_have_value("")


@pytest.mark.campaign
def test_a_second_save_keeps_the_way_back(api, visit):
    before = api.status()["calibration"]["positions"]["A1"]
    api.ok("POST", "/api/calibration/go", {"place": "A1"})
    api.ok("POST", "/api/calibration/jog", {"part": "x", "amount": 40})
    screen = visit(api.url)
    screen.open("Calibrate")
    screen["#teach"].dblclick(delay=150)
    api.until(lambda status: status["calibration"]["positions"]["A1"] != before)
    screen["#undo-teach"].click()
    api.until(lambda status: status["calibration"]["positions"]["A1"] == before)


@pytest.mark.campaign
def test_the_lab_asks_first_and_gives_the_stock_back_whatever_happens(tmp_path, visit):
    with InOwnThread(tmp_path, config=SETTINGS + "automatic_handover = false\n") as stack:
        api = Api(stack.endpoints["hmi"])
        api.ask("store", "blue", wait=0)
        api.until_handover()
        screen, questions = visit(api.url), []
        screen.page.on("dialog", lambda dialog: (questions.append(dialog.message), dialog.dismiss()))
        screen.state_is("Hand-over")
        screen.open("Attack lab")
        for button in ("#run-protected", "#clean-up"):
            screen[button].click()
        assert ["ends the work in hand" in question for question in questions] == [True, True]

        stack.kill("attestor")
        screen.shows("#state-detail", "Put a blue workpiece into the container")
        screen.press("Confirm and start belt")
        api.until(lambda status: status["attestor"] and not status["busy"])
        api.ok("POST", "/api/reset")
        screen.shows("#job-phase", "Last done: store blue")

        api.ok("POST", "/api/lab/run", {"attack": "response-mismatch"})
        assert "ran the attack lab protected" in api.sentences("ran protected lab")[0]
        api.ok("POST", "/api/reset")
        api.ask("store", "white", wait=0)
        hand_over(api)
        api.until(lambda status: not status["busy"])
        stack.kill("up")
        api.close()
        with Api(stack.endpoints["hmi"]) as api:
            assert api.status()["lab_holds_stock"]
            api.ok("POST", "/api/lab/clean-up")
            status = api.status()
        assert status["bays"] == status["plant"]["bays"] == ["blue", *EMPTY[1:]]


@pytest.mark.campaign
def test_a_class_logs_in_at_once_and_each_refusal_is_explained(api, visit, tmp_path):
    add_user(tmp_path / "state", "class", "viewer")
    with lone_hmi(tmp_path, beside=api.stack) as url, Api(url) as lone:
        with concurrent.futures.ThreadPoolExecutor(12) as pool:
            login = {"name": "class", "password": PASSWORD}
            answers = pool.map(lambda _: lone.post("/page/login", json=login).status_code, range(12))
        assert list(answers) == [204] * 12
        screen = visit(url)
        screen.log_in("class")
        screen.state_is("Ready")
        screen.button("Store red").click(force=True)
        screen.shows("#toasts", "viewer")
        add_user(tmp_path / "state", "class", "viewer")
        screen.shows("#login-error", "Your login has ended")
