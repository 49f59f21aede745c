"""One contract for all three devices. Each step of each delivery fails in turn."""

import asyncio
import itertools

import pytest

from attestation.kernel.device import Deliveries
from attestation.kernel.enforcer import Enforcer
from attestation.kernel.failsafe import ENFORCING, Duty, Phase, Row, Trigger
from attestation.kernel.safe_action import SafeAction
from guards.txt.mediator import Mediator
from hil.campaigns.fail_safe import campaign
from hil.contract.histories import History, Step, play
from hil.contract.rigs import REFLEX_SECONDS, RIGS, Fault
from hil.virtual_attestor import VirtualLoop

ON = 0.15, Step.SWITCH_ON
# What sets off a command of our own.
OCCASIONS = {
    "stop": [(0.06, Step.STOP)],
    "stop and reset": [(0.06, Step.STOP), (0, Step.RESET)],
    "reflex": [(REFLEX_SECONDS + 0.1, Step.FREE_DISK)],
    "signal": [(0.06, Step.SIGNAL)],
}
ACCIDENTS = [Step.SIGNAL, Step.KILL, Step.PAUSE, Step.FILL_DISK]
each_device = pytest.mark.parametrize("device", RIGS)


def outcome(device, steps, faults, seed=0):
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(play(History(device, [ON, *steps], faults, seed)))


@each_device
@pytest.mark.parametrize("fault", Fault)
def test_a_fault_at_each_delivery(device, fault):
    for occasion, first, count, seed in itertools.product(OCCASIONS.values(), (0, 1), (1, 2, 3), (0, 1)):
        found = outcome(device, occasion, dict.fromkeys(range(first, first + count), fault), seed)
        assert (found.breaches, found.faults_met > 0) == ([], True), (occasion, first, count, seed)


@each_device
@pytest.mark.parametrize("accident", ACCIDENTS)
def test_an_accident_at_each_step_of_a_delivery(device, accident):
    for occasion, after, fault in itertools.product(OCCASIONS.values(), (0, 0.003, 0.05), (None, *Fault)):
        found = outcome(device, [*occasion, (after, accident), (0, Step.RESET)], {1: fault} if fault else {})
        assert found.breaches == [], (occasion, after, fault)


@each_device
def test_without_a_fault_a_stop_is_confirmed_and_a_reflex_and_an_end_latch_nothing(device):
    assert outcome(device, OCCASIONS["stop"], {})[1:] == (1, 0, "a person")
    assert [outcome(device, OCCASIONS[name], {}).latch for name in ("reflex", "signal")] == [None, None]


@each_device
@pytest.mark.parametrize("fault", [Fault.LOST, Fault.REFUSED, Fault.NOT_ANSWERED, Fault.CUT])
def test_a_reflex_that_is_not_confirmed_latches(device, fault):
    assert outcome(device, [(3, Step.FREE_DISK)], {1: fault}).latch


@each_device
def test_an_end_that_is_not_confirmed_leaves_a_latch(device):
    assert outcome(device, OCCASIONS["signal"], dict.fromkeys(range(1, 4), Fault.LOST)).latch


def test_seeded_histories():
    counts, breaches = campaign(range(300))
    assert (breaches, counts["confirmed stops"] > 300, counts["faults"] > 300) == ([], True, True)


def trusts_its_own_record(patch):
    patch.setattr(SafeAction, "is_shown_by", lambda *_: True)


def sends_only_once(patch):
    patch.setitem(ENFORCING, (Phase.MAKING_SAFE, Trigger.RETRY), Row(Phase.MAKING_SAFE))
    # Or the alarm for the next attempt would ring without end.
    patch.setattr(Enforcer, "_schedule", lambda _: None)


def leaves_without_a_word(patch):
    patch.setitem(ENFORCING, (Phase.RUNNING, Trigger.LEAVE), Row(Phase.LEFT))


def forgets_the_journal(patch):
    patch.setitem(
        ENFORCING, (Phase.RUNNING, Trigger.STOP), Row(Phase.MAKING_SAFE, (Duty.LATCH, Duty.MAKE_SAFE))
    )


def takes_sent_for_answered(patch):
    def send(deliveries, commands, sent, send=Deliveries.send):
        send(deliveries, commands, sent)
        if isinstance(mediator := deliveries._device, Mediator):
            mediator._answered_through = deliveries.last_number

    patch.setattr(Deliveries, "send", send)


@pytest.mark.parametrize(
    ("mistake", "breach"),
    [
        (trusts_its_own_record, "confirmed, but not delivered"),
        (takes_sent_for_answered, "confirmed, but not delivered"),
        (sends_only_once, "given up"),
        (leaves_without_a_word, "it ended with the device on"),
        (forgets_the_journal, "not journalled"),
    ],
)
def test_the_judge_finds_a_kernel_that(mistake, breach, monkeypatch):
    mistake(monkeypatch)
    assert any(breach in found for seed in range(300) for found in campaign(range(seed, seed + 1))[1])
