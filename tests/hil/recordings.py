"""Recordings made in lock step. After a deliberate change of the motion, make the sample again:

python -m tests.hil.recordings
"""

import asyncio
from pathlib import Path

from hil.lockstep import bench
from hil.recording.recorder import recording
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.vocabulary import Workpiece

SAMPLE = Path(__file__).parents[2] / "examples/hil/sample.jsonl.gz"
# The sample as the first release wrote it.
FORMAT_1 = Path(__file__).with_name("format1.jsonl.gz")
# Not the defaults, so that there is something to fit.
SAMPLE_MACHINE = {
    "x_speed": 210.0,
    "y_speed": 170.0,
    "x_coast": 9.0,
    "y_coast": 6.0,
    "fork_seconds": 1.7,
    "fork_release_seconds": 0.2,
    "belt_seconds": 0.95,
}
STOCK = [Workpiece(color="white"), Workpiece(color="blue"), *[None] * 7]


def record(path, sim=None, driver=None, jobs=(("store", "red"), ("retrieve", "white")), faults=()):
    """Returns the driver's problem after each job."""
    machine = Machine(SimConfig(**sim or {}), STOCK)
    for name, parameters in faults:
        machine.inject(name, **parameters)
    config = DriverConfig(record=path, **driver or {})

    async def work(recorder):
        async with bench(machine, config, recorder) as running:
            return [await running.job(*job) for job in jobs]

    with recording(config) as recorder:
        return asyncio.run(work(recorder))


if __name__ == "__main__":
    SAMPLE.unlink(missing_ok=True)
    assert record(SAMPLE, SAMPLE_MACHINE) == ["", ""]
