"""The guards' shared core, in lock step with a device that is two coils and a level."""

import sqlite3
from pathlib import Path

import pytest

from attestation.errors import BadInput
from attestation.guard.core import Guard
from attestation.journal.audit import audit
from attestation.journal.recorder import Journal, Recorder
from attestation.journal.store import Store
from attestation.language import Bool, Builder, Parameter
from attestation.loader import load_protocol
from attestation.monitor import Event
from warehouse.protocol import protocol as warehouse

LEVEL = load_protocol(Path(__file__).parents[2] / "examples" / "level" / "protocol.py")
OPEN, CLOSE = Event("SetValve", (True,)), Event("SetValve", (False,))
START, STOP = Event("SetPump", (True,)), Event("SetPump", (False,))


class Bench:
    def __init__(self, level=600, valve=False, recorder=None, on_violation="refuse"):
        self.level, self.coils = level, {"SetValve": valve, "SetPump": False}
        self.now, self.sent, self.is_deaf, self.answers = 0, [], False, []
        self.guard = Guard(LEVEL, recorder or Recorder(LEVEL), self, lambda: self.now, on_violation)

    def send(self, commands):
        self.sent += commands
        if not self.is_deaf:
            self.coils |= {command.name: command.args[0] for command in commands}

    def details(self):
        return {}

    def poll(self, times=1, rise=0):
        for _ in range(times):
            self.now += 100
            self.level += rise
            self.guard.read((self.level,), tuple(self.coils.values()))
        return self

    def reset(self, is_wanted=True):
        self.guard.reset(lambda: is_wanted, self.answers.append, "shift")
        self.poll(2)


def test_a_protocol_with_no_standing_command_cannot_guard():
    with pytest.raises(BadInput, match="allows no command without a request"):
        Guard(warehouse, Recorder(warehouse), None, lambda: 0)


def test_nothing_passes_before_the_device_has_told_its_record():
    bench = Bench()
    assert bench.guard.propose([CLOSE]).kind == "offline"
    bench.guard.lost("not there yet")
    bench.guard.read((600,))
    assert (bench.guard.propose([CLOSE]).kind, bench.guard.wants_record) == ("offline", True)
    assert bench.poll().guard.propose([OPEN]) is None
    assert (bench.sent, bench.guard.wants_record) == ([OPEN], False)


def test_an_adapter_can_ask_before_it_proposes():
    bench = Bench(level=900).poll()
    assert [bench.guard.objection(one) for one in (START, OPEN)] == [
        None,
        "the valve may open only below 800 mm",
    ]
    assert (bench.sent, bench.guard.recorder.violation_count) == ([], 0)


def test_several_commands_are_judged_as_a_whole():
    bench = Bench(level=900).poll()
    assert bench.guard.propose([START, OPEN]) == ("violation", "the valve may open only below 800 mm")
    assert (bench.sent, bench.guard.record, bench.guard.latch) == ([], (False, False), None)
    assert bench.guard.propose([START, CLOSE]) is None
    assert (bench.sent, bench.guard.recorder.violation_count) == ([START, CLOSE], 1)


@pytest.mark.parametrize(
    "offend", [lambda guard: guard.propose([OPEN]), lambda guard: guard.refuse("unmapped")]
)
def test_on_request_a_violation_latches_until_a_reset(offend):
    bench = Bench(level=900, on_violation="latch").poll()
    offend(bench.guard)
    assert (bench.sent, bench.guard.latch.cause) == ([CLOSE, STOP], "controller")
    assert bench.guard.propose([START]).kind == "latched"
    bench.reset(is_wanted=False)
    assert bench.guard.latch
    bench.reset()
    assert (bench.answers, bench.guard.propose([START])) == ([None], None)


def test_a_silent_program_is_overruled_by_the_reflex():
    bench = Bench(level=790).poll()
    bench.guard.propose([OPEN])
    bench.poll(42, rise=5)
    assert (bench.level, bench.sent, bench.guard.latch) == (1000, [OPEN, CLOSE], None)


def test_a_stale_reading_latches_at_the_deadline():
    bench, waits = Bench(), []
    bench.guard.set_deadline = waits.append
    bench.poll()
    bench.now += waits[-1] - 1
    bench.guard.tick()
    assert not bench.guard.latch
    bench.now += waits[-1]
    bench.guard.tick()
    assert (bench.guard.latch.cause, bench.sent) == ("machine", [CLOSE, STOP])


def test_a_lost_device_gets_the_safe_action_when_it_is_back():
    bench = Bench().poll()
    bench.guard.propose([OPEN])
    bench.guard.lost("the link is down")
    bench.guard.reset(lambda: True, bench.answers.append)
    assert (bench.guard.propose([CLOSE]).kind, bench.answers) == ("offline", ["the device does not answer"])
    assert (bench.sent, bench.guard.outlook().safe_action) == ([OPEN], "pending")
    bench.poll(2)
    assert (bench.sent, bench.guard.outlook().safe_action) == ([OPEN, CLOSE, STOP], "done")
    assert bench.guard.latch.reason == "the link is down"


def test_a_device_that_ignores_the_safe_action_cannot_be_reset():
    bench = Bench().poll()
    bench.guard.propose([OPEN])
    bench.is_deaf = True
    bench.guard.stop("a person")
    bench.reset()
    assert bench.answers == ["the device has not followed the safe action"]
    assert (bench.sent.count(CLOSE), bench.guard.outlook().safe_action) == (3, "pending")


