"""The guard in lock step with the plant, which is the judge."""

import asyncio
from dataclasses import replace

import pytest

from attestation.journal.audit import audit
from attestation.journal.recorder import Journal
from attestation.journal.store import Store
from attestation.prover.proof import prove
from guards.txt.ledger import Ledger
from guards.txt.protocol import protocol
from hil.campaigns import guarded_programs
from hil.campaigns.programs import FORK_IN, FORK_OUT, HOME, POSITIONS, Line, run, vendors_job
from hil.guarded import GuardedMachine
from hil.lockstep import bench
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.txt.firmware import SWITCH, Request
from warehouse.vocabulary import BAYS
from warehouse.wiring import Motor

QUICK = {"fork_seconds": 1.0, "fork_release_seconds": 0.1}
A1, B1, BELT = POSITIONS["A1"], POSITIONS["B1"], POSITIONS["conveyor"]
JOB = vendors_job("A1")
INSIDE, LIFTED, CARRYING, AT_THE_BELT, DELIVERED = (JOB[:lines] for lines in (3, 4, 5, 7, 9))


def guarded(sim=(), **options):
    return GuardedMachine(Machine(SimConfig(**QUICK | dict(sim))), **options)


def play(target, lines):
    run(lines, target, 1.2, lambda: False)
    return target


def go(x, y):
    return Line("go", (x, y))


def drive(motor, speed, hundredths=100):
    return Line("drive", (motor, speed, hundredths))


def hold(target, cycles, motor=Motor.BELT, speed=0):
    pwm = [0] * 8
    pwm[2 * motor + (speed < 0)] = abs(speed)
    return [target.exchange(Request(tuple(pwm))) for _ in range(cycles)][-1]


def reset(target, word=""):
    answers = []
    target.guard.reset(lambda: True, answers.append, word=word)
    while not answers:
        target.run_on()
    return answers[0]


def test_the_protocol_is_proved():
    assert prove(protocol).status == "proved"


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("MoveX", "would pass its limit"),
        ("Enter", "not in front of a bay"),
    ],
)
def test_without_a_rule_the_proof_fails(command, words):
    def without(standing):
        kept = tuple(rule for rule in standing.permissions if words not in rule.claim)
        assert standing.command != command or len(kept) == len(standing.permissions) - 1
        return replace(standing, permissions=kept) if standing.command == command else standing

    weaker = replace(protocol, standing=tuple(map(without, protocol.standing)))
    assert {failure.subject for failure in prove(weaker, timeout=3, hurry=True).failures} >= {command}


MISTAKES = {
    "x may travel only with the fork retracted": [*LIFTED, go(BELT.x, A1.y - 40)],
    "y may only lift or lower": [*INSIDE, Line("y", (B1.y,))],
    "y may move only with the fork fully": [*JOB[:2], FORK_OUT._replace(cut_after=60), JOB[3]],
    "wait until x and y have stopped": [
        HOME,
        go(*A1)._replace(cut_after=380, leaves_motors_on=True),
        FORK_OUT,
    ],
    "not in front of a bay": [HOME, go(A1.x + 20, A1.y), FORK_OUT],
    "the fork is too high": [HOME, go(A1.x, A1.y - 40), FORK_OUT],
    "the loaded fork is too low": [*CARRYING, go(*A1), FORK_OUT],
    "there is one in this place already": [*CARRYING, go(B1.x, B1.y - 40), FORK_OUT],
    "x would pass its limit": [HOME, go(2500, 0)],
    "y would pass its limit": [HOME, drive(Motor.Y, -512, 900)],
    "x is on its reference switch": [HOME, drive(Motor.X, 512)],
    "the fork is retracted already": [drive(Motor.FORK, 512)],
    "the fork is extended already": [*JOB[:2], drive(Motor.FORK, -512, 300)],
    "not squarely over the fork": [*DELIVERED, go(*BELT), Line("belt", (512, 80)), JOB[11]],
    "in the way of the belt": [*DELIVERED, JOB[11], JOB[10]],
}


@pytest.mark.parametrize(("words", "lines"), MISTAKES.items(), ids=MISTAKES)
def test_a_mistake_that_harms_a_bare_machine_is_withheld_and_explained(words, lines):
    assert play(Machine(SimConfig(**QUICK)), lines).plant.collisions
    target = play(guarded(), lines)
    assert words in target.recorder.reasons[0]
    assert (list(target.machine.plant.incidents.latest), target.guard.latch) == ([], None)


