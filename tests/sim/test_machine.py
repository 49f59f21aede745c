"""The TXT's firmware and the faults, in lock step."""

import contextlib

import pytest

from attestation.errors import BadInput, Refused
from sim.machine import Machine
from sim.txt import Request
from sim.vendor_motion import MoveTimedOut, VendorBench
from warehouse.config.sim import SimConfig
from warehouse.sim_faults import CATALOGUE, make_fault
from warehouse.vocabulary import BAYS, Workpiece
from warehouse.wiring import Motor, Sensor

RED = Workpiece(color="red")


def x_move(distance=0, motor_id=0, counter_id=0, pwm=512):
    return Request(
        (0, 0, 0, pwm, 0, 0, 0, 0), (0, distance, 0, 0), (0, motor_id, 0, 0), (0, counter_id, 0, 0)
    )


def hold(machine, request, cycles):
    return [machine.exchange(request) for _ in range(cycles)][-1]


def with_fault(name, **parameters):
    machine = Machine(workpieces=[RED] + [None] * 8)
    machine.inject(name, **parameters)
    return machine


def test_a_distance_move_stops_by_itself_and_counts_its_coast():
    machine = Machine()
    assert hold(machine, x_move(100, 1), 50).motor_ids[Motor.X] == 0
    reply = hold(machine, x_move(100, 1), 200)
    assert reply.motor_ids[Motor.X] == 1
    assert reply.counters[Motor.X] == int(machine.plant.x.position) == pytest.approx(104, abs=1)


def test_a_new_id_restarts_the_counter_one_exchange_later_and_a_new_distance_alone_does_not():
    machine = Machine()
    counted = hold(machine, x_move(100, 7), 200).counters[Motor.X]
    assert hold(machine, x_move(300, 7), 10).counters[Motor.X] == counted
    assert machine.exchange(x_move(50, 0)).counters[Motor.X] == counted
    assert machine.exchange(x_move(50, 0)).counters[Motor.X] <= 1
    assert hold(machine, x_move(50, 0), 100).motor_ids[Motor.X] == 0


@pytest.mark.parametrize(("restarts", "pwm", "moves"), [(True, 512, 2), (False, 512, 1), (False, 511, 2)])
def test_a_txt_may_need_another_pwm_value_to_restart_a_motor(restarts, pwm, moves):
    machine = Machine(SimConfig(restart_at_same_pwm=restarts, x_coast=0))
    hold(machine, x_move(90, 1), 100)
    hold(machine, x_move(90, 2, pwm=pwm), 100)
    assert machine.plant.x.position == pytest.approx(90 * moves, abs=3)


def test_a_counter_reset_is_echoed():
    machine = Machine()
    hold(machine, x_move(20, 1), 100)
    reply = hold(machine, x_move(20, 1, counter_id=1), 2)
    assert (reply.counters[Motor.X], reply.counter_ids[Motor.X]) == (0, 1)


def test_a_counter_wraps_at_sixteen_bits():
    machine = Machine(SimConfig(x_speed=1000, x_coast=0))
    for _ in range(17):
        hold(machine, x_move(), 100)
        reply = hold(machine, Request(pwm=(0, 0, 512, 0, 0, 0, 0, 0)), 100)
    assert reply.counters[Motor.X] == pytest.approx(34000 - 65536, abs=11)


@pytest.mark.parametrize(("name", "share"), [("lost_pulses", 0.9), ("extra_pulses", 1.1)])
def test_miscounting_is_seeded_and_leaves_the_axis_alone(name, share):
    def count(seed):
        machine = with_fault(name, axis="x", rate=0.1, seed=seed)
        return hold(machine, x_move(), 700).counters[Motor.X] / machine.plant.x.position

    assert count(1) == count(1) == pytest.approx(share, abs=0.03)
    assert len({count(seed) for seed in range(4)}) > 1


