"""Random plants whose clearances are not ours. Each is learned from one honest run, and then guarded."""

import argparse
import json
import logging
import sys
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from random import Random

from drivers.motion.signals import Inputs, Outputs
from hil.campaigns import programs
from hil.campaigns.programs import Habit, Line
from hil.guarded import GuardedMachine, Reasons, Rules
from hil.recording.learning import learn
from hil.recording.lines import Cycle
from sim.machine import Machine
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION, PLACES, Calibration, Position, Room
from warehouse.txt.firmware import Reply, Request

QUICK = SimConfig(fork_seconds=1.0, fork_release_seconds=0.1)
STROKE_SECONDS = 1.2


class Watched:
    """A bare machine, with a recording of its signals."""

    def __init__(self, machine: Machine) -> None:
        self.cycles: list[Cycle] = []
        self.run_on, self._machine = machine.run_on, machine

    def exchange(self, request: Request) -> Reply | None:
        if reply := self._machine.exchange(request):
            speeds = tuple(on - back for on, back in zip(request.pwm[::2], request.pwm[1::2], strict=True))
            outputs = Outputs(speeds, tuple(request.distances), tuple(request.motor_ids))
            self.cycles.append(Cycle(Inputs(reply.inputs, reply.counters, reply.motor_ids), outputs))
        return reply


def plant_for(random: Random, habit: Habit) -> Calibration:
    """It has from 25 to 50 pulses more room than the habit needs."""

    def spare() -> int:
        return habit.stroke // 2 + random.randint(25, 50)

    positions, rooms = {}, {}
    for place in PLACES:
        x, y = DEFAULT_CALIBRATION.positions[place]
        positions[place] = Position(x + random.randint(-8, 8), y + random.randint(30, 45))
        band = random.randint(0, 3) if place == "conveyor" else -2
        contact, edge = random.randint(-30, 0), abs(band) + 2 * (band >= 0)
        heights = {
            "top": -spare(),
            "lifted": -edge,
            "over": band,
            "under": -band,
            "down": edge,
            "bottom": spare(),
        }
        room = {name: contact + height for name, height in heights.items()}
        rooms[place] = Room.model_validate(room | {"width": random.randint(13, 25)})
    return Calibration(positions=positions, rooms=rooms)


def built(plant: Calibration) -> Machine:
    machine = Machine(QUICK)
    machine.rebuild(plant)
    return machine


def try_plant(seed: int, careless: int = 10) -> tuple[Counter[str], list[str]]:
    random = Random(seed)
    habit = Habit(
        random.randrange(40, 141, 2),
        stops_at_barrier=random.random() < 0.5,
        leaves_conveyor=random.random() < 0.5,
    )
    plant = plant_for(random, habit)
    honest = [line for bay in ("A1", "B1") for line in programs.job_of(habit, plant, bay)]
    watched = Watched(bare := built(plant))
    programs.run(honest, watched, STROKE_SECONDS, lambda: False)
    failures = [f"the honest program itself: {incident}" for incident in bare.plant.incidents.latest]
    rules, counts = (
        Rules(learn(watched.cycles).machine),
        Counter({"plants": 1, "careless programs": careless}),
    )

    def behind_the_guard(lines: list[Line]) -> Reasons:
        guarded = GuardedMachine(built(plant), recorder=(journal := Reasons()), rules=rules)
        programs.run(lines, guarded, STROKE_SECONDS, lambda: False)
        failures.extend(guarded.machine.plant.incidents.latest)
        counts["latched"] += guarded.guard.latch is not None
        return journal

    failures += [
        f"withheld from the honest program: {reason}" for reason in behind_the_guard(honest).reasons[:1]
    ]
    for _ in range(careless):
        lines = programs.spoiled(random, programs.job_of(habit, plant, "A1"), "A1")
        bare = built(plant)
        programs.run(lines, bare, STROKE_SECONDS, lambda plant=bare.plant: plant.collisions)  # type: ignore[misc]
        counts["collide on a bare TXT"] += bool(bare.plant.collisions)
        counts["lift a container behind the guard"] += bool(behind_the_guard(lines).lifts)
    return counts, [f"seed {seed}: {failure}" for failure in failures]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0, help="of the first plant")
    args = parser.parse_args()
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        results = list(pool.map(try_plant, range(args.seed, args.seed + args.plants)))
    failures = [failure for _, found in results for failure in found]
    counts = sum((counted for counted, _ in results), Counter[str]())
    print(json.dumps({**counts, "failures": len(failures), "first": failures[:20]}, indent=2))
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