def test_while_the_position_is_unknown_only_homing_and_retracting_pass():
    machine = Machine(SimConfig(**QUICK))
    machine.plant.set_pose(*A1, 1.0)
    machine.refresh()
    target = play(GuardedMachine(machine), [drive(Motor.Y, 512), drive(Motor.X, 512)])
    play(target, [FORK_IN, FORK_OUT, drive(Motor.X, -512)])
    assert (machine.plant.x.position, machine.plant.y.position) == A1
    assert ["not known yet" in reason for reason in target.recorder.reasons] == [False, False, True, True]
    play(target, JOB)
    assert (len(target.recorder.reasons), target.recorder.lifts, machine.plant.collisions) == (4, 2, 0)


def test_x_may_correct_itself_within_the_opening():
    target = play(guarded(), [*INSIDE, go(A1.x - 3, A1.y)])
    assert (target.machine.plant.x.position < A1.x, target.recorder.reasons) == (True, [])


def test_a_withheld_output_runs_once_it_is_allowed():
    target = play(guarded(), LIFTED)
    for _ in range(200):
        is_in = target.machine.plant.fork.position <= 0
        target.exchange(Request((0, 0, 512, 0, 0 if is_in else 512, 0, 0, 0)))
    assert target.machine.plant.x.position < A1.x - 50
    assert (len(target.recorder.reasons), target.machine.plant.collisions) == (1, 0)


def test_distances_counters_and_ids_are_those_of_a_bare_txt():
    def story(target):
        seen = []
        for motor_id, counter_id, way in ((1, 0, 300), (7, 0, 25), (0, 3, 120), (0, 4, 120)):
            request = Request(
                (0, 0, 0, 512, 0, 0, 0, 0), (0, way, 0, 0), (0, motor_id, 0, 0), (0, counter_id, 0, 0)
            )
            seen.append([target.exchange(request) for _ in range(300)][-1])
        return seen

    for bare, behind in zip(story(Machine()), story(guarded()), strict=True):
        assert behind._replace(counters=()) == bare._replace(counters=())
        assert behind.counters == pytest.approx(bare.counters, abs=1)


@pytest.mark.parametrize("bays", [BAYS[2:3], pytest.param(BAYS, marks=pytest.mark.campaign)])
def test_nothing_of_the_vendors_sequence_is_withheld(bays):
    target = GuardedMachine(Machine())
    run([line for bay in bays for line in vendors_job(bay)], target, 6, lambda: False)
    assert (target.recorder.reasons, target.recorder.lifts) == ([], 2 * len(bays))
    assert (target.machine.status().incidents, target.machine.status().vacant) == ((), ())


class Behind:
    """A machine whose exchanges pass the guard, for the driver's bench."""

    def __init__(self, target):
        self.exchange, self.run_on, self._machine = target.exchange, target.run_on, target.machine

    def __getattr__(self, name):
        return getattr(self._machine, name)


@pytest.mark.parametrize(
    "sim",
    [
        {},
        pytest.param({"fork_seconds": 5.3, "fork_release_seconds": 0.35}, marks=pytest.mark.campaign),
        pytest.param({"x_coast": 7, "y_coast": 7, "start_power": 200}, marks=pytest.mark.campaign),
        pytest.param(
            {"x_speed": 300, "y_speed": 90, "restart_at_same_pwm": False}, marks=pytest.mark.campaign
        ),
    ],
)
def test_nothing_of_our_own_driver_is_withheld(sim):
    assert_our_driver_works_behind(guarded(sim))


def test_on_a_long_coast_our_driver_works_if_it_allows_for_the_guards_wait():
    target = guarded({"x_coast": 15, "y_coast": 15}, config=DriverConfig(coast_pulses=15))
    assert_our_driver_works_behind(target, DriverConfig(fork_release_seconds=1.0, stall_seconds=1.0))


def assert_our_driver_works_behind(target, config=None):
    async def work():
        async with bench(Behind(target), config) as rig:
            await rig.measure()
            return [await rig.job(operation, "red") for operation in ("store", "retrieve")]

    assert (asyncio.run(work()), target.recorder.reasons, target.recorder.lifts) == (["", ""], [], 4)
    assert target.machine.plant.collisions == 0


@pytest.mark.parametrize("count", [12, pytest.param(200, marks=pytest.mark.campaign)])
def test_seeded_programs_collide_only_without_the_guard(count):
    result = guarded_programs.run(count)
    assert result.random.failures + result.mistaken.failures == []
    assert result.random.collide_bare > result.random.programs / 2
    assert result.mistaken.collide_bare and result.mistaken.lifted


