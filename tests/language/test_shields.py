"""The monitor on protocols with choice, standing commands, sensors, a clock, reflexes and a safe action."""

import dataclasses
import pickle
import random

import pytest

from attestation.errors import BadInput
from attestation.language.syntax import MAX_TIME
from attestation.monitor import Event, Monitor, State
from attestation.monitor.reactions import MAX_ACTS
from tests.language.protocols import SAFE_TURN, small
from tests.language.shields import LEVEL, SHELF, WINCH, door, plausible_event


class Session:
    """Takes events as a trace would list them, and keeps the state and what the attestor has sent."""

    def __init__(self, protocol, *events):
        self.monitor = Monitor(protocol)
        self.state, self.sent = self.monitor.start(), []
        for event in events:
            assert self.send(*event).accepted, event

    def send(self, name, *args):
        verdict = self.monitor.replay(self.state, Event(name, args))
        self.state = verdict.state
        self.sent += [(act.time, str(act.event)) for act in verdict.acts]
        return verdict

    def refusal(self, name, *args):
        before, verdict = self.state, self.send(name, *args)
        assert (verdict.accepted, verdict.state, verdict.acts) == (False, before, ())
        return verdict.blame, verdict.reason

    def choices(self, name=None):
        return list(map(str, self.monitor.choices(self.state, name)))

    def __getitem__(self, name):
        return dict(zip(dict(self.monitor.protocol.state), self.state.variables, strict=True))[name]


PLACED = ("Place", "a"), ("Room", 1, "a"), ("Put", 1)


def test_the_controller_picks_within_the_condition_and_is_held_to_its_pick():
    shelf = Session(SHELF, *PLACED, ("Place", "b"))
    assert shelf.choices() == ["Room 0 b", "Room 2 b"]
    assert shelf.choices("Busy") == []
    assert shelf.refusal("Room", 1, "b") == ("controller", "the slot must be free")
    assert shelf.refusal("Room", 2, "c") == ("controller", "expected Room 2 b")
    assert shelf.refusal("Room", 3, "b") == ("controller", "Room cannot have these arguments here")
    assert shelf.refusal("Busy") == ("controller", "it is allowed only if full.all(true)")
    assert shelf.refusal("Put", 2) == ("controller", "expected Room or Busy")
    assert shelf.send("Room", 2, "b").accepted
    assert shelf.refusal("Put", 0) == ("controller", "expected Put 2")
    assert shelf.send("Put", 2).accepted
    assert (shelf["full"], shelf.state.in_turn) == ((False, True, True), False)


@pytest.mark.parametrize("last", [("Skip",), ("Wrap", ("dark", (False, False)), "a")])
def test_an_optional_step_is_taken_or_skipped_and_only_then_is_the_turn_over(last):
    shelf = Session(SHELF, ("Place", "a"), ("Room", 0, "a"), ("Put", 0))
    assert shelf.refusal("Count") == ("controller", "expected Wrap or Skip")
    assert shelf.send(*last).accepted
    assert shelf.refusal("Skip") == ("controller", "expected an input or Polish")


def test_a_reply_must_carry_the_right_data():
    shelf = Session(SHELF, *PLACED, ("Count",))
    assert (shelf.choices(), shelf.choices("Room")) == (["Free 2"], [])
    assert shelf.refusal("Free", 3) == ("controller", "expected Free 2")


def test_a_standing_command_is_refused_for_its_first_failing_reason_until_a_reply_renews_it():
    shelf = Session(SHELF, *PLACED)
    assert (shelf.choices(), shelf.choices("Put")) == (["Polish 1"], [])
    assert shelf.refusal("Polish", 0) == ("controller", "the slot must be full")
    assert shelf.refusal("Polish", True) == ("controller", "Polish takes slot (an integer in 0..2)")
    shelf = Session(SHELF, *PLACED, ("Polish", 1), ("Polish", 1))
    assert shelf.refusal("Polish", 0) == ("controller", "two are enough")
    for event in ("Place", "b"), ("Room", 2, "b"), ("Put", 2), ("Polish", 2):
        assert shelf.send(*event).accepted


