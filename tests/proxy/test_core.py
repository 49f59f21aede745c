"""The model against the driver's record: at the start, after each move, and at a reset."""

import struct

import pytest

from tests.proxy import frames

EMPTY = {"ajar": False, "loaves": 0}
ONE_LOAF = {"ajar": False, "loaves": 1}
DIFFERENT = (
    """the driver's record {"ajar": false, "loaves": 1} differs from the model {"ajar": false, "loaves": 0}"""
)
NO_STATE = "the driver's record is not a state of the protocol: "
STAYS = "the fail-safe stays latched: "


def test_the_first_start_adopts_the_record_and_has_the_controller_read_it_again(cold):
    cold.driver.record, cold.driver.is_up = ONE_LOAF, False
    cold.start()
    assert (cold.commands.call("state").json, cold.status()["driver_connected"]) == (EMPTY, False)
    stale = cold.controller.connection
    cold.driver.start()
    assert (cold.commands.call("state").json, cold.latch) == (ONE_LOAF, None)
    assert (stale.is_open, cold.controller.connections) == (False, 2)


def test_a_first_start_that_changes_nothing_keeps_the_controller(cold):
    cold.driver.is_up = False
    cold.start()
    cold.driver.start()
    assert cold.controller.connections == 1


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("problem", "e-stop\n" + "x" * 600, r"e-stop\n" + "x" * 593 + "..."),
        ("record", {"ajar": True, "loaves": 0}, "the state breaks the invariant 'the door is shut'"),
        ("record", {"ajar": False}, NO_STATE + "the state lacks its loaves: an integer in 0..2"),
        ("unprotected", True, "the driver runs unprotected, which this attestor does not allow"),
    ],
    ids=["problem", "invariant", "no state", "unprotected"],
)
def test_an_unfit_driver_latches_at_the_start_and_refuses_the_reset(cold, name, value, reason):
    setattr(cold.driver, name, value)
    cold.start()
    cause, latched_for = cold.latch
    assert (cause, latched_for.partition(" (")[0], cold.driver.open_calls("watch")) == ("driver", reason, [])
    assert cold.operator.call("reset").error == STAYS + latched_for


def test_no_turn_starts_before_the_driver_has_been_compared(cold):
    cold.driver.answers_observe = False
    cold.start()
    cold.client.say("Serve")
    assert (cold.controller.asked, cold.status()["driver_connected"]) == ([], False)
    cold.driver.stop()
    assert not cold.status()["driver_connected"]
    cold.driver.start()
    cold.driver.report("observe")
    assert (cold.controller.asked, cold.latch) == (["Serve"], None)


@pytest.mark.parametrize("name", ["controller", "driver"])
def test_a_peer_may_restart_while_idle(bench, name):
    peer = getattr(bench, name)
    peer.stop()
    request = bench.client.say("Serve")
    bench.settle(9.5)
    assert (bench.controller.asked, bench.status()[f"{name}_connected"]) == ([], False)
    peer.start()
    bench.controller.reply("No")
    assert (request.reply, bench.latch, len(bench.driver.open_calls("watch"))) == ("No", None, 1)


@pytest.mark.parametrize("name", ["controller", "driver"])
def test_a_request_is_refused_if_a_peer_stays_away(bench, name):
    getattr(bench, name).stop()
    request = bench.client.say("Serve")
    bench.settle(10.1)
    assert (request.error, bench.latch) == (f"the {name} is not connected or not ready", None)


def test_a_request_is_refused_if_no_peer_has_ever_been_there(cold):
    cold.driver.is_up = cold.controller.is_up = False
    request = cold.start().client.say("Serve")
    cold.settle(10.1)
    assert request.error == "the driver is not connected or not ready"


def test_a_driver_that_comes_back_with_another_record_latches(bench):
    bench.driver.stop()
    request = bench.client.say("Serve")
    bench.driver.record = ONE_LOAF
    bench.driver.start()
    assert (bench.latch, bench.controller.asked) == (("driver", DIFFERENT), [])
    assert request.error.endswith(DIFFERENT)


def test_a_driver_that_comes_back_with_a_problem_latches(bench):
    bench.driver.stop()
    bench.driver.problem = "e-stop"
    bench.driver.start()
    assert bench.latch == ("driver", "e-stop")


def test_losing_the_driver_in_a_move_latches_and_answers_the_controller(bench):
    command = bench.begin_moving()
    bench.driver.stop()
    assert bench.latch == ("driver", "the connection to the driver was lost during a turn")
    assert (command.error, bench.status()["moving"]) == ("the connection to the driver was lost", False)


@pytest.mark.parametrize(
    ("report", "reason"),
    [
        ({"problem": "jammed"}, "jammed"),
        ({"error": "oops"}, "the driver failed: oops"),
        ({"unprotected": True}, "the driver's protection was switched"),
        ({"state": '{"ajar": false, "loaves": 0}'}, "the driver's record {"),
        ({"state": ""}, NO_STATE + "Expecting value"),
        ({"state": "[" * 50_000}, NO_STATE + "maximum recursion depth"),
    ],
    ids=["problem", "error", "protection", "difference", "no JSON", "deep JSON"],
)
def test_a_move_that_does_not_end_as_the_model_says_latches(bench, report, reason):
    command = bench.begin_moving()
    bench.driver.finish(**report)
    assert command.error.startswith(reason)
    assert (bench.latch, bench.status()["moving"]) == (("driver", command.error), False)


def test_a_malformed_report_latches(bench):
    (watch,) = bench.driver.open_calls("watch")
    frame = frames.results(watch.number, watch.method, {"state": "12345678"})
    bench.driver.connection.send(frame.replace(b"12345678", struct.pack("<q", -1)))
    assert bench.latch[1].startswith("the driver sent a malformed report: 'utf-8' codec")


