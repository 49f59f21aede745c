"""What each endpoint takes, and what it does with the rest."""

import pytest

from attestation.proxy.messages import Payload
from attestation.proxy.roles import Requests
from tests.proxy import frames
from tests.proxy.frames import DRIVER_METHODS, METHODS

RYE = {"dough": {"v": "rye"}}
ONLY_INPUTS = "bad request: this endpoint takes the protocol's inputs only"
UNKNOWN = "bad request: an unknown interface; build the client from"


def elsewhere(method):
    """The same method in a schema with another file id."""
    return method._replace(interface=0x8765432187654321)


def test_a_whole_turn_passes_through(bench):
    request = bench.client.say("Bake wheat")
    assert (bench.controller.asked, request.is_open) == (["Bake wheat"], True)
    bench.controller.reply("Yes")
    assert request.reply == "Yes"
    for text in ("Open", "Load wheat", "Shut"):
        command = bench.commands.say(text)
        assert (bench.driver.commands[-1], command.is_open) == (text, True)
        bench.driver.finish()
        assert command.results == {}
    assert bench.commands.call("state").json == {"ajar": False, "loaves": 1}
    assert bench.latch is None


def test_submit_returns_the_turn(bench):
    request = bench.client.submit("Serve", key="k" * 200, origin="\n" + "o" * 100)
    bench.controller.reply("No")
    turn = request.json
    assert (turn["number"], turn["input"], turn["reply"]) == (1, {"event": "Serve"}, {"event": "No"})
    assert (turn["key"], turn["origin"]) == ("k" * 200, r"\n" + "o" * 99 + "...")


@pytest.mark.parametrize("leave", ["cancel", "hang up"])
def test_a_client_that_leaves_withdraws_its_waiting_request_but_not_its_turn(bench, leave):
    questions = [bench.client.say("Serve"), bench.client.say("Bake rye")]
    if leave == "cancel":
        for question in questions:
            bench.client.cancel(question)
    else:
        bench.client.hang_up()
    assert bench.status()["queue"] == []
    bench.controller.reply("No")
    assert (bench.controller.asked, bench.status()["recent"][0]["outcome"]) == (["Serve"], "done")


def test_a_client_with_a_schema_of_its_own_is_known_by_the_struct_that_it_sends(bench):
    request = bench.client.ask(elsewhere(METHODS["bake"]), RYE)
    bench.controller.reply("Yes")
    assert request.reply == "Yes"


def test_a_program_that_makes_the_endpoint_itself_accepts_such_a_client_too(bench):
    bench.attestor._requests = Requests(bench.attestor.core)
    bench.client.ask(elsewhere(METHODS["bake"]), RYE)
    assert bench.controller.asked == ["Bake rye"]


def test_a_setting_refuses_every_foreign_id(cold):
    bench = cold.start(accept_foreign_ids=False)
    assert bench.client.ask(elsewhere(METHODS["bake"]), RYE).error.startswith(UNKNOWN)
    bench.client.say("Bake rye")
    assert bench.controller.asked == ["Bake rye"]


def test_the_type_of_an_exception_says_whether_to_try_again(bench, monkeypatch):
    received, receive = [], bench.client.receive
    monkeypatch.setattr(bench.client, "receive", lambda: received.extend(new := receive()) or new)
    bench.client.ask(METHODS["bake"])
    bench.client.ask(METHODS["load"], RYE)
    bench.client.ask(elsewhere(METHODS["bake"]))
    for _ in range(5):
        bench.client.say("Serve")
    kinds = [answer.exception.type for _, answer in received]
    assert kinds == ["failed", "unimplemented", "unimplemented", "overloaded"]


def test_a_command_is_not_even_read_while_the_fail_safe_is_latched(bench, monkeypatch):
    bench.operator.call("latch", reason="enough")
    read = []
    monkeypatch.setattr(Payload, "read", read.append)
    assert bench.commands.ask(METHODS["load"]).error == "the fail-safe is latched: enough"
    assert (read, bench.commands.is_open) == ([], True)


