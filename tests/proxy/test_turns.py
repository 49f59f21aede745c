"""The referee alone: calls go in, and a list of what it did comes out."""

import pytest

from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch, Waiting
from attestation.kernel.turns import Limits, Referee, Request
from tests.proxy.oven import PROTOCOL, event, monitor

LATCHED = "the fail-safe is latched: "


class Waiter:
    def __init__(self):
        self.is_waiting = True
        self.turn = self.error = None

    def succeed(self, turn):
        if self.is_waiting:
            self.is_waiting, self.turn = False, turn

    def fail(self, reason):
        if self.is_waiting:
            self.is_waiting, self.error = False, reason


class Scene(Recorder):
    """The referee's ports and its log."""

    def __init__(self, loaves=0):
        super().__init__(PROTOCOL)
        self.acts = []
        self.deadline = None
        self.referee = Referee(monitor(), monitor().start((False, loaves)), self, self, Limits(2.0, 2))
        self.referee.peers_changed(None)

    def request(self, text, key=""):
        waiter = Waiter()
        self.referee.request(Request(event(text), waiter, key))
        return waiter

    def reply(self, text):
        self.referee.reply(event(text))

    def command(self, text):
        waiter = Waiter()
        self.referee.command(event(text), waiter)
        return waiter

    def did(self, verb):
        return [act.removeprefix(f"{verb} ") for act in self.acts if act.startswith(f"{verb} ")]

    @property
    def reason(self):
        return self.referee.latch and self.referee.latch.reason

    def ask_controller(self, event):
        self.acts.append(f"ask {event}")

    def command_driver(self, event):
        self.acts.append(f"drive {event}")

    def set_deadline(self, seconds):
        self.deadline = seconds

    def replied(self, turn):
        self.acts.append(f"log {turn.reply}")

    def authorised(self, turn, command, variables):
        self.acts.append(f"log {command} {variables}")

    def ended(self, turn, variables):
        self.acts.append(f"end {turn.outcome} {variables}")

    def latched(self, latch):
        self.acts.append(f"latch {latch.cause}")


@pytest.fixture
def scene():
    return Scene()


@pytest.fixture
def moving(scene):
    """In the first of three moves."""
    scene.request("Bake rye")
    scene.reply("Yes")
    scene.mover = scene.command("Open")
    return scene


def test_a_turn_without_a_command_ends_with_its_reply(scene):
    client = scene.request("Serve")
    assert (client.is_waiting, scene.deadline) == (True, 2.0)
    scene.reply("No")
    assert scene.acts == ["ask Serve", "log No", "end done (False, 0)"]
    assert (client.turn.reply, client.turn.reason, scene.deadline) == (event("No"), None, None)


def test_each_command_is_logged_before_it_is_forwarded_and_answered_after_its_move(scene):
    client = scene.request("Bake rye")
    scene.deadline = None
    scene.reply("Yes")
    assert client.turn.reply == event("Yes")
    for text in ("Open", "Load rye", "Shut"):
        assert (scene.deadline, scene.referee.is_moving) == (2.0, False)
        controller = scene.command(text)
        assert (controller.is_waiting, scene.deadline, scene.referee.is_moving) == (True, None, True)
        scene.referee.moved(None)
        assert controller.turn is client.turn
    assert scene.acts[2:] == [
        *("log Open (True, 0)", "drive Open", "log Load rye (True, 1)", "drive Load rye"),
        *("log Shut (False, 1)", "drive Shut", "end done (False, 1)"),
    ]
    assert client.turn.commands == [event("Open"), event("Load rye"), event("Shut")]


def test_commands_that_outrun_the_reply_are_held_and_then_run_one_at_a_time(scene):
    scene.request("Bake rye")
    commands = ["Open", "Load rye", "Shut"]
    for text in commands:
        scene.command(text)
    assert scene.did("drive") == []
    scene.reply("Yes")
    for count in (1, 2, 3):
        assert (scene.did("drive"), scene.deadline) == (commands[:count], None)
        scene.referee.moved(None)
    assert (scene.did("end"), scene.reason) == (["done (False, 1)"], None)


