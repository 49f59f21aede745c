"""The plant must pass what the vendor's program does, and catch each way of breaking the machine."""

import pytest

from attestation.errors import Refused
from sim.machine import Machine
from sim.plant import Plant
from sim.vendor_motion import VendorBench
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION, LIFT
from warehouse.vocabulary import BAYS, COLORS, Workpiece
from warehouse.wiring import FULL_SPEED, Motor, Sensor

RED, BLUE = Workpiece(color="red", id="r"), Workpiece(color="blue", id="b")
OUT, IN = -FULL_SPEED, FULL_SPEED
# A stroke takes 200 cycles.
QUICK = {"fork_seconds": 2, "fork_release_seconds": 0}


def drive(plant, motor, pwm, cycles):
    outputs = [pwm if m == motor else 0 for m in Motor]
    pulses = sum(plant.tick(outputs).pulses[motor] for _ in range(cycles))
    return pulses + sum(plant.tick([0] * 4).pulses[motor] for _ in range(30))


def at(place, dx=0, dy=0, carrying=None):
    """A plant that does not coast, with red in C1, in front of `place`."""
    plant = Plant(SimConfig(x_coast=0, y_coast=0, x_speed=100, y_speed=100, **QUICK), [RED] + [None] * 8)
    x, y = DEFAULT_CALIBRATION.positions[place]
    plant.set_pose(x + dx, y + dy, 0)
    if carrying:
        plant.load.on_fork = plant.load.rack.pop(carrying)
    return plant


def with_container_on_belt(position, dy=0):
    plant = at("conveyor", dy=dy)
    plant.load.on_belt, plant.load.belt_position = plant.load.rack.pop("C1"), position
    return plant


def judged(plant, collisions, drops, words):
    assert (plant.collisions, plant.drops) == (collisions, drops), plant.incidents.latest
    assert words in plant.incidents.latest[0]


@pytest.mark.parametrize("config", [SimConfig(), SimConfig(x_coast=0, y_coast=0, x_speed=300, y_speed=300)])
def test_the_vendors_sequence_fills_and_empties_every_bay(config):
    machine = Machine(config)
    bench = VendorBench(machine)
    expected = ["empty"] * 9
    for number, bay in enumerate(BAYS):
        expected[number] = COLORS[number % 3]
        bench.job(bay, Workpiece(color=expected[number]))
        assert list(machine.plant.bays) == expected
    for number, bay in enumerate(BAYS):
        expected[number] = "empty"
        bench.job(bay, None)
        assert list(machine.plant.bays) == expected
    status = machine.status()
    assert (status.collisions, status.drops, status.vacant) == (0, 0, ())


@pytest.mark.parametrize(
    ("start", "back", "seconds"), [("A1", True, 52.6), ("C1", False, 27.5), ("B1", False, 24.6)]
)
def test_the_defaults_reproduce_the_transports_that_a_lab_has_timed(start, back, seconds):
    bench = VendorBench(Machine())
    bench.run(bench.motion.travel(start))
    taken = bench.run(bench.motion.fetch("B1")) + (bench.run(bench.motion.put_back("B1")) if back else 0)
    assert taken == pytest.approx(seconds, rel=0.1)
    assert bench.machine.plant.collisions == 0


def cycles_until(plant, motor, pwm, sensor, value):
    outputs = [pwm if m == motor else 0 for m in Motor]
    return next(cycle for cycle in range(1, 3000) if plant.tick(outputs).contacts[sensor] == value)