@pytest.mark.parametrize("request_", [("Count",), ("Place", "b")])
def test_a_standing_command_that_crosses_an_input_is_nobodys_fault(request_):
    assert Session(SHELF, *PLACED, request_).refusal("Polish", 1)[0] == "nobody"


def test_several_commands_pass_together_or_not_at_all():
    monitor = Monitor(LEVEL)
    state = monitor.adopt((False, False), (450,)).state
    fill, drain = Event("SetValve", (True,)), Event("SetPump", (True,))
    refused = monitor.step_all(state, [fill, drain])
    assert refused == (False, state, "the pump may start only above 500 mm")
    assert (refused.blame, refused.broken.kind) == ("controller", "permission")
    assert monitor.record(monitor.step_all(monitor.start(), [fill, drain]).state.variables) == (True, True)


def test_a_reflex_may_follow_only_the_last_of_several_commands(tmp_path):
    clear = 'p.reflex("clear", n > 3, p.command("Clear", effect=n.becomes(0)))'
    monitor, add = Monitor(small(tmp_path, clear, "p.allow(Add)", SAFE_TURN)), Event("Add", (2,))
    (act,) = monitor.step_all(monitor.start(), [add] * 2).acts
    assert act == (Event("Clear"), (4,), (0,), "the reflex 'clear'", 0)
    assert monitor.step_all(monitor.start(), [add] * 3)[:2] == (False, monitor.start())


@pytest.mark.parametrize("before", [[], [("Go",), ("Ok",)]], ids=["standing", "in a turn"])
def test_no_reflex_makes_up_for_a_command_that_breaks_an_invariant(before):
    blame, reason = Session(door(in_turn=bool(before)), *before).refusal("Run", True)
    assert (blame, "never spins unlocked" in reason) == ("protocol", True)


def test_a_reading_sets_off_a_reflex_in_mid_turn_and_the_turn_goes_on():
    winch = Session(WINCH, ("Nudge",), ("Ok",), ("Run", True), ("Time", 5), ("Reading", 4, True))
    assert (winch.sent, winch["wound"], winch.state.latched) == ([(5, "Run false")], 4, False)
    assert winch.send("Skip").accepted


def test_an_argument_is_judged_by_the_reading_when_the_command_arrives():
    winch = Session(WINCH, ("Nudge",), ("Ok",), ("Reading", 0, True))
    assert winch.choices() == ["Run false"]


def test_a_timed_reflex_fires_at_its_deadline_however_late_the_monitor_is_told():
    winch = Session(WINCH, ("Time", 3), ("Run", True))
    assert winch.monitor.deadline(winch.state) == 23
    assert (winch.send("Time", 22).acts, winch.send("Time", 29).accepted) == ((), True)
    assert (winch.sent, winch["quiet"]) == ([(23, "Run false")], 6)


@pytest.mark.parametrize(
    ("condition", "due"),
    [
        ("t >= 5", 5),
        ("t > 5", 6),
        ("t == 5", 5),
        ("~(t < 5)", 5),
        ("~(t <= 5)", 6),
        ("t != 0", 1),
        ("t > 9", None),
    ],
)
def test_every_comparison_with_a_timer_gives_its_moment(tmp_path, condition, due):
    lines = 't = p.timer("t", 9)', f'p.reflex("r", ({condition}) & (n == 0), Add(1))', SAFE_TURN
    assert Session(small(tmp_path, *lines), ("Time", 1000)).sent == ([(due, "Add 1")] if due else [])


