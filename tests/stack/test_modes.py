"""One folder goes through the three modes in every order. The plant says where the containers really are."""

import asyncio
import contextlib
import itertools
import shutil

import pytest

from attestation.errors import Refused
from drivers.backend import Phase
from drivers.record import Record
from guards.txt.ledger import Ledger
from hil.campaigns.programs import FORK_IN, HOME, run, vendors_job
from hil.guarded import GuardedMachine
from hil.lockstep import bench
from sim.machine import Machine
from warehouse.config.sim import SimConfig
from warehouse.driver_status import Findings
from warehouse.geometry import DEFAULT_CALIBRATION, Calibration, Position
from warehouse.vocabulary import BAYS

MODES = ("paper", "planned", "guard")
# Where the container of C1 is: the driver's phase, and the lines of the vendor's job that lead there.
PLACES = {
    "rack": (Phase.APPROACH, 2),
    "half lifted": (Phase.PICK, 4),
    "fork": (Phase.CARRY_OUT, 5),
    "at the conveyor": (Phase.DELIVER, 7),
    "belt": (Phase.HANDOVER, 9),
}


class OnDisk(Ledger):
    """The disk takes a few cycles for each write."""

    def __init__(self, record):
        super().__init__(record.state)
        self.record, self.waits = record, 0

    def write(self, changes):
        super().write(changes)
        self.waits = 3

    @property
    def is_on_disk(self):
        if self.waits == 1:
            self.record.save(self.state)
        self.waits = max(self.waits - 1, 0)
        return not self.waits


class Folder:
    def __init__(self, path):
        self.path, self.machine = (
            path / "driver",
            Machine(SimConfig(fork_seconds=1.0, x_speed=300, y_speed=300)),
        )
        self.plant = self.machine.plant

    def freeze(self):
        """As `kill -9` leaves the folder, whatever is written afterwards."""
        self.path = shutil.copytree(self.path, self.path.with_name(f"{self.path.name}+"))

    def coast(self):
        self.machine.txt.go_offline()
        for _ in range(50):
            self.machine.run_on()

    @contextlib.contextmanager
    def guard(self):
        self.machine.start_online()
        with Record.open(self.path) as record:
            target = GuardedMachine(self.machine, ledger=OnDisk(record))
            yield target
            target.guard.leave()
            run([], target, 1.5, lambda: False)
        self.coast()

    def reset_guard(self, target, word=""):
        answers = []
        target.guard.stop("another mode has run here")
        target.guard.reset(lambda: True, answers.append, word=word)
        while not answers:
            target.run_on()
        return answers[0]

    async def leave_container(self, mode, place, is_killed):
        phase, lines = PLACES[place]
        if mode == "guard":
            with self.guard() as target:
                run(vendors_job("C1")[:lines], target, 1.5, lambda: False)
                if is_killed:
                    self.freeze()
            return
        async with bench(self.machine, folder=self.path, protocol=mode) as rig:
            job = asyncio.create_task(
                rig.steps.fetch("C1", ahead=True) if mode == "planned" else rig.jobs.run("store", "red")
            )
            await rig.service.until(
                lambda: (
                    job.done() or rig.service.waiting or (rig.service.job and rig.service.job.phase == phase)
                )
            )
            await rig.service.saved()
            if is_killed:
                self.freeze()
        await job
        self.coast()

    async def go_on_blindly(self, mode):
        """Nothing but a reset, and then work. Returns whether the reset was accepted."""
        if mode == "guard":
            with self.guard() as target:
                if self.reset_guard(target):
                    return False
                load = target.mediator.load
                vacant = tuple(bay for bay, is_there in zip(BAYS, load.occupied, strict=True) if not is_there)
                assert (vacant, load.carrying) == (
                    self.machine.status().vacant,
                    bool(self.plant.load.on_fork),
                )
                run([FORK_IN, *vendors_job("B1")[:5], *vendors_job("B1")[13:]], target, 1.5, lambda: False)
            return True
        async with bench(self.machine, folder=self.path, protocol=mode) as rig:
            try:
                await rig.panel.reset()
            except Refused:
                return False
            assert self.machine.status().vacant == tuple(filter(None, [rig.service.waiting]))
            if mode == "paper":
                assert await rig.job("store", "blue") == ""
            elif rig.service.waiting:
                assert await rig.attend(rig.steps.hand_over("store", "blue")) == ""
                assert await rig.steps.put_back() == ""
            assert rig.harm == []
        self.coast()
        return True

    async def recover(self):
        self.plant.restock([None] * len(BAYS))
        async with bench(self.machine, folder=self.path) as rig:
            await rig.panel.reconcile(Findings(bays=dict.fromkeys(BAYS), container_at="rack"))
            await rig.panel.reset()
            assert (await rig.job("store", "white"), rig.harm) == ("", [])


