"""What the guards' shared core tells the journal, the operator and its adapter."""

from unittest import mock

import pytest

from attestation.guard.core import Guard
from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch
from attestation.monitor import Monitor
from tests.guards.bench import CLOSE, LEVEL, OPEN, START, STOP, Bench

TOO_FULL = "the valve may open only below 800 mm"


@pytest.fixture
def recorder():
    return mock.Mock(wraps=Recorder(LEVEL))


def steps(recorder):
    return [call.args for call in recorder.stepped.call_args_list if call.args[0].name != "Reading"]


def test_each_command_is_journalled_once_with_the_state_that_it_leaves(recorder):
    guard = Bench(recorder=recorder).poll(2).guard
    guard.propose([OPEN, START, CLOSE], "plc")
    guard.propose([STOP])
    assert [
        (event, guard.monitor.record(step.state.variables), origin) for event, step, origin in steps(recorder)
    ] == [
        (OPEN, (True, False), "plc"),
        (START, (True, True), "plc"),
        (CLOSE, (False, True), "plc"),
        (STOP, (False, False), ""),
    ]


def test_the_safe_action_is_journalled_once_and_time_only_if_something_came_of_it(recorder):
    bench = Bench(recorder=recorder).poll(3)
    bench.guard.stop("a person")
    bench.poll(20).guard.leave()
    assert [(event.name, len(verdict.acts)) for event, verdict in steps(recorder)] == [("Latch", 2)]
    assert bench.sent == [CLOSE, STOP]


def test_a_refusal_names_the_command_only_if_there_was_just_one(recorder):
    guard = Bench(level=900, recorder=recorder).poll().guard
    guard.propose([OPEN], "plc")
    guard.propose([START, OPEN], "plc")
    guard.refuse("unmapped")
    assert [call.args for call in recorder.withheld.call_args_list] == [
        (OPEN, TOO_FULL, "plc"),
        (None, TOO_FULL, "plc"),
        (None, "unmapped", ""),
    ]


def test_the_journal_and_the_adapter_hear_of_the_start_a_latch_and_who_reset_it(recorder):
    bench, latched = Bench(recorder=recorder), []
    bench.guard.on_latch = latched.append
    bench.poll().guard.stop("a person")
    bench.reset()
    bench.guard.stop("a person")
    bench.guard.reset(lambda: True, bench.answers.append)
    bench.poll()
    assert latched == [False, True, False, True, False]
    assert [(call.args[1], call.kwargs["who"]) for call in recorder.adopted.call_args_list] == [
        ("the device is connected", ""),
        ("the operator reset the fail-safe", "shift"),
        ("the operator reset the fail-safe", ""),
    ]


def test_watchers_hear_when_the_device_comes_shows_the_safe_action_and_goes(recorder):
    bench = Bench(recorder=recorder).poll(3)
    assert recorder.on_change.call_count == 1
    bench.guard.stop("a person")
    bench.poll()
    assert recorder.on_change.call_count == 2
    bench.guard.lost("gone")
    assert recorder.on_change.call_count == 3


def test_the_outlook_of_a_guard_in_service():
    bench, monitor = Bench(), Monitor(LEVEL)
    guard = Guard(LEVEL, Recorder(LEVEL), bench, lambda: 0, monitor=monitor)
    guard.read((600,), (False, False))
    outlook = guard.outlook()
    assert (outlook.controller_connected, outlook.driver_connected, outlook.safe_action) == (
        False,
        True,
        "none",
    )
    assert (outlook.details, guard.monitor) == ({"guard": True, "on_violation": "refuse"}, monitor)


def test_a_guard_that_starts_latched_shows_its_last_state_and_sends_the_safe_action_anew(recorder):
    recorder.resume.return_value = (
        Bench(level=900).poll().guard.outlook().variables,
        Latch("operator", "stop"),
    )
    bench = Bench(level=900, recorder=recorder)
    assert bench.guard.values["level"] == 900
    assert bench.poll().sent == [CLOSE, STOP]
