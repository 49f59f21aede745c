"""The driver's cycle time against the vendor's sequence, in plant time, on the same machine and jobs."""

import argparse
import asyncio
import sys
from dataclasses import dataclass

from attestation.errors import Refused
from hil.lockstep import bench, mixed_jobs
from sim.machine import Machine
from sim.vendor_motion import MoveTimedOut, VendorBench
from warehouse.vocabulary import Workpiece
from warehouse.wiring import CYCLE_SECONDS

TARGET_RATIO = 0.88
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


def worn_machine(seed: int) -> Machine:
    """Its axes coast, as every simulated axis does, and its encoders lose pulses."""
    machine = Machine()
    machine.inject("lost_pulses", seed=seed, rate=LOST_PULSE_RATE)
    return machine


async def compare(count: int, seed: int) -> Comparison:
    """The driver's time includes its first homing. The vendor's does not."""
    vendor, vendor_seconds = VendorBench(worn_machine(seed)), 0.0
    async with bench(worn_machine(seed)) as ours:
        for operation, color in mixed_jobs(count, seed):
            problem = await ours.job(operation, color, HANDOVER_SECONDS)
            if problem:
                raise Refused(problem)
            assert ours.status.last_job
            workpiece = Workpiece(color=color) if operation == "store" else None
            vendor_seconds += vendor.job(ours.status.last_job.bay, workpiece, HANDOVER_SECONDS)
        failures = [*ours.plant.incidents.latest, *(f"wrong stock in {bay}" for bay in ours.silent_errors)]
        return Comparison(ours.plant.cycles * CYCLE_SECONDS / count, vendor_seconds / count, failures)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    try:
        result = asyncio.run(compare(args.jobs, args.seed))
    except (Refused, MoveTimedOut) as error:
        print(f"{'the driver' if isinstance(error, Refused) else 'the baseline'} stopped: {error}")
        return 1
    print(
        f"{args.jobs} jobs: {result.driver_seconds:.1f} s each, against the vendor's "
        f"{result.vendor_seconds:.1f} s: a ratio of {result.ratio:.3f} (at most {TARGET_RATIO:.2f})",
        *result.failures,
        sep="\n",
    )
    return int(result.ratio > TARGET_RATIO or bool(result.failures))


if __name__ == "__main__":
    sys.exit(main())