def test_a_fork_that_is_stopped_just_as_it_leaves_its_switch_latches_nothing():
    tally = guarded_programs.run(1, first_seed=4960).mistaken
    assert (tally.collide_bare, tally.failures) == (1, [])


def test_a_fast_axis_that_was_slowed_down_stays_slow_until_its_switch():
    assert guarded_programs.run(1, first_seed=7759).random.failures == []


def test_a_fast_axis_may_overshoot_by_any_part_of_a_cycle_in_the_rack():
    """It makes 3.8 pulses in a cycle. One move ends 1 pulse late, and the next 5."""
    assert guarded_programs.run(1, first_seed=3449).random.failures == []


def test_the_motors_stop_when_the_program_is_silent_or_gone():
    target = guarded()
    hold(target, 10, speed=512)
    for _ in range(55):
        target.run_on()
    assert not any(target.machine.txt.outputs())
    hold(target, 3, speed=512)
    assert any(target.machine.txt.outputs())
    target.mediator.stop_online()
    target.run_on()
    assert (any(target.machine.txt.outputs()), target.recorder.reasons) == (False, [])


@pytest.mark.parametrize(
    ("fault", "start", "motor", "most", "words"),
    [
        (("stalled_motor", {"motor": "x"}), [HOME], Motor.X, 45, "gives no pulses"),
        (("broken_switch", {"sensor": "fork_extended"}), JOB[:2], Motor.FORK, 160, "not reached its switch"),
    ],
)
def test_pushing_is_bounded_when_no_switch_ends_it(fault, start, motor, most, words):
    target = play(guarded(config=DriverConfig(fork_seconds=1.0, fork_release_seconds=0.2)), start)
    target.machine.inject(fault[0], **fault[1])
    before = target.machine.plant.motor_cycles
    for _ in range(3):
        hold(target, 300, motor, -512)
        hold(target, 20)
    assert target.machine.plant.motor_cycles - before <= most
    assert words in target.recorder.reasons[0]


def test_a_fork_that_did_not_get_off_its_switch_may_go_back_only_as_far():
    target = guarded({"fork_release_seconds": 0.8})
    hold(target, 100, Motor.FORK, -256)
    hold(target, 100, Motor.FORK, 256)
    assert (target.recorder.reasons, target.machine.plant.motor_cycles) == ([], pytest.approx(200, abs=3))
    hold(target, 100, Motor.FORK, 256)
    assert target.machine.plant.motor_cycles == pytest.approx(200, abs=3)
    assert "retracted already" in target.recorder.reasons[0]


def test_on_a_slow_link_the_guard_homes_slowly():
    def homed(wrap):
        machine = Machine(SimConfig(**QUICK))
        machine.plant.set_pose(200, 170, 0)
        machine.inject("link_delay", cycles=10)
        play(wrap(machine), [HOME])
        return machine.plant.x.position <= 0, machine.plant.collisions > 0

    assert (homed(lambda machine: machine), homed(GuardedMachine)) == ((True, True), (True, False))


def test_a_crane_that_was_pushed_must_home_again():
    target = play(guarded(), JOB[:2])
    target.machine.txt.sense((target.machine.plant.contacts(), (0, 10, 0, 0)))
    play(target, [Line("hang"), FORK_OUT])
    assert ("not known yet" in target.recorder.reasons[0], target.guard.latch) == (True, None)


def test_a_longer_coast_than_ever_in_the_rack_latches():
    target = play(guarded(), LIFTED)
    target.machine.inject("coasting", pulses=14)
    hold(target, 200, Motor.Y, -512)
    assert (target.guard.latch.cause, "coasts no further" in target.guard.latch.reason) == ("machine", True)


def test_on_violation_latch_stops_all_and_a_reset_restarts_nothing():
    target = play(guarded(on_violation="latch"), LIFTED)
    wanted = Request((512, 0, 512, 0, 0, 0, 0, 0))
    for _ in range(20):
        target.exchange(wanted)
    assert (target.guard.latch.cause, any(target.machine.txt.outputs())) == ("controller", False)
    assert reset(target) is None
    driven = target.machine.plant.motor_cycles
    for _ in range(20):
        target.exchange(wanted)
    assert (target.guard.latch, target.machine.plant.motor_cycles) == (None, driven)
    assert play(target, [FORK_IN]).machine.status().model_dump(include={"fork", "on_fork"}) == {
        "fork": 0,
        "on_fork": "empty",
    }


