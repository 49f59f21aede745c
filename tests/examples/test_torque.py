import pytest

from attestation.monitor import Event, Monitor
from attestation.prover.proof import prove
from tests.language.shields import TORQUE

MONITOR = Monitor(TORQUE)


def steer(state, *torques):
    """The verdict on the last, after the others have passed."""
    for torque in torques[:-1]:
        accepted, state, reason = MONITOR.step(state, Event("Steer", (torque,)))
        assert accepted, (torque, reason)
    return MONITOR.step(state, Event("Steer", (torques[-1],)))


def test_it_is_proved():
    assert prove(TORQUE).status == "proved"


@pytest.mark.parametrize("sign", [1, -1])
def test_within_an_interval_450_passes_and_451_only_after_the_renewal(sign):
    state = steer(MONITOR.start(), *range(0, sign * 451, sign)).state
    assert state.variables[0] == sign * 450
    assert steer(state, sign * 451).reason == "the torque may grow by at most 450 in 250 ms"
    assert not steer(MONITOR.advance(state, 250).state, sign * 450, sign * 451).accepted
    assert steer(MONITOR.advance(state, 251).state, sign * 450, sign * 451).accepted


@pytest.mark.parametrize("sign", [1, -1])
def test_a_frame_may_move_15_away_from_zero_and_any_distance_towards_it(sign):
    state = steer(MONITOR.start(), sign * 15, sign * 30).state
    passing = [torque for torque in range(-100, 100) if steer(state, sign * torque).accepted]
    assert passing == list(range(-15, 46))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_torque_climbs_to_1500_and_no_further(sign):
    state = MONITOR.start()
    for torque in range(15, 1501, 15):
        state = steer(MONITOR.advance(state, state.now + 10).state, sign * torque).state
    assert state.variables[0] == sign * 1500
    assert steer(state, sign * 1501).reason == "the torque must be within 1500 of zero"
    assert [str(act.event) for act in MONITOR.latch(state).acts] == ["Steer 0"]
