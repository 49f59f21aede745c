"""Emergency stops at seeded moments: cancelled or not, with a stalled log, a flood and a stalled disk.

Each must stop the motors while the stresses last, and nothing may move when they end.
"""

import argparse
import asyncio
import itertools
import json
import random
import statistics
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from attestation.errors import UserError
from attestation.net import rpc
from hil.stops.stresses import STRESSES, StressedStack
from hil.stops.trials import Bench, Lost, Moment, Trial
from warehouse import PROTOCOL_FILES
from warehouse.client import Warehouse

TRIAL_SECONDS = 60
MOMENTS: tuple[Moment, ...] = ("moving", "authorised", "moving", "asking", "moving")


@dataclass
class Tally:
    held: Counter[str] = field(default_factory=Counter)
    jobs_cut_short: int = 0
    failures: list[str] = field(default_factory=list)


def trials(choices: random.Random) -> Iterator[Trial]:
    """All sixteen combinations at every kind of moment, over and over."""
    subsets = [subset for size in range(4) for subset in itertools.combinations(STRESSES, size)]
    cases = list(itertools.product(subsets, (False, True)))
    for turn in itertools.count():
        for number, (stresses, is_cancelled) in choices.sample(list(enumerate(cases)), len(cases)):
            yield Trial(
                stresses, is_cancelled, MOMENTS[(number + turn) % len(MOMENTS)], choices.getrandbits(32)
            )


def run(plan: list[Trial], protocol: str = "paper") -> Tally:
    """A failure is noted, and the rest of the plan goes on with a new stack."""
    tally, remaining = Tally(), iter(plan)

    async def until_one_fails(stack: StressedStack) -> None:
        with Warehouse(stack.site) as warehouse:
            for trial in remaining:
                try:
                    async with asyncio.timeout(TRIAL_SECONDS):
                        tally.jobs_cut_short += await Bench(stack, warehouse).judge(trial)
                except (Lost, UserError, TimeoutError) as error:
                    tally.failures.append(f"{trial}: {error!r}")
                    print(tally.failures[-1], *stack.log.splitlines()[-8:], sep="\n  ", file=sys.stderr)
                    return
                tally.held[trial.moment] += 1

    while tally.held.total() + len(tally.failures) < len(plan):
        with (
            tempfile.TemporaryDirectory(prefix="hbw-") as folder,
            StressedStack(Path(folder), "max", protocol) as stack,
        ):
            rpc.run(until_one_fails(stack))
    return tally


def benchmark(stops: int, choices: random.Random) -> dict[str, float]:
    """In real time. Stops on the idle stack and under all three stresses take turns."""
    idle: list[float] = []
    loaded: list[float] = []

    async def measure(stack: StressedStack) -> None:
        with Warehouse(stack.site) as warehouse:
            bench = Bench(stack, warehouse)
            for _ in range(stops):
                async with asyncio.timeout(TRIAL_SECONDS):
                    idle.append(await bench.time((), choices))
                    loaded.append(await bench.time(STRESSES, choices))

    with tempfile.TemporaryDirectory(prefix="hbw-") as folder, StressedStack(Path(folder), "1") as stack:
        rpc.run(measure(stack))
    figures = {"stop_latency_ratio": statistics.median(loaded) / statistics.median(idle)}
    for name, seconds in (("idle", idle), ("loaded", loaded)):
        figures |= {
            f"{name}_p50_ms": statistics.median(seconds) * 1000,
            f"{name}_max_ms": max(seconds) * 1000,
        }
    return {name: round(value, 2) for name, value in figures.items()}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stops", type=int, help="default: 1,000, or 100 of each kind for the benchmark")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--bench", action="store_true", help="time the stop under load against an idle stack")
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, default="paper")
    args = parser.parse_args()
    choices = random.Random(args.seed)
    if args.bench:
        print(json.dumps(benchmark(args.stops or 100, choices), indent=2))
        return 0
    tally = run(list(itertools.islice(trials(choices), args.stops or 1000)), args.protocol)
    print(json.dumps(vars(tally), indent=2))
    return int(bool(tally.failures))


if __name__ == "__main__":
    sys.exit(main())
