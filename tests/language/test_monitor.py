"""The monitor on scripts, and its evaluator."""

import itertools
import random
from dataclasses import replace

import pytest

from attestation.codec import event_from_json
from attestation.errors import BadInput
from attestation.language import Array, Bool, Builder, Enum, If, Int, Parameter, Record, Text, choose
from attestation.language.syntax import Emit
from attestation.monitor import Event, Monitor, State
from hil.campaigns.monitor_exhaustive import COLORS, EVENTS, differences
from tests.language.protocols import FIRST_LINE, SAFE_TURN, small
from tests.support.paper import TRACES
from warehouse.protocol import protocol as warehouse

STORE_RED = Event("StoreRequest", ("red",))


def played(monitor, state, request):
    """The state after an accepted turn, and the controller's events in it."""
    events, event = [], request
    while event:
        verdict = monitor.step(state, event)
        assert (verdict.accepted, verdict.reason) == (True, "")
        state, event = verdict.state, verdict.state.expected
        events.append(event)
    return state, events[:-1]


def refusal(protocol, variables, event):
    monitor = Monitor(protocol)
    state = monitor.start(variables)
    verdict = monitor.step(state, event)
    assert (verdict.accepted, verdict.state) == (False, state)
    return verdict.reason


@pytest.mark.parametrize("trace", TRACES, ids=lambda trace: trace.name)
def test_the_papers_traces_get_their_verdicts(trace):
    monitor = Monitor(warehouse)
    state, rejected = monitor.start((tuple(trace.bays),)), None
    for index, event in enumerate(trace.events):
        accepted, state, _ = monitor.step(state, event_from_json(warehouse, event))
        if not accepted:
            rejected = index
            break
    assert (rejected, list(state.variables[0])) == (trace.first_rejected_index, trace.final_bays)


def test_it_agrees_with_the_reference_on_a_sample_of_racks():
    dice = random.Random(1)
    kinds = [("empty", *COLORS), COLORS, ("empty", "red"), ("blue",), ("empty",)]
    racks = [tuple(dice.choices(kind, k=9)) for kind in kinds for _ in range(12)]
    assert list(differences(Monitor(warehouse), racks, intruders=len(EVENTS))) == []


def test_a_wrong_event_changes_nothing_and_the_reason_names_the_right_one():
    monitor = Monitor(warehouse)
    assert monitor.start() == State((("empty",) * 9,))
    state = monitor.step(monitor.start(), STORE_RED).state
    assert monitor.step(state, STORE_RED) == (False, state, "expected NotFull")


@pytest.mark.parametrize(
    "event",
    [
        Event("Store", ("red",)),
        Event("NotFull"),
        Event("Dance"),
        Event("StoreRequest", ("empty",)),
        Event("StoreRequest"),
        Event("StoreRequest", ("red", "red")),
        Event("StoreRequest", ["red"]),
    ],
    ids=repr,
)
def test_between_turns_only_a_well_formed_input_passes(event):
    assert refusal(warehouse, None, event) == "expected an input"


@pytest.mark.parametrize("variables", [(), (("red",) * 8,), (("pink",) * 9,), (["red"] * 9,), "bays"])
def test_it_does_not_start_from_what_is_no_state(variables):
    with pytest.raises(BadInput, match="not a state of the protocol Hbw"):
        Monitor(warehouse).start(variables)


def test_it_does_not_start_where_an_invariant_fails(tmp_path):
    monitor = Monitor(small(tmp_path, 'p.invariant("a", n < 9); p.invariant("b", n < 5)', SAFE_TURN))
    assert monitor.start((4,)).variables == (4,)
    with pytest.raises(BadInput, match=rf"breaks the invariant 'b' \(.*small.py:{FIRST_LINE}\)"):
        monitor.start((5,))


