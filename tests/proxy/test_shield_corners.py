"""Corners of the monitor's shield side that only mutants have led to."""

import pytest

from attestation.errors import BadInput
from attestation.language import Bool, Builder, Either, Int, Parameter, Pick, Text, old
from attestation.monitor import Event, Monitor, State
from tests.proxy import oven
from tests.proxy.shields import built, egg_timer, heater, lamp, thermometer

HEATER = Monitor(built(heater)[0])


def test_without_a_word_on_it_the_machine_has_only_just_been_switched():
    state = HEATER.adopt((False,), (20,)).state
    assert state == HEATER.adopt((False,), (20,), now=0, still_ms=0).state


def test_a_record_of_the_wrong_length_is_refused():
    with pytest.raises(BadInput, match="not a state of the protocol Heater"):
        HEATER.adopt((), (20,))


def test_no_commands_at_all_are_accepted():
    assert HEATER.step_all(HEATER.start(), []).accepted


def test_a_planned_turn_ends_with_its_last_event_and_one_that_goes_wrong_is_the_protocols_fault():
    monitor = oven.monitor()
    assert monitor.plan((False, 0), Event("Serve")).agenda == ((Event("No"), (False, 0)),)
    assert monitor.step(monitor.start(), Event("Grab")).blame == "protocol"


def test_the_first_reading_is_held_to_no_assumption():
    p = Builder("Counter")
    count = p.sensor("count", Int(0, 9), initial=5, max_age_ms=100)
    p.assume("it always goes up", count > old(count))
    p.allow(p.command("Ring"), count >= 0)
    assert Monitor(p.build()).adopt((), (2,)).state.variables[0] == 2


@pytest.mark.parametrize("arguments", [(), (1, 1), (True,), (3,)])
def test_a_pick_must_be_there_and_fit_its_own_type_which_may_be_narrower_than_the_commands(arguments):
    p, few = Builder("Dial"), Parameter("few", Int(1, 2))
    Yes, Turn = p.reply("Yes"), p.command("Turn", Parameter("steps", Int(0, 9)))
    p.turn(p.input("Go", replies=[Yes]), Yes, Pick(few, True, Turn(few)))
    monitor = Monitor(p.build())
    state = monitor.step_all(monitor.start(), [Event("Go"), Event("Yes")]).state
    assert monitor.step(state, Event("Turn", (2,))).accepted
    assert monitor.step(state, Event("Turn", arguments)).reason == "Turn cannot have these arguments here"


def test_a_reflex_may_make_up_for_a_reply_since_that_never_reaches_the_machine():
    p = Builder("Bell")
    owed = p.memory("owed", Bool(), initial=False)
    p.invariant("nothing is owed", ~owed)
    Yes = p.reply("Yes", effect=owed.becomes(True))
    p.turn(p.input("Go", replies=[Yes]), Yes)
    p.reflex("ring", owed, p.command("Ring", effect=owed.becomes(False)))
    monitor = Monitor(p.build())
    verdict = monitor.step_all(monitor.start(), [Event("Go"), Event("Yes")])
    assert (verdict.accepted, [act.event for act in verdict.acts]) == (True, [Event("Ring")])


def test_the_text_that_is_offered_as_a_choice_fits_any_limit():
    p = Builder("Printer")
    p.allow(p.command("Print", Parameter("note", Text(1))))
    monitor = Monitor(p.build())
    assert list(monitor.choices(monitor.start())) == [Event("Print", ("",))]


def door():
    """A turn with choice that breaks its invariant on the way, and a standing command that can go wrong."""
    p = Builder("Door")
    ajar = p.variable("ajar", Bool(), initial=False)
    p.invariant("shut", ~ajar)
    Yes = p.reply("Yes")
    Open, Shut = p.command("Open", effect=ajar.becomes(True)), p.command("Shut", effect=ajar.becomes(False))
    Knock = p.command("Knock", requires=~ajar)
    p.turn(p.input("Air", replies=[Yes]), Yes, Open, Either(Shut, [Knock, Shut]))
    p.allow(Knock, ~ajar)
    monitor = Monitor(p.build())
    verdict = monitor.step_all(monitor.start(), map(Event, ["Air", "Yes", "Open"]))
    return monitor, verdict


def test_an_invariant_need_not_hold_in_mid_turn_if_nothing_can_interrupt_it():
    assert door()[1].accepted


def test_a_standing_command_that_goes_wrong_in_a_turn_has_not_merely_crossed_it():
    monitor, verdict = door()
    assert monitor.step(verdict.state, Event("Knock")).blame == "protocol"


def test_a_latched_state_has_no_deadline_and_its_safe_action_runs_once():
    monitor = Monitor(built(thermometer)[0])
    first = monitor.latch(monitor.start())
    assert [act.reason for act in first.acts] == ["the safe action"] * 2
    again = monitor.latch(first.state)
    assert (again.accepted, again.acts, monitor.deadline(first.state)) == (True, (), None)


def test_a_clock_with_nothing_to_wait_for_has_no_deadline():
    monitor = Monitor(built(egg_timer)[0])
    assert monitor.deadline(monitor.advance(monitor.start(), 5000).state) is None


def test_a_protocol_without_sensors_takes_no_reading():
    monitor = Monitor(built(lamp)[0])
    assert monitor.read(monitor.start(), ()).blame == "machine"


def test_a_first_reading_that_breaks_a_range_is_refused():
    p = Builder("Echo")
    count, copy = p.sensor("count", Int(0, 9), initial=0, max_age_ms=100), p.memory("copy", Int(0, 3), 0)
    p.on_reading(copy.becomes(count))
    p.allow(p.command("Ring"), count >= 0)
    with pytest.raises(BadInput, match="the state breaks"):
        Monitor(p.build()).adopt((), (7,))


@pytest.mark.parametrize("has", ["nothing", "clock", "safe action"])
def test_a_latch_must_keep_the_invariants_if_there_is_a_clock_or_a_safe_action(has):
    p = Builder("Door")
    ajar = p.variable("ajar", Bool(), initial=False)
    p.invariant("shut", ~ajar)
    Ring = p.command("Ring")
    p.allow(Ring, ~ajar)
    if has == "clock":
        p.timer("waited", limit_ms=10)
    elif has == "safe action":
        p.safe_action(Ring)
    monitor = Monitor(p.build())
    state = State((True, *monitor.protocol.initial[1:]))
    assert monitor.latch(state).accepted == (has == "nothing")
    if has == "clock":
        assert monitor.advance(state, 1).reason.startswith("the state breaks")