def test_a_wrong_reply_fails_everyone_and_moves_nothing(scene):
    waiters = [scene.request("Bake rye"), scene.request("Serve"), scene.command("Open")]
    scene.reply("No")
    reason = "the controller sent No where the protocol expects Yes"
    dropped = (Waiting(event("Serve"), "", ""),)
    assert scene.referee.latch == Latch(
        "controller", reason, event("No"), event("Yes"), (False, 0), 1, dropped
    )
    assert scene.acts == ["ask Bake rye", "latch controller", "end failed (False, 0)"]
    assert [waiter.error for waiter in waiters] == [LATCHED + reason] * 3
    turn = scene.recent[0]
    assert (turn.reply, turn.rejected, turn.reason, scene.deadline) == (None, event("No"), reason, None)


@pytest.mark.parametrize("wrong", ["Load wheat", "Open", "Shut", "Serve", "Yes"])
def test_a_wrong_command_latches_at_once_and_the_move_runs_to_its_end(moving, wrong):
    controller = moving.command(wrong)
    reason = f"the controller sent {wrong} where the protocol expects Load rye"
    assert (controller.error, moving.did("end"), moving.mover.is_waiting) == (LATCHED + reason, [], True)
    moving.referee.moved(None)
    assert (moving.did("drive"), moving.did("end")) == (["Open"], ["failed (True, 0)"])
    assert (moving.mover.turn.reason, moving.referee.is_moving) == (reason, False)


@pytest.mark.parametrize("before_reply", [False, True])
def test_a_wrong_command_at_rest_ends_the_turn(scene, before_reply):
    scene.request("Bake rye")
    if not before_reply:
        scene.reply("Yes")
    controller = scene.command("Load rye")
    if before_reply:
        scene.reply("Yes")
    assert controller.error == LATCHED + "the controller sent Load rye where the protocol expects Open"
    assert scene.acts[1:] == ["log Yes", "latch controller", "end failed (False, 0)"]


def test_what_a_latched_referee_refuses_does_not_pile_up(moving):
    moving.referee.trip("operator", "stop")
    moving.request("Serve")
    moving.command("Load rye")
    assert not (moving.referee.queue or moving.referee._held)


@pytest.mark.parametrize("extra", ["Unload", "Serve"])
def test_a_turn_is_done_if_only_something_extra_was_refused(extra):
    scene = Scene(loaves=2)
    scene.request("Serve")
    scene.reply("Yes")
    scene.command("Unload")
    scene.command(extra)
    scene.referee.moved(None)
    assert scene.reason == f"the controller sent {extra} unasked"
    assert (scene.did("drive"), scene.did("end")) == (["Unload"], ["done (False, 1)"])


def test_a_right_command_that_was_held_does_not_run_after_a_latch(moving):
    held = moving.command("Load rye")
    moving.referee.trip("operator", "stop")
    moving.referee.moved(None)
    assert (held.error, moving.did("drive")) == (LATCHED + "stop", ["Open"])


@pytest.mark.parametrize("send", [Scene.command, Scene.reply])
def test_nothing_may_come_between_turns(scene, send):
    send(scene, "Open")
    reason = "the controller sent Open unasked"
    assert scene.referee.latch == Latch("controller", reason, event("Open"), None, (False, 0), None)
    assert scene.acts == ["latch controller"]


def test_a_command_cannot_pass_for_a_second_reply(moving):
    moving.reply("Load rye")
    assert moving.reason == "the controller sent Load rye unasked"


def test_the_controller_is_awaited_in_a_turn_except_while_the_machine_moves(scene):
    awaited = [scene.referee.awaits_controller]
    for step, text in ((scene.request, "Bake rye"), (scene.reply, "Yes"), (scene.command, "Open")):
        step(text)
        awaited.append(scene.referee.awaits_controller)
    assert awaited == [False, True, True, False]


def test_held_commands_are_bounded(scene):
    scene.request("Bake rye")
    for _ in range(200):
        scene.command("Open")
    assert scene.reason is None
    assert scene.command("Open").error == LATCHED + "the controller sent over 200 commands at once"
    assert scene.referee.latch.cause == "controller"


def test_a_latched_referee_keeps_its_first_reason_and_refuses_everything(scene):
    scene.request("Bake rye")
    scene.referee.trip("operator", "stop")
    scene.reply("Yes")
    assert [scene.command("Open").error, scene.request("Serve").error] == [LATCHED + "stop"] * 2
    assert scene.acts == ["ask Bake rye", "latch operator", "end failed (False, 0)"]


