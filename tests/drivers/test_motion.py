"""The motion against the pure plant."""

import pytest

from attestation.errors import Refused
from drivers.backend import Phase
from drivers.motion.core import Motion
from drivers.motion.signals import Order
from tests.drivers.lockstep import assert_unharmed, machine_for, on_bench, when
from warehouse.config.driver import DriverConfig
from warehouse.geometry import DEFAULT_CALIBRATION, Position
from warehouse.vocabulary import BAYS


def test_every_bay_is_filled_and_the_tenth_store_is_refused():
    async def test(rig):
        for bay in BAYS:
            assert await rig.job("store", "blue") == ""
            assert rig.status.last_job.bay == bay
        assert_unharmed(rig)
        moved = rig.plant.motor_cycles
        assert "no bay is empty" in await rig.job("store", "red")
        assert "no bay holds a red" in await rig.job("retrieve", "red")
        assert rig.plant.motor_cycles == moved

    on_bench(test, machine_for(x_speed=300, y_speed=300))


@pytest.mark.parametrize("x_speed, y_speed", [(100, 300), (300, 100)])
@pytest.mark.parametrize("coast, delay", [(0, 0), (25, 0), (12, 5)])
def test_any_speed_coast_and_link_delay_is_ridden_out(x_speed, y_speed, coast, delay):
    async def test(rig):
        assert await rig.job("store", "red") == ""
        assert await rig.job("retrieve", "white") == ""
        assert_unharmed(rig)

    machine = machine_for("A3", x_speed=x_speed, y_speed=y_speed, x_coast=coast, y_coast=coast)
    if delay:
        machine.inject("link_delay", cycles=delay)
    on_bench(test, machine)


def test_a_link_that_slows_down_and_recovers_is_no_alarm():
    async def test(rig):
        rig.machine.inject("link_delay")
        assert await rig.job("store", "red") == ""
        rig.machine.clear_faults()
        assert await rig.job("store", "red") == ""
        rig.machine.inject("link_delay")
        assert await rig.job("store", "red") == ""
        assert_unharmed(rig)

    on_bench(test)


def test_a_broken_fork_switch_is_noticed_in_time_on_a_slow_link():
    async def test(rig):
        assert await rig.job("store", "red") == ""
        rig.machine.inject("broken_switch", sensor="fork_extended")
        assert "I7" in await rig.job("store", "red")
        assert rig.plant.collisions == 0

    machine = machine_for()
    machine.inject("link_delay", cycles=1)
    on_bench(test, machine)


def test_nothing_moves_without_an_order():
    async def test(rig):
        rig.coast()
        assert (rig.plant.motor_cycles, rig.status.ready, rig.status.telemetry.x) == (0, True, None)

    on_bench(test)


@pytest.mark.parametrize("switch_is_stuck", [False, True])
def test_it_never_homes_with_the_fork_in_the_rack(switch_is_stuck):
    async def test(rig):
        assert "I6" in await rig.job("store", "red")
        assert (rig.plant.x.position, rig.plant.y.position, rig.plant.collisions) == (780, 855, 0)

    machine = machine_for()
    machine.plant.set_pose(780, 855, 0.6)
    machine.refresh()
    if switch_is_stuck:
        machine.inject("stuck_switch", sensor="fork_retracted")
    on_bench(test, machine)


@pytest.mark.parametrize("x", [600, 40, 9, 1])
def test_a_dead_link_during_homing_leaves_the_move_bounded(x):
    async def test(rig):
        when(rig, lambda: rig.plant.x.position < x, lambda: rig.machine.inject("silent_link"))
        assert "link" in await rig.job("store", "red")
        rig.coast(20)
        assert (rig.plant.collisions, rig.plant.x.velocity) == (0, 0)
        assert rig.plant.x.position > x - 15

    machine = machine_for()
    machine.plant.set_pose(700, 0, 0)
    machine.refresh()
    on_bench(test, machine)