@pytest.mark.parametrize(
    ("lines", "claim"),
    [
        ("p.turn(Go, Yes, Add(k))", "the range 0..10 of n"),
        ("p.turn(Go, Yes, Add(1), Add(1), Add(1))", "the range 0..10 of n"),
        ("p.turn(Go, Yes, Add(n - 4))", "the range 1..3 of the k of Add"),
        ("p.turn(Go, If(5 // (n - 8) > 0, Yes, No))", "of the divisor"),
        (
            'a = p.variable("a", Array(Bool(), 2), True); p.turn(Go, If(a[n - 9], Yes, No))',
            "the index into a",
        ),
        ('p.turn(Go, Yes, p.command("Cut", requires=n < 8))', "the precondition of Cut"),
        ('p.invariant("even", n % 2 == 0); p.turn(Go, Yes, Add(1))', "the invariant 'even'"),
        ('p.turn(Go, Yes, Add(1)); p.guarantee(Go, "by k", n == old(n) + k)', "the guarantee 'by k'"),
    ],
)
def test_no_part_of_a_turn_that_would_go_wrong_is_accepted(tmp_path, lines, claim):
    protocol = small(tmp_path, lines)
    reason = refusal(protocol, (8, *protocol.initial[1:]), Event("Go", (3,)))
    assert reason.startswith("its turn would break ")
    assert claim in reason


def test_a_replys_precondition_reads_the_input(tmp_path):
    lines = 'Low = p.reply("Low", requires=k < 3); Ask = p.input("Ask", k, replies=[Low]); p.turn(Ask, Low)'
    protocol = small(tmp_path, lines, SAFE_TURN)
    assert played(Monitor(protocol), State((0,)), Event("Ask", (2,)))[1] == [Event("Low")]
    assert "the precondition of Low" in refusal(protocol, None, Event("Ask", (3,)))


def test_a_plan_ends_with_the_command_that_fails_and_leaves_out_its_effect(tmp_path):
    plan = Monitor(small(tmp_path, "p.turn(Go, Yes, Add(1), Add(k), Add(1))")).plan((8,), Event("Go", (3,)))
    assert plan.agenda == ((Event("Yes"), (8,)), (Event("Add", (1,)), (9,)), (Event("Add", (3,)), (9,)))
    assert plan.broken.kind == "range"


@pytest.mark.parametrize("names", [[], ["Tick"], ["Yes", "No"], ["Tick", "Yes"], ["Yes", "Tick", "No"]])
def test_it_keeps_the_rule_of_one_reply_even_if_the_builder_did_not(tmp_path, names):
    protocol = small(tmp_path, 'p.command("Tick")', SAFE_TURN)
    go = protocol.inputs["Go"]
    bad = replace(go, turn=tuple(Emit(name, (), go.location) for name in names))
    protocol = replace(protocol, declarations=(bad, *protocol.actions.values()))
    assert "the rule of one reply" in refusal(protocol, None, Event("Go", (1,)))


def test_a_branch_reads_the_state_as_earlier_commands_left_it(tmp_path):
    guarantee = 'p.guarantee(Go, "grows", n > old(n))'
    monitor = Monitor(small(tmp_path, "p.turn(Go, Yes, Add(k), If(n == 2, Add(n + 1), Add(1)))", guarantee))
    state, events = played(monitor, monitor.start(), Event("Go", (2,)))
    assert (state, [str(event) for event in events]) == (State((5,)), ["Yes", "Add 2", "Add 3"])
    assert played(monitor, monitor.start(), Event("Go", (3,)))[0] == State((4,))


def test_effects_read_the_state_before_the_command_and_reach_any_depth():
    p = Builder("Deep")
    a, b = p.variable("a", Int(0, 9), 1), p.variable("b", Int(0, 9), 2)
    Box = Record("Box", tag=Text(3), cells=Array(Int(0, 9), 3))
    boxes = p.variable("boxes", Array(Box, 3), {"tag": "", "cells": 0})
    Done = p.reply("Done")
    Go = p.input("Go", replies=[Done])
    effects = [
        a.becomes(b),
        b.becomes(a),
        boxes[a]["cells"][b].becomes(7),
        boxes[a]["tag"].becomes("new"),
        boxes[0].becomes({"tag": boxes[1]["tag"], "cells": [a, b, boxes[1]["cells"][2]]}),
    ]
    p.turn(Go, Done, p.command("Swap", effect=effects))
    monitor = Monitor(p.build())
    state, _ = played(monitor, monitor.start(), Event("Go"))
    assert state.variables == (2, 1, (("", (1, 2, 0)), ("new", (0, 0, 7)), ("", (0, 0, 0))))


