"""What the guards' shared core lets through, and when it sends the safe action."""

import sqlite3

import pytest

from attestation.errors import BadInput
from attestation.guard.core import Guard
from attestation.journal.audit import audit
from attestation.journal.recorder import Journal, Recorder
from attestation.journal.records import Latch
from attestation.journal.store import Store
from attestation.kernel.enforcer import Front
from attestation.kernel.turns import Referee
from attestation.language import Bool, Builder, If, Parameter
from attestation.monitor import Event
from tests.guards.bench import CLOSE, LEVEL, OPEN, START, STOP, Bench, lamp
from warehouse.protocol import protocol as warehouse


def test_a_protocol_with_no_standing_command_cannot_guard():
    with pytest.raises(BadInput, match="allows no command without a request"):
        Guard(warehouse, Recorder(warehouse), None, lambda: 0)


def test_nothing_passes_before_the_device_has_told_its_record():
    bench = Bench()
    assert bench.guard.propose([CLOSE]) == ("offline", "the device does not answer")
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
    assert (bench.guard.latch.cause, bench.guard.latch.reason) == ("machine", "the link is down")


def test_a_device_that_ignores_the_safe_action_cannot_be_reset():
    bench = Bench().poll()
    bench.guard.propose([OPEN])
    bench.is_deaf = True
    bench.guard.stop("a person")
    bench.guard.reset(lambda: True, bench.answers.append)
    assert bench.poll().answers == ["the device has not followed the safe action"]
    assert (bench.poll().sent.count(CLOSE), bench.guard.outlook().safe_action) == (3, "pending")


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


@pytest.mark.parametrize(
    ("now", "reason"), [(550, None), (551, "the reflex 'go out' was 51 ms late, and 50 ms are allowed")]
)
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
def test_an_error_inside_the_guard_fails_closed(call, caplog):
    def fail(*_):
        raise RuntimeError("a bug")

    bench = Bench().poll()
    bench.guard.set_deadline = bench.guard.recorder.withheld = fail
    call(bench.guard)
    assert "RuntimeError: a bug" in caplog.text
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
    assert (guard.latch.cause, guard.latch.reason) == (
        "attestor",
        "the reflex 'toggle' was 51 ms late, and 50 ms are allowed",
    )
    sent = len(bench.sent)
    for bench.now in range(600, 3000, 100):
        guard.read((), (bench.coils["Switch"],))
    guard.reset(lambda: True, bench.answers.append)
    guard.read((), (bench.coils["Switch"],))
    assert (bench.sent[sent - 1 :], bench.answers) == ([Event("Switch", (False,))], [None])


def test_a_write_is_judged_by_the_time_at_which_it_comes_even_if_the_alarm_is_late():
    bench, protocol = Bench().poll(), lamp()
    bench.now += 1001
    assert (bench.guard.propose([OPEN]).kind, bench.sent) == ("latched", [CLOSE, STOP])
    guard, waits = Guard(protocol, Recorder(protocol), bench, lambda: bench.now), []
    guard.read((), (False,))
    guard.set_deadline = waits.append
    guard.propose([Event("Switch", (True,))])
    assert set(waits) == {500}


def test_a_reflex_that_is_due_at_the_start_is_sent():
    bench = Bench(level=1020, valve=True).poll()
    assert (bench.sent, bench.guard.latch) == ([CLOSE], None)


def test_a_record_cannot_show_a_reflex_that_fell_due_as_it_was_read():
    bench, protocol = Bench(), lamp()
    guard = Guard(protocol, Recorder(protocol), bench, lambda: bench.now)
    guard.read((), (True,))
    bench.now = 500
    guard.read((), (True,))
    assert (bench.sent, guard.latch) == ([Event("Switch", (False,))], None)
    bench.now = 501
    guard.read((), (True,))
    assert guard.latch.reason == "the device has (true) where the model has (false)"


def test_a_protocol_that_goes_wrong_is_not_blamed_on_the_machine():
    p = Builder("Unproved")
    p.invariant("early", p.timer("waited", limit_ms=99) < 50)
    p.allow(p.command("Ring"))
    bench, protocol = Bench(), p.build()
    guard = Guard(protocol, Recorder(protocol), bench, lambda: bench.now)
    # The model's time begins with the first reading.
    bench.now = 1000
    guard.read((), ())
    assert guard.latch is None
    bench.now += 50
    guard.tick()
    assert (guard.latch.cause, guard.outlook().safe_action) == ("attestor", "none")


