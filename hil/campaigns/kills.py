"""kill -9 of each process at each phase of a job, on a whole stack, with the simulated plant as the judge.

After each kill the stack must be right or say which bay is unknown, a retry of the request must not run
it twice, and an operator who reconciles what they see must get it working again. Under `planned` the
planner fetches ahead at once, so kills also meet idle moves and a waiting container.
"""

import argparse
import asyncio
import contextlib
import itertools
import json
import random
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from attestation.errors import Refused, Unreachable, UserError
from attestation.net import rpc
from drivers.backend import Phase
from hil.stack import RunningStack
from warehouse import PROTOCOL_FILES
from warehouse.client import Status, Warehouse, new_key
from warehouse.driver_status import Whereabouts
from warehouse.vocabulary import BAYS, COLORS, Color, Operation, workpiece_of

VICTIMS = ("attestor", "controller", "driver", "hmi", "sim", "up")
MOMENTS = ("idle", "asking", *(phase.value for phase in Phase))
ROUND_SECONDS = 120
PLANNED = '[warehouse]\nprotocol = "planned"\nidle_seconds = 0\n'
STOP_LINE = '[sim]\nsafety_line = "127.0.0.1:0"\n'


@dataclass(frozen=True)
class Kill:
    victim: str
    moment: str
    # How long after the moment has begun. A phase lasts a few tenths of a second at full speed.
    delay: float


@dataclass
class Tally:
    # "right", "reset" (latched, but right) or "reconciled" (it said which bay was unknown).
    outcomes: Counter[str] = field(default_factory=Counter)
    failures: list[str] = field(default_factory=list)


class Wrong(Exception):
    pass


def kills(rng: random.Random) -> Iterator[Kill]:
    """Every victim at every moment, over and over, in a seeded order."""
    pairs = list(itertools.product(VICTIMS, MOMENTS))
    while True:
        for victim, moment in rng.sample(pairs, len(pairs)):
            yield Kill(victim, moment, rng.uniform(0, 0.005 if moment == "asking" else 0.15))


async def survive(stack: RunningStack, kill: Kill, rng: random.Random) -> str:
    """One job with one kill in it. Returns the outcome, or raises `Wrong`."""
    with Warehouse(stack.site) as warehouse:
        before = await _at_rest(warehouse)
        operation, color = _possible_job(before, rng)
        key = new_key()
        asking = asyncio.create_task(
            _ask(warehouse, operation, color, key) if kill.moment != "idle" else _idle()
        )
        await reach(warehouse, kill.moment, asking)
        await asyncio.sleep(kill.delay)
        await asyncio.to_thread(stack.kill, kill.victim)
        await asking
    with Warehouse(stack.site) as warehouse:
        outcome = await judge_and_recover(warehouse)
        await _ask(warehouse, operation, color, key)
        after = await _at_rest(warehouse)
    if after.failsafe:
        raise Wrong(f"after the recovery, the retry ended in: {after.failsafe}")
    if _ran_twice(before, after):
        raise Wrong("the retried request ran twice")
    _check_against_plant(after)
    return outcome


async def _idle() -> None:
    pass


async def _ask(warehouse: Warehouse, operation: Operation, color: Color, key: str) -> None:
    with contextlib.suppress(Refused, Unreachable):
        await warehouse.request(operation, color, key, "kill campaign")
        await warehouse.finished(key)


def _possible_job(status: Status, rng: random.Random) -> tuple[Operation, Color]:
    stores: list[tuple[Operation, Color]] = [("store", color) for color in COLORS if "empty" in status.bays]
    retrieves: list[tuple[Operation, Color]] = [
        ("retrieve", color) for color in COLORS if color in status.bays
    ]
    return rng.choice(stores + retrieves)


async def reach(warehouse: Warehouse, moment: str, asking: asyncio.Task[Any]) -> None:
    revision, later = None, MOMENTS[MOMENTS.index(moment) :]
    while moment not in MOMENTS[:2] and not asking.done():
        status = await warehouse.panel.status(revision, 0.2)
        revision = status.revision
        job = status.job
        # A planned turn can begin by putting another container back.
        if job and (job.phase == moment or (job.step == "whole" and job.phase in later)):
            return


