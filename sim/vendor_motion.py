"""How the vendor's program moves the crane, as a step function over the TXT's exchange.

It is the proof that the plant's tolerances are fair, the baseline for cycle times, and the core of the
stock-firmware emulator. Like the original, it ignores the light barriers and what an axis coasts.
"""

from collections.abc import Iterator
from itertools import zip_longest

from sim.machine import Machine
from sim.txt import Reply, Request
from warehouse.geometry import DEFAULT_CALIBRATION, LIFT, Calibration, Place
from warehouse.vocabulary import Bay, Workpiece
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor, Sensor

BELT_OUT_SECONDS = 1.2
BELT_IN_SECONDS = 1.0
MOVE_TIMEOUT_SECONDS = 20.0
_HOME_SWITCH = {Motor.X: Sensor.X_HOME, Motor.Y: Sensor.Y_HOME}

# Each item is one cycle.
Steps = Iterator[None]


class MoveTimedOut(Exception):
    """The vendor's program exits when this happens."""


def wait(seconds: float) -> Steps:
    for _ in range(round(seconds / CYCLE_SECONDS)):
        yield


class VendorMotion:
    def __init__(self, calibration: Calibration = DEFAULT_CALIBRATION) -> None:
        self._positions = calibration.positions
        self._believed = {Motor.X: 0, Motor.Y: 0}
        self._pwm = [0] * 8
        self._distances = [0] * 4
        self._ids = [0] * 4
        self._seen = Reply((0,) * 8, (0,) * 4, (0,) * 4, (0,) * 4)

    def step(self, steps: Steps, reply: Reply) -> Request | None:
        """Advances `steps`, made by the methods below, by one cycle. None when they are used up."""
        self._seen = reply
        return None if next(steps, True) else self.request()

    def request(self) -> Request:
        return Request(tuple(self._pwm), tuple(self._distances), tuple(self._ids))

    def home(self) -> Steps:
        yield from self.fork(Sensor.FORK_RETRACTED)
        yield from together(self._reference(Motor.X), self._reference(Motor.Y))

    def fetch(self, bay: Bay) -> Steps:
        """Brings a bay's container to the outer end of the belt. The fork stays out."""
        yield from self.fork(Sensor.FORK_RETRACTED)
        yield from self.travel(bay)
        yield from self.fork(Sensor.FORK_EXTENDED)
        yield from self.move(Motor.Y, self._positions[bay].y - LIFT)
        yield from self.fork(Sensor.FORK_RETRACTED)
        yield from self.travel("conveyor")
        yield from self.fork(Sensor.FORK_EXTENDED)
        yield from self.move(Motor.Y, self._positions["conveyor"].y + LIFT)
        yield from self.belt(-FULL_SPEED, BELT_OUT_SECONDS)

    def put_back(self, bay: Bay) -> Steps:
        yield from self.travel("conveyor")
        yield from self.fork(Sensor.FORK_EXTENDED)
        yield from self.belt(FULL_SPEED, BELT_IN_SECONDS)
        yield from self.move(Motor.Y, self._positions["conveyor"].y - LIFT)
        yield from self.fork(Sensor.FORK_RETRACTED)
        yield from self.travel(bay)
        yield from self.move(Motor.Y, self._positions[bay].y - LIFT)
        yield from self.fork(Sensor.FORK_EXTENDED)
        yield from self.move(Motor.Y, self._positions[bay].y + LIFT)
        yield from self.fork(Sensor.FORK_RETRACTED)

    def travel(self, place: Place) -> Steps:
        x, y = self._positions[place]
        return together(self.move(Motor.X, x), self.move(Motor.Y, y))

    def move(self, axis: Motor, target: int) -> Steps:
        way = target - self._believed[axis]
        if way == 0:
            return
        self.command(axis, abs(way))
        self.drive(axis, FULL_SPEED if way < 0 else -FULL_SPEED)
        for _ in self._until_timeout(axis):
            yield
            if self._seen.motor_ids[axis] == self._ids[axis]:
                break
            if way < 0 and self._seen.inputs[_HOME_SWITCH[axis]]:
                self.drive(axis, 0)
                self._believed[axis] = 0
                return
        counted = self._seen.counters[axis]
        self._believed[axis] = max(self._believed[axis] + (counted if way > 0 else -counted), 0)

    def _reference(self, axis: Motor) -> Steps:
        self.command(axis, 0)
        yield from self.run_to(axis, FULL_SPEED, _HOME_SWITCH[axis])
        self._believed[axis] = 0

    def fork(self, switch: Sensor) -> Steps:
        return self.run_to(Motor.FORK, FULL_SPEED if switch is Sensor.FORK_RETRACTED else -FULL_SPEED, switch)

    def run_to(self, motor: Motor, speed: int, switch: Sensor, *, closed: bool = True) -> Steps:
        for _ in self._until_timeout(motor):
            if bool(self._seen.inputs[switch]) == closed:
                break
            self.drive(motor, speed)
            yield
        self.drive(motor, 0)

    def belt(self, speed: int, seconds: float) -> Steps:
        self.drive(Motor.BELT, speed)
        yield from wait(seconds)
        self.drive(Motor.BELT, 0)

    def _until_timeout(self, motor: Motor) -> Steps:
        yield from wait(MOVE_TIMEOUT_SECONDS)
        self._pwm = [0] * 8
        raise MoveTimedOut(f"{motor.port} did not arrive within {MOVE_TIMEOUT_SECONDS:g} s")

    def command(self, axis: Motor, distance: int) -> None:
        self._distances[axis] = distance
        # The original runs on the TXT itself, where an id has 16 bits.
        self._ids[axis] = (self._ids[axis] + 1) % 0x8000

    def drive(self, motor: Motor, speed: int) -> None:
        self._pwm[2 * motor : 2 * motor + 2] = max(speed, 0), max(-speed, 0)


def together(first: Steps, second: Steps) -> Steps:
    for _ in zip_longest(first, second):
        yield


class VendorBench:
    """Runs the vendor's jobs on a machine in lock step. Each returns the plant seconds that it took."""

    def __init__(self, machine: Machine, calibration: Calibration = DEFAULT_CALIBRATION) -> None:
        self.machine = machine
        self.motion = VendorMotion(calibration)
        self.run(self.motion.home())

    def job(self, bay: Bay, workpiece: Workpiece | None, handover_seconds: float = 0.0) -> float:
        """Stores `workpiece` in `bay`, or with None retrieves from it. Ends after homing."""
        return self.run(self._job(bay, workpiece, handover_seconds))

    def run(self, steps: Steps) -> float:
        start = self.machine.plant.cycles
        reply = self.machine.txt.reply()
        while request := self.motion.step(steps, reply):
            reply = self.machine.exchange_locally(request)
        self.machine.exchange_locally(self.motion.request())
        return (self.machine.plant.cycles - start) * CYCLE_SECONDS

    def _job(self, bay: Bay, workpiece: Workpiece | None, handover_seconds: float) -> Steps:
        yield from self.motion.fetch(bay)
        yield from wait(handover_seconds)
        if workpiece:
            self.machine.plant.place(workpiece)
        else:
            self.machine.plant.take()
        yield from self.motion.put_back(bay)
        yield from self.motion.home()
