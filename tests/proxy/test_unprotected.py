from unittest import mock

import pytest

from attestation.monitor import Event


@pytest.fixture
def lab(cold):
    cold.driver.unprotected = True
    return cold.start(allow_unprotected=True)


def test_a_false_reply_and_wrong_commands_pass_and_the_model_follows_the_record(lab):
    request = lab.client.say("Serve")
    lab.controller.reply("Yes")
    lab.commands.say("Load wheat")
    lab.commands.say("Open")
    lab.driver.finish()
    lab.driver.finish()
    status = lab.status()
    assert (request.reply, lab.driver.commands) == ("Yes", ["Load wheat", "Open"])
    assert (status["state"], status["unprotected"]) == ({"ajar": True, "loaves": 1}, True)
    assert (status["latch"], status["turn"], status["turn_count"]) == (None, None, 1)


def test_an_unasked_command_is_a_turn_of_its_own(lab):
    lab.controller.stop()
    lab.move("Load rye")
    (turn,) = lab.status()["recent"]
    assert (turn["input"], turn["key"], turn["origin"], turn["outcome"]) == (None, "", "", "done")


def test_a_silent_controller_is_awaited_for_ever_and_a_command_for_a_moment(lab):
    lab.client.say("Grab")
    lab.settle(1000)
    lab.controller.reply("Yes")
    lab.settle(0.49)
    assert lab.status()["turn"]
    lab.settle(0.02)
    assert (lab.status()["recent"][0]["outcome"], lab.latch) == ("done", None)


def test_a_request_is_still_refused_if_a_peer_stays_away(lab):
    lab.controller.stop()
    request = lab.client.say("Serve")
    lab.settle(10.1)
    assert request.error == "the controller is not connected or not ready"


def test_a_stop_still_latches(lab):
    lab.driver.report("watch", problem="e-stop")
    assert lab.commands.say("Open").error == "the fail-safe is latched: e-stop"
    assert lab.status()["turn"] is None
    assert (lab.driver.commands, lab.status()["turn_count"]) == ([], 0)


def test_a_latched_bystander_itself_begins_no_turn_for_a_command(lab):
    lab.operator.call("latch", reason="enough")
    waiter = mock.Mock()
    lab.attestor.core.referee.command(Event("Open"), waiter)
    waiter.fail.assert_called_once_with("the fail-safe is latched: enough")
    assert lab.status()["turn_count"] == 0


def test_a_record_that_is_no_state_latches_and_ends_the_move(lab):
    lab.move("Unload")
    assert lab.latch[1].startswith("the driver's record is not a state of the protocol")
    assert not lab.status()["moving"]


def test_nothing_unchecked_goes_to_a_driver_that_restarted_with_its_protection(lab):
    lab.driver.stop()
    lab.driver.unprotected, lab.driver.answers_observe = False, False
    lab.driver.start()
    assert lab.commands.say("Unload").error == "the driver is not connected or not ready"
    lab.driver.report("observe")
    status = lab.status()
    assert (lab.driver.commands, status["unprotected"], status["latch"]) == ([], False, None)
    assert status["turn_count"] == 0


def test_a_change_of_protection_does_not_excuse_another_record(lab):
    lab.driver.stop()
    lab.driver.unprotected, lab.driver.record = False, {"ajar": False, "loaves": 2}
    lab.driver.start()
    assert "differs from the model" in lab.latch[1]


def test_a_reset_follows_the_drivers_protection(lab):
    for unprotected in (False, True):
        lab.driver.unprotected = unprotected
        lab.driver.report("watch")
        assert lab.operator.call("reset").json["unprotected"] == unprotected
