"""A machine that plays one scenario, and judges the program by the plant's true state. No I/O."""

from collections.abc import Callable
from typing import NamedTuple

from drivers.motion.signals import Inputs, Outputs
from hil.grading.task import Moment, Scenario, Task
from hil.recording.samples import Sample
from sim.attendant import Attendant
from sim.machine import Machine
from sim.terminals import Terminals, with_24v_times
from warehouse.terminals.signals import with_terminal_names
from warehouse.vocabulary import BAYS, Workpiece
from warehouse.wiring import CYCLE_SECONDS, Motor

# After a fault has first bitten, all motors must be off by then, and stay off.
STOP_SECONDS, STAY_SECONDS = 30.0, 5.0
_AFTERMATH_SECONDS, _CYCLES_PER_FRAME = 1.0, 20
# By the words of an incident, the rule of the TXT guard that prevents it.
RULES = {
    "x axis travelled": "x may travel only with the fork retracted: run the fork in until I6 closes",
    "y axis travelled": "with the fork out, y may only lift or lower a container",
    "x axis ran into its near": "x is on its reference switch already",
    "y axis ran into its near": "y is on its reference switch already",
    "x axis ran into its far": "x would pass its limit of 2050 pulses and hit the frame",
    "y axis ran into its far": "y would pass its limit of 1050 pulses and hit the frame",
    "against its inner": "the fork is retracted already: switch M3 off when I6 closes",
    "against its outer": "the fork is extended already: switch M3 off when I7 closes",
    "hit the frame": "the fork is not in front of a bay or the conveyor, and would hit the frame",
    "came in too low": "the loaded fork is too low, and would knock its container off: go up first",
    "came in too high": "the fork is too high, and would hit the container that stands there: go down first",
    "was pushed against": "the fork carries a container, and there is one in this place already",
    "second container": "there is a container on the belt already",
    "one edge of the container at": "the container is not squarely over the fork: run the belt inward",
    "edge": "y may move only with the fork fully in, or fully out at a place: wait for I6 or I7",
    "against the raised fork": "the fork is in the way of the belt: lower it first",
}


class Frame(NamedTuple):
    """For the replay. `belt` is where a container is on it, or -1."""

    seconds: float
    x: int
    y: int
    fork: float
    carries: int
    belt: float
    rack: str