def test_a_switch_that_sticks_just_short_of_the_reference_is_caught_before_the_fork_moves():
    async def test(rig):
        def near():
            return rig.service.job.phase == Phase.CARRY_OUT and rig.plant.x.position < 18

        when(rig, near, lambda: rig.machine.inject("stuck_switch", sensor="x_home"))
        assert "I5" in await rig.job("store", "red")
        assert rig.plant.collisions == 0

    on_bench(test, machine_for("C2"))


def test_an_axis_that_was_moved_by_hand_is_homed_again():
    async def test(rig):
        assert await rig.job("store", "red") == ""
        rig.coast()
        rig.plant.x.velocity, rig.plant.x.coast = -1.5, 40
        rig.coast()
        rig.machine.refresh()
        assert rig.status.telemetry.x is None
        assert await rig.job("store", "red") == ""
        assert_unharmed(rig)

    on_bench(test)


def test_without_light_barriers_the_belt_runs_by_time():
    async def test(rig):
        assert await rig.job("store", "red") == ""
        assert_unharmed(rig)

    machine = machine_for()
    for barrier in ("inner_barrier", "outer_barrier"):
        machine.inject("broken_switch", sensor=barrier)
    on_bench(test, machine, light_barriers=False)


def test_teaching_mends_a_bay_that_is_off_the_grid():
    async def test(rig):
        await rig.panel.go_to("C1")
        await rig.panel.jog("x", 20)
        with pytest.raises(Refused, match="teach this one first"):
            await rig.panel.jog("fork", 1)
        with pytest.raises(Refused, match="stands at C1, not at B1"):
            rig.panel.teach("B1")
        assert abs(rig.panel.teach("C1").x - 800) <= 5
        await rig.panel.reset()
        assert await rig.job("store", "red") == ""
        assert_unharmed(rig)

    machine = machine_for()
    machine.rebuild_rack(DEFAULT_CALIBRATION.positions | {"C1": Position(800, 855)})
    on_bench(test, machine)


def test_teaching_can_be_undone_once():
    async def test(rig):
        await rig.panel.go_to("C1")
        await rig.panel.jog("x", 20)
        rig.panel.teach("C1")
        assert rig.status.taught_over == {"C1": (780, 855)}
        assert rig.panel.undo_teach("C1") == (780, 855)
        assert rig.service.calibration == DEFAULT_CALIBRATION
        with pytest.raises(Refused, match="no earlier position"):
            rig.panel.undo_teach("C1")

    on_bench(test)


def test_jogging_stays_within_the_interlocks():
    async def test(rig):
        await rig.panel.go_to("C3")
        for part, amount, reason in [("x", 100, "beyond the limits"), ("y", 300, "beyond the limits")]:
            with pytest.raises(Refused, match=reason):
                await rig.panel.jog(part, amount)
        await rig.panel.jog("fork", 1)
        for part, amount, reason in [("x", -5, "fork retracted"), ("y", -80, "only 40 pulses")]:
            with pytest.raises(Refused, match=reason):
                await rig.panel.jog(part, amount)
        await rig.panel.jog("y", -40)
        with pytest.raises(Refused, match="carry it off"):
            await rig.panel.jog("fork", -1)
        await rig.panel.jog("y", 40)
        with pytest.raises(Refused, match="not retracted"):
            await rig.panel.reset()
        await rig.panel.jog("fork", -1)
        await rig.panel.reset()
        assert_unharmed(rig)

    on_bench(test)


def test_what_the_observer_saw_gives_the_same_outputs_again():
    class Tape(list):
        def begin(self):
            self.clear()

        def order(self, order):
            self.append(order)

        def cycle(self, inputs, outputs):
            self.append((inputs, outputs))

    tape, machine = Tape(), machine_for()
    machine.inject("lost_pulses")
    assert on_bench(lambda rig: rig.job("store", "red"), machine, tape) == ""
    motion = Motion(DriverConfig())
    for entry in tape:
        if isinstance(entry, Order):
            motion.order(entry)
        else:
            assert motion.step(entry[0]) == entry[1]
    assert len(tape) > 3000
