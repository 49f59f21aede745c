"""The driver under `planned`: a container that waits, bays out of use, and the way between the protocols."""

import pytest

from attestation.errors import BadInput, Refused
from drivers import server
from drivers.record import Record
from tests.drivers.lockstep import assert_unharmed, machine_for, on_bench
from warehouse.config import Config
from warehouse.driver_status import Findings
from warehouse.site import Site
from warehouse.vocabulary import Workpiece


def on_planned(action, machine=None, **keys):
    return on_bench(action, machine, protocol="planned", **keys)


async def fetch(rig):
    assert await rig.steps.fetch("B2") == ""


async def fill_and_put_back(rig):
    assert await rig.attend(rig.steps.hand_over("store", "red")) == ""
    assert await rig.steps.put_back() == ""
    assert (rig.status.bays[4], rig.status.waiting) == ("red", None)
    assert_unharmed(rig)


def test_an_emptied_container_waits_and_takes_the_next_workpiece_with_no_motion():
    async def test(rig):
        assert await rig.steps.fetch("C1") == ""
        assert (rig.status.last_job.task, rig.status.last_job.color) == ("fetch a container", "white")
        moved = rig.plant.motor_cycles
        assert await rig.attend(rig.steps.hand_over("retrieve", "white")) == ""
        status = rig.status
        assert (status.waiting, status.container_of, status.bays[0], status.ready) == (
            "C1",
            None,
            "empty",
            True,
        )
        assert await rig.attend(rig.steps.hand_over("store", "blue")) == ""
        assert rig.plant.motor_cycles == moved
        assert await rig.steps.put_back() == ""
        assert rig.status.bays[0] == "blue"
        assert_unharmed(rig)

    on_planned(test, machine_for("B1"))


def test_the_record_refuses_what_the_monitor_should_have():
    async def test(rig):
        steps = rig.steps
        assert "none is at the conveyor" in await steps.put_back()
        assert "no container is at the conveyor" in await steps.hand_over("store", "red")
        rig.panel.set_in_use("A3", False)
        assert "held" in await steps.fetch("C1")
        await rig.panel.reset()
        assert "out of use" in await steps.fetch("A3")
        assert rig.plant.motor_cycles == 0
        await steps.fetch("C1")
        moved = rig.plant.motor_cycles
        assert "C1 is at the conveyor" in await steps.fetch("B1")
        assert "is white" in await steps.hand_over("store", "red")
        assert "is white" in await steps.hand_over("retrieve", "red")
        with pytest.raises(Refused, match="away from its bay"):
            rig.panel.set_in_use("C1", False)
        with pytest.raises(Refused, match="waits at the conveyor"):
            await rig.panel.jog("belt", 1)
        assert (rig.plant.motor_cycles, rig.status.fault) == (moved, None)

    on_planned(test, machine_for("B1"))


def test_a_waiting_container_outlasts_a_shutdown_and_a_stop(tmp_path):
    async def after(rig):
        assert (rig.status.waiting, rig.status.ready) == ("B2", True)
        await rig.panel.stop("")
        await rig.panel.reset()
        await fill_and_put_back(rig)

    machine = machine_for()
    on_planned(fetch, machine, folder=tmp_path)
    with Record.open(tmp_path) as record, pytest.raises(Refused, match="B2 is away"):
        record.replace_stock({"B2": None})
    on_planned(after, machine, folder=tmp_path)


def test_a_folder_moves_between_the_protocols_with_its_stock(tmp_path):
    async def paper(rig):
        assert await rig.job("store", "blue") == ""
        assert_unharmed(rig)

    async def planned(rig):
        assert await rig.steps.fetch("C1") == ""

    machine = machine_for()
    on_bench(paper, machine, folder=tmp_path)
    on_planned(planned, machine, folder=tmp_path)
    on_bench(paper, machine, folder=tmp_path)
    assert machine.plant.bays[:3] == ("blue", "blue", "empty")


def test_no_hand_over_is_offered_for_a_container_that_has_been_taken_away():
    async def test(rig):
        await fetch(rig)
        rig.machine.inject("missing_container", bay="B2")
        rig.coast(0.1)
        assert "no container stands" in await rig.attend(rig.steps.hand_over("store", "red"))
        assert (rig.status.bays[4], rig.status.waiting, rig.offered_at) == ("unknown", None, 0)
        await rig.recover()
        await fetch(rig)
        await fill_and_put_back(rig)

    on_planned(test)


def test_a_container_that_is_taken_away_in_its_hand_over_is_missed_at_once():
    async def test(rig):
        await rig.steps.fetch("C1")
        rig.backend.each_cycle = lambda: rig.machine.inject("missing_container", bay="C1")
        assert "no container stands" in await rig.attend(rig.steps.hand_over("retrieve", "white"))
        assert (rig.status.bays[0], rig.status.waiting) == ("unknown", None)

    on_planned(test, machine_for("B1"))


def test_an_operator_can_correct_a_waiting_container_or_have_it_returned():
    async def test(rig):
        await fetch(rig)
        rig.plant.place(Workpiece(color="blue"))
        await rig.panel.reconcile(Findings(bays={"B2": Workpiece(color="blue")}))
        assert (rig.status.waiting, rig.status.bays[4]) == ("B2", "blue")
        with pytest.raises(Refused, match="still on the belt"):
            await rig.panel.reconcile(Findings(container_at="rack"))
        assert rig.status.waiting == "B2"
        await rig.panel.reconcile(Findings(container_at="belt"))
        await rig.panel.reset()
        assert_unharmed(rig)
        await fetch(rig)
        await rig.panel.go_to("A1")
        assert rig.status.waiting is None
        assert_unharmed(rig)

    on_planned(test)


def test_a_bay_without_a_container_is_taken_out_of_use_only_under_planned(tmp_path):
    async def paper(rig):
        problem = await rig.job("store", "red")
        assert problem.count("If C1 has no container, put one there") == 1
        assert "out of use" not in problem
        await rig.panel.reconcile(Findings(bays={"C1": None}, container_at="rack"))
        with pytest.raises(Refused, match="put a container into C1"):
            rig.panel.set_in_use("C1", False)
        await rig.panel.reset()

    async def planned(rig):
        assert "answer `missing` in `hbw reconcile`" in await rig.steps.fetch("C1")
        await rig.panel.reconcile(Findings(bays={"C1": None}, container_at="rack"))
        rig.panel.set_in_use("C1", False)
        await rig.panel.reset(hold_only=True)
        await fetch(rig)

    async def paper_again(rig):
        moved = rig.plant.motor_cycles
        with pytest.raises(Refused, match="put a container there"):
            await rig.panel.reset()
        assert "put a container there" in await rig.job("store", "red")
        assert rig.plant.motor_cycles == moved
        rig.machine.clear_faults()
        rig.panel.set_in_use("C1", True)
        await rig.panel.reset()
        assert await rig.job("store", "red") == ""
        assert_unharmed(rig)

    machine = machine_for()
    machine.inject("missing_container", bay="C1")
    on_bench(paper, machine, folder=tmp_path)
    on_planned(planned, machine, folder=tmp_path)
    on_bench(paper_again, machine, folder=tmp_path)


def test_the_vendors_program_cannot_be_planned(tmp_path):
    config = Config().updated(driver={"backend": "mqtt"}, warehouse={"protocol": "planned"})
    with pytest.raises(BadInput, match="vendor's program moves the motors"):
        server.open_backend(Site(tmp_path, config))
