import asyncio
import contextlib
from types import SimpleNamespace

import pytest

from attestation.client import AttestorStatus
from attestation.journal.recorder import Recorder
from attestation.proxy.operator import Outlook
from attestation.proxy.server import serving_operator
from tests.proxy import frames, oven
from tests.proxy.frames import METHODS


def watch(bench, millis=20_000):
    return bench.operator.call("status", after=bench.status()["revision"], waitMillis=millis)


def test_the_status_in_mid_turn(bench):
    bench.begin_moving()
    bench.client.submit("Serve", key="k", origin="me")
    status = bench.status()
    turn = status.pop("turn")
    assert (turn["commands"], turn["key"], turn["origin"]) == ([{"event": "Open"}], "", "")
    assert status.pop("revision") > 0
    assert status == {
        "protocol": "Oven",
        "protocol_hash": oven.PROTOCOL.digest,
        "state": {"ajar": True, "loaves": 0},
        "expected": {"event": "Load", "dough": "rye"},
        "latch": None,
        "moving": True,
        "queue": [{"input": {"event": "Serve"}, "key": "k", "origin": "me"}],
        "recent": [turn],
        "turn_count": 1,
        "violation_count": 0,
        "controller_connected": True,
        "driver_connected": True,
        "unprotected": False,
        "safe_action": "none",
        "anchor": None,
        "withheld": [],
        "withheld_count": 0,
        "details": {},
    }


@pytest.mark.parametrize(("given", "reason"), [("", "latched by the operator"), ("a\nb", r"a\nb")])
def test_an_operator_latches(bench, given, reason):
    bench.client.say("Serve")
    status = bench.operator.call("latch", reason=given).json
    assert (status["latch"]["cause"], status["latch"]["reason"]) == ("operator", reason)
    assert (status["expected"], status["turn"], status["violation_count"]) == (None, None, 0)


def test_watchers_hear_of_a_burst_of_changes_once(bench):
    for number in (1, 2):
        before = bench.status()["revision"]
        watchers = [watch(bench), watch(bench)]
        bench.client.say("Serve")
        bench.settle(0.015)
        bench.controller.reply("No")
        assert watchers[0].is_open
        bench.settle(0.006)
        assert [watcher.json["turn_count"] for watcher in watchers] == [number] * 2
        assert watchers[0].json["revision"] > before
        quiet = watch(bench)
        bench.settle(19.9)
        assert quiet.is_open
        bench.settle(0.2)


def test_a_change_that_nobody_watched_wakes_no_later_watcher(bench):
    bench.operator.call("latch")
    watcher = watch(bench)
    bench.settle(1)
    assert watcher.is_open


def test_a_refused_request_wakes_no_watcher(bench):
    watcher = watch(bench)
    bench.client.say("Grab")
    bench.settle(1)
    assert watcher.is_open


def test_watchers_hear_of_peers_and_of_the_queue(bench):
    watcher = watch(bench)
    bench.controller.stop()
    bench.settle(0.1)
    assert not watcher.json["controller_connected"]
    watcher = watch(bench)
    bench.client.say("Serve")
    bench.settle(0.1)
    assert len(watcher.json["queue"]) == 1
    watcher = watch(bench)
    bench.settle(10)
    assert watcher.json["queue"] == []


@pytest.mark.parametrize(("millis", "seconds"), [(5000, 5), (2**32 - 1, 30)])
def test_a_watch_ends_when_its_bounded_time_is_up(bench, millis, seconds):
    watcher = watch(bench, millis)
    bench.settle(seconds - 0.0005)
    assert watcher.is_open
    bench.settle(0.001)
    assert watcher.json == bench.status()
    test_a_change_that_nobody_watched_wakes_no_later_watcher(bench)


def test_a_watcher_from_before_a_restart_is_answered_at_once(cold):
    revision = cold.start(journal=True).status()["revision"]
    cold.restart()
    assert cold.operator.call("status", after=revision, waitMillis=5000).json["revision"] > revision


def test_a_turn_is_found_by_its_key(bench):
    for key in ("", "k"):
        bench.client.submit("Serve", key=key)
        bench.controller.reply("No")
    assert bench.operator.call("turn", key="k").json["number"] == 2
    assert [bench.operator.call("turn", key=key).json for key in ("", "other")] == [None, None]