def test_a_latch_ends_the_wait_for_a_peer(scene):
    scene.referee.peers_changed("driver")
    client = scene.request("Serve")
    scene.referee.trip("operator", "stop")
    assert (client.error, scene.deadline) == (LATCHED + "stop", None)


def test_a_controller_that_waits_for_its_command_before_replying_is_late(scene):
    scene.request("Bake rye")
    scene.command("Open")
    scene.referee.deadline_passed()
    assert scene.reason == "the controller did not send Yes within 2 s"
    assert scene.acts == ["ask Bake rye", "latch controller", "end failed (False, 0)"]


@pytest.mark.parametrize("latched_before", [False, True])
def test_a_move_that_fails_fails_its_turn(moving, latched_before):
    if latched_before:
        moving.referee.trip("operator", "stop")
    moving.referee.moved("jammed")
    assert moving.did("latch") == ["operator" if latched_before else "driver"]
    assert (moving.mover.error, moving.recent[0].reason) == ("jammed", "jammed")


@pytest.mark.parametrize("in_turn", [False, True])
def test_a_move_that_was_never_commanded_latches(scene, in_turn):
    if in_turn:
        scene.request("Serve")
    scene.referee.moved(None)
    assert scene.did("latch") == ["driver"]
    assert scene.reason == "the driver ended a move that was never commanded"


def test_requests_wait_in_order_in_a_bounded_queue(scene):
    waiters = [scene.request(text) for text in ("Serve", "Serve", "Bake rye", "Bake wheat")]
    assert waiters[3].error == "the queue is full (2 requests wait); try again later"
    assert (scene.did("ask"), len(scene.referee.queue)) == (["Serve"], 2)
    scene.reply("No")
    scene.reply("No")
    assert scene.did("ask") == ["Serve", "Serve", "Bake rye"]


def test_a_request_that_was_given_up_frees_its_place_and_never_runs(scene):
    _, first, second = (scene.request(text) for text in ("Serve", "Bake rye", "Bake rye"))
    first.is_waiting = False
    assert scene.request("Bake wheat").is_waiting
    second.is_waiting = False
    scene.reply("No")
    assert scene.did("ask") == ["Serve", "Bake wheat"]


def test_an_input_whose_turn_would_go_wrong_is_refused_without_a_latch(scene):
    assert scene.request("Grab").error == "the protocol does not allow Grab now"
    assert (scene.acts, scene.referee.turn) == ([], None)


def test_a_request_waits_for_a_missing_peer(scene):
    scene.referee.peers_changed("controller")
    scene.request("Serve")
    assert (scene.acts, scene.deadline) == ([], 10.0)
    scene.referee.peers_changed(None)
    assert (scene.acts, scene.deadline) == (["ask Serve"], 2.0)


def test_the_wait_for_a_peer_is_not_extended_and_ends_without_a_latch(scene):
    scene.referee.peers_changed("controller")
    first = scene.request("Serve")
    scene.deadline = 3.0
    second = scene.request("Serve")
    scene.referee.peers_changed("driver")
    assert scene.deadline == 3.0
    scene.referee.deadline_passed()
    assert [first.error, second.error] == ["the driver is not connected or not ready"] * 2
    assert scene.acts == []


def test_a_key_runs_once_whenever_it_is_repeated(scene):
    first, before_reply = scene.request("Bake rye", "k"), scene.request("Bake rye", "k")
    assert before_reply.is_waiting
    scene.reply("Yes")
    assert scene.request("Bake rye", "k").turn is first.turn
    assert len(scene.referee.queue) == 1
    for text in ("Open", "Load rye", "Shut"):
        scene.command(text)
        scene.referee.moved(None)
    assert (before_reply.turn, scene.did("ask")) == (first.turn, ["Bake rye"])


def test_a_key_finds_its_failed_turn_even_while_latched(scene):
    scene.request("Serve", "k")
    scene.reply("Yes")
    assert scene.request("Serve", "k").turn.outcome == "failed"


def test_a_key_belongs_to_one_input(scene):
    scene.request("Serve", "k")
    scene.reply("No")
    assert (
        scene.request("Bake rye", "k").error
        == "this key was already used for Serve; give each request its own"
    )
    assert scene.did("ask") == ["Serve"]
