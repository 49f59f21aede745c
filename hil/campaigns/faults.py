"""Every fault at every phase of both operations, in lock step, each followed by an operator's recovery.

A trial fails on a silent stock error, on a fault that goes unnoticed or is blamed on the wrong port, on a
collision or a drop, and on a recovery that does not work. A few faults can do harm before any sensor can
show them. They are marked below with the reason, their harm is counted apart, and docs/driver.md lists them.

The driver has measured the machine as `hbw doctor` does, except in the cases that are marked as new.
Under `planned`, faults also strike while a container waits at the conveyor between two jobs.
"""

import argparse
import asyncio
import logging
import sys
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import AbstractAsyncContextManager
from dataclasses import dataclass, field, replace
from random import Random
from typing import Any, get_args

from attestation.errors import Refused
from controller.planner import Command, Planner, Rack
from drivers.backend import Phase
from hil.bridged import MACHINES
from hil.lockstep import Bench, bench
from hil.planning import PlannedRun
from sim.machine import Machine
from warehouse import PROTOCOL_FILES
from warehouse.config.driver import DriverConfig
from warehouse.config.sim import SimConfig
from warehouse.driver_status import Fault, ProtocolName
from warehouse.learned import NOTHING, Learned
from warehouse.sim_faults import OF_THE_LINK
from warehouse.vocabulary import BAYS, Bay, Operation, Workpiece
from warehouse.wiring import Motor, Sensor

# The driver's own stop, which is no fault of the simulator.
STOP = "emergency_stop"
WAITING = "a container waits"
_HANDOVER_SECONDS = 0.1
# A fault shows at the latest when the part is next used, and the y switch can go unused for some jobs.
_JOBS_TO_NOTICE = 12
_JOBS_TO_RIDE_OUT = 3


@dataclass(frozen=True)
class Case:
    fault: str
    parameters: Mapping[str, Any] = field(default_factory=dict)
    # The driver's message must name one of these. With none, the driver must ride the fault out.
    blames: tuple[str, ...] = ()
    # Why harm can come before the sensors tell, if it can.
    blind: str = ""
    stop_line: bool = False
    # Present before the driver starts, and so not tied to a phase.
    from_start: bool = False
    # The driver has learned nothing yet.
    new: bool = False

    def __str__(self) -> str:
        notes = ["with stop line"] * self.stop_line + ["from the start"] * self.from_start
        notes += ["new"] * self.new
        return " ".join([self.fault, *map(str, self.parameters.values()), *(f"({note})" for note in notes)])


def _cases() -> Iterator[Case]:
    yield Case("coasting")
    yield Case("lost_pulses")
    yield Case("extra_pulses")
    yield Case("link_delay")
    yield Case("off_grid_rack", {"pulses": 5})
    yield Case("off_grid_rack", {"pulses": 20}, from_start=True, blind="no sensor sees the rack")
    yield Case(STOP, blames=("emergency stop",))
    yield Case("jammed_belt", blames=("M1",), blind="no sensor sees the last millimetres of the belt")
    yield Case("missing_container", blames=("I1", "I4"))
    for name in OF_THE_LINK:
        yield Case(name, blames=("link",), stop_line=True)
    yield Case("txt_restart", blames=("link",))
    yield Case("silent_link", blames=("link",), blind="without the stop line, nothing can stop the fork")
    for axis in (Motor.X, Motor.Y):
        for name in ("lost_pulses", "extra_pulses"):
            parameters, ports = {"axis": axis.name.lower(), "rate": 0.5}, (axis.counter_port,)
            yield Case(name, parameters, ports, blind="a miscount shows only after a long move at full speed")
    for from_start, new in (True, True), (True, False), (False, False):
        for motor in Motor:
            part, ports = {"motor": motor.name.lower()}, (motor.port,)
            yield Case("stalled_motor", part, ports, from_start=from_start, new=new)
            # Wires do not swap themselves on a running machine, but the simulator can do it.
            unseen = motor in (Motor.X, Motor.Y) and not from_start
            blind = "away from its switch, nothing shows an axis's direction" if unseen else ""
            yield Case("reversed_motor", part, ports, blind, from_start=from_start, new=new)
        for sensor in Sensor:
            for name in ("stuck_switch", "broken_switch"):
                unseen = new and (name, sensor) == ("broken_switch", Sensor.FORK_EXTENDED)
                blind = "before its first stroke, nothing shows how long the fork takes" if unseen else ""
                part = {"sensor": sensor.name.lower()}
                yield Case(name, part, (sensor.port,), blind, from_start=from_start, new=new)


