"""The machine on one connection: the TXT's signals become readings, and granted commands its outputs."""

from typing import NamedTuple

from attestation.monitor import Event
from attestation.monitor.evaluation import Variables
from drivers.motion.signals import Inputs, Ports
from guards.txt.axis import Axis
from guards.txt.belt import Belt
from guards.txt.fork import Fork
from guards.txt.model import CONVEYOR, NOWHERE
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Telemetry
from warehouse.vocabulary import BAYS
from warehouse.wiring import CYCLE_SECONDS, Motor, Sensor

# As plain numbers, since they are used in every cycle.
_OUTER, _INNER, _X_HOME, _RETRACTED, _EXTENDED, _Y_HOME = map(int, Sensor)
_X, _Y = int(Motor.X), int(Motor.Y)


class Load(NamedTuple):
    """The protocol's recorded variables. The defaults are a rack with every container in its bay."""

    place: int = NOWHERE
    carrying: bool = False
    doubt: bool = False
    occupied: tuple[bool, ...] = (True,) * len(BAYS)


class Crane:
    def __init__(self, inputs: Inputs, load: Load, config: DriverConfig) -> None:
        self.ports = ports = Ports(inputs)
        self.load = load
        self.x = Axis(Motor.X, ports, config)
        self.y = Axis(Motor.Y, ports, config)
        self.fork = Fork(ports, config)
        self.belt = Belt(ports, expects_container=sum(load.occupied) + load.carrying < len(BAYS))
        # A simulator that runs faster than the wall clock makes one cycle in each exchange.
        self._is_real_time = config.cycle_seconds >= CYCLE_SECONDS

    def sense(self, inputs: Inputs) -> tuple[int, ...]:
        """Returns the new pulses at C1 to C4."""
        before, self.ports.inputs = self.ports.inputs.counters, inputs
        contacts, counters, _, seconds = inputs
        if not self._is_real_time:
            seconds = CYCLE_SECONDS
        was_still = self.y.still
        x_pulses = self.x.sense(counters[_X], contacts[_X_HOME] != 0, seconds)
        y_pulses = self.y.sense(counters[_Y], contacts[_Y_HOME] != 0, seconds)
        self.fork.sense(contacts[_RETRACTED] != 0, contacts[_EXTENDED] != 0, seconds)
        load, belt, inner = self.load, self.belt, not contacts[_INNER]
        if load.place == CONVEYOR:
            # The inner barrier sees a container on the fork too, and loses it on the way up. So it counts
            # again only when the protocol has noted where the lift has ended.
            is_lifting = load.doubt or not ((was_still and self.y.still) or belt.power)
            inner = False if load.carrying else belt.inner if is_lifting else inner
        elif load.place == NOWHERE and load.carrying and not self.fork.retracted:
            inner = False
        belt.sense(inner, not contacts[_OUTER], seconds)
        # The guard restarts C1 with a safe action, and C3 never.
        return max(counters[0] - before[0], 0), x_pulses, (counters[2] - before[2]) % 0x10000, y_pulses

    def reading(self) -> Variables:
        """In the order of the protocol's sensors, but for the last."""
        fork = self.fork
        ends = fork.retracted, fork.extended, fork.stalls_at, fork.back
        return *self.x.reading(), *self.y.reading(), *ends, self.belt.holds

    def outline(self) -> tuple[object, ...]:
        """Changes whenever the monitor or the mediator may have something to do, but not with each pulse."""
        x, y, fork = self.x, self.y, self.fork
        return (
            *(
                x.still,
                x.arrived,
                x.at_switch,
                x.stalls_at,
                x.is_prompt,
                x.between is None,
                x.has_stuck_switch,
            ),
            *(
                y.still,
                y.arrived,
                y.at_switch,
                y.stalls_at,
                y.is_prompt,
                y.between is None,
                y.has_stuck_switch,
            ),
            *(fork.retracted, fork.extended, fork.stalls_at, fork.back, self.belt.holds),
        )

    def obey(self, command: Event) -> None:
        match command:
            case ("MoveX" | "MoveY" as name, (power, distance, coast)):
                (self.x if name == "MoveX" else self.y).move(power, distance, coast)
            case ("PowerX" | "PowerY" as name, (power,)):
                (self.x if name == "PowerX" else self.y).drive(power)
            case ("Fork" | "Enter", (*_, power)):
                self.fork.drive(power)
            case ("Belt", (power,)):
                self.belt.drive(power)
            case ("Lifted", _) if self.load.place == CONVEYOR:
                self.belt.give_up()
            case ("SetDown", _) if self.load.place == CONVEYOR:
                self.belt.receive()

    def telemetry(self) -> Telemetry:
        contacts, speeds = self.ports.inputs.sensors, self.ports.wanted.speeds
        x, y = (axis.between and sum(axis.between) // 2 for axis in (self.x, self.y))
        return Telemetry(
            x=x,
            y=y,
            fork=self.fork.extension,
            belt=(self.belt.power > 0) - (self.belt.power < 0),
            inner_barrier_blocked=not contacts[_INNER],
            outer_barrier_blocked=not contacts[_OUTER],
            motors=speeds,
            inputs=contacts[:8],
        )