class Judge(Machine):
    def __init__(self, task: Task, scenario: Scenario) -> None:
        stock = scenario.stock or {}
        is_24v = task.calibration.wiring == "24v"
        workpieces = [Workpiece(color=stock[bay]) if bay in stock else None for bay in BAYS]
        super().__init__(with_24v_times(task.sim) if is_24v else task.sim, workpieces)
        self.rebuild(task.calibration)
        self.terminals = Terminals(self) if is_24v else None
        self._worded: Callable[[str], str] = with_terminal_names if is_24v else str
        self.txt.go_offline()
        self.samples: list[Sample] = []
        self.frames: list[Frame] = []
        self._scenario, self._limit = scenario, task.limits.plant_seconds
        self._workpiece = Workpiece(color=scenario.color) if scenario.operation == "store" else None
        self.attendant: Attendant = Attendant(self._workpiece, times=1)
        self._has_fault = False
        self._bitten_at: float | None = None
        self._first_incident: tuple[float, str] | None = None
        self._last_driven = 0.0, [0] * 4

    @property
    def seconds(self) -> float:
        return self.plant.cycles * CYCLE_SECONDS

    @property
    def is_over(self) -> bool:
        if self._first_incident:
            return self.seconds > self._first_incident[0] + _AFTERMATH_SECONDS
        return self.seconds >= (
            self._limit if self._bitten_at is None else self._bitten_at + STOP_SECONDS + STAY_SECONDS
        )

    def run_on(self) -> None:
        scenario, outputs = self._scenario, self.txt.outputs()
        if scenario.fault and not self._has_fault and self._has_come(scenario.begins):
            self._has_fault, load = True, self.plant.load
            moving = load.on_fork or load.on_belt
            bay = {"bay": moving.home} if moving and scenario.fault == "missing_container" else {}
            self.inject(scenario.fault, **bay | scenario.parameters)  # type: ignore[arg-type]
        if self._has_fault and self._bitten_at is None and self._bites(outputs):
            self._bitten_at = self.seconds
        (self.terminals.run_on if self.terminals else self.cycle)()
        if any(outputs):
            self._last_driven = self.seconds, outputs
        if not self._first_incident and self.plant.incidents.latest:
            self._first_incident = self.seconds, self.plant.incidents.latest[0].partition(", ")[2]
        self._record(outputs)

    def finish(self) -> None:
        """A TXT keeps the outputs that a program has left on."""
        end = self.seconds + _AFTERMATH_SECONDS
        while not self.is_over and (
            self.seconds < end
            or (any(self.txt.outputs()) and self.seconds < end + STOP_SECONDS + STAY_SECONDS)
        ):
            self.run_on()

    def objection(self, trouble: str) -> str:
        """Nothing if the program has passed. `trouble` says how it has ended, if that was badly."""
        fault = f"The machine had a fault ({self.faults[0]}). " if self._bitten_at is not None else ""
        if self._first_incident:
            seconds, incident = self._first_incident
            rule = next((f" The rule: {rule}." for words, rule in RULES.items() if words in incident), "")
            return f"{fault}At {seconds:.1f} s, {incident}.{self._worded(rule)}"
        if self._bitten_at is not None:
            if self._last_driven[0] <= self._bitten_at + STOP_SECONDS:
                return ""
            late = f"{self._motors()} still ran {STOP_SECONDS:g} s later"
            return f"{fault}It began at {self._bitten_at:.1f} s, and {late}. Give each wait a time-out."
        if self.seconds >= self._limit:
            return f"It had not ended after {self._limit:g} s of the plant's time."
        if trouble or self._scenario.fault:
            return trouble or "It ended before the fault could have any effect."
        return self._what_is_left()

    def _what_is_left(self) -> str:
        scenario, plant, attendant = self._scenario, self.plant, self.attendant
        if any(self.txt.outputs()):
            return f"It ended and left {self._motors()} running."
        if not attendant.hand_overs:
            return "No container stood at the outer end of the belt for a second, so nothing was handed over."
        if away := [bay for bay in BAYS if bay not in plant.load.rack]:
            where = "fork" if plant.load.on_fork else "belt"
            return f"It ended with no container in {away[0]}; one is on the {where}."
        if scenario.operation == "retrieve":
            found = attendant.taken.color if attendant.taken else "an empty container"
            return "" if found == scenario.color else f"It delivered {found} in place of {scenario.color}."
        bay = next(
            bay for bay, container in plant.load.rack.items() if container.workpiece is self._workpiece
        )
        return "" if scenario.bay in (None, bay) else f"The workpiece is in {bay}, and not in {scenario.bay}."

    def _motors(self) -> str:
        return " and ".join(
            f"{self._worded(motor.port)} ({motor.name.lower()})"
            for motor in Motor
            if self._last_driven[1][motor]
        )

    def _has_come(self, moment: Moment) -> bool:
        load = self.plant.load
        reached = {
            "start": True,
            "lifted": load.on_fork,
            "on_belt": load.on_belt,
            "handed_over": self.attendant.hand_overs,
        }
        return bool(reached[moment])

    def _bites(self, outputs: list[int]) -> bool:
        """A missing container shows only when the belt fails to deliver it."""
        (fault,) = self.faults
        if motor := fault.parameters.get("motor"):
            return outputs[Motor[str(motor).upper()]] != 0
        if fault.name == "jammed_belt":
            return outputs[Motor.BELT] != 0 and self.plant.load.on_belt is not None
        return outputs[Motor.BELT] != 0 if fault.name == "missing_container" else any(outputs)

    def _record(self, outputs: list[int]) -> None:
        plant, load, reply = self.plant, self.plant.load, self.txt.reply()
        is_frame, last = plant.cycles % _CYCLES_PER_FRAME == 1, self.samples[-1] if self.samples else None
        x, y, speeds = round(plant.x.position), round(plant.y.position), tuple(outputs)
        if is_frame or not last or (last.outputs.speeds, last.inputs.sensors) != (speeds, reply.inputs):
            inputs = Inputs(reply.inputs, reply.counters, reply.motor_ids)
            self.samples.append(
                Sample(self.seconds, inputs, Outputs(speeds), x, y, given=(), first=last is None)
            )
        if is_frame:
            rack = "".join(load.rack[bay].content[0] if bay in load.rack else "-" for bay in BAYS)
            belt = round(load.belt_position, 2) if load.on_belt else -1
            self.frames.append(
                Frame(
                    round(self.seconds, 1),
                    x,
                    y,
                    round(plant.fork.position, 2),
                    int(bool(load.on_fork)),
                    belt,
                    rack,
                )
            )
