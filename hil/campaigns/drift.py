"""Many jobs in a row on a machine whose errors add up: long coasts, lost pulses and extra pulses."""

import argparse
import asyncio
import sys
from dataclasses import dataclass, field

from hil.lockstep import bench, mixed_jobs
from sim.machine import Machine
from warehouse.vocabulary import BAYS


@dataclass
class Result:
    done: int = 0
    # The farthest that the crane was from where the driver took it to be, at the end of a job.
    worst_x: float = 0.0
    worst_y: float = 0.0
    failures: list[str] = field(default_factory=list)


async def run(count: int, seed: int) -> Result:
    machine = Machine()
    machine.inject("coasting")
    machine.inject("lost_pulses", seed=seed, rate=0.002)
    machine.inject("extra_pulses", seed=seed, rate=0.001)
    result = Result()
    async with bench(machine) as rig:
        for operation, color in mixed_jobs(count, seed):
            problem = await rig.job(operation, color)
            result.failures += [
                *filter(None, [problem]),
                *rig.plant.incidents.latest,
                *(f"wrong stock in {bay}" for bay in rig.silent_errors),
                *(f"no container in {bay}" for bay in BAYS if bay not in rig.plant.load.rack),
            ]
            believed = rig.backend.position()
            if result.failures or believed is None:
                break
            result.done += 1
            result.worst_x = max(result.worst_x, abs(rig.plant.x.position - believed.x))
            result.worst_y = max(result.worst_y, abs(rig.plant.y.position - believed.y))
    return result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    result = asyncio.run(run(args.jobs, args.seed))
    print(
        f"{result.done} of {args.jobs} jobs without a failed lift; "
        f"the count was off by at most {result.worst_x:.0f} pulses in x and {result.worst_y:.0f} in y",
        *result.failures,
        sep="\n",
    )
    return int(result.done < args.jobs)


if __name__ == "__main__":
    sys.exit(main())