CASES = tuple(_cases())
_measured: dict[str, Learned] = {}


@dataclass(frozen=True)
class Trial:
    case: Case
    operation: Operation
    # A `Phase`, or `WAITING`.
    phase: str
    seed: int
    planned: bool = False
    model: str = "default"

    def __str__(self) -> str:
        return f"{self.case} in a {self.operation} while {self.phase} (seed {self.seed})"


@dataclass
class Outcome:
    fault: Fault | None = None
    harm: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


class _TidyPlanner(Planner):
    """Returns each emptied container after a while, so that a retrieve also passes every phase."""

    def while_idle(self, rack: Rack) -> Command | None:
        return None if rack.waiting is None else Command("PutAway")


def trials(rounds: int, seed: int, *, planned: bool = False, model: str = "default") -> list[Trial]:
    random = Random(seed)
    cases = [_on_24v(case) for case in CASES] if model == "24v" else CASES
    return [
        Trial(case, operation, phase, random.getrandbits(32), planned, model)
        for _ in range(rounds)
        for case in cases
        for operation in get_args(Operation)
        for phase in _phases(case, waits=planned and operation == "retrieve")
    ]


def _on_24v(case: Case) -> Case:
    if (case.fault, case.parameters) == ("reversed_motor", {"motor": "fork"}):
        return replace(case, blind="its gears' play lasts about as long as a motor may push on an end stop")
    return case


def _phases(case: Case, *, waits: bool) -> list[str]:
    return [Phase.APPROACH] if case.from_start else [*Phase, *[WAITING] * waits]


async def run(trial: Trial) -> Outcome:
    case, outcome = trial.case, Outcome()
    bay = Random(trial.seed).choice(BAYS)
    machine = _machine(trial, bay)
    if case.from_start:
        machine.inject(case.fault, trial.seed, **_parameters(case, bay))
    async with _bench(trial, machine, NOTHING if case.new else await _learned(trial.model)) as rig:
        if not case.from_start:
            await _arm(rig, trial, bay)
        problem = await _work(rig, trial, _JOBS_TO_NOTICE if case.blames else _JOBS_TO_RIDE_OUT)
        rig.coast()
        outcome.fault, outcome.harm = rig.status.fault, list(rig.plant.incidents.latest)
        outcome.failures += _judge(rig, case, problem, outcome.harm)
        if problem and not outcome.harm:
            outcome.failures += await _recover(rig, trial)
    return outcome


def _bench(trial: Trial, machine: Machine, learned: Learned) -> AbstractAsyncContextManager[Bench]:
    protocol: ProtocolName = "planned" if trial.planned else "paper"
    return bench(machine, DriverConfig(reconnect_seconds=0), learned=learned, protocol=protocol)


async def _learned(model: str) -> Learned:
    if model not in _measured:
        async with bench(MACHINES[model]()) as rig:
            _measured[model] = await rig.measure()
    return _measured[model]


def _machine(trial: Trial, bay: Bay) -> Machine:
    """Stocked so that the job goes to `bay`, with the crane somewhere that the driver does not know."""
    stock: list[Workpiece | None] = [Workpiece(color="white")] * len(BAYS)
    stock[BAYS.index(bay)] = Workpiece(color="red") if trial.operation == "retrieve" else None
    machine = MACHINES[trial.model](
        SimConfig(safety_line="127.0.0.1:0" if trial.case.stop_line else None), stock
    )
    random = Random(trial.seed)
    machine.plant.set_pose(random.choice((0, 150)), random.choice((0, 150)), 0.0)
    machine.refresh()
    return machine


def _parameters(case: Case, bay: Bay) -> Mapping[str, Any]:
    return {"bay": bay} if case.fault == "missing_container" else case.parameters