def test_the_journal_comes_in_bounded_pages(cold):
    recorder = cold.start(journal=True).attestor.core.recorder
    for _ in range(200):
        recorder.adopted((False, 0), "filler")
    page = cold.operator.call("journal", before=2**64 - 1, limit=2**32 - 1).json
    assert [entry["seq"] for entry in page] == list(range(202, 2, -1))
    assert [entry["kind"] for entry in cold.operator.call("journal", before=3, limit=1).json] == ["adopt"]


def test_a_mistake_of_an_operator_is_refused_and_latches_nothing(bench):
    assert bench.operator.say("Serve").error == "this endpoint takes the operator's calls only"
    question, frame = bench.operator.prepare(METHODS["latch"], {"reason": "text"})
    bench.operator.send(frame.replace(b"text", b"\xff" * 4))
    assert question.error.startswith("bad request: 'utf-8' codec")
    bench.operator.send(frames.finish(99))
    assert bench.latch is None


def test_the_journal_says_who_reconciled_and_who_reset(cold):
    cold.start(journal=True).operator.call("latch")
    assert cold.operator.call("note", who="a\n" + "a" * 100, text="b" * 1001).json is None
    cold.operator.call("reset", who="c" * 101)
    reset, note = cold.operator.call("journal", limit=2).json
    assert (note["kind"], note["who"], note["text"]) == (
        "note",
        r"a\n" + "a" * 98 + "...",
        "b" * 1000 + "...",
    )
    assert (reset["kind"], reset["who"]) == ("reset", "c" * 100 + "...")


def test_a_latch_names_the_requests_that_it_dropped_even_after_a_restart(cold):
    cold.start(journal=True).begin_moving()
    cold.client.submit("Serve", key="k", origin="me")
    cold.client.cancel(cold.client.submit("Bake rye"))
    cold.operator.call("latch")
    cold.restart()
    assert cold.status()["latch"]["dropped"] == [{"input": {"event": "Serve"}, "key": "k", "origin": "me"}]


def beyond_level_0(peer):
    question, _ = peer.prepare(METHODS["status"])
    peer.send(frames.call(question.number, METHODS["status"], sendResultsTo={"yourself": None}))
    return question


def test_a_call_beyond_level_0_fails_for_an_operator_and_is_a_violation_for_the_controller(bench):
    assert (bool(beyond_level_0(bench.operator).error), bench.operator.is_open) == (True, True)
    beyond_level_0(bench.commands)
    assert bench.latch[0] == "controller"


def test_a_guard_serves_the_operator_without_a_referee(cold, caplog):
    stops, left = [], []
    guard = SimpleNamespace(
        recorder=Recorder(oven.PROTOCOL),
        outlook=lambda: Outlook((False, 1), None, True, False, details={"clients": 2}),
        stop=stops.append,
    )

    async def serve():
        with contextlib.suppress(asyncio.CancelledError):
            async with serving_operator(guard, cold.endpoints["operator"], stops.append):
                await asyncio.Event().wait()
        left.extend(asyncio.all_tasks() - {task})

    task = cold.loop.create_task(serve())
    cold.settle()
    operator, abuser = cold.connect("operator"), cold.connect("operator")
    guard.recorder.withheld(oven.event("Open"), "it is hot", "a program")
    status = AttestorStatus.model_validate(operator.call("latch", reason="stop").json)
    assert (stops, status.details, status.withheld[0].reason) == (["stop"], {"clients": 2}, "it is hot")
    assert beyond_level_0(operator).error and operator.is_open
    leaver = cold.connect("operator", settle=False)
    chatter = frames.bootstrap(0) + frames.finish(99) * 300
    leaver.write(chatter + frames.call(1, METHODS["latch"], {"reason": "and gone"}))
    leaver.hang_up()
    assert stops == ["stop", "and gone"]
    abuser.send(b"\xff" * 8)
    assert "dropped a client" in caplog.text
    task.cancel()
    cold.settle()
    assert (operator.is_open, task.done(), left) == (False, True, [])
