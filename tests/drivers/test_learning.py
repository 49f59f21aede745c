"""What the driver learns of its machine, keeps, and lets a key overrule."""

import pytest

from attestation.errors import Refused
from drivers.backend import Phase
from tests.drivers.lockstep import assert_unharmed, machine_for, on_bench
from warehouse.learned import NOTHING
from warehouse.wiring import Motor

# What the first release, told the stroke of 2 s, let the fork run on past a broken switch.
RELEASED_OVERRUN_CYCLES = 46


async def store(rig):
    return await rig.job("store", "red")


async def measure(rig):
    return await rig.measure()


def test_the_measurements_are_the_machines():
    keys = {"x_speed": 220, "y_speed": 110, "x_coast": 14, "y_coast": 2, "start_power": 270}
    keys |= {"y_rise_power": 70, "fork_seconds": 3.7, "fork_release_seconds": 0.6}
    learned = on_bench(measure, machine_for(**keys))
    for ways, speed, coast in (
        ((learned.x_out, learned.x_in), 220, 14),
        ((learned.y_up, learned.y_down), 110, 2),
    ):
        for way in ways:
            assert (way.speed, way.coast) == (pytest.approx(speed, rel=0.03), pytest.approx(coast, abs=2))
            assert 270 < way.power <= 416
    assert learned.y_up.power > max(learned.y_down.power, 340)
    for way in learned.fork_out, learned.fork_in:
        assert way.stroke.seconds == pytest.approx(3.7, abs=0.05)
        assert way.release.seconds == pytest.approx(0.65, abs=0.06)
        assert 270 < way.power < 512


@pytest.mark.parametrize("teacher", [store, measure])
@pytest.mark.parametrize("sensor, end", [("fork_extended", 1), ("fork_retracted", 0)])
def test_after_a_restart_a_broken_fork_switch_is_caught_at_once(tmp_path, teacher, sensor, end):
    async def test(rig):
        overrun = []

        def watch():
            fork = rig.plant.fork.position
            if 0.4 < fork < 0.6 and rig.backend.motion.telemetry().motors[Motor.FORK] * (0.5 - end) > 0:
                rig.machine.inject("broken_switch", sensor=sensor)
            if rig.machine.faults and not 0 < fork < 1 and rig.machine.txt.outputs()[Motor.FORK]:
                overrun.append(fork)

        rig.backend.each_cycle = watch
        problem = await store(rig)
        rig.coast()
        assert "did not reach" in problem
        assert "`hbw doctor`" in problem
        assert "driver.fork_seconds" in problem
        assert 0 < len(overrun) <= RELEASED_OVERRUN_CYCLES
        assert rig.plant.collisions == 0

    machine = machine_for()
    on_bench(teacher, machine, folder=tmp_path)
    on_bench(test, machine, folder=tmp_path)


@pytest.mark.parametrize("way_out", ["key", "forget", "measure"])
def test_a_fork_that_has_become_slower_faults_until_it_is_allowed_for(tmp_path, way_out):
    async def faults(rig):
        assert "if the fork has become slower" in await store(rig)
        await rig.panel.stop("")
        rig.plant.set_pose(rig.plant.x.position, rig.plant.y.position, 0)
        await rig.recover()

    async def works(rig):
        if way_out == "forget":
            rig.panel.forget()
            assert rig.status.learned == NOTHING
        elif way_out == "measure":
            await rig.measure()
        assert await store(rig) == ""
        assert_unharmed(rig)

    on_bench(measure, machine_for(fork_seconds=2), folder=tmp_path)
    on_bench(faults, machine_for(fork_seconds=3), folder=tmp_path)
    keys = {"fork_seconds": 3} if way_out == "key" else {}
    on_bench(works, machine_for(fork_seconds=3), folder=tmp_path, **keys)


@pytest.mark.parametrize(
    "sim, key, value",
    [
        ({}, "fork_seconds", 2),
        ({"fork_release_seconds": 0.7}, "fork_release_seconds", 0.25),
        ({"start_power": 300}, "slow_speed", 256),
        ({"start_power": 200, "y_rise_power": 100}, "slow_speed", 280),
    ],
)
def test_a_key_that_is_set_wins_over_the_record_and_is_named_in_the_fault(tmp_path, sim, key, value):
    on_bench(measure, machine_for(**sim), folder=tmp_path)
    assert f"driver.{key}" in on_bench(store, machine_for(**sim), folder=tmp_path, **{key: value})


def test_a_measurement_that_fails_keeps_what_was_known():
    async def test(rig):
        learned = await rig.measure()
        rig.machine.inject("stalled_motor", motor="fork")
        with pytest.raises(Refused, match="M3"):
            await rig.panel.measure("fork")
        assert rig.status.learned == rig.backend.motion.learned == learned

    on_bench(test)


def test_a_pause_of_the_pc_while_the_fork_leaves_its_switch_is_no_alarm():
    async def test(rig):
        assert await store(rig) == ""
        motion, step = rig.backend.motion, rig.backend.motion.step
        pauses = [0.7]

        def paused_step(inputs):
            leaving = motion.telemetry().motors[Motor.FORK]
            return step(inputs._replace(seconds=pauses.pop()) if leaving and pauses else inputs)

        motion.step = paused_step
        assert (await store(rig), pauses) == ("", [])
        assert_unharmed(rig)

    on_bench(test)


def test_a_blocked_axis_teaches_no_power():
    async def test(rig):
        rig.machine.inject("stalled_motor", motor="x")
        assert "M2" in await store(rig)
        await rig.recover()
        assert await store(rig) == ""
        assert {rig.status.learned.x_out.power, rig.status.learned.x_in.power} <= {256, None}

    on_bench(test)


@pytest.mark.parametrize("speed, delay", [(150, 0), (150, 1), (290, 0), (290, 1), (150, 9)])
def test_homing_needs_no_restart_at_the_same_power(speed, delay):
    async def test(rig):
        rig.backend.delay = lambda: delay
        await rig.panel.home()
        here = rig.backend.position()
        assert here == pytest.approx((rig.plant.x.position, rig.plant.y.position), abs=5)
        assert (rig.plant.x.position <= 0, rig.plant.collisions) == (True, 0)

    machine = machine_for(restart_at_same_pwm=False, x_speed=speed, y_speed=speed)
    machine.plant.set_pose(700, 300, 0)
    machine.refresh()
    on_bench(test, machine)


def test_a_pause_of_the_pc_is_not_learned_as_the_forks_release():
    async def test(rig):
        await rig.measure()
        pauses = [100]

        def delay():
            is_shelving = rig.service.job and rig.service.job.phase == Phase.SHELVE.value
            is_leaving = rig.machine.txt.outputs()[Motor.FORK] and rig.plant.fork.position <= 0
            return pauses.pop() if pauses and is_shelving and is_leaving else 0

        rig.backend.delay = delay
        assert (await store(rig), pauses) == ("", [])
        await rig.panel.go_to("B2")
        await rig.panel.jog("x", 150)
        await rig.panel.stop("between two columns")
        await rig.recover()
        rig.machine.inject("stuck_switch", sensor="fork_retracted")
        assert "stays pressed" in await store(rig)
        assert rig.plant.collisions == 0

    on_bench(test)
