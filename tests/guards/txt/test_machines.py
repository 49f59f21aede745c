"""Machines that are not ours: their files, other labs' habits on them, and learning them from a run."""

import asyncio

import pytest

from attestation.errors import BadInput
from attestation.guard.core import NO_RULES, Guard
from attestation.journal.recorder import Recorder
from drivers.motion.signals import Inputs, Outputs
from drivers.record import Record
from guards.txt.relay import Relay
from hbw.cli import main
from hil.bench import txt_guard
from hil.campaigns import learned_machines, programs
from hil.campaigns.learned_machines import Watched, built
from hil.campaigns.programs import FORK_OUT, HOME, Habit, Line, job_of
from hil.guarded import GuardedMachine, Rules
from hil.lockstep import bench
from hil.recording.learning import learn
from sim.persistence import saved_machine
from tests.guards.txt.test_rules import go, play
from tests.guards.txt.vendor import Warehouse
from tests.support.tools import hbw
from warehouse import machine_file
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION as USUAL
from warehouse.machine_file import MODELS
from warehouse.txt.firmware import Request
from warehouse.wiring import Motor

FILE = """version = 1
model = "536629"
[bays]
columns = [770, 1380, 1990]
width = 20
[B2]
y = 440
[C3]
closed = true
"""


def read(folder, text):
    (folder / "machine.toml").write_text(text)
    return machine_file.read(folder / "machine.toml")


@pytest.mark.parametrize("stroke", [40, 60, 100, 140])
@pytest.mark.parametrize(("at_barrier", "leaves"), [(True, True), (False, False)])
def test_other_labs_habits_work_on_the_default_machine_with_nothing_withheld(stroke, at_barrier, leaves):
    lines = job_of(Habit(stroke, at_barrier, leaves), USUAL, "B1")
    assert play(built(USUAL), lines).status().incidents == ()
    target = play(GuardedMachine(built(USUAL)), lines)
    assert (target.recorder.reasons, target.recorder.lifts, target.machine.status().vacant) == ([], 2, ())


def test_the_fork_may_go_out_above_the_conveyor_on_the_way_down_and_stay_out_on_the_way_up():
    job, belt = job_of(Habit(100, True, False), USUAL, "B1"), USUAL.positions["conveyor"]
    lines = [
        *job[:5],
        go(belt.x, 200),
        FORK_OUT,
        Line("y", (belt.y + 80,)),
        Line("y", (10,)),
    ]
    for target in (built(USUAL), GuardedMachine(built(USUAL))):
        plant = getattr(play(target, lines), "machine", target).plant
        assert (plant.collisions, plant.load.on_fork is not None, plant.y.position < 20) == (0, True, True)
    assert target.recorder.reasons == []


def test_our_driver_and_the_guard_work_on_the_older_factory():
    older = MODELS["536629"]

    async def work():
        async with bench(built(older)) as rig:
            rig.service.write(calibration=older)
            return [await rig.job(operation, "red") for operation in ("store", "retrieve")], rig.harm

    assert asyncio.run(work()) == (["", ""], [])
    target = play(
        GuardedMachine(built(older), rules=Rules(older)), job_of(Habit(60, True, True), older, "A1")
    )
    assert (target.recorder.reasons, target.recorder.lifts, target.machine.plant.collisions) == ([], 2, 0)


def test_our_driver_does_not_move_where_the_file_leaves_it_no_room(tmp_path):
    async def work():
        async with bench(built(USUAL)) as rig:
            rig.service.write(calibration=read(tmp_path, "version = 1\nconveyor.bottom = 30"))
            return await rig.job("store", "red"), rig.plant.motor_cycles

    problem, moved = asyncio.run(work())
    assert "no room at conveyor" in problem and not moved


