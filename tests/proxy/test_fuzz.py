import os
import signal

import pytest

from attestation.monitor import Verdict
from hil.campaigns import fuzz_frames
from hil.campaigns.fuzz_target import DOORS, Failure, Target


@pytest.fixture(scope="module")
def target():
    return Target()


def test_the_seeds_are_honest_and_reach_the_driver(target):
    outcomes = {target.run(seed) for seed in target.seeds()}
    assert {"commands: forwarded", "controller: forwarded", "requests: accepted"} <= outcomes
    assert not [one for one in outcomes if "malformed" in one or "unreadable" in one or "bad request" in one]


def test_damaged_frames_get_a_complaint_from_every_layer_and_do_no_harm(target):
    result = fuzz_frames.fuzz(target.run, target.seeds(), inputs=3000, seed=1)
    assert result.failure is None, f"--replay {result.culprit.hex()}"
    assert {outcome.partition(":")[0] for outcome in result.outcomes} == set(DOORS)
    text = "\n".join(result.outcomes)
    for complaint in (
        "segments; the limit",
        "far pointer",
        "still in use",
        "entries, not",
        "no value number",
    ):
        assert complaint in text


def spin():
    while True:
        pass


@pytest.mark.parametrize(
    ("fault", "failure"),
    [
        (lambda: os.kill(os.getpid(), signal.SIGKILL), "died of SIGKILL"),
        (lambda: 1 / 0, "raised an exception"),
        (spin, "died of SIGPROF"),
    ],
)
def test_a_fault_is_reported_with_its_input(monkeypatch, fault, failure):
    monkeypatch.setattr(fuzz_frames, "CPU_SECONDS_PER_INPUT", 0.2)
    result = fuzz_frames.fuzz(lambda data: fault() if b"\xff" * 8 in data else "", [bytes(34)], 1000, seed=1)
    assert result.failure == failure
    assert b"\xff" * 8 in result.culprit


def test_the_target_notices_a_monitor_that_lets_a_wrong_command_pass(monkeypatch):
    target = Target()
    monkeypatch.setattr("attestation.kernel.turns.Referee._judge", lambda one, _: Verdict(True, one.state))
    honest = next(seed for seed in target.seeds() if DOORS[seed[0]] == "commands")
    with pytest.raises(Failure, match="other than the one right command"):
        target.run(honest.replace(b"note", b"nope"))