def test_the_fork_leaves_each_switch_late_and_later_still_at_half_power():
    plant = Plant(SimConfig(fork_seconds=5, fork_release_seconds=0.5, start_power=0))
    assert cycles_until(plant, Motor.FORK, OUT, Sensor.FORK_RETRACTED, 0) == pytest.approx(50, abs=4)
    assert cycles_until(plant, Motor.FORK, OUT, Sensor.FORK_EXTENDED, 1) == pytest.approx(500, abs=2)
    drive(plant, Motor.FORK, 0, 0)
    assert cycles_until(plant, Motor.FORK, IN // 2, Sensor.FORK_EXTENDED, 0) == pytest.approx(105, abs=6)


def test_no_motor_turns_below_the_start_power_and_y_needs_more_to_rise():
    plant = Plant(SimConfig(start_power=300, y_rise_power=50, fork_release_seconds=0))
    plant.set_pose(100, 100, 0)
    for _ in range(100):
        plant.tick([-299] * 4)
        assert not any(part.velocity for part in plant.drives)
    plant.tick([-320] * 4)
    assert all(part.velocity for part in plant.drives)
    drive(plant, Motor.Y, 0, 0)
    assert (drive(plant, Motor.Y, 340, 100), drive(plant, Motor.Y, -340, 100) > 20) == (0, True)


@pytest.mark.parametrize(("place", "seen"), [("conveyor", True), ("C1", False)])
def test_the_inner_barrier_sees_a_container_on_the_fork_at_the_conveyor(place, seen):
    plant = at(place, dy=-LIFT, carrying="C1")
    strokes = [plant.tick([0, 0, pwm, 0]).contacts for pwm in [OUT] * 200 + [IN] * 200]
    interrupted = [n for n, contacts in enumerate(strokes) if not contacts[Sensor.INNER_BARRIER]]
    assert interrupted[:1] + interrupted[-1:] == pytest.approx([80, 320] if seen else [], abs=3)


def test_a_vendor_job_takes_its_handover_time_on_top():
    quick, slow = (VendorBench(Machine()).job("B2", RED, seconds) for seconds in (0, 5))
    assert slow - quick == pytest.approx(5, abs=0.1)


def test_a_second_workpiece_is_a_collision_and_falls():
    machine = Machine(workpieces=[RED] + [None] * 8)
    VendorBench(machine).job("C1", BLUE)
    judged(machine.plant, 1, 1, "second workpiece")
    assert machine.plant.bays[0] == "red"


def test_the_hand_finds_nothing_where_no_container_waits():
    plant = with_container_on_belt(0.5)
    assert plant.take() is None
    plant.place(BLUE)
    judged(plant, 0, 1, "no container")


@pytest.mark.parametrize(("motor", "name"), [(Motor.X, "x axis"), (Motor.Y, "y axis")])
def test_travel_with_the_fork_in_the_rack_stalls_and_counts_once(motor, name):
    plant = at("B2")
    drive(plant, Motor.FORK, OUT, 200)
    assert drive(plant, motor, OUT, 300) <= (15 if motor is Motor.X else 90)
    judged(plant, 1, 0, f"{name} travelled with the fork out, in bay B2")


def test_a_second_ramming_counts_again_and_a_carried_container_falls():
    plant = at("C1", dy=-LIFT, carrying="C1")
    drive(plant, Motor.FORK, OUT, 200)
    for pwm in (OUT, IN):
        drive(plant, Motor.X, pwm, 50)
    judged(plant, 2, 1, "x axis")
    assert plant.bays[0] == "empty"


def test_the_fork_stalls_against_the_frame_between_bays():
    plant = at("B2", dx=16)
    drive(plant, Motor.FORK, OUT, 400)
    judged(plant, 1, 0, "hit the frame")
    assert not plant.contacts()[Sensor.FORK_EXTENDED]


def test_the_fork_may_go_out_in_free_air_but_not_travel_into_the_rack():
    plant = Plant()
    drive(plant, Motor.FORK, OUT, 200)
    assert plant.collisions == 0
    drive(plant, Motor.X, OUT, 500)
    judged(plant, 1, 0, "x axis")


@pytest.mark.parametrize(
    ("place", "dy", "carrying", "words", "fallen"),
    [
        ("B1", -LIFT, "C1", "pushed against", "B1"),
        ("C1", 0, "C1", "too low", "C1"),
        ("conveyor", LIFT, "C1", "too low", "C1"),
        ("C1", -LIFT, None, "too high", "C1"),
    ],
)
def test_entering_at_the_wrong_height_or_an_occupied_bay_topples_a_container(
    place, dy, carrying, words, fallen
):
    plant = at(place, dy=dy, carrying=carrying)
    drive(plant, Motor.FORK, OUT, 200)
    judged(plant, 1, 1, words)
    assert plant.load.container_of(fallen) is None


@pytest.mark.parametrize(("dy", "carrying", "pwm"), [(0, None, IN), (-LIFT, "C1", OUT)])
def test_lifting_or_lowering_with_the_fork_half_out_tips_the_container(dy, carrying, pwm):
    plant = at("C1", dy=dy, carrying=carrying)
    drive(plant, Motor.FORK, OUT, 100)
    drive(plant, Motor.Y, pwm, LIFT)
    judged(plant, 1, 1, "edge")


def test_too_short_a_lift_leaves_the_container_behind():
    plant = at("C1")
    drive(plant, Motor.FORK, OUT, 200)
    drive(plant, Motor.Y, IN, 15)
    drive(plant, Motor.FORK, IN, 200)
    assert (plant.load.on_fork, plant.collisions) == (None, 0)


def test_a_container_that_has_not_reached_the_barrier_is_not_yet_on_the_fork():
    plant = with_container_on_belt(0.13)
    assert plant.contacts()[Sensor.INNER_BARRIER] == 1
    drive(plant, Motor.FORK, OUT, 200)
    drive(plant, Motor.Y, IN, LIFT)
    judged(plant, 1, 1, "edge")


def test_the_belt_cannot_pull_a_container_through_the_raised_fork():
    plant = with_container_on_belt(1.0, dy=-LIFT)
    drive(plant, Motor.FORK, OUT, 200)
    drive(plant, Motor.BELT, IN, 200)
    judged(plant, 1, 0, "raised fork")
    assert plant.contacts()[Sensor.INNER_BARRIER] == 1


def test_a_container_passes_the_inner_barrier_and_then_the_outer():
    plant = with_container_on_belt(0.0)
    seen = [plant.tick([OUT, 0, 0, 0]).contacts for _ in range(100)]
    barriers = [(c[Sensor.INNER_BARRIER], c[Sensor.OUTER_BARRIER]) for c in seen]
    assert list(dict.fromkeys(barriers)) == [(0, 1), (1, 1), (1, 0)]
    assert plant.take() == RED


@pytest.mark.parametrize(
    ("motor", "pwm", "cycles", "words"),
    [
        (Motor.X, IN, 30, "x axis ran into its near"),
        (Motor.X, OUT, 1500, "x axis ran into its far"),
        (Motor.Y, OUT, 800, "y axis ran into its far"),
        (Motor.Y, 200, 200, "y axis ran into its near"),
        (Motor.FORK, OUT, 700, "outer end stop"),
        (Motor.FORK, IN, 120, "inner end stop"),
    ],
)
def test_running_into_an_end_stop(motor, pwm, cycles, words):
    plant = Plant()
    drive(plant, motor, pwm, cycles)
    judged(plant, 1, 0, words)


def test_a_slow_short_touch_of_an_end_stop_does_no_harm():
    plant = Plant()
    drive(plant, Motor.X, 200, 50)
    assert (plant.x.position, plant.collisions) == (-12, 0)


def test_speed_follows_the_pwm_and_the_encoder_counts_either_way():
    plant = Plant()
    assert drive(plant, Motor.X, -64, 100) == 0
    assert drive(plant, Motor.X, OUT, 100) == pytest.approx(150, abs=1)
    assert drive(plant, Motor.X, 288, 100) == pytest.approx(75, abs=1)
    assert plant.x.position == pytest.approx(75, abs=1)
    assert plant.motor_cycles == 300


@pytest.mark.parametrize("coast", [0, 4, 15])
def test_an_axis_coasts_as_far_as_configured(coast):
    plant = Plant(SimConfig(x_coast=coast))
    for _ in range(200):
        plant.tick([0, OUT, 0, 0])
    assert sum(plant.tick([0] * 4).pulses[Motor.X] for _ in range(100)) == pytest.approx(coast, abs=1)


def test_restocking_clears_the_wreckage_but_not_the_counts():
    plant = at("C1", dy=-LIFT)
    drive(plant, Motor.FORK, OUT, 200)
    plant.restock([BLUE] * 9)
    drive(plant, Motor.X, OUT, 100)
    assert (plant.bays, plant.collisions) == (("blue",) * 9, 1)
    plant.tick([0, OUT, 0, 0])
    with pytest.raises(Refused, match="moving"):
        plant.restock([None] * 9)