@pytest.mark.parametrize(
    ("method", "params", "error"),
    [
        (METHODS["load"], RYE, ONLY_INPUTS),
        (METHODS["state"], {}, ONLY_INPUTS),
        (METHODS["status"], {}, ONLY_INPUTS),
        (METHODS["submit"]._replace(ordinal=1), {}, ONLY_INPUTS),
        (DRIVER_METHODS["observe"], {}, ONLY_INPUTS),
        (elsewhere(METHODS["serve"]), {}, UNKNOWN),
        (elsewhere(METHODS["bake"]), {"dough": {"v": 2}}, UNKNOWN),
        (METHODS["bake"], {}, "bad request: dough is missing"),
        (METHODS["bake"], {"dough": {"v": 2}}, "bad request: dough has no value number 2"),
        (METHODS["submit"], {"event": "{"}, "bad request: Expecting property name"),
        (METHODS["submit"], {"event": "[" * 50_000}, "bad request: maximum recursion depth"),
        (METHODS["submit"], {"event": '{"event": "Bake"}'}, "bad request: Bake lacks its dough"),
        (METHODS["submit"], {"event": '{"event": "Open"}'}, "bad request: Open is not an input"),
        (
            METHODS["submit"],
            {"event": '{"event": "Serve"}', "key": "k" * 201},
            "bad request: a key has at most 200 characters",
        ),
    ],
)
def test_a_mistake_of_a_client_is_refused_and_latches_nothing(bench, method, params, error):
    assert bench.client.ask(method, params).error.startswith(error)
    assert (bench.latch, bench.controller.asked, bench.client.is_open) == (None, [], True)


@pytest.mark.parametrize(
    "method",
    [
        *(METHODS[name] for name in ("bake", "submit", "reset", "status")),
        DRIVER_METHODS["open"],
        elsewhere(METHODS["open"]),
        METHODS["state"]._replace(ordinal=1),
    ],
    ids=lambda method: method.name,
)
def test_the_controller_may_call_nothing_but_commands_and_state(bench, method):
    bench.client.say("Bake rye")
    bench.controller.reply("Yes")
    called = f"method {method.ordinal} of interface {method.interface:#x}"
    reason = f"the controller called {called}, which is not a command"
    assert bench.commands.ask(method).error == reason
    assert (bench.latch, bench.driver.commands) == (("controller", reason), [])


@pytest.mark.parametrize(
    ("params", "flaw"), [({}, "dough is missing"), ({"dough": {"v": 256}}, "dough has no value number 256")]
)
def test_a_malformed_command_latches(bench, params, flaw):
    bench.begin_moving()
    bench.driver.finish()
    reason = f"the controller sent a malformed command: {flaw}"
    assert bench.commands.ask(METHODS["load"], params).error == reason
    assert (bench.latch, bench.driver.commands) == (("controller", reason), ["Open"])


@pytest.mark.parametrize(
    ("act", "reason"),
    [
        (
            lambda c: c.reply(2),
            "the controller sent a malformed reply: the reply to Serve has no value number 2",
        ),
        (lambda c: c.fail("oops"), "the controller replied with an error: oops"),
        (lambda c: c.stop(), "the connection to the controller was lost before it replied"),
        (
            lambda c: c.connection.send(frames.message(abort={})),
            "the connection to the controller was lost before it replied",
        ),
    ],
)
def test_anything_in_place_of_a_reply_latches(bench, act, reason):
    request = bench.client.say("Serve")
    act(bench.controller)
    assert (bench.latch, request.error) == (("controller", reason), f"the fail-safe is latched: {reason}")


def test_no_byte_of_the_controller_reaches_the_driver(bench, monkeypatch):
    bench.begin_moving()
    bench.driver.finish()
    written = []
    monkeypatch.setattr(bench.attestor.core.driver._channel, "write", written.append)
    _, frame = bench.commands.prepare(METHODS["load"], RYE)
    bench.commands.send(frames.table(len(frame) // 8) + frame[8:] + b"SMUGGLED")
    assert [kind for kind, _ in frames.read(written[0])][-1] == "call"
    assert b"SMUGGLED" not in written[0]