def test_a_file_changes_a_model_and_can_be_written_again(tmp_path):
    machine = read(tmp_path, FILE)
    assert (machine.lift, machine.positions["B2"], machine.positions["A3"]) == (60, (1380, 440), (1990, 85))
    assert (machine.room("A1").width, machine.room("conveyor").width, machine.room("C3").closed) == (
        20,
        15,
        True,
    )
    assert read(tmp_path, machine_file.text_of(MODELS["536629"])) == MODELS["536629"]
    assert read(tmp_path, "version = 1") == USUAL


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "begin with `version = 1`"),
        ('"536629"', '"48v"', "model must be one of"),
        ("[B2]", "[B4]", "unknown key B4"),
        ("width", "breadth", "unknown key bays.breadth"),
        ("width = 20", "width = 0", "bays.width: it should be greater"),
        ("width = 20", "over = 5", "bays: over must be less than down"),
        ("770, ", "", "bays.columns must be a list of three"),
        ("y = 440", "y = 4.5", "B2.y must be a whole number"),
        ("y = 440", "y = 2000", "B2 lies at y = 2000"),
        ('model = "536629"', "lift = 5", "lift: it should be greater"),
        ('model = "536629"', "A1 = 5", "A1 must be a section"),
    ],
)
def test_a_bad_file_is_refused_with_the_key_and_the_cause(tmp_path, old, new, cause):
    with pytest.raises(BadInput, match=cause):
        read(tmp_path, FILE.replace(old, new))


def test_an_imported_machine_reaches_the_record_and_a_new_simulator_and_no_other_model_may_follow(
    tmp_path, capsys
):
    machine, state = read(tmp_path, FILE), ["--state-dir", str(tmp_path / "state")]
    assert main(["import", str(tmp_path / "machine.toml"), *state]) == 0
    with (
        Record.open(tmp_path / "state/driver") as record,
        saved_machine(tmp_path / "state/sim", SimConfig()) as saved,
    ):
        assert record.state.calibration == machine
        assert (saved.machine.rack, saved.machine.plant.rooms["A1"]) == (
            machine.positions,
            machine.room("A1"),
        )
    assert main(["sim", "--model", "default", *state]) == 2 and "another machine" in capsys.readouterr().err


@pytest.mark.parametrize("seed", range(3))
def test_a_learned_machine_passes_its_own_program_and_stops_careless_ones(seed):
    counts, failures = learned_machines.try_plant(seed, careless=3)
    assert failures == [] and counts["lift a container behind the guard"]


def watched(lines, **fault):
    """The fault begins after the second line."""
    machine = built(USUAL)
    target = Watched(machine)
    if fault:
        play(target, lines[:2])
        machine.inject(fault.pop("name"), **fault)
    return play(target, lines[2:] if target.cycles else lines).cycles


def test_what_a_run_did_not_show_stays_closed():
    machine, remarks = learn(watched(programs.vendors_job("A1")))
    assert "B1" in remarks[1] and "A1" not in remarks[1] and machine.room("A1").top > -70
    target = play(
        GuardedMachine(built(USUAL), rules=Rules(machine)), [HOME, go(*USUAL.positions["B1"]), FORK_OUT]
    )
    assert "has this place closed" in target.recorder.reasons[0]
    target = play(GuardedMachine(built(USUAL), rules=Rules(machine)), programs.vendors_job("A1"))
    assert (target.recorder.reasons, target.recorder.lifts) == ([], 2)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"name": "stalled_motor", "motor": "x"}, r"x stalled after .* at x = 7\d\d and y = 8\d"),
        ({"name": "stuck_switch", "sensor": "fork_extended"}, "both of the fork's switches"),
        ({"name": "stuck_switch", "sensor": "y_home"}, "the switch I8 stuck"),
    ],
)
def test_a_run_with_a_fault_is_refused_with_the_place(fault, cause):
    lines = [
        *programs.vendors_job("A1")[:2],
        Line("drive", (Motor.X, 512, 150)),
        Line("drive", (Motor.Y, -512, 99)),
    ]
    with pytest.raises(BadInput, match=cause):
        learn(watched(lines, **fault))


