"""Seeded programs, each on a bare TXT and behind the guard. Odd seeds are the random ones."""

import argparse
import logging
import sys
from collections import Counter
from dataclasses import dataclass, field
from random import Random

from hil.campaigns import programs
from hil.guarded import GuardedMachine, Reasons
from sim.machine import Machine
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.vocabulary import BAYS


@dataclass
class Tally:
    programs: int = 0
    collide_bare: int = 0
    withheld: int = 0
    # Behind the guard: how many moved a container, which shows that it does not simply refuse all.
    lifted: int = 0
    failures: list[str] = field(default_factory=list)


@dataclass
class Result:
    random: Tally = field(default_factory=Tally)
    mistaken: Tally = field(default_factory=Tally)
    reasons: Counter[str] = field(default_factory=Counter)


def machine_for(seed: int) -> tuple[Machine, DriverConfig]:
    """A quarter are the default machine. The vendor's sequence needs a short coast and a quick link."""
    random, is_random = Random(f"machine {seed}"), seed % 2
    if random.random() < 0.25:
        return Machine(), DriverConfig()
    coast = random.uniform(0, 25 if is_random else 3)
    speeds = (100, 400) if is_random else (150, 220)
    config = SimConfig(
        x_speed=random.uniform(*speeds),
        y_speed=random.uniform(*speeds),
        x_coast=coast,
        y_coast=coast * random.uniform(0.5, 1),
        fork_seconds=random.uniform(1, 2.5),
        fork_release_seconds=random.uniform(0, 0.4),
        start_power=random.randint(64, 200),
        restart_at_same_pwm=not is_random or random.random() < 0.5,
        runs_on_at_new_pwm=seed % 4 == 1,
    )
    machine = Machine(config)
    machine.plant.set_pose(random.uniform(0, 300), random.uniform(0, 300), 0)
    machine.refresh()
    if is_random and random.random() < 0.3:
        machine.inject("link_delay", seed=seed, cycles=random.randint(1, 4))
    # A coast of over 8 pulses is the one thing that the guard must be told before it first homes.
    return machine, DriverConfig(coast_pulses=round(coast)) if coast > 8 else DriverConfig()


def try_program(seed: int, result: Result) -> None:
    random, tally = Random(seed), result.random if seed % 2 else result.mistaken
    lines = programs.at_random(random) if seed % 2 else programs.with_one_mistake(random)
    tally.programs += 1

    bare, _ = machine_for(seed)
    stroke = bare.plant.config.fork_seconds + bare.plant.config.fork_release_seconds
    programs.run(lines, bare, stroke, lambda: bare.plant.collisions)
    tally.collide_bare += bool(bare.plant.collisions)

    machine, config = machine_for(seed)
    journal = Reasons()
    guarded = GuardedMachine(machine, config, journal)
    programs.run(lines, guarded, stroke, lambda: False)
    result.reasons.update(set(journal.reasons))
    tally.withheld += bool(journal.reasons)
    tally.lifted += journal.lifts > 0
    tally.failures += [f"seed {seed}: {failure}" for failure in _failures(guarded)]


def _failures(guarded: GuardedMachine) -> list[str]:
    plant, crane = guarded.machine.plant, guarded.mediator.crane
    assert crane
    found = list(plant.incidents.latest)
    if guarded.guard.latch:
        found.append(f"latched: {guarded.guard.latch.reason}")
    if any(guarded.machine.txt.outputs()):
        found.append("a motor runs although the program has gone")
    in_rack = tuple(bay in plant.load.rack for bay in BAYS)
    if not crane.load.doubt and (crane.load.carrying, crane.load.occupied) != (
        bool(plant.load.on_fork),
        in_rack,
    ):
        found.append(f"the guard believes {crane.load}")
    return found


def run(count: int, first_seed: int = 0) -> Result:
    result = Result()
    for seed in range(first_seed, first_seed + count):
        try_program(seed, result)
        if (done := seed + 1 - first_seed) % 500 == 0:
            failures = result.random.failures + result.mistaken.failures
            print(f"{done} programs, {len(failures)} failures", *failures[-1:], file=sys.stderr, flush=True)
    return result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first program")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    result = run(args.programs, args.seed)
    print(*(f"{count:6} {reason}" for reason, count in result.reasons.most_common()), sep="\n")
    for kind, tally in (("random programs", result.random), ("with one mistake", result.mistaken)):
        print(
            f"{tally.programs} {kind}: {tally.collide_bare} collide on a bare TXT. Behind the guard, "
            f"{tally.withheld} have an output withheld, {tally.lifted} lift a container, "
            f"and there are {len(tally.failures)} collisions or other failures.",
            *tally.failures,
            sep="\n",
        )
    return int(bool(result.random.failures or result.mistaken.failures))


if __name__ == "__main__":
    sys.exit(main())
