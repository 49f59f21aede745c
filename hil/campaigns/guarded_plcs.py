"""Careless PLC programs, each on a bare 24 V machine and behind the guard. Odd seeds are the random ones.

One guard in four dies in the middle of its program, and leaves the motors to the watchdog.
"""

import argparse
import logging
import sys
from collections import Counter
from functools import cache
from random import Random

from drivers.terminals.bridge import Bridge
from hil.bridged import POWERED, BridgedMachine, config_for
from hil.campaigns import programs
from hil.guarded import GuardedMachine, Reasons, Rules
from sim.terminals import TIMES
from warehouse.config.sim import SimConfig
from warehouse.machine_file import MODELS
from warehouse.txt.firmware import Reply, Request
from warehouse.vocabulary import BAYS, Bay
from warehouse.wiring import CYCLE_SECONDS

RACK = MODELS["24v"]
VENDORS_HABIT = programs.Habit(stroke=96, stops_at_barrier=True, leaves_conveyor=False)


class GuardedPlc:
    """The program stops each axis by the counts that it reads, and the guard sees only its outputs."""

    def __init__(
        self, machine: BridgedMachine, dies_at: float = float("inf"), rules: Rules | None = None
    ) -> None:
        self.journal, self._machine, self._dies_at = Reasons(), machine, dies_at
        self.guarded = GuardedMachine(machine, config_for(machine), self.journal, rules=rules or _rules())
        self._program = Bridge(POWERED, machine.terminals.reading)

    def exchange(self, request: Request) -> Reply | None:
        if self._machine.plant.cycles >= self._dies_at:
            return None
        reply = self._program.sense(self._machine.terminals.reading, CYCLE_SECONDS)
        self.guarded.exchange(Request(tuple(self._program.drive(request).pwm)))
        return reply

    def run_on(self) -> None:
        (self.guarded if self._machine.plant.cycles < self._dies_at else self._machine).run_on()


def vendors_job(bay: Bay) -> list[programs.Line]:
    return programs.job_of(VENDORS_HABIT, RACK, bay)


def machine_for(seed: int) -> BridgedMachine:
    """Its fork is quick, which saves time and leaves the guard less of it."""
    random = Random(f"machine {seed}")
    keys = {key: usual * random.uniform(0.9, 1.1) for key, usual in TIMES.items()}
    keys |= {
        "x_coast": random.uniform(5, 10),
        "y_coast": random.uniform(5, 10),
        "fork_seconds": random.uniform(1.5, 3.8),
    }
    machine = BridgedMachine(SimConfig.model_validate(keys), exchange_cycles=random.choice((1, 1, 2)))
    machine.plant.set_pose(random.uniform(0, 300), random.uniform(0, 300), 0)
    machine.refresh()
    return machine


def try_program(seed: int, tally: Counter[str]) -> list[str]:
    random = Random(seed)
    bay = random.choice(BAYS)
    lines = programs.at_random(random, RACK) if seed % 2 else programs.spoiled(random, vendors_job(bay), bay)
    bare, machine = machine_for(seed), machine_for(seed)
    stroke = bare.plant.config.fork_seconds + bare.plant.config.fork_release_seconds
    programs.run(lines, bare, stroke, lambda: bare.plant.collisions)
    plc = GuardedPlc(machine, random.uniform(100, 4000) if random.random() < 0.25 else float("inf"))
    programs.run(lines, plc, stroke, lambda: False)
    for _ in range(100):
        plc.run_on()
    seen = {
        "collide bare": bare.plant.collisions,
        "have an output withheld": plc.journal.reasons,
        "lift a container": plc.journal.lifts,
    }
    tally.update(name for name, value in seen.items() if value)
    latch = plc.guarded.guard.latch
    failures = [*machine.plant.incidents.latest, *([f"latched: {latch.reason}"] if latch else [])]
    return failures + ["a motor runs although the program has gone"] * any(machine.txt.outputs())


@cache
def _rules() -> Rules:
    return Rules(RACK)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--programs", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="that of the first program")
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    tally, failed = Counter[str](), 0
    for seed in range(args.seed, args.seed + args.programs):
        if failures := try_program(seed, tally):
            failed += 1
            print(f"FAILED seed {seed}: {failures[0]}", flush=True)
    counts = ", ".join(f"{count} {name}" for name, count in sorted(tally.items()))
    print(f"Of {args.programs} programs, {counts}. Behind the guard, {failed} collide or fail otherwise.")
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