async def _at_rest(warehouse: Warehouse) -> Status:
    while True:
        with contextlib.suppress(Unreachable):
            status = await warehouse.status()
            attestor = status.attestor
            if (
                status.driver.connected
                and attestor.driver_connected
                and attestor.controller_connected
                and not status.busy
                # An idle move can begin between the driver's answer and the plant's.
                and (await warehouse.panel.status()).revision == status.driver.revision
            ):
                return status
        await asyncio.sleep(0.05)


async def judge_and_recover(warehouse: Warehouse) -> str:
    status = await _at_rest(warehouse)
    _check_against_plant(status)
    if "unknown" in status.bays:
        if not status.failsafe:
            raise Wrong("a bay is unknown, but the fail-safe is not latched")
        await _reconcile_by_looking(warehouse, status)
    if status.failsafe:
        await warehouse.reset()
    return "reconciled" if "unknown" in status.bays else "reset" if status.failsafe else "right"


async def _reconcile_by_looking(warehouse: Warehouse, status: Status) -> None:
    plant = status.plant
    assert plant
    seen = {
        bay: workpiece_of(truth)
        for bay, reported, truth in zip(BAYS, status.bays, plant.bays, strict=True)
        if reported == "unknown"
    }
    container: Whereabouts = "fork" if plant.on_fork else "belt" if plant.on_belt else "rack"
    await warehouse.panel.reconcile(seen, container)


def _check_against_plant(status: Status) -> None:
    plant = status.plant
    assert plant
    if plant.collisions or plant.drops:
        raise Wrong(f"the plant recorded: {plant.incidents[-1]}")
    for bay, reported, truth in zip(BAYS, status.bays, plant.bays, strict=True):
        placed = plant.at_handover if bay == status.driver.waiting else bay not in plant.vacant
        if reported != "unknown" and not (reported == truth and placed):
            raise Wrong(f"a silent stock error: {bay} is reported as {reported}, and the plant has {plant}")


def _ran_twice(before: Status, after: Status) -> bool:
    if after.driver.protocol == "planned":
        return abs(after.bays.count("empty") - before.bays.count("empty")) > 1
    return _last_job(after) > _last_job(before) + 1


def _last_job(status: Status) -> int:
    return status.driver.last_job.number if status.driver.last_job else 0


async def _with_time_limit(stack: RunningStack, kill: Kill, rng: random.Random) -> str:
    async with asyncio.timeout(ROUND_SECONDS):
        return await survive(stack, kill, rng)


def run(plan: list[Kill], rng: random.Random, folder: Path, config: str, model: str = "default") -> Tally:
    """A failure is noted, and the rest of the plan goes on with a new stack."""
    tally, remaining = Tally(), iter(plan)
    (folder / "hbw.toml").write_text(config)
    while tally.outcomes.total() + len(tally.failures) < len(plan):
        state_dir = folder / f"stack-{len(tally.failures)}"
        with RunningStack(
            state_dir, "--speed", "max", "--model", model, "--config", folder / "hbw.toml"
        ) as stack:
            for kill in remaining:
                try:
                    tally.outcomes[rpc.run(_with_time_limit(stack, kill, rng))] += 1
                except (Wrong, UserError, TimeoutError) as error:
                    tally.failures.append(f"{kill}: {error!r}")
                    print(tally.failures[-1], *stack.log.splitlines()[-8:], sep="\n  ", file=sys.stderr)
                    break
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=4 * len(VICTIMS) * len(MOMENTS), help="default: 240")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument(
        "--no-stop-line", action="store_true", help="a killed driver then leaves the fork running"
    )
    parser.add_argument("--victim", choices=VICTIMS, help="kill only this process")
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, default="paper", help="default: paper")
    parser.add_argument("--model", choices=("default", "24v"), default="default")
    args = parser.parse_args()
    config = STOP_LINE * (not args.no_stop_line) + PLANNED * (args.protocol == "planned")
    rng = random.Random(args.seed)
    plan = list(
        itertools.islice((kill for kill in kills(rng) if args.victim in (None, kill.victim)), args.kills)
    )
    with tempfile.TemporaryDirectory(prefix="hbw-") as folder:
        tally = run(plan, rng, Path(folder), config, args.model)
    print(json.dumps(vars(tally), indent=2))
    return int(bool(tally.failures))


if __name__ == "__main__":
    sys.exit(main())