def test_the_shortest_age_counts_and_a_stale_reading_is_the_machines_fault():
    winch = Session(WINCH, ("Time", 25), ("Nudge",), ("Ok",), ("Run", True), ("Time", 30))
    verdict = winch.send("Time", 10_000)
    assert (verdict.blame, winch.sent, winch.state.in_turn) == ("machine", [(31, "Run false")], False)
    assert "at least every 30 ms" in verdict.reason
    assert winch.refusal("Run", False) == ("nobody", "the fail-safe is latched")
    assert (winch.choices(), winch.monitor.deadline(winch.state), winch.send("Latch").acts) == ([], None, ())


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        ((6, False), "Reading 6 false breaks the assumption 'at most a pulse"),
        ((6,), "a reading must have counter"),
    ],
)
def test_a_reading_that_cannot_be_is_dropped_and_latches(values, reason):
    winch = Session(WINCH, ("Run", True), ("Time", 5))
    verdict = winch.send("Reading", *values)
    assert (verdict.accepted, verdict.blame, winch["counter"], winch.state.latched) == (
        False,
        "machine",
        0,
        True,
    )
    assert (reason in verdict.reason, winch.sent) == (True, [(5, "Run false")])
    assert winch.send("Reading", 3, True).accepted


def test_a_controller_cannot_pose_as_the_machine_or_the_clock():
    monitor = Monitor(LEVEL)
    for event in Event("Reading", (600,)), Event("Time", (1,)), Event("Latch"):
        assert monitor.step(monitor.start(), event)[:2] == (False, monitor.start())


@pytest.mark.parametrize("now", [9, MAX_TIME + 1])
def test_a_clock_that_runs_backwards_or_too_far_latches(now):
    tank = Session(LEVEL, ("Time", 10))
    assert (tank.send("Time", now).blame, tank.state.latched, len(tank.sent)) == ("attestor", True, 2)


def test_a_repeating_reflex_cannot_make_a_long_silence_endless(tmp_path):
    lines = (
        't = p.timer("t", 5)',
        'p.reflex("beat", t >= 5, p.command("Beat", effect=t.restart()))',
        SAFE_TURN,
    )
    verdict = Session(small(tmp_path, *lines)).send("Time", MAX_TIME)
    assert (verdict.blame, len(verdict.acts), verdict.state.latched) == ("attestor", MAX_ACTS + 1, True)


def test_a_stale_reading_stays_the_machines_fault_however_many_reflexes_came_before(tmp_path):
    lines = (
        f'p.sensor("s", Bool(), False, max_age_ms={MAX_ACTS}); t = p.timer("t", 1)',
        'Beat = p.command("Beat", effect=t.restart()); p.reflex("beat", t >= 1, Beat); p.safe_action(Beat)',
        SAFE_TURN,
    )
    session = Session(small(tmp_path, *lines))
    verdict = session.send("Time", 2 * MAX_ACTS)
    assert (verdict.blame, len(verdict.acts)) == ("machine", MAX_ACTS + 1)
    # Once it is latched, the age of the reading is no further fault.
    assert session.send("Time", 3 * MAX_ACTS).accepted


def test_an_actuator_may_act_for_its_lag_and_two_latencies_after_its_command():
    assert Session(LEVEL, ("SetValve", True), ("SetValve", False))["level_rising"] == 500 + 2 * 130


def test_without_a_clock_time_changes_nothing():
    shelf = Session(SHELF, ("Count",), ("Time", 10**6), ("Free", 3))
    assert (shelf.state.now, shelf.monitor.deadline(shelf.state)) == (10**6, None)
    assert shelf.send("Latch") == (True, State(SHELF.initial, now=10**6, latched=True), "")


def test_a_state_unpacks_as_a_pair_and_is_compared_and_copied_whole():
    plain, latched = State((1,)), State((1,), now=5, latched=True)
    assert tuple(latched) == plain == ((1,), ())
    assert (latched != plain, len({plain, latched, State((1,))})) == (True, 2)
    assert latched._replace(now=0) == State((1,), latched=True)
    assert pickle.loads(pickle.dumps(latched)) == latched
    assert repr(latched) == "State((1,), (), None, 5, True)"


