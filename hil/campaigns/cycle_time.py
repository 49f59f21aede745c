"""The driver's cycle time against the vendor's sequence, in plant time, on the same machine and jobs.

The vendor's side picks its own bays. The cycle time is that of jobs back to back. The wait runs from a
request to the start of its hand-over, and is also measured with time to spare before each request.
"""

import argparse
import asyncio
import copy
import sys
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from statistics import fmean
from typing import get_args

from attestation.errors import Refused, UserError
from controller.planner import Planner, load_planner
from hil.bridged import MACHINES, BridgedMachine
from hil.lockstep import bench, mixed_jobs
from hil.planning import PlannedRun
from sim.machine import Machine
from sim.vendor_motion import MoveTimedOut, Steps, VendorBench, VendorMotion, wait
from sim.vendor_plc import VendorPlc
from warehouse import PROTOCOL_FILES
from warehouse.config.warehouse import Preference
from warehouse.vocabulary import BAYS, Color, Operation, Workpiece
from warehouse.wiring import CYCLE_SECONDS

# Six strokes of the fork are most of a job, and only a planner can save any.
TARGET_RATIO = 0.88
PLANNED_TARGET_RATIO = 0.67
HANDOVER_SECONDS = 2.0
LOST_PULSE_RATE = 0.002

Requests = Sequence[tuple[Operation, Color]]


@dataclass(frozen=True)
class Comparison:
    # The mean of one job.
    driver_seconds: float
    vendor_seconds: float
    failures: list[str]
    # The mean wait of each operation, under a heading.
    waits: dict[str, dict[Operation, float]] = field(default_factory=dict)

    @property
    def ratio(self) -> float:
        return self.driver_seconds / self.vendor_seconds


@dataclass
class _Totals:
    cycles: int = 0
    waited: defaultdict[Operation, list[int]] = field(default_factory=lambda: defaultdict(list))
    failures: list[str] = field(default_factory=list)

    @property
    def waits(self) -> dict[Operation, float]:
        return {operation: fmean(cycles) * CYCLE_SECONDS for operation, cycles in self.waited.items()}


def worn_machine(seed: int, model: str = "default") -> Machine:
    """Its axes coast, as every simulated axis does, and its encoders lose pulses."""
    machine = MACHINES[model]()
    machine.inject("lost_pulses", seed=seed, rate=LOST_PULSE_RATE)
    return machine


async def compare(
    count: int, seed: int, planner: Planner | None = None, runs_of: int = 1, model: str = "default"
) -> Comparison:
    """With a planner the protocol is `planned`. Our time includes the first homing. The vendor's does not."""
    jobs, each = mixed_jobs(count, seed, runs_of), CYCLE_SECONDS / count
    rested = (
        await _ours(jobs, worn_machine(seed, model), copy.deepcopy(planner), rests=True) if planner else None
    )
    ours = await _ours(jobs, worn_machine(seed, model), planner, rests=False)
    vendor = _vendors(jobs, worn_machine(seed, model))
    # Under the paper's protocol nothing is done ahead, so idle time changes nothing.
    runs = {"back to back": ours, "after idle time": rested or ours, "the vendor's": vendor}
    failures = ours.failures + (rested.failures if rested else [])
    waits = {heading: run.waits for heading, run in runs.items()}
    return Comparison(ours.cycles * each, vendor.cycles * each, failures, waits)


async def _ours(jobs: Requests, machine: Machine, planner: Planner | None, *, rests: bool) -> _Totals:
    totals = _Totals()
    async with bench(machine, protocol="planned" if planner else "paper") as rig:
        planned = PlannedRun(rig, planner) if planner else None
        for operation, color in jobs:
            asked_at = rig.plant.cycles
            problem = await (planned or rig).job(operation, color, HANDOVER_SECONDS)
            totals.waited[operation].append(rig.offered_at - asked_at)
            if problem := problem or (await planned.idle() if planned and rests else ""):
                raise Refused(problem)
        totals.cycles, totals.failures = rig.plant.cycles, rig.harm
    return totals


def _vendors(jobs: Requests, machine: Machine) -> _Totals:
    totals, plant, held = _Totals(), machine.plant, ["empty"] * len(BAYS)
    run: Callable[[Steps], object]
    program: VendorPlc | VendorMotion
    if isinstance(machine, BridgedMachine):
        program = VendorPlc(machine.terminals)
        run = program.run
    else:
        vendor = VendorBench(machine)
        program, run = vendor.motion, vendor.run
    for operation, color in jobs:
        storing, asked_at = operation == "store", plant.cycles
        index = held.index("empty" if storing else color)
        held[index] = color if storing else "empty"
        run(program.fetch(BAYS[index]))
        totals.waited[operation].append(plant.cycles - asked_at)
        run(wait(HANDOVER_SECONDS))
        if storing:
            plant.place(Workpiece(color=color))
        else:
            plant.take()
        run(chain(program.put_back(BAYS[index]), program.home()))
        totals.cycles += plant.cycles - asked_at
    return totals


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=200)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--runs-of",
        type=int,
        choices=range(1, len(BAYS) + 1),
        default=1,
        metavar="N",
        help="like jobs in a row, at least",
    )
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, help="default: paper")
    parser.add_argument("--model", choices=MACHINES, default="default")
    chosen = parser.add_mutually_exclusive_group()
    chosen.add_argument(
        "--planner", type=Path, metavar="FILE.py", help="your own; implies --protocol planned"
    )
    chosen.add_argument("--retrieve", choices=get_args(Preference), help="the built-in planner's preference")
    args = parser.parse_args()
    if args.jobs < 1:
        parser.error("--jobs must be at least 1")
    if args.protocol == "paper" and (args.planner or args.retrieve):
        parser.error("--planner and --retrieve need the protocol planned")
    try:
        planner = load_planner(args.planner) if args.planner else None
    except UserError as error:
        parser.error(str(error))
    if not planner and (args.protocol == "planned" or args.retrieve):
        planner = Planner(args.retrieve or "nearest")
    try:
        result = asyncio.run(compare(args.jobs, args.seed, planner, args.runs_of, args.model))
    except (Refused, MoveTimedOut) as error:
        print(f"{'the run' if isinstance(error, Refused) else 'the baseline'} stopped: {error}")
        return 1
    target = PLANNED_TARGET_RATIO if planner else TARGET_RATIO
    # The targets are ours to meet. Someone's own planner fails only if it breaks a rule.
    is_too_slow = result.ratio > target and not args.planner and args.runs_of == 1
    print(
        f"{args.jobs} jobs: {result.driver_seconds:.1f} s each, against the vendor's "
        f"{result.vendor_seconds:.1f} s: a ratio of {result.ratio:.3f}"
        + ("" if args.planner or args.runs_of > 1 else f" (at most {target:.2f})"),
        "From request to hand-over:",
        *(
            f"  {heading:<17}" + ", ".join(f"{operation} {wait:.1f} s" for operation, wait in waits.items())
            for heading, waits in result.waits.items()
        ),
        *result.failures,
        sep="\n",
    )
    return int(is_too_slow or bool(result.failures))


if __name__ == "__main__":
    sys.exit(main())
