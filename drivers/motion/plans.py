"""What each order does, step by step.

The fork goes in and out only at poses of the vendor's, the only ones known to work. The time is won
between them: the crane goes from bay to bay, and takes its references on the way instead of going home.
"""

from collections.abc import Callable
from itertools import repeat, zip_longest

from drivers.backend import Failure
from drivers.motion.axis import PROBE, Axis
from drivers.motion.belt import INNER, OUTER, Belt
from drivers.motion.fork import Fork
from drivers.motion.memory import Memory
from drivers.motion.signals import Order, Ports, Steps
from warehouse.config.driver import DriverConfig
from warehouse.geometry import LIFT, X_LIMIT, Y_LIMIT, Position
from warehouse.learned import Learned
from warehouse.wiring import FULL_SPEED, Motor, Sensor

# What creeping onto a switch and turning round costs, as pulses at full speed.
_SWITCH_VISIT = 100
_FRESH_INPUTS = 3
# Between these an axis has room to show its speed, and both lie well inside its limits.
_MEASURING_NEAR, _MEASURING_FAR = 100, 800


class Crane:
    def __init__(self, ports: Ports, config: DriverConfig) -> None:
        self.memory = Memory()
        self.x = Axis(Motor.X, Sensor.X_HOME, X_LIMIT, ports, config, self.memory)
        self.y = Axis(Motor.Y, Sensor.Y_HOME, Y_LIMIT, ports, config, self.memory)
        self.fork = Fork(ports, config, self.memory)
        self.belt = Belt(ports, config)
        # Whether the sensors showed that the last motor tested turns the right way.
        self.direction_shown = False
        self._config = config
        self._lift = LIFT

    @property
    def referenced(self) -> bool:
        return self.x.encoder.referenced and self.y.encoder.referenced

    def distrust(self) -> None:
        """After a stop or a fault, hands may have been at the machine and at its wires."""
        for part in (self.x, self.y, self.fork):
            part.distrust()

    def recall(self, learned: Learned) -> None:
        self.memory.learned = learned
        self.x.recall()
        self.y.recall()

    def plan(self, order: Order) -> Steps:
        self._lift = order.lift
        if order.part:
            return self._test(order) if order.action == "test" else self._jog(order)
        if order.action == "shelve" and order.station:
            return self._shelve(order.station, order.amount or order.lift)
        plan: Callable[..., Steps] = getattr(self, f"_{order.action}")
        return plan(order.station) if order.station else plan()

    def _approach(self, bay: Position) -> Steps:
        self.belt.require_clear("something is on the belt")
        yield from self._travel(bay)

    def _pick(self, bay: Position) -> Steps:
        yield from self.fork.extend()
        yield from self._lift_to(bay.y - self._lift)
        yield from self.fork.retract()

    def _carry_out(self, conveyor: Position) -> Steps:
        # The conveyor stands beside the x switch, and on no other way is the detour to y's shorter.
        yield from self._travel(conveyor, checking=True)

    def _deliver(self, conveyor: Position) -> Steps:
        self.belt.require_clear("something is on the belt")
        yield from self.fork.extend()
        yield from self._lift_to(conveyor.y + self._lift)
        yield from _together(self.belt.send_out(), self._rise_behind_container(conveyor))

    def _rise_behind_container(self, conveyor: Position) -> Steps:
        """Gets the fork ready for the container's return while the belt ends its run."""
        yield
        while self.belt.running:
            if self.belt.blocked(OUTER) and not self.belt.blocked(INNER):
                yield from self._lift_to(conveyor.y)
                return
            yield

    def _collect(self, conveyor: Position) -> Steps:
        yield from self._lift_to(conveyor.y)
        yield from self.belt.take_in()
        yield from self._lift_to(conveyor.y - self._lift)
        yield from self.fork.retract()

    def _carry_back(self, bay: Position) -> Steps:
        self.belt.require_clear("the container is still on the belt")
        yield from self._travel(Position(bay.x, bay.y - self._lift))

    def _shelve(self, bay: Position, depth: int) -> Steps:
        yield from self.fork.extend()
        yield from self._lift_to(bay.y + depth)
        yield from self.fork.retract()

    def _rejoin(self, conveyor: Position) -> Steps:
        """With a container anywhere on the belt, gets to where a job stands at its hand-over."""
        yield from self.belt.send_out(from_fork=False)
        yield from self._travel(conveyor)
        yield from self.fork.extend()

    def _inspect_belt(self) -> Steps:
        # The inputs may be older than the operator's word.
        yield from repeat(None, _FRESH_INPUTS)
        self.belt.require_clear("the container is still on the belt")

    def _retract(self) -> Steps:
        return self.fork.retract()

    def _go_to(self, place: Position) -> Steps:
        yield from self._travel(place)
        yield from _together(self.x.rest(), self.y.rest())

    def _home(self) -> Steps:
        yield from self.fork.make_sure_retracted()
        yield from _together(self.x.find_switch(), self.y.find_switch())
        yield from _together(self.x.rest(), self.y.rest())

    def _measure_axes(self, conveyor: Position) -> Steps:
        """Ends at the conveyor, where the fork is measured."""
        yield from self.fork.make_sure_retracted()
        yield from _together(_measure(self.x), _measure(self.y))
        yield from self._go_to(conveyor)

    def _measure_fork(self, conveyor: Position) -> Steps:
        self.belt.require_clear("something is on the belt")
        yield from self._go_to(conveyor)
        # Has the first strokes prove their switches, which shows the power that starts the fork.
        self.fork.distrust()
        for _ in range(2):
            yield from self.fork.extend()
            yield from self.fork.retract()

    def _jog(self, order: Order) -> Steps:
        if order.part == "belt":
            yield from self.belt.nudge(FULL_SPEED if order.amount > 0 else -FULL_SPEED)
        elif order.part == "fork":
            yield from self.fork.extend() if order.amount > 0 else self.fork.retract()
        else:
            if self.fork.retracted:
                yield from self.fork.make_sure_retracted()
            yield from (self.x if order.part == "x" else self.y).jog(order.amount)

    def _test(self, order: Order) -> Steps:
        self.direction_shown = False
        if order.part == "belt":
            # No sensor shows whether an empty belt turns, so its power cannot be learned.
            learns = "slow_speed" in self._config.left_to_learn
            yield from self.belt.nudge(-FULL_SPEED if learns else -self._config.slow_speed)
            return
        if order.part == "fork":
            self.fork.distrust()
        yield from self.fork.make_sure_retracted()
        if order.part != "fork":
            axis = self.x if order.part == "x" else self.y
            axis.distrust()
            if not axis.pressed:
                yield from axis.probe()
            if not axis.pressed:
                return
            yield from axis.leave_switch()
        self.direction_shown = True

    def _lift_to(self, height: int) -> Steps:
        for axis in (self.x, self.y):
            if not axis.encoder.referenced:
                port = axis.motor.counter_port
                message = f"the {axis.name} axis was moved by hand, or its counter jumped; check {port}"
                raise Failure("encoder", message, port)
        # A lift has room to spare, so the end of its coast need not be waited for.
        return self.y.move_to(height, roughly=True)

    def _travel(self, goal: Position, *, checking: bool = False) -> Steps:
        """y goes by its switch whenever x's travel hides the detour. `checking` lets references cost time."""
        yield from self.fork.make_sure_retracted()
        x, y = self.x.position, self.y.position
        x_due, y_due = (checking and self._is_due(*way) for way in ((self.x, goal.x), (self.y, goal.y)))
        x_way = x + goal.x + _SWITCH_VISIT if x_due else abs(goal.x - x)
        y_is_free = y + goal.y + _SWITCH_VISIT <= x_way
        yield from _together(_move(self.x, goal.x, x_due), _move(self.y, goal.y, y_due or y_is_free))

    def _is_due(self, axis: Axis, goal: int) -> bool:
        """Whether the reference would be too old by the time the axis is back where it is now."""
        return axis.encoder.travelled + 2 * abs(goal - axis.position) >= self._config.reference_every_pulses


def _move(axis: Axis, target: int, by_switch: bool) -> Steps:
    if by_switch or not axis.encoder.referenced:
        yield from axis.find_switch()
    yield from axis.move_to(target)
    if axis.pressed:
        # A switch that stuck as the axis came near has given a false reference.
        yield from axis.leave_switch()
        yield from axis.move_to(target)


def _measure(axis: Axis) -> Steps:
    yield from _move(axis, _MEASURING_NEAR, by_switch=False)
    for end, way in (_MEASURING_FAR, -PROBE), (_MEASURING_NEAR, PROBE):
        yield from axis.move_to(end)
        yield from axis.jog(way)


def _together(first: Steps, second: Steps) -> Steps:
    for _ in zip_longest(first, second):
        yield
