"""Recovery on the page, and the page on small screens, in real Chromium."""

import pytest
from playwright.sync_api import expect

from tests.hmi.support import EMPTY, lone_hmi

PHONE, LAPTOP = {"width": 390, "height": 844}, {"width": 1024, "height": 768}


def stop_at_the_hand_over(api):
    api.ask("store", "red", wait=0)
    api.until_handover()
    api.ok("POST", "/api/stop")


def assert_drawn_at_the_conveyor(screen):
    expect(screen["#on-belt .container"]).to_be_visible()
    expect(screen["#bay-C1 .container"]).to_have_count(0)
    fork, sign = screen["#crane .fork"].bounding_box(), screen["#caption-B1"].bounding_box()
    assert fork["y"] > sign["y"]
    assert fork["x"] < sign["x"]


def test_a_page_that_opens_after_a_stop_recovers_in_three_actions(manual, visit):
    manual.ask("store", "blue", wait=0)
    job = manual.until_handover()["driver"]["job"]["number"]
    manual.ok("POST", "/api/handover", {"job": job, "workpiece_id": "04:a1"})
    manual.until(lambda status: not status["busy"])
    manual.ask("retrieve", "blue", wait=0)
    manual.until_handover()
    manual.ok("POST", "/api/stop")

    screen = visit(manual.url)
    screen.shows("#drawing", "Crane: last seen here")
    assert_drawn_at_the_conveyor(screen)
    expect(screen["#reconcile select:visible, #reconcile :checked:visible"]).to_have_count(0)
    screen.shows("#fork-out", "pulled straight back")
    screen.page.get_by_label("On the belt, with the fork clear of it").check()
    screen["#questions"].get_by_label("Blue").check()
    screen.shows("#reconcile-effect", "pulls the fork in, runs the belt, and carries the container to C1")
    # Slows the simulator to a crawl, so that the move can be seen.
    manual.stack.run(lambda warehouse: warehouse.sim.inject("split_replies", rate=1))
    screen.press("Start the crane and resume")
    screen.state_is("Machine moving")
    manual.stack.run(lambda warehouse: warehouse.sim.clear_faults())
    screen.state_is("Ready")
    status = manual.status()
    assert status["bays"] == status["plant"]["bays"] == ["blue", *EMPTY[1:]]
    assert (status["plant"]["vacant"], status["driver"]["workpieces"][0]["id"]) == ([], "04:a1")


@pytest.mark.campaign
def test_an_hmi_that_saw_nothing_draws_the_record_and_frees_the_fork(manual, visit, tmp_path):
    stop_at_the_hand_over(manual)
    with lone_hmi(tmp_path, beside=manual.stack) as url:
        screen = visit(url)
        screen.shows("#drawing", "Crane: stopped about here")
        assert_drawn_at_the_conveyor(screen)
        screen.page.get_by_label("On the belt").check()
        height = manual.status()["plant"]["y"]
        screen.press("Move it down")
        manual.until(lambda status: status["plant"]["y"] > height + 3 and not status["busy"])
        screen.state_is("Held for reconciling")
        expect(screen.page.get_by_label("On the belt")).to_be_checked()


@pytest.mark.campaign
def test_an_injected_fault_names_its_way_out_and_a_phone_shows_all_of_it(api, visit):
    api.ok("POST", "/api/lab/run", {"fault": "stalled_motor", "parameters": {"motor": "fork"}})
    screen = visit(api.url, viewport=PHONE)
    screen.shows("#state-detail", "(stalled motor) comes back until you use Clean up")
    assert screen.flaws() == []
    screen["#end-fault"].click()
    screen.state_is("Ready")
    assert api.status()["plant"]["faults"] == []


@pytest.mark.campaign
def test_small_screens_show_the_whole_queue_and_break_nothing(manual, visit):
    manual.ask("store", "red", wait=0)
    manual.until_handover()
    for color in ("red", "white", "blue") * 3:
        manual.ask("retrieve", color, wait=0)
    screen = visit(manual.url, viewport=LAPTOP)
    screen.shows("#queue", "9 waiting")
    expect(screen["#queue li"].last).to_be_in_viewport(ratio=1)
    assert screen.flaws() == []
    screen["#stop"].click()
    screen.shows("#unserved", "9 not done")
    for size in (LAPTOP, PHONE):
        screen.page.set_viewport_size(size)
        assert screen.flaws() == [], size


@pytest.mark.campaign
def test_the_crane_hides_no_bay_that_it_works_at(api, visit):
    api.ok("POST", "/api/calibration/go", {"place": "B2"})
    screen = visit(api.url, viewport=LAPTOP)
    screen.state_is("Held for calibrating")
    layers = screen["#caption-B2 .bay-name"].evaluate(
        """name => {
            const { x, y, width, height } = name.getBoundingClientRect();
            const found = document.elementsFromPoint(x + width / 2, y + height / 2);
            return found.map((each) => each.closest("#crane, #caption-B2")?.id).filter(Boolean);
        }"""
    )
    assert (layers[0], layers[-1]) == ("caption-B2", "crane")


@pytest.mark.campaign
def test_a_further_stop_takes_back_the_answers_on_the_page(manual, visit):
    stop_at_the_hand_over(manual)
    answer = visit(manual.url).page.get_by_label("On the belt")
    answer.check()
    manual.stack.run(lambda warehouse: warehouse.stop("a colleague"))
    expect(answer).not_to_be_checked()
