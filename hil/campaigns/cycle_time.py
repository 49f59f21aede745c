"""The driver's cycle time against the vendor's sequence, in plant time, on the same machine and jobs."""

import argparse
import asyncio
import sys
from dataclasses import dataclass

from hil.lockstep import bench, mixed_jobs
from sim.machine import Machine
from sim.vendor_motion import VendorBench
from warehouse.config.sim import SimConfig
from warehouse.vocabulary import Workpiece
from warehouse.wiring import CYCLE_SECONDS

TARGET_RATIO = 0.80
HANDOVER_SECONDS = 2.0
LOST_PULSE_RATE = 0.002


@dataclass(frozen=True)
class Comparison:
    # The mean of one job.
    driver_seconds: float
    vendor_seconds: float
    failures: list[str]

    @property
    def ratio(self) -> float:
        return self.driver_seconds / self.vendor_seconds


def worn_machine(seed: int, config: SimConfig | None = None) -> Machine:
    """Its axes coast, as every simulated axis does, and its encoders lose pulses."""
    machine = Machine(config)
    machine.inject("lost_pulses", seed=seed, rate=LOST_PULSE_RATE)
    return machine


async def compare(count: int, seed: int, config: SimConfig | None = None) -> Comparison:
    """The driver's time includes its first homing. The vendor's does not."""
    vendor, vendor_seconds = VendorBench(worn_machine(seed, config)), 0.0
    async with bench(worn_machine(seed, config)) as ours:
        for operation, color in mixed_jobs(count, seed):
            problem = await ours.job(operation, color, HANDOVER_SECONDS)
            if problem:
                raise RuntimeError(problem)
            assert ours.status.last_job
            workpiece = Workpiece(color=color) if operation == "store" else None
            vendor_seconds += vendor.job(ours.status.last_job.bay, workpiece, HANDOVER_SECONDS)
        failures = [*ours.plant.incidents.latest, *(f"wrong stock in {bay}" for bay in ours.silent_errors)]
        return Comparison(ours.plant.cycles * CYCLE_SECONDS / count, vendor_seconds / count, failures)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--speed", type=int, default=150, choices=range(100, 301), metavar="PULSES_PER_S")
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    result = asyncio.run(compare(args.jobs, args.seed, SimConfig(x_speed=args.speed, y_speed=args.speed)))
    print(
        f"{args.jobs} jobs: {result.driver_seconds:.1f} s each, against the vendor's "
        f"{result.vendor_seconds:.1f} s: a ratio of {result.ratio:.3f} (at most {TARGET_RATIO:.2f})",
        *result.failures,
        sep="\n",
    )
    return int(result.ratio > TARGET_RATIO or bool(result.failures))


if __name__ == "__main__":
    sys.exit(main())