def walk(tmp_path, order, place, is_killed):
    async def main():
        folder = Folder(tmp_path)
        await folder.leave_container(order[0], place, is_killed)
        accepted = [await folder.go_on_blindly(mode) for mode in order[1:]]
        assert folder.machine.status().incidents == ()
        await folder.recover()
        return accepted

    return asyncio.run(main())


@pytest.mark.parametrize("is_killed", [False, True])
@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("order", list(itertools.permutations(MODES)), ids="-".join)
def test_no_collision_and_no_reset_while_a_container_is_in_doubt(tmp_path, order, place, is_killed):
    accepted = walk(tmp_path, order, place, is_killed)
    if place == "half lifted":
        assert accepted == [False, False]


def test_the_guard_knows_of_a_container_that_the_driver_left_on_the_fork(tmp_path):
    assert walk(tmp_path, ("paper", "guard"), "fork", is_killed=False) == [True]


def test_the_guard_counts_nine_containers_while_one_waits_and_leaves_it_to_the_driver(tmp_path):
    async def main():
        folder = Folder(tmp_path)
        await folder.leave_container("planned", "belt", is_killed=False)
        folder.machine.start_online()
        with Record.open(folder.path) as record:
            target = GuardedMachine(folder.machine, ledger=Ledger(record.state))
            assert (sum(target.mediator.load.occupied), target.mediator.ledger.state.waiting) == (8, "C1")

    asyncio.run(main())


@pytest.mark.parametrize("mode", ["paper", "planned"])
def test_a_container_that_was_being_fetched_ahead_needs_no_reconcile(tmp_path, mode):
    assert walk(tmp_path, ("planned", mode), "fork", is_killed=False) == [True]


def test_a_new_calibration_puts_a_container_on_the_fork_in_doubt_until_it_is_restocked(tmp_path):
    folder = Folder(tmp_path)
    asyncio.run(folder.leave_container("guard", "fork", is_killed=False))
    positions = DEFAULT_CALIBRATION.positions
    with Record.open(folder.path) as record:
        record.replace_calibration(
            Calibration(positions=positions | {"A3": Position(positions["A3"].x + 1, positions["A3"].y)})
        )
    with folder.guard() as target:
        assert "hbw restocked" in folder.reset_guard(target)
        folder.plant.restock([None] * len(BAYS))
        assert folder.reset_guard(target, "restocked") is None
    with Record.open(folder.path) as record:
        assert (record.state.away, record.state.bays.count("unknown"), record.state.bays[0]) == (
            None,
            1,
            "unknown",
        )


def test_with_two_containers_out_the_driver_moves_neither(tmp_path):
    async def main():
        folder = Folder(tmp_path)
        with folder.guard() as target:
            run([*vendors_job("C1")[:9], HOME, *vendors_job("B1")[1:5]], target, 1.5, lambda: False)
        async with bench(folder.machine, folder=folder.path) as rig:
            assert rig.status.bays[:3] == ("unknown", "unknown", "empty")
            with pytest.raises(Refused, match="C1, B1 may all be out"):
                await rig.panel.reconcile(Findings(bays={"C1": None, "B1": None}, container_at="fork"))
        await folder.recover()

    asyncio.run(main())


def test_a_container_that_came_by_hand_may_be_any_bays():
    ledger = Ledger()
    ledger.follow(GuardedMachine(Machine()).mediator.load._replace(carrying=True), is_belt_clear=True)
    assert (set(ledger.state.bays), ledger.state.container_at) == ({"unknown"}, "unknown")