def test_an_adopted_state_is_checked_after_the_reflexes_that_are_due():
    monitor = Monitor(LEVEL)
    verdict = monitor.adopt((True, False), (1050,), now=7)
    assert [(act.time, str(act.event)) for act in verdict.acts] == [(7, "SetValve false")]
    assert monitor.record(verdict.state.variables) == (False, False)
    with pytest.raises(BadInput, match="the reflex 'close the valve at 1,000 mm' ends"):
        monitor.start(verdict.acts[0].before)
    with pytest.raises(BadInput, match="never overflows"):
        monitor.adopt(None, (1190,))
    with pytest.raises(BadInput, match="not a state"):
        monitor.adopt((True, False))


def test_an_adopted_actuator_may_still_be_acting_unless_it_has_been_still():
    monitor = Monitor(LEVEL)
    for still_ms, is_possible in (0, True), (760, False):
        state = monitor.advance(monitor.adopt(None, (600,), still_ms=still_ms).state, 900).state
        assert monitor.read(state, (650,)).accepted == is_possible


def test_what_the_prover_inferred_limits_where_a_run_may_begin(tmp_path):
    bound = small(tmp_path, 'p.invariant("small", n < 5)', SAFE_TURN)
    monitor = Monitor(dataclasses.replace(bound, invariants=(), inferred=bound.invariants))
    assert monitor.adopt((4,)).accepted
    with pytest.raises(BadInput, match="small"):
        monitor.adopt((5,))


SENSOR = 's = p.sensor("s", Int(0, 9), 0, max_age_ms=5)'
NEVER = 'Never = p.command("Never", requires=False)'
GOES_WRONG = {
    "a standing command": (["p.allow(Add)", 'p.invariant("i", n < 3)', SAFE_TURN], [("Add", 3)], "'i'"),
    "a standing command's reflex": (
        ["p.allow(Add)", 'p.invariant("i", n < 3)', 'p.reflex("r", n == 1, Add(3))', SAFE_TURN],
        [("Add", 1)],
        "'i'",
    ),
    "a choice": (
        ["p.turn(Go, Yes, Maybe(Add(3)))", 'p.guarantee(Go, "g", n < 3)'],
        [("Go", 1), ("Yes",), ("Add", 3)],
        "'g'",
    ),
    "a chosen command": (
        [NEVER, "p.turn(Go, Yes, Maybe(Never))"],
        [("Go", 1), ("Yes",), ("Never",)],
        "of Never",
    ),
    "a condition": (["p.turn(Go, Either(Yes), If(1 // n > 0, Add(1)))"], [("Go", 1), ("Yes",)], "divisor"),
    "a turn that time can interrupt": (
        [SENSOR, 'p.invariant("i", n < 3)', "p.turn(Go, Yes, Add(3), Add(1))"],
        [("Go", 1), ("Yes",), ("Add", 3)],
        "'i'",
    ),
    "a reflex that stays due": (
        [SENSOR, 'p.reflex("r", s > 0, Add(1))', SAFE_TURN],
        [("Reading", 1)],
        "'r' ends",
    ),
    "a reflex's command": (
        [SENSOR, NEVER, 'p.reflex("r", s > 0, Never)', SAFE_TURN],
        [("Reading", 1)],
        "of Never",
    ),
    "the passing of time": (['p.invariant("i", p.timer("t", 9) < 7)', SAFE_TURN], [("Time", 8)], "'i'"),
    "the safe action": ([NEVER, "p.safe_action(Never)", SAFE_TURN], [("Latch",)], "of Never"),
    "the safe action after a fault": (
        [SENSOR, NEVER, "p.safe_action(Never)", SAFE_TURN],
        [("Time", 9)],
        "of Never",
    ),
    "the time after a fault": (
        [SENSOR, 'p.invariant("i", p.timer("t", 9) < 9)', SAFE_TURN],
        [("Time", 9)],
        "'i'",
    ),
}


@pytest.mark.parametrize(("lines", "events", "claim"), GOES_WRONG.values(), ids=GOES_WRONG)
def test_an_unproved_shield_fails_closed(tmp_path, lines, events, claim):
    session = Session(small(tmp_path, *lines), *events[:-1])
    before, verdict = session.state, session.send(*events[-1])
    assert (verdict.accepted, verdict.blame, verdict.acts) == (False, "protocol", ())
    assert claim in verdict.broken.claim
    assert verdict.state.latched if events[-1][0] in ("Reading", "Time", "Latch") else verdict.state == before