async def _arm(rig: Bench, trial: Trial, bay: Bay) -> None:
    """Has the fault strike at a seeded cycle of its phase. A rehearsal shows how long that phase is."""
    lengths: Counter[str] = Counter()
    async with _bench(trial, _machine(trial, bay), await _learned(trial.model)) as rehearsal:

        def count() -> None:
            lengths[_moment(rehearsal)] += 1

        rehearsal.backend.each_cycle = count
        await _work(rehearsal, trial, 1)
    countdown = iter(range(Random(trial.seed + 1).randrange(lengths[trial.phase]), -1, -1))

    def strike() -> None:
        if _moment(rig) == trial.phase and next(countdown) == 0:
            rig.backend.each_cycle = None
            if trial.case.fault == STOP:
                rig.service.fail(Fault(code=STOP, message="emergency stop"))
            else:
                rig.machine.inject(trial.case.fault, trial.seed, **_parameters(trial.case, bay))

    rig.backend.each_cycle = strike


def _moment(rig: Bench) -> str:
    job = rig.service.job
    return job.phase if job else WAITING if rig.service.waiting else "idle"


async def _work(rig: Bench, trial: Trial, jobs: int) -> str:
    """Stores and retrieves in turn, which keeps to one bay. Returns the first problem."""
    planned, operation = PlannedRun(rig, _TidyPlanner()) if trial.planned else None, trial.operation
    for _ in range(jobs):
        problem = await (planned or rig).job(operation, "red", _HANDOVER_SECONDS)
        if planned and not problem:
            rig.coast(_HANDOVER_SECONDS)
            problem = rig.service.problem or await planned.idle()
        if problem:
            return problem
        operation = "store" if operation == "retrieve" else "retrieve"
    return ""


def _judge(rig: Bench, case: Case, problem: str, harm: list[str]) -> Iterator[str]:
    if harm and not case.blind:
        yield f"harm that the driver should have prevented: {harm[0]}"
    if rig.silent_errors:
        yield f"a silent stock error in {', '.join(rig.silent_errors)}"
    if problem and not case.blames and not harm:
        yield f"a false alarm: {problem}"
    elif case.blames and not problem:
        yield "the fault went unnoticed"
    elif (
        case.blames
        and not case.blind
        and not any(rig.service.config.worded(name) in problem for name in case.blames)
    ):
        yield f"{' or '.join(case.blames)} is not named: {problem}"


async def _recover(rig: Bench, trial: Trial) -> list[str]:
    try:
        await rig.recover()
    except Refused as error:
        return [f"the recovery failed: {error}"]
    problem = await _work(
        rig, replace(trial, operation="store" if "empty" in rig.plant.bays else "retrieve"), 1
    )
    vacant = [f"no container in {bay}" for bay in BAYS if bay not in rig.plant.load.rack]
    wrong = ["the stock is wrong"] if rig.status.bays != rig.plant.bays else []
    found = [*filter(None, [problem]), *rig.plant.incidents.latest, *vacant, *wrong]
    return [f"after the recovery: {failure}" for failure in found]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=1, help="how often to go through all; default: 1")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", metavar="TEXT", help="the cases whose name has this in it")
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, default="paper", help="default: paper")
    parser.add_argument("--model", choices=MACHINES, default="default")
    args = parser.parse_args()
    every = trials(args.rounds, args.seed, planned=args.protocol == "planned", model=args.model)
    chosen = [trial for trial in every if args.only in str(trial.case)]
    if not chosen:
        parser.error("that leaves no trial")
    logging.disable(logging.WARNING)
    counts: dict[str, Counter[str]] = {str(trial.case): Counter() for trial in chosen}
    for trial in chosen:
        outcome = asyncio.run(run(trial))
        for failure in outcome.failures:
            print(f"FAILED {trial}: {failure}", flush=True)
        seen = {"trials": 1, "stopped": outcome.fault, "harm": outcome.harm, "failed": outcome.failures}
        counts[str(trial.case)].update(name for name, value in seen.items() if value)
    counts["all"] = sum(counts.values(), Counter())
    columns = ("trials", "stopped", "harm", "failed")
    print(f"{'':<56}" + "".join(f"{column:>8}" for column in columns))
    for case, count in counts.items():
        print(f"{case:<56}" + "".join(f"{count[column]:>8}" for column in columns))
    return int(counts["all"]["failed"] > 0)


if __name__ == "__main__":
    sys.exit(main())