@pytest.mark.campaign
def test_watch_learn_and_guard_with_real_processes(tmp_path):
    config, folder = tmp_path / "hbw.toml", tmp_path / "guard"
    config.write_text(
        "sim = { fork_seconds = 1.0, fork_release_seconds = 0.1 }\n"
        "driver = { cycle_seconds = 0, link_timeout_seconds = 3 }"
    )
    state = "--state-dir", folder

    def job(address):
        program = Warehouse(address, update_interval=0)
        program.run(program.home())
        program.run(program.job("A1"), timeout=30)
        program.txt.stopOnline()
        return hbw("status", *state).stdout

    with txt_guard.simulator(tmp_path / "sim", "--speed", "max", "--config", config) as txt:
        with txt_guard.guard(folder, txt.address, "--watch", "--config", config) as guard:
            assert "protects nothing" in job(guard.address)
        assert "for `hbw learn`" in hbw("replay", folder / "watched.jsonl.gz").stderr
        learned = hbw("learn", folder / "watched.jsonl.gz", "-o", tmp_path / "machine.toml")
        assert "moved no container at C1" in learned.stdout, learned.stderr
        assert hbw("import", tmp_path / "machine.toml", *state).returncode == 0
        with txt_guard.guard(folder, txt.address, "--config", config) as guard:
            assert "hbw restocked" in hbw("reset", *state).stderr
            assert hbw("restocked", *state).returncode == 0
            status = job(guard.address)
        assert "proved" in status and "Withheld" not in status and "LATCHED" not in status
        assert '"collisions": 0' in hbw("fault", "show", "--json", "--state-dir", tmp_path / "sim").stdout


def test_fork_and_y_that_start_together_above_the_conveyor_are_served_in_turn():
    target = play(
        GuardedMachine(built(USUAL)), [*job_of(Habit(100, True, False), USUAL, "B1")[:6], go(20, 0)]
    )
    plant, is_out = target.machine.plant, False
    for _ in range(800):
        pwm = 0, 0, 0, 0, 0, 512 * (not is_out), 0, 512
        is_out = target.exchange(Request(pwm, (0, 0, 0, 790), (0, 0, 0, 77))).inputs[6]
    assert (target.recorder.reasons, plant.collisions, plant.load.on_belt is not None) == ([], 0, True)


def test_a_watching_guard_passes_all_but_obeys_a_stop():
    machine, relay = built(USUAL), Relay(USUAL, DriverConfig())
    guard = relay.guard = Guard(NO_RULES, Recorder(NO_RULES), relay, lambda: 0, watching=True)
    assert relay.exchange(Request()) is None and relay.outputs == Outputs()

    def hold(request, cycles):
        for _ in range(cycles):
            out = relay.outputs
            reply = machine.exchange(Request(out.pwm, out.distances, out.move_ids))
            relay.cycle(
                Inputs(reply.inputs, reply.counters, reply.motor_ids), guard.last_number, reply.counter_ids
            )
            seen = relay.exchange(request)
        return seen

    relay.start_online()
    seen = hold(Request((0, 0, 0, 512, 0, 0, 0, 0), (0, 100, 0, 0), (0, 9, 0, 0)), 150)
    assert (seen.motor_ids[1], seen.counters[1]) == (9, pytest.approx(machine.plant.x.position, abs=1))
    assert 100 < seen.counters[1] < 110 and relay.ledger.state.container_at == "unknown"
    belt = Request((512, 0, 0, 0, 0, 0, 0, 0), motor_ids=(0, 9, 0, 0))
    hold(belt, 3)
    assert relay.outputs.speeds[0] == 512
    guard.stop("a person")
    hold(belt, 3)
    assert not any(machine.txt.outputs())
    relay.lose_machine("gone")
    assert not relay.has_machine
