"""The record, the latch and the operator's way back, in lock step."""

import asyncio
import shutil

import pytest

from attestation.errors import BadInput, Refused
from drivers.backend import Phase
from tests.drivers.lockstep import assert_unharmed, machine_for, on_bench, when
from warehouse.driver_status import Findings
from warehouse.vocabulary import BAYS, Workpiece


class Killed(Exception):
    pass


async def to_handover(rig, operation="store"):
    running = asyncio.create_task(rig.jobs.run(operation, "red"))
    await rig.service.until(lambda: rig.service.job and rig.service.job.awaiting_handover)
    return running


@pytest.mark.parametrize("phase", Phase)
def test_after_a_crash_the_record_is_right_or_says_unknown_and_there_is_a_way_back(tmp_path, phase):
    def crash():
        shutil.copytree(tmp_path / "before", tmp_path / "after")
        raise Killed

    async def before(rig):
        cycles = iter(range(100))
        when(rig, lambda: rig.service.job.phase == phase and next(cycles) == 99, crash)
        try:
            await rig.job("store", "red", handover_seconds=2)
        except Killed:
            return

    async def after(rig):
        assert rig.status.fault.code == "interrupted"
        assert phase in rig.status.problem
        assert rig.status.bays[0] == ("empty" if phase is Phase.APPROACH else "unknown")
        assert rig.status.last_job.outcome == "failed"
        await rig.recover()
        assert await rig.job("store", "blue") == ""
        assert rig.status.last_job.number == 2
        assert_unharmed(rig)

    machine = machine_for()
    on_bench(before, machine, folder=tmp_path / "before")
    on_bench(after, machine, folder=tmp_path / "after")


@pytest.mark.parametrize("workpiece", [None, Workpiece(color="red")])
def test_a_hand_over_that_times_out_moves_nothing_and_guesses_nothing(workpiece):
    async def test(rig):
        running = await to_handover(rig)
        moved = rig.plant.motor_cycles
        if workpiece:
            rig.plant.place(workpiece)
        assert "nobody confirmed" in await running
        rig.coast()
        status = rig.status
        assert (status.bays[0], status.container_at, status.container_held) == ("unknown", "belt", "unknown")
        assert rig.plant.motor_cycles == moved
        with pytest.raises(Refused, match="not waiting"):
            rig.jobs.confirm_handover(1, "", "raw")
        with pytest.raises(Refused, match="C1 is unknown"):
            await rig.panel.reset()
        with pytest.raises(Refused, match="say both"):
            await rig.panel.reconcile(Findings(container_at="belt"))
        with pytest.raises(Refused, match="C1 is away"):
            await rig.panel.go_to("A1")
        await rig.recover()
        assert_unharmed(rig)

    on_bench(test, handover_seconds=0.05)


def test_the_hand_over_is_confirmed_for_one_job_and_keeps_the_tag():
    async def test(rig):
        running = await to_handover(rig)
        assert rig.status.bays[0] == "empty"
        assert "busy" in await rig.jobs.run("store", "blue")
        with pytest.raises(Refused, match="moving"):
            rig.panel.hold("calibrating")
        with pytest.raises(Refused, match="job 2 is not waiting"):
            rig.jobs.confirm_handover(2, "", "raw")
        with pytest.raises(BadInput, match="at most 64"):
            rig.jobs.confirm_handover(1, "x" * 65, "raw")
        rig.plant.place(Workpiece(color="red"))
        rig.jobs.confirm_handover(1, "04a1", "processed")
        rig.jobs.confirm_handover(1, "a retry", "raw")
        assert await running == ""
        stored = Workpiece(color="red", id="04a1", state="processed")
        assert rig.status.workpieces[0] == stored
        assert await rig.job("retrieve", "red") == ""
        assert (rig.status.last_job.workpiece, rig.status.workpieces[0]) == (stored, None)

    on_bench(test)


def test_a_stop_while_idle_survives_a_restart_and_needs_only_a_reset(tmp_path):
    async def after(rig):
        assert await rig.job("store", "red") == "emergency stop: a test"
        with pytest.raises(Refused, match="emergency stop"):
            await rig.panel.jog("x", 5)
        assert rig.plant.motor_cycles == 0
        await rig.panel.reset()
        assert await rig.job("store", "red") == ""

    on_bench(lambda rig: rig.panel.stop("a test"), folder=tmp_path)
    on_bench(after, folder=tmp_path)


def test_a_wrong_answer_that_a_light_barrier_can_see_does_no_harm():
    async def test(rig):
        running = await to_handover(rig)
        await rig.panel.stop("")
        await running
        with pytest.raises(Refused, match="still on the belt"):
            await rig.panel.reconcile(Findings(bays={"C1": None}, container_at="fork"))
        assert rig.status.bays[0] == "unknown"
        await rig.recover()
        assert_unharmed(rig)

    on_bench(test)


def test_a_machine_s_own_stock_is_adopted_once_and_doubted_after(tmp_path):
    async def test(rig):
        stock = dict.fromkeys(BAYS) | {"B2": Workpiece(color="red")}
        rig.service.stock_reported(stock)
        assert (rig.status.bays[4], rig.status.problem) == ("red", "")
        rig.service.stock_reported(stock | {"A1": Workpiece(color="blue")})
        assert (rig.status.bays[2], rig.status.fault.code) == ("unknown", "foreign_stock")

    on_bench(test, folder=tmp_path)
