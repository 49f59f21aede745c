"""An error inside the attestor, such as a full disk, latches, answers everyone, and moves nothing."""

import itertools

import pytest

from attestation.proxy.core import Core

FULL = "the journal cannot be written: disk full"
COMMANDS = ["Open", "Load rye", "Shut"]
WRITES = ["input", "command", "command", "command", "end"]


@pytest.fixture
def bench(cold):
    return cold.start(journal=True)


@pytest.mark.parametrize("stays_full", [False, True])
@pytest.mark.parametrize("commands_first", [False, True])
@pytest.mark.parametrize("failing", range(len(WRITES)))
def test_a_failed_write_stops_what_it_was_to_precede(bench, failing, commands_first, stays_full):
    count = itertools.count()
    bench.write_fails = lambda _: next(count) >= failing if stays_full else next(count) == failing
    request, queued = bench.client.say("Bake rye"), bench.connect("requests").say("Serve")
    if not commands_first:
        bench.controller.reply("Yes")
    commands = [bench.commands.say(text) for text in COMMANDS]
    if commands_first:
        bench.controller.reply("Yes")
    while bench.driver.open_calls("open", "load", "shut"):
        bench.driver.finish()

    assert bench.latch == ("attestor", FULL)
    assert bench.driver.commands == COMMANDS[: WRITES[:failing].count("command")]
    assert (request.reply, queued.error) == ("Yes" if failing else None, f"the fail-safe is latched: {FULL}")
    assert not request.is_open
    assert not (bench.commands.is_open and any(command.is_open for command in commands))
    # A turn's end is written with the next input, while the controller looks at that.
    asked = ["Bake rye", "Serve"] if WRITES[failing] == "end" else ["Bake rye"]
    assert (bench.controller.asked, bench.status()["turn"]) == (asked, None)

    bench.write_fails = lambda _: False
    bench.restart()
    assert bench.latch[0] == "attestor"


@pytest.mark.parametrize("is_full", [False, True])
def test_the_end_of_the_last_turn_is_written_within_a_moment(bench, is_full):
    written = []
    bench.bake()
    bench.write_fails = lambda kind: written.append(kind) or is_full
    bench.settle(0.019)
    assert written == []
    bench.settle(0.002)
    assert (written[0], bench.latch) == ("end", ("attestor", FULL) if is_full else None)


def test_the_end_of_a_turn_is_written_before_anyone_hears_of_it(bench):
    written = []
    bench.client.submit("Serve", key="k")
    bench.controller.reply("No")
    bench.write_fails = written.append
    assert (bench.operator.call("turn", key="k").json["outcome"], written) == ("done", ["end"])


def test_a_first_look_that_cannot_be_written_latches(cold):
    cold.write_fails = lambda kind: kind == "adopt"
    cold.start(journal=True)
    assert cold.latch == ("attestor", FULL)


def test_a_reset_that_cannot_be_written_is_refused_and_can_be_repeated(bench, caplog):
    bench.operator.call("latch", reason="stop")
    bench.write_fails = lambda _: True
    assert bench.operator.call("reset").error == f"the fail-safe stays latched: {FULL}"
    assert [record.exc_info for record in caplog.records if record.message == FULL] == [None]
    bench.write_fails = lambda _: False
    bench.settle(0.1)
    assert bench.latch == ("operator", "stop")
    assert bench.operator.call("reset").json["latch"] is None


@pytest.mark.parametrize(
    ("act", "reason"),
    [
        (lambda bench: bench.settle(2.1), "the controller did not send No within 2 s"),
        (
            lambda bench: bench.commands.send(b"\xff" * 8),
            "the controller sent a frame of 4294967296 segments",
        ),
        (lambda bench: bench.driver.stop(), "the connection to the driver was lost during a turn"),
    ],
    ids=["deadline", "garbage", "driver lost"],
)
def test_a_latch_on_a_full_disk_keeps_its_reason_and_a_reset_mends_all(bench, caplog, act, reason):
    request = bench.client.say("Serve")
    bench.write_fails = lambda _: True
    act(bench)
    assert request.error.startswith(f"the fail-safe is latched: {reason}")
    assert FULL in caplog.messages
    assert bench.commands.is_open == ("frame" not in reason)
    bench.write_fails = lambda _: False
    bench.driver.start()
    assert bench.operator.call("reset").json["latch"] is None
    assert len(bench.driver.open_calls("watch")) == 1


def test_a_bug_latches_and_is_logged_with_its_traceback(bench, monkeypatch, caplog):
    monkeypatch.setattr(Core, "ask_controller", lambda *_: {}["bug"])
    request = bench.client.say("Serve")
    assert bench.latch == ("attestor", "an error inside the attestor: KeyError('bug')")
    assert (request.is_open, bench.client.abort_reason) == (False, "an error inside the attestor")
    assert [record.exc_info[0] for record in caplog.records if record.exc_info] == [KeyError]


def test_a_peer_that_is_gone_unnoticed_latches(bench):
    bench.attestor.core.controller = None
    bench.client.say("Serve")
    assert bench.latch[1] == "an error inside the attestor: ConnectionError('the peer is not connected')"


def test_a_stop_that_came_while_the_disk_was_slow_is_read_before_the_command_is_sent(bench):
    bench.disk_is_slow = True
    command = bench.begin_moving()
    bench.settle(0.015)
    bench.operator.call("latch", reason="stop")
    bench.settle(1)
    assert (bench.driver.commands, command.error) == ([], "Open was not sent: stop")
    assert bench.status()["recent"][-1]["outcome"] == "failed"
    assert bench.operator.call("reset").json["state"] == {"ajar": False, "loaves": 0}


def test_a_slow_disk_only_delays_a_command(bench):
    bench.disk_is_slow = True
    bench.begin_moving()
    bench.settle(0.021)
    assert (bench.driver.commands, bench.latch) == (["Open"], None)


def test_a_note_that_cannot_be_written_is_refused_and_latches_nothing(bench):
    bench.write_fails = lambda _: True
    assert (bench.operator.call("note", text="taught").error, bench.latch) == (FULL, None)


def test_a_request_is_flushed_with_the_command_that_it_allows(bench):
    bench.client.say("Bake rye")
    assert bench.operator.call("journal", limit=1).json[0]["allows"] == {"event": "Open"}
    bench.controller.reply("Yes")
    bench.move("Open", "Load rye", "Shut")
    bench.client.say("Serve")
    assert bench.operator.call("journal", limit=1).json[0]["allows"] == {"event": "Unload"}


def test_a_command_that_could_not_be_sent_leaves_the_model_as_the_journal_has_it(bench):
    bench.client.say("Bake rye")
    bench.controller.reply("Yes")
    bench.attestor.core._link.session = None
    bench.commands.say("Open")
    assert bench.status()["latch"]["state"] == {"ajar": True, "loaves": 0}


def test_no_timer_acts_after_the_attestor_has_stopped(bench):
    bench.client.say("Serve")
    bench.stop()
    bench.settle(3)
    assert bench.attestor.core.referee.latch is None