def test_a_stalled_motor_turns_again_when_cleared():
    machine = with_fault("stalled_motor", motor="x")
    assert hold(machine, x_move(), 50).counters[Motor.X] == 0
    machine.clear_faults("stalled-motor")
    assert hold(machine, x_move(), 50).counters[Motor.X] > 50


def test_a_reversed_motor_goes_the_other_way():
    machine = with_fault("reversed_motor", motor="x")
    hold(machine, x_move(), 50)
    assert "near end stop" in machine.plant.incidents.latest[0]


def test_switch_faults_show_in_the_very_next_reply():
    machine = with_fault("broken_switch", sensor="x_home")
    machine.inject("stuck_switch", sensor="fork_extended")
    inputs = machine.exchange(Request()).inputs
    assert (inputs[Sensor.X_HOME], inputs[Sensor.FORK_EXTENDED], inputs[Sensor.Y_HOME]) == (0, 1, 1)


@pytest.mark.parametrize("name", ["missing_container", "jammed_belt"])
def test_no_container_reaches_the_handover(name):
    machine = with_fault(name)
    bench = VendorBench(machine)
    bench.run(bench.motion.fetch("C1"))
    assert machine.status().at_handover is None
    machine.clear_faults()
    assert machine.plant.bays[0] == "red"


@pytest.mark.parametrize("name", ["coasting", "off_grid_rack"])
def test_the_vendors_sequence_does_not_survive(name):
    machine = with_fault(name)
    bench = VendorBench(machine)
    with contextlib.suppress(MoveTimedOut):
        for bay in BAYS:
            bench.job(bay, None)
    assert machine.plant.collisions


def test_an_off_grid_rack_stays_put_until_it_is_cleared():
    machine = with_fault("off_grid_rack", pulses=20, seed=5)
    moved, built = machine.status().positions, machine.rack
    assert (
        10 < max(abs(a - b) for place in built for a, b in zip(moved[place], built[place], strict=True)) <= 20
    )
    machine.inject("jammed_belt")
    assert machine.status().positions == moved
    machine.clear_faults()
    assert machine.status().positions == built


def test_link_delay_lets_the_plant_run_between_exchanges():
    machine = with_fault("link_delay", cycles=3)
    hold(machine, x_move(), 100)
    assert 250 < machine.plant.cycles < 350


def test_motors_run_on_behind_a_silent_link():
    machine = Machine()
    machine.exchange(x_move())
    machine.inject("silent_link", seconds=1)
    assert {machine.exchange(Request()) for _ in range(100)} == {None}
    assert machine.exchange(Request()).counters[Motor.X] > 140


def test_a_restarted_txt_has_forgotten_everything():
    machine = Machine()
    hold(machine, x_move(1000, 3), 100)
    machine.inject("txt_restart", seconds=0.5)
    assert not machine.start_online()
    assert hold(machine, x_move(1000, 3), 100) is None
    assert machine.plant.x.position < 155
    assert machine.start_online()
    reply = machine.exchange(Request())
    assert reply.counters[Motor.X] <= 5 and reply.motor_ids[Motor.X] == 0


@pytest.mark.parametrize(
    ("name", "parameters", "words"),
    [
        ("gremlins", {}, "unknown fault"),
        ("coasting", {"metres": 1}, "takes axis and pulses"),
        ("coasting", {"axis": "z"}, "unknown axis"),
        *[
            ("coasting", {"pulses": bad}, "from 0 to 100")
            for bad in (-1, 101, "nan", "x", None, True, 10**400)
        ],
    ],
)
def test_a_bad_fault_is_explained(name, parameters, words):
    with pytest.raises(BadInput, match=words):
        make_fault(name, parameters)


def test_every_fault_of_the_catalogue_can_be_injected_and_cleared():
    machine = Machine(SimConfig(safety_line="127.0.0.1:0"))
    before = machine.status()
    for name in CATALOGUE:
        machine.inject(name)
    assert [fault.name for fault in machine.faults] == list(CATALOGUE)
    machine.clear_faults()
    assert machine.status() == before
    with pytest.raises(Refused, match="no hardware stop line"):
        Machine().inject("stop_button")