def test_a_condition_that_is_defined_lets_the_turn_go_on(tmp_path):
    protocol = small(tmp_path, "p.turn(Go, Either(Yes), If(3 // (k - 1) > 1, Add(1)))")
    assert Session(protocol, ("Go", 2), ("Yes",)).choices() == ["Add 1"]


def test_a_script_may_have_its_own_event_called_latch(tmp_path):
    protocol = small(tmp_path, 'p.turn(Go, Yes, p.command("Latch"))')
    assert not Session(protocol, ("Go", 1), ("Yes",), ("Latch",)).state.latched


def test_a_state_whose_reflex_goes_wrong_is_not_adopted(tmp_path):
    monitor = Monitor(small(tmp_path, 'p.reflex("r", n > 8, Add(1))', SAFE_TURN))
    with pytest.raises(BadInput, match="the range"):
        monitor.adopt((10,))


def test_the_choices_of_a_standing_command_cover_every_type(tmp_path):
    pair = 'Parameter("pair", Record("Pair", on=Array(Bool(), 2), note=Text(3)))'
    session = Session(small(tmp_path, f'p.allow(p.command("C", {pair})); p.allow(p.command("D"))', SAFE_TURN))
    assert len(set(session.choices())) == 5


@pytest.mark.parametrize("protocol", [LEVEL, WINCH], ids=lambda protocol: protocol.name)
def test_it_does_not_matter_how_often_the_monitor_is_told_the_time(protocol):
    monitor, dice, acts = Monitor(protocol), random.Random(1), 0
    state = monitor.start()
    for _ in range(1500):
        state = monitor.replay(
            monitor.start() if state.latched else state, plausible_event(monitor, state, dice)
        ).state
        end = state.now + dice.randint(1, 2 * protocol.clock.max_age_ms)
        whole, first = monitor.advance(state, end), monitor.advance(state, dice.randint(state.now, end))
        second = monitor.advance(first.state, end)
        assert (second.state, first.acts + second.acts) == (whole.state, whole.acts)
        if whole.acts:
            assert monitor.deadline(state) <= whole.acts[0].time
            acts += 1
    assert acts > 100


def test_a_verdict_keeps_and_compares_its_acts_and_its_blame():
    stale = Session(WINCH, ("Run", True)).send("Time", 31)
    copy = stale._replace(reason="other words")
    assert (copy.acts, copy.blame, copy.kind, copy.broken) == (stale.acts, "machine", "fault", stale.broken)
    assert stale.acts and copy._replace(reason=stale.reason) == stale == pickle.loads(pickle.dumps(stale))
    for other in stale._replace(acts=()), stale._replace(blame="nobody"), copy, None:
        assert stale != other and (stale == other) is False
    accepted, state, reason = stale
    assert stale == (accepted, state, reason) and {stale: 1}[accepted, state, reason]
    with pytest.raises((ValueError, TypeError)):
        stale._replace(no_such_field=1)


@pytest.mark.parametrize(
    ("protocol", "events", "kind"),
    [
        (WINCH, [("Run", True)], None),
        (WINCH, [("Ok",)], "unexpected"),
        (WINCH, [("Nudge",), ("Nudge",)], "unexpected"),
        (WINCH, [("Nudge",), ("Ok",), ("Run", 1)], "untimely"),
        (WINCH, [("Run", 1)], "malformed"),
        (WINCH, [("Reading", 0, True), ("Run", True)], "forbidden"),
        (WINCH, [("Nudge",), ("Run", True)], "untimely"),
        (WINCH, [("Latch",), ("Run", True)], "latched"),
        (WINCH, [("Reading", 9, False)], "fault"),
        (door(in_turn=False), [("Run", True)], "wrong"),
    ],
)
def test_a_refusal_says_its_kind(protocol, events, kind):
    assert Session(protocol, *events[:-1]).send(*events[-1]).kind == kind
