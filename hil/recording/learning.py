"""A machine from the signals of a program that is known to work: the room that it used, and no more.

The counters give the crane's position. A *visit* lasts while the fork is off its inner switch.
The fork meets a container somewhere between the heights at which it goes in and comes out, so these bound it.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, NoReturn

from pydantic import ValidationError

from attestation.errors import BadInput
from drivers.motion.signals import Inputs, Outputs
from guards.txt.model import OVERTRAVEL
from hil.recording.lines import Begin, Cycle, Entry
from warehouse.geometry import DEFAULT_CALIBRATION, LIFT, PLACES, Calibration, Place, Position, Room
from warehouse.wiring import CYCLE_SECONDS, Motor, Sensor

# In cycles with the motor on: without a pulse, and without the fork reaching a switch.
_STALL, _FORK_STALL = 100, 3000
_LEAST_LIFT, _LEAST_COAST = 10, 4
# A move ends, and a switch is seen, only at an exchange. So two runs differ by this much beside the coast.
_SCATTER = 5
# Beyond these, a switch is stuck, or x has not merely corrected itself with the fork out.
_ON_SWITCH, _CORRECTION = 40, 30
_CLOSED = Room(closed=True)


class Learned(NamedTuple):
    machine: Calibration
    # What the run did not show.
    remarks: list[str]


class _Axis:
    def __init__(self, motor: Motor, switch: Sensor) -> None:
        self.motor, self.switch = motor, switch
        self.position: int | None = None
        self.coast = self.silent = 0
        self._direction, self._count, self._was_at_switch = 0, 0, False
        # A request shows in the counters only an exchange after its own answer.
        self._before = Outputs()

    def follow(self, inputs: Inputs, outputs: Outputs) -> None:
        motor, acting, self._before = self.motor, self._before, outputs
        count, speed, distance = inputs.counters[motor], acting.speeds[motor], acting.distances[motor]
        pulses, self._count = count - self._count if count >= self._count else max(count, 0), count
        has_arrived = 0 < distance <= count and inputs.finished_ids[motor] == acting.move_ids[motor]
        if has_arrived:
            self.coast = max(self.coast, count - distance)
        elif speed:
            self._direction = -1 if speed > 0 else 1
        self.silent = self.silent + 1 if speed and not (pulses or has_arrived) else 0
        at_switch = bool(inputs.sensors[self.switch])
        if at_switch != self._was_at_switch and (at_switch or pulses):
            self.position = 0 if at_switch else 1
        elif self.position is not None:
            self.position += self._direction * pulses
        self._was_at_switch = at_switch
        if at_switch:
            # A program counts from where it has come to rest, so this shifts all its positions.
            self.coast = max(self.coast, min(-(self.position or 0), OVERTRAVEL) - _SCATTER // 2)

    @property
    def has_stuck_switch(self) -> bool:
        return self._was_at_switch and abs(self.position or 0) > _ON_SWITCH


@dataclass
class _Seen:
    """Positions by their meaning, each as its least and its most."""

    spans: dict[str, tuple[int, int]] = field(default_factory=dict)

    def note(self, **positions: int) -> None:
        for name, value in positions.items():
            least, most = self.spans.get(name, (value, value))
            self.spans[name] = min(least, value), max(most, value)

    def add(self, other: "_Seen") -> None:
        for name, span in other.spans.items():
            for value in span:
                self.note(**{name: value})


class _Run:
    def __init__(self) -> None:
        self.places = defaultdict[Place, _Seen](_Seen)
        self.coast, self._seconds, self._carries = _LEAST_COAST, 0.0, False
        self.begin()

    def begin(self) -> None:
        self._x, self._y = _Axis(Motor.X, Sensor.X_HOME), _Axis(Motor.Y, Sensor.Y_HOME)
        self._visit: _Seen | None = None
        self._last: Inputs | None = None
        self._fork_cycles = 0
        # The height at which the fork was first fully out, and whether a container was over it when it left.
        self._entry: int | None = None
        self._left_under_container = False

    def cycle(self, inputs: Inputs, outputs: Outputs) -> None:
        self._seconds += max(inputs.seconds, CYCLE_SECONDS)
        for axis in (self._x, self._y):
            axis.follow(inputs, outputs)
            self.coast = max(self.coast, axis.coast)
        self._require_health(inputs, outputs)
        last, self._last, x, y = self._last or inputs, inputs, self._x.position, self._y.position
        is_in = inputs.sensors[Sensor.FORK_RETRACTED]
        if x is None or y is None:
            return
        if last.sensors[Sensor.FORK_RETRACTED] and not is_in:
            self._visit, self._entry = _Seen(), None
        if self._visit:
            self._visit.note(x=x, y=y)
            self._within(self._visit, last, inputs, y)
            if is_in:
                self._leave(self._visit, inputs, x, y)

    def _within(self, visit: _Seen, last: Inputs, inputs: Inputs, y: int) -> None:
        def has_become(sensor: Sensor, value: int) -> bool:
            return bool(inputs.sensors[sensor]) == value != bool(last.sensors[sensor])

        if self._entry is None and inputs.sensors[Sensor.FORK_EXTENDED]:
            self._entry = y
        elif has_become(Sensor.FORK_EXTENDED, 0):
            self._left_under_container = not inputs.sensors[Sensor.INNER_BARRIER]
        elif has_become(Sensor.OUTER_BARRIER, 0) and self._carries:
            visit.note(down=y)
        elif (
            has_become(Sensor.INNER_BARRIER, 0) and self._entry is not None and y >= self._entry - _LEAST_LIFT
        ):
            # The belt has brought a container in over the fork.
            visit.note(under=y)
        if visit.spans["x"][1] - visit.spans["x"][0] > _CORRECTION:
            self._refuse("x travelled with the fork out")

    def _leave(self, visit: _Seen, inputs: Inputs, x: int, y: int) -> None:
        entry, self._visit = self._entry, None
        if entry is None:
            return
        place = min(PLACES, key=lambda one: math.dist((3 * x, y), (3 * (at := _USUAL[one]).x, at.y)))
        if place == "conveyor":
            is_blocked = not inputs.sensors[Sensor.INNER_BARRIER]
            if self._carries:
                visit.note(**{"over": entry} | ({"down": y} if is_blocked else {}))
            self._carries = self._left_under_container and not is_blocked
            if self._carries:
                visit.note(lifted=y)
        elif abs(y - entry) >= _LEAST_LIFT:
            visit.spans = {axis: visit.spans[axis] for axis in "xy"}
            visit.note(lifted=min(y, entry), down=max(y, entry))
            self._carries = y < entry
        else:
            return
        self.places[place].add(visit)

    def _require_health(self, inputs: Inputs, outputs: Outputs) -> None:
        retracted, extended = inputs.sensors[Sensor.FORK_RETRACTED], inputs.sensors[Sensor.FORK_EXTENDED]
        power = outputs.speeds[Motor.FORK]
        pushes = retracted if power > 0 else extended
        self._fork_cycles = self._fork_cycles + (_FORK_STALL // _STALL if pushes else 1) if power else 0
        if retracted and extended:
            self._refuse("both of the fork's switches were closed")
        if self._fork_cycles > _FORK_STALL:
            self._refuse("the fork stalled")
        for axis in (self._x, self._y):
            if axis.silent > _STALL:
                self._refuse(f"{axis.motor.name.lower()} stalled")
            if axis.has_stuck_switch:
                self._refuse(f"the switch {axis.switch.port} stuck")

    def _refuse(self, what: str) -> NoReturn:
        x, y = ("unknown" if axis.position is None else axis.position for axis in (self._x, self._y))
        raise BadInput(
            f"{what} after {self._seconds:.1f} s, at x = {x} and y = {y}; learn from a run with no fault"
        )


_USUAL = DEFAULT_CALIBRATION.positions


def learn(entries: Iterable[Entry]) -> Learned:
    run = _Run()
    for entry in entries:
        if isinstance(entry, Begin):
            run.begin()
        elif isinstance(entry, Cycle):
            run.cycle(*entry)
    slack = run.coast + _SCATTER
    positions, rooms = dict(_USUAL), dict.fromkeys(PLACES, _CLOSED)
    try:
        for place, seen in run.places.items():
            if {"lifted", "down"} <= seen.spans.keys():
                positions[place], rooms[place] = _room(seen.spans, slack)
        lifts = [
            room.down - room.lifted + 2 * slack
            for place, room in rooms.items()
            if place != "conveyor" and not room.closed
        ]
        machine = Calibration(positions=positions, rooms=rooms, lift=min(max([*lifts, LIFT]), 200))
    except ValidationError as error:
        cause = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise BadInput(f"its visits to one place do not agree, or its lifts are too short: {cause}") from None
    if not (closed := [place for place in PLACES if rooms[place].closed]) or len(closed) < len(PLACES):
        remarks = [f"Each figure is what the run used, plus {slack} pulses for the coast and its scatter."]
        remarks += [
            f"The run moved no container at {', '.join(closed)}, so the fork stays out there."
        ] * bool(closed)
        return Learned(machine, remarks)
    raise BadInput("it shows no container being moved after x and y have met their reference switches")


def _room(spans: dict[str, tuple[int, int]], slack: int) -> tuple[Position, Room]:
    (left, right), (top, bottom) = spans["x"], spans["y"]
    lifted, down = spans["lifted"][1], spans["down"][0]
    over, under = max(spans.get("over", (lifted,))[-1], lifted), min(spans.get("under", (down,))[0], down)
    at = Position(max((left + right) // 2, 0), under)
    heights = {"lifted": lifted + slack, "over": over + slack, "under": under - slack, "down": down - slack}
    heights |= {"top": top - slack - _SCATTER, "bottom": bottom + slack + _SCATTER}
    width = max(at.x - left, right - at.x) + slack
    return at, Room.model_validate({name: y - at.y for name, y in heights.items()} | {"width": width})
