"""Random machines, each of which does a store and a retrieve for a driver that has been told nothing.

A machine fails on any fault, collision, drop or wrong stock.
"""

import argparse
import asyncio
import logging
import sys
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from random import Random
from typing import Any, TypeVar

from hil.lockstep import bench
from sim.machine import Machine
from warehouse.config.sim import SimConfig
from warehouse.geometry import X_LIMIT, Y_LIMIT
from warehouse.vocabulary import BAYS, Workpiece

D = TypeVar("D")


@dataclass(frozen=True)
class Draw:
    seed: int
    sim: SimConfig
    # The shortest and the longest exchange, in cycles of 10 ms.
    exchange: tuple[int, int]
    # Where the crane stands at first, and how many bays are full.
    pose: tuple[float, float]
    full: int

    def __str__(self) -> str:
        keys = ", ".join(f"{key} = {value}" for key, value in self.sim.model_dump(exclude_unset=True).items())
        return f"machine {self.seed} ({keys}; exchanges of {self.exchange[0]}0 to {self.exchange[1]}0 ms)"


def draw(seed: int) -> Draw:
    random = Random(seed)

    def between(low: float, high: float) -> float:
        """Trouble lives at the ends of a range, so each end gets one draw in eight."""
        return round(random.choice((low, high, *[random.uniform(low, high)] * 6)), 2)

    sim = SimConfig(
        fork_seconds=between(1, 8),
        fork_release_seconds=between(0, 0.8),
        start_power=round(between(64, 350)),
        y_rise_power=random.choice((0, 0, 20, 40)),
        x_speed=between(60, 500),
        y_speed=between(60, 500),
        x_coast=between(0, 25),
        y_coast=between(0, 25),
        restart_at_same_pwm=random.random() < 0.5,
    )
    longest = random.choice((1, 2, round(between(1, 15)), round(between(1, 15))))
    pose = random.uniform(0, X_LIMIT), random.uniform(0, Y_LIMIT)
    return Draw(
        seed,
        sim,
        exchange=(random.choice((1, longest)), longest),
        pose=random.choice((pose, pose, (0, 0))),
        full=random.randrange(len(BAYS)),
    )


async def run(drawn: Draw) -> list[str]:
    """Returns what went wrong."""
    machine = Machine(drawn.sim, [Workpiece(color="white")] * drawn.full + [None] * (len(BAYS) - drawn.full))
    machine.plant.set_pose(*drawn.pose, 0.0)
    machine.refresh()
    random, (shortest, longest) = Random(drawn.seed), drawn.exchange
    async with bench(machine) as rig:
        if longest > 1:
            rig.backend.delay = lambda: random.randint(shortest, longest) - 1
        problem = await rig.job("store", "red") or await rig.job("retrieve", "red")
        rig.coast(0.3)
        return [f"a false alarm: {problem}"] * bool(problem) + rig.harm


def campaign(
    description: str | None, draw: Callable[[int], D], run: Callable[[D], Coroutine[Any, Any, list[str]]]
) -> int:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--machines", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1, help="that of the first machine; default: 1")
    args = parser.parse_args()
    if args.machines < 1:
        parser.error("--machines must be at least 1")
    logging.disable(logging.WARNING)
    failed = 0
    for seed in range(args.seed, args.seed + args.machines):
        if failures := asyncio.run(run(draw(seed))):
            failed += 1
            print(f"FAILED machine {seed}: {draw(seed)}", *failures, sep="\n  ", flush=True)
    print(f"{args.machines - failed} of {args.machines} machines worked with no false alarm and no collision")
    return int(failed > 0)


def main() -> int:
    return campaign(__doc__, draw, run)


if __name__ == "__main__":
    sys.exit(main())