def test_a_faulty_device_gets_the_safe_action_at_once_and_until_it_shows_it():
    bench = Bench().poll()
    bench.guard.fault("it answers with an exception")
    bench.guard.read((None,), (None, False))
    assert (bench.guard.latch.cause, bench.sent) == ("machine", [CLOSE, STOP] * 2)
    assert bench.poll().guard.outlook().safe_action == "done"


def test_a_stop_cancels_a_reset_that_waits():
    bench = Bench().poll()
    bench.guard.stop("first")
    bench.guard.reset(lambda: True, bench.answers.append)
    bench.guard.stop("second")
    assert (bench.poll(3).answers, bench.guard.latch.reason) == (["an operator latched it again"], "first")


def test_a_write_behind_the_guards_back_latches():
    bench = Bench().poll()
    bench.coils["SetValve"] = True
    assert (bench.poll(2).guard.latch.cause, bench.coils["SetValve"]) == ("machine", False)


def test_a_state_that_the_proof_does_not_cover_gets_the_safe_action():
    bench = Bench(level=1250, valve=True).poll()
    assert (bench.guard.latch.cause, bench.coils["SetValve"]) == ("machine", False)
    bench.reset()
    assert "never overflows" in bench.answers[0]
    assert bench.guard.latch


def test_a_command_that_cannot_be_journalled_is_not_sent():
    class Broken(Recorder):
        def stepped(self, *_):
            raise sqlite3.OperationalError("disk full")

    bench = Bench(recorder=Broken(LEVEL)).poll()
    assert bench.guard.propose([OPEN]) == ("latched", "the journal cannot be written: disk full")
    assert (bench.sent, bench.guard.latch.cause) == ([CLOSE, STOP], "attestor")


@pytest.mark.parametrize("is_stopped", [False, True])
def test_leaving_sends_the_safe_action_and_only_a_real_latch_outlives_it(tmp_path, is_stopped):
    with Store(tmp_path) as store, Journal(LEVEL, store, flush="grouped") as journal:
        bench = Bench(level=790, recorder=journal).poll()
        bench.guard.propose([OPEN, STOP])
        bench.poll(43, rise=5).guard.propose([OPEN])
        bench.guard.stop("a person")
        bench.reset()
        bench.guard.propose([START])
        if is_stopped:
            bench.guard.stop("a person")
        bench.guard.leave()
        assert bench.sent[-3:] == [START, CLOSE, STOP]
    with Store(tmp_path) as store, Journal(LEVEL, store, flush="grouped") as journal:
        bench = Bench(valve=True, recorder=journal).poll(2)
        assert (bool(bench.guard.latch), bench.coils["SetValve"]) == (is_stopped, not is_stopped)
        journal.flush()
        result = audit(store, LEVEL)
        assert (result.problem, result.not_replayed) == (None, 0)


def lamp():
    """It has no sensor, and goes out by itself."""
    builder, on = Builder("Lamp", latency_ms=50), Parameter("on", Bool())
    lit, burning = builder.variable("lit", Bool(), initial=False), builder.timer("burning", limit_ms=1000)
    switch = builder.command("Switch", on, effect=[lit.becomes(on), burning.restart()])
    builder.allow(switch, True)
    builder.reflex("go out", lit & (burning >= 500), switch(False))
    return builder.build()


@pytest.mark.parametrize(("now", "reason"), [(550, None), (551, "the reflex 'go out' was 51 ms late")])
def test_a_reflex_that_comes_later_than_the_proof_allows_latches(now, reason):
    bench, protocol = Bench(), lamp()
    guard = Guard(protocol, Recorder(protocol), bench, lambda: bench.now)
    guard.read((), (False,))
    guard.propose([Event("Switch", (True,))])
    guard.read(())
    bench.now = now
    guard.tick()
    assert (bench.coils["Switch"], guard.latch and guard.latch.reason) == (False, reason)


@pytest.mark.parametrize(
    "call", [lambda g: g.read((600,)), lambda g: g.tick(), lambda g: g.refuse("unmapped")]
)
def test_an_error_inside_the_guard_fails_closed(call):
    def fail(*_):
        raise RuntimeError("a bug")

    bench = Bench().poll()
    bench.guard.set_deadline = bench.guard.recorder.withheld = fail
    call(bench.guard)
    assert (bench.guard.latch.cause, bench.sent) == ("attestor", [CLOSE, STOP])


def test_while_latched_readings_are_shown_and_refusals_are_not_counted():
    bench = Bench().poll()
    bench.guard.stop("a person")
    bench.guard.refuse("unmapped")
    bench.guard.read((777,))
    bench.guard.read((9999,))
    assert (bench.guard.values["level"], bench.guard.recorder.violation_count) == (777, 0)


def test_after_a_late_reflex_no_reflex_runs_and_a_reset_is_answered():
    p, on = Builder("Blinker", latency_ms=50), Parameter("on", Bool())
    lit, since = p.variable("lit", Bool(), initial=False), p.timer("since", limit_ms=1000)
    switch = p.command("Switch", on, effect=[lit.becomes(on), since.restart()])
    p.allow(switch)
    p.reflex("toggle", since >= 500, switch(~lit))
    p.safe_action(switch(False))
    bench, protocol = Bench(), p.build()
    guard = Guard(protocol, Recorder(protocol), bench, lambda: bench.now)
    guard.read((), (False,))
    bench.now = 551
    guard.tick()
    assert guard.latch.reason == "the reflex 'toggle' was 51 ms late"
    sent = len(bench.sent)
    for bench.now in range(600, 3000, 100):
        guard.read((), (bench.coils["Switch"],))
    guard.reset(lambda: True, bench.answers.append)
    guard.read((), (bench.coils["Switch"],))
    assert (bench.sent[sent - 1 :], bench.answers) == ([Event("Switch", (False,))], [None])
