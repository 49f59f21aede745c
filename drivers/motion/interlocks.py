"""The rules that hold whatever the plan wants. Every output passes here before it reaches the TXT.

They use the switches, the counted position and the order's station, and nothing that a plan has decided.
"""

from drivers.backend import Failure
from drivers.motion.axis import LEASH, PROBE, Axis
from drivers.motion.signals import Inputs, Outputs, cycles
from warehouse.config.driver import DriverConfig
from warehouse.geometry import LIFT, Position
from warehouse.wiring import FULL_SPEED, Motor, Sensor

# How far from its station, and beyond the lift stroke, the fork may be while it is out.
SLACK = 10


class Veto(Failure):
    def __init__(self, message: str, port: str) -> None:
        super().__init__("interlock", f"interlock: {message}", port)


def at_station(here: Position, station: Position, lift: int = LIFT) -> bool:
    return abs(here.x - station.x) <= SLACK and abs(here.y - station.y) <= lift + SLACK


class Interlocks:
    def __init__(self, x: Axis, y: Axis, config: DriverConfig) -> None:
        self._x, self._y = x, y
        self._drift = config.drift_pulses
        longest = max(config.fork_seconds, config.belt_out_seconds, config.belt_in_seconds)
        self._longest_run = cycles(
            3 * longest + config.belt_overrun_seconds + 8 * config.fork_release_seconds
        )
        self._passed = Outputs()
        self._sensors: tuple[int, ...] = ()
        self._run, self._lift = 0, LIFT
        # Where y stood when the fork was last seen retracted, or was first seen out.
        self._entry_height = y.position

    def check(self, inputs: Inputs, wanted: Outputs, station: Position | None, lift: int = LIFT) -> None:
        """Raises `Veto`. Stopping is always allowed."""
        sensors, speeds, self._lift = inputs.sensors, wanted.speeds, lift
        if sensors[Sensor.FORK_RETRACTED]:
            self._entry_height = self._y.position
        self._run = self._run + 1 if speeds[Motor.FORK] or speeds[Motor.BELT] else 0
        if self._run > self._longest_run:
            motor = Motor.FORK if speeds[Motor.FORK] else Motor.BELT
            raise Veto(f"{motor.port} has run for too long", motor.port)
        if wanted is self._passed and sensors == self._sensors:
            return
        if any(speeds):
            self._check_switches(sensors, speeds)
            for axis in (self._x, self._y):
                if speeds[axis.motor]:
                    self._check_axis(axis, wanted, sensors, station)
            # On either switch the fork stays where it is, for all that the rack can tell.
            between = not (sensors[Sensor.FORK_RETRACTED] or sensors[Sensor.FORK_EXTENDED])
            if speeds[Motor.FORK] < 0 and between:
                self._check_station(station)
        self._passed, self._sensors = wanted, sensors

    def _check_switches(self, sensors: tuple[int, ...], speeds: tuple[int, ...]) -> None:
        retracted, extended = sensors[Sensor.FORK_RETRACTED], sensors[Sensor.FORK_EXTENDED]
        if retracted and extended:
            raise Veto("the fork reads both retracted and extended; check I6 and I7", "I6")
        if speeds[Motor.FORK] and (speeds[Motor.X] or speeds[Motor.Y]):
            raise Veto("the fork may not move while an axis does", "M3")
        if speeds[Motor.X] and not retracted:
            raise Veto("x may move only with the fork retracted; if it is, check I6", "I6")
        if speeds[Motor.Y] and not (retracted or extended):
            raise Veto("y may move only with the fork at one of its ends; if it is, check I6 and I7", "I7")

    def _check_axis(
        self, axis: Axis, wanted: Outputs, sensors: tuple[int, ...], station: Position | None
    ) -> None:
        motor, port = axis.motor, axis.motor.port
        speed, distance = wanted.speeds[motor], wanted.distances[motor]
        inward = speed > 0
        if inward and sensors[axis.switch]:
            raise Veto(f"{axis.name} is on its reference switch {axis.switch.port}", axis.switch.port)
        if wanted.move_ids[motor] == self._passed.move_ids[motor]:
            if speed != self._passed.speeds[motor]:
                raise Veto(f"{axis.name} may move only by a distance", port)
            return
        way = distance + (axis.coast(speed) if abs(speed) == FULL_SPEED else 0)
        end = axis.position + (-way if inward else way)
        if distance <= 0 or (not axis.encoder.referenced and distance > PROBE):
            raise Veto(f"{axis.name} has no reference, or no distance, to bound its move", port)
        if axis.encoder.referenced and not -self._drift - LEASH <= end < axis.limit:
            raise Veto(f"{axis.name} = {end} is beyond the limits of 0 and {axis.limit}", port)
        if not sensors[Sensor.FORK_RETRACTED]:
            middle = station.y if station and axis.encoder.referenced else self._entry_height
            if abs(end - middle) > max(self._lift + SLACK, abs(axis.position - middle)):
                raise Veto(f"with the fork out, y may move only {self._lift} pulses up or down", port)

    def _check_station(self, station: Position | None) -> None:
        for axis in (self._x, self._y):
            if not axis.encoder.referenced:
                port = axis.motor.counter_port
                raise Veto(f"the position of {axis.name} is not known; if it was, check {port}", port)
        x, y = self._x.position, self._y.position
        if station is None or not at_station(Position(x, y), station, self._lift):
            raise Veto(f"the fork may not extend at x = {x}, y = {y}, where no place is taught", "M3")
