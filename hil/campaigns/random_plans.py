"""The proof of `planned` against the machine: jobs by a controller that picks at random among all it may do.

Now and then the driver is stopped and reset between two jobs, and a bay goes out of use or comes back.
After each job, the monitor's model, the driver's record and the plant must agree.
"""

import argparse
import asyncio
import logging
import sys
from dataclasses import dataclass, field
from random import Random

from hil.campaigns.cycle_time import worn_machine
from hil.lockstep import Bench, bench
from hil.planning import PlannedRun
from warehouse.vocabulary import BAYS, COLORS, Operation

_INTERRUPTION_ODDS = 0.02
_MOST_OUT_OF_USE = 3


@dataclass
class Result:
    # Jobs that moved a workpiece, and requests that were rightly answered with no.
    done: int = 0
    declined: int = 0
    # What the driver carried out.
    commands: int = 0
    failures: list[str] = field(default_factory=list)


async def run(count: int, seed: int) -> Result:
    random, result = Random(seed), Result()
    async with bench(worn_machine(seed), protocol="planned") as rig:
        planned = PlannedRun(rig, random)
        while result.done < count and not result.failures:
            if random.random() < _INTERRUPTION_ODDS:
                await _interrupt(rig, random)
                planned.adopt()
            operations: tuple[Operation, ...] = ("store", "retrieve")
            before = rig.plant.bays
            problem = await planned.job(random.choice(operations), random.choice(COLORS))
            problem = problem or await planned.idle()
            result.failures += [*filter(None, [problem]), *rig.harm, *_misplaced(rig)]
            result.done += rig.plant.bays != before
            result.declined += rig.plant.bays == before
        result.commands = rig.status.last_job.number if rig.status.last_job else 0
    return result


async def _interrupt(rig: Bench, random: Random) -> None:
    await rig.panel.stop("")
    status = rig.status
    full = len(status.out_of_use) >= _MOST_OUT_OF_USE
    bay = random.choice(status.out_of_use if full else [bay for bay in BAYS if bay != status.waiting])
    rig.panel.set_in_use(bay, bay in status.out_of_use)
    await rig.panel.reset()


def _misplaced(rig: Bench) -> list[str]:
    status, load = rig.status, rig.plant.load
    vacant = [bay for bay in BAYS if bay not in load.rack]
    if status.bays != rig.plant.bays or vacant != [status.waiting] * bool(rig.plant.at_handover):
        return [f"the record has {status.bays} with {status.waiting} out; the plant has {vacant} vacant"]
    return []


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    result = asyncio.run(run(args.jobs, args.seed))
    verdict = "FAILED" if result.failures else "no collision, and the stock was always the plant's"
    summary = f"{result.done} jobs in {result.commands} commands, and {result.declined} requests declined"
    print(f"{summary}: {verdict}", *result.failures, sep="\n")
    return int(bool(result.failures))


if __name__ == "__main__":
    sys.exit(main())