def test_a_device_that_is_back_gets_the_safe_action_even_if_its_record_looks_safe():
    bench = Bench().poll()
    bench.guard.lost("the link is down")
    bench.guard.reset(lambda: True, bench.answers.append)
    bench.guard.read((600,))
    assert bench.sent == [CLOSE, STOP]
    bench.reset()
    assert (bench.sent, bench.answers) == ([CLOSE, STOP], ["the device does not answer", None])


def test_the_safe_action_is_worked_out_from_what_the_device_shows():
    p, on = Builder("Valve"), Parameter("on", Bool())
    valve = p.variable("valve", Bool(), initial=False)
    set_valve = p.command("SetValve", on, effect=valve.becomes(on))
    p.allow(set_valve)
    p.safe_action(If(valve, set_valve(False)))
    bench, protocol = Bench(), p.build()
    guard = Guard(protocol, Recorder(protocol), bench, lambda: bench.now)
    guard.read((), (False,))
    guard.stop("a person")
    guard.read((), (True,))
    guard.reset(lambda: True, bench.answers.append)
    bench.now += 100
    guard.read((), (True,))
    assert (bench.sent, bench.answers) == ([CLOSE] * 2, ["the device has not followed the safe action"])


@pytest.mark.parametrize(
    ("end", "answer"),
    [
        (lambda guard: guard.lost("gone"), "the device does not answer"),
        (Guard.leave, "the guard is stopping"),
    ],
)
def test_a_reset_that_waits_is_answered_if_it_can_no_longer_happen(end, answer):
    bench = Bench().poll()
    bench.guard.stop("a person")
    bench.guard.reset(lambda: True, bench.answers.append)
    end(bench.guard)
    assert (bench.answers, bench.guard.latch.cause, bench.guard.latch.reason) == (
        [answer],
        "operator",
        "a person",
    )


def test_a_guard_that_leaves_lets_nothing_through_and_is_not_started_again_by_a_reading():
    bench = Bench().poll()
    bench.guard.leave()
    assert bench.poll(2).guard.propose([OPEN]).kind == "latched"
    assert bench.guard.latch == Latch("operator", "the guard is stopping")


def test_a_reset_without_a_latch_is_done_at_once():
    bench = Bench().poll()
    bench.guard.reset(lambda: True, bench.answers.append)
    assert bench.answers == [None]


def test_one_operator_who_still_waits_is_enough_for_a_reset():
    bench = Bench().poll()
    bench.guard.stop("a person")
    bench.guard.reset(lambda: False, bench.answers.append)
    bench.reset()
    assert (bench.answers, bench.guard.latch) == ([None, None], None)


def test_only_a_reset_knows_for_how_long_the_machine_has_been_still():
    bench = Bench()
    bench.now = 5000
    assert bench.poll().guard.values["level_rising"] == 760
    bench.guard.stop("a person")
    bench.poll(2).guard.reset(lambda: True, bench.answers.append)
    assert bench.poll().guard.values["level_rising"] == 760 - 300


def test_the_record_is_wanted_only_until_the_safe_action_shows_and_for_a_reset():
    bench = Bench().poll()
    bench.guard.stop("a person")
    assert [bench.guard.wants_record, bench.poll().guard.wants_record] == [True, False]
    bench.guard.reset(lambda: True, bench.answers.append)
    assert bench.guard.wants_record


def test_a_guard_that_is_leaving_allows_nothing_and_takes_no_reset():
    bench = Bench().poll()
    bench.guard.leave()
    bench.reset()
    assert (bench.guard.objection(START), bench.answers) == (
        "the fail-safe is latched",
        ["it is shutting down"],
    )


def test_an_enforcer_needs_no_front_and_a_referee_shares_its_state():
    bench = Bench().poll()
    state = bench.guard.state
    referee = Referee(bench.guard.monitor, state, None, bench.guard.recorder, None, enforcer=bench.guard)
    referee.state = later = state._replace(now=state.now + 1)
    bench.guard.front = Front()
    assert bench.guard.state is later
    bench.guard.stop("a person")
    assert (bench.guard.latch.reason, bench.sent) == ("a person", [CLOSE, STOP])