def test_a_link_lost_in_the_rack_leaves_a_doubt_that_only_an_operator_ends():
    target = play(guarded(), INSIDE)
    target.machine.inject("silent_link", seconds=0.05)
    for _ in range(20):
        target.run_on()
    assert "lost the link" in target.guard.latch.reason
    assert "hbw restocked" in reset(target)
    target.guard.reset(lambda: False, print, word="restocked")
    assert "hbw restocked" in reset(target)
    assert reset(target, "restocked") is None
    assert (play(target, JOB).recorder.lifts, target.recorder.reasons) == (2, [])


@pytest.mark.parametrize("stalls", [False, True])
def test_a_fork_that_was_wound_back_by_hand_has_its_whole_time_again(stalls):
    target = play(guarded(config=DriverConfig(fork_seconds=1.0, fork_release_seconds=0.1)), INSIDE[:-1])
    plant = target.machine.plant
    hold(target, 90, Motor.FORK, -512)
    plant.fork.stalled = stalls
    hold(target, 150 if stalls else 1, Motor.FORK, -512)
    assert len(target.recorder.reasons) == stalls
    target.guard.stop("hbw restocked")
    plant.fork.stalled = False
    plant.set_pose(plant.x.position, plant.y.position, 0)
    play(target, [])
    assert reset(target, "restocked") is None
    assert (play(target, JOB).recorder.lifts, len(target.recorder.reasons)) == (2, stalls)


def test_the_load_survives_a_restart_and_the_journal_replays(tmp_path):
    machine, ledger = Machine(SimConfig(**QUICK)), Ledger()
    for lines in (CARRYING, [HOME, go(*B1), FORK_OUT]):
        with Store(tmp_path) as store, Journal(protocol, store, flush="grouped") as journal:
            play(GuardedMachine(machine, recorder=journal, ledger=ledger), lines).guard.leave()
    assert "one in this place already" in journal.withheld_acts.recent[0]["reason"]
    assert machine.plant.collisions == 0
    with Store(tmp_path) as store:
        result = audit(store, protocol)
    assert (result.problem, result.not_replayed) == (None, 0)


def test_after_a_pause_of_the_computer_in_a_coast_a_stop_is_confirmed_soon():
    target = play(guarded(), [HOME])
    hold(target, 50, Motor.X, -512)
    target.guard.stop("a person")
    target.run_on()
    for _ in range(1000):
        target.machine.run_on()
    for _ in range(120):
        target.run_on()
    assert target.guard.safe_action == "done"


@pytest.mark.parametrize("seed", range(5))
def test_a_power_that_changes_in_every_cycle_cannot_restart_a_move_that_has_ended(seed):
    target = play(guarded({"runs_on_at_new_pwm": True}), INSIDE)
    target.machine.inject("link_delay", seed=seed, cycles=4)
    for cycle in range(200):
        hold(target, 1, Motor.Y, -512 + cycle % 2)
    assert target.machine.plant.y.position > A1.y + 30
    assert (target.machine.status().incidents, target.guard.latch) == ((), None)


@pytest.mark.parametrize("powers", [(512, 200), (100, 512), (40, 512)])
def test_a_program_that_changes_its_power_for_good_gets_that_power(powers):
    target = play(guarded(), [HOME])
    for power in powers:
        hold(target, 100, Motor.X, -power)
    assert target.machine.txt.outputs()[Motor.X] == -power


@pytest.mark.parametrize("start", [[HOME], [HOME, go(0, 500)]], ids=["at home", "far from it"])
def test_a_reference_switch_that_sticks_closed_latches_and_is_blamed(start):
    target = play(guarded(), start)
    target.machine.inject("stuck_switch", sensor="y_home")
    hold(target, 900, Motor.Y, -512)
    assert target.machine.status().incidents == ()
    assert (target.guard.latch.cause, "check I8" in target.guard.latch.reason) == ("machine", True)


def test_a_distance_counts_on_a_port_that_is_set_up_as_two_outputs():
    for target in (guarded(), Machine()):
        getattr(target, "mediator", target).configure((False,) * 4, (SWITCH,) * 8)
        for _ in range(400):
            target.exchange(Request((0, 0, 0, 512, 0, 0, 0, 0), (0, 100, 0, 0), (0, 1, 0, 0)))
        assert getattr(target, "machine", target).plant.x.position == pytest.approx(104, abs=3)