@pytest.mark.parametrize(
    ("problem", "reason"), [("e-stop", "e-stop"), ("", "the driver's record or protection was changed")]
)
def test_the_driver_is_watched_again_after_each_reset(bench, problem, reason):
    for _ in range(2):
        bench.driver.report("watch", problem=problem)
        assert bench.latch == ("driver", reason)
        assert bench.operator.call("reset").json["latch"] is None


def test_a_reset_adopts_the_record_and_dials_the_controller_again_at_once(bench):
    bench.commands.say("Open")
    bench.driver.record = ONE_LOAF
    assert bench.operator.call("reset").json["state"] == ONE_LOAF
    assert (bench.controller.connections, len(bench.driver.open_calls("watch"))) == (2, 1)
    bench.bake()
    assert (bench.latch, bench.driver.record["loaves"]) == (None, 2)


def test_a_reset_ends_the_reply_that_the_controller_still_owes(bench):
    bench.client.say("Serve")
    bench.settle(2.1)
    owing = bench.controller.connection
    bench.operator.call("reset")
    assert (owing.is_open, bench.latch) == (False, None)


def test_a_reset_without_a_latch_does_nothing(bench):
    bench.begin_moving()
    assert bench.operator.call("reset").json["moving"]
    assert bench.controller.connections == 1


def test_a_reset_needs_no_controller(bench):
    bench.controller.stop()
    bench.operator.call("latch")
    assert bench.operator.call("reset").json["latch"] is None
    request = bench.client.say("Serve")
    bench.settle(10.1)
    assert request.error == "the controller is not connected or not ready"


def test_a_reset_needs_the_driver(bench):
    bench.operator.call("latch")
    bench.driver.answers_observe = False
    waiting = bench.operator.call("reset")
    bench.driver.stop()
    assert [waiting.error, bench.operator.call("reset").error] == [STAYS + "the driver is not connected"] * 2


@pytest.fixture
def resetting(bench):
    """A reset that waits for the last move of a turn."""
    bench.begin_moving()
    bench.driver.finish()
    bench.move("Load rye")
    bench.commands.say("Shut")
    bench.commands.say("Shut")
    return bench.operator.call("reset")


def test_a_reset_waits_for_the_move_before_it_asks_for_the_record(bench, resetting):
    assert (resetting.is_open, bench.driver.open_calls("observe")) == (True, [])
    bench.driver.finish()
    assert (resetting.json["state"], resetting.json["latch"]) == (ONE_LOAF, None)


def test_a_reset_that_was_given_up_does_not_happen_later(bench, resetting):
    bench.operator.cancel(resetting)
    bench.driver.finish()
    assert bench.latch == ("controller", "the controller sent Shut unasked")


def test_a_waiting_reset_does_not_undo_a_later_latch(bench, resetting):
    bench.operator.call("latch", reason="hands off")
    bench.driver.finish()
    assert (resetting.error, bench.latch[0]) == (STAYS + "an operator latched it again", "controller")


def test_a_record_that_was_asked_for_before_a_reset_does_not_count_for_it(bench):
    bench.operator.call("latch")
    bench.driver.answers_observe = False
    first, second = bench.operator.call("reset"), bench.operator.call("reset")
    bench.driver.report("observe")
    assert (first.is_open, second.is_open) == (True, True)
    bench.driver.report("observe")
    assert (first.json["latch"], second.json["latch"]) == (None, None)


def test_the_model_and_the_keys_survive_a_restart(cold):
    cold.start(journal=True)
    cold.client.submit("Serve", key="k")
    cold.controller.reply("No")
    cold.bake()
    cold.restart()
    assert (cold.status()["state"], cold.latch) == (ONE_LOAF, None)
    assert cold.client.submit("Serve", key="k").json["reply"] == {"event": "No"}


def test_a_record_that_changed_while_the_attestor_was_down_latches(cold):
    cold.start(journal=True)
    cold.driver.record = ONE_LOAF
    cold.restart()
    assert cold.latch == ("driver", DIFFERENT)


def test_a_latch_from_before_the_first_look_survives_a_restart(cold):
    cold.driver.problem = "e-stop"
    cold.start(journal=True)
    cold.driver.problem = ""
    cold.restart()
    assert (cold.latch, cold.status()["state"]) == (("driver", "e-stop"), EMPTY)
    assert cold.status()["driver_connected"]


def test_the_journal_says_why_the_model_was_set(cold):
    cold.start(journal=True).operator.call("latch")
    cold.operator.call("reset")
    cold.driver.unprotected = True
    cold.restart(allow_unprotected=True)
    entries = reversed(cold.operator.call("journal", limit=99).json)
    assert [(entry["kind"], entry["reason"]) for entry in entries if "unprotected" in entry] == [
        ("adopt", "first start: the model is the driver's record"),
        ("reset", "the operator reset the fail-safe"),
        ("adopt", "the driver started with other protection"),
    ]


def test_an_invariant_that_was_broken_without_protection_latches_at_the_next_start(cold):
    cold.driver.unprotected = True
    cold.start(journal=True, allow_unprotected=True).move("Open")
    cold.driver.unprotected = False
    cold.restart()
    assert cold.latch[0] == "attestor"
    assert cold.latch[1].startswith("the state breaks the invariant 'the door is shut'")


def test_an_attestor_that_stopped_where_the_invariant_does_not_hold_starts_latched(cold):
    cold.start(journal=True).begin_moving()
    cold.restart()
    assert cold.latch == ("attestor", "the attestor stopped during turn 1")
    assert cold.status()["state"] == {"ajar": True, "loaves": 0}
    cold.operator.call("reset")
    cold.restart()
    assert (cold.latch, cold.status()["state"]) == (None, EMPTY)
