"""Running a test on the lock-step bench."""

import asyncio

from hil.lockstep import bench
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.vocabulary import BAYS, Workpiece


def machine_for(bay="C1", **sim_keys):
    """One whose next store goes to `bay`."""
    full = BAYS.index(bay)
    return Machine(SimConfig(**sim_keys), [Workpiece(color="white")] * full + [None] * (len(BAYS) - full))


def on_bench(action, machine=None, observer=None, folder=None, protocol="paper", **driver_keys):
    async def act():
        async with bench(machine, DriverConfig(**driver_keys), observer, folder, protocol=protocol) as rig:
            return await action(rig)

    return asyncio.run(act())


def when(rig, condition, action):
    """Does `action` once, before the first exchange at which `condition` holds."""

    def check():
        if condition():
            rig.backend.each_cycle = None
            action()

    rig.backend.each_cycle = check


def assert_unharmed(rig):
    assert list(rig.plant.incidents.latest) == []
    assert rig.status.bays == rig.plant.bays
    assert set(rig.plant.load.rack) == set(BAYS)