def first(row, test):
    return next((index for index, item in enumerate(row) if test(item)), len(row))


def same(function):
    return function, function


OPERATIONS = {
    "sum": same(lambda r, x, y: x + y + r[0] - 1),
    "product": same(lambda r, x, y: -x * (y - 3)),
    "floor division": same(lambda r, x, y: x // (y + 3)),
    "remainder": same(lambda r, x, y: x % (y + 3)),
    "less": same(lambda r, x, y: (x < y) == (r[1] >= r[2])),
    "connectives": same(lambda r, x, y: ((x != y) & (x <= 0)) | (y > 1)),
    "choose": (lambda r, x, y: choose(x < y, x, r[2]), lambda r, x, y: x if x < y else r[2]),
    "any value": (lambda r, x, y: r.any(x), lambda r, x, y: x in r),
    "all value": (lambda r, x, y: r.all(x), lambda r, x, y: r == (x, x, x)),
    "count value": (lambda r, x, y: r.count(x), lambda r, x, y: r.count(x)),
    "find value": (lambda r, x, y: r.find(x), lambda r, x, y: first(r, lambda e: e == x)),
    "any": (lambda r, x, y: r.any(lambda e: e < x), lambda r, x, y: min(r) < x),
    "all": (lambda r, x, y: r.all(lambda e: e < x), lambda r, x, y: max(r) < x),
    "count": (lambda r, x, y: r.count(lambda e: e == e * x), lambda r, x, y: sum(e == e * x for e in r)),
    "find": (lambda r, x, y: r.find(lambda e: e > x), lambda r, x, y: first(r, lambda e: e > x)),
    "nested": (
        lambda r, x, y: r.count(lambda e: r.all(lambda other: other <= e)),
        lambda r, x, y: r.count(max(r)),
    ),
    "guarded": (lambda r, x, y: (x >= 0) & (r[x] == 1), lambda r, x, y: x >= 0 and r[x] == 1),
}


@pytest.mark.parametrize(("expression", "expected"), OPERATIONS.values(), ids=OPERATIONS)
def test_operators_mean_what_they_do_in_python(expression, expected):
    p = Builder("Sums")
    row = p.variable("row", Array(Int(0, 2), 3), 0)
    x, y = Parameter("x", Int(-2, 2)), Parameter("y", Int(-2, 2))
    is_condition = isinstance(expected((0, 0, 0), 0, 0), bool)
    Done = p.reply("Done")
    Go = p.input("Go", x, y, replies=[Done])
    Result = p.command("Result", Parameter("value", Bool() if is_condition else Int(-99, 99)))
    p.turn(Go, Done, Result(expression(row, x, y)))
    monitor = Monitor(p.build())
    for cells, a, b in itertools.product([(0, 0, 0), (1, 2, 1), (2, 1, 0)], range(-2, 3), range(-2, 3)):
        assert played(monitor, State((cells,)), Event("Go", (a, b)))[1][1].args == (expected(cells, a, b),)


def test_a_constant_text_is_never_code():
    p, sly = Builder("Sly"), "') or exit() or ('\"\\\n"
    said = Parameter("said", Text(40))
    Yes, No = p.reply("Yes"), p.reply("No")
    p.turn(
        p.input("Say", said, Parameter("how", Enum("How", ["loud"])), replies=[Yes, No]),
        If(said == sly, Yes, No),
    )
    monitor = Monitor(p.build())
    replies = [played(monitor, monitor.start(), Event("Say", (text, "loud")))[1] for text in (sly, "")]
    assert replies == [[Event("Yes")], [Event("No")]]


def test_an_event_reads_well_and_keeps_to_one_line():
    assert str(Event("Store", ("red",))) == "Store red"
    assert str(Event("Mix", (-3, True, (1, "Ab"), "a b\n"))) == "Mix -3 true (1, Ab) 'a b\\n'"
