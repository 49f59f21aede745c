"""The x or the y axis: how it gets to a position, and how it finds its reference switch.

It aims short by the coast that it has measured, counts the coast too, and corrects what is left. It meets
its switch only at the slow speed.
"""

from drivers.backend import Failure
from drivers.motion.axis_motor import LATENCY, NEARLY_AT_REST, AxisMotor, cycles_for
from drivers.motion.signals import Steps
from warehouse.wiring import FULL_SPEED

# In a search for the switch the TXT is never allowed more than this beyond where the switch may be.
LEASH = 8
# The most that an axis moves to get off its switch, or to show which way its motor turns.
PROBE = 30
_ATTEMPTS = 6
# With more pulses than this in one exchange at full speed, the switch would be seen too late.
_MOST_PULSES_UNSEEN = 6
# Without a pulse for this many cycles, a search for the switch takes its motor to have stopped.
_FALTERING = 12


class Axis(AxisMotor):
    def move_to(self, target: int, *, roughly: bool = False) -> Steps:
        """`roughly` ends as the axis coasts in, if its coast has been learned."""
        tolerance = self._config.position_tolerance
        for attempts_left in range(_ATTEMPTS, -1, -1):
            if abs(target - self.position) > tolerance:
                yield from self.rest()
            if abs(target - self.position) <= tolerance:
                return
            if not attempts_left:
                break
            yield from self._with_enough_power(lambda: self._aim(target))
            quiet = self._exchanges(self._nearly_at_rest_cycles)
            while self.encoder.quiet < quiet and abs(self.position - target) < self.limit:
                if roughly and self._coasts.learned and abs(target - self.position) <= tolerance:
                    return
                yield
        raise Failure(
            "position",
            f"the {self.name} axis stops at {self.position}, not at {target}; check {self.motor.port}, "
            "or lower driver.slow_speed, or raise driver.position_tolerance",
            self.motor.port,
        )

    def jog(self, way: int) -> Steps:
        """Knows no tolerance, so that even a single pulse can be asked for, and never turns back."""
        yield from self.rest()
        target = self.position + way
        for _ in range(_ATTEMPTS):
            yield from self._with_enough_power(
                lambda: self._aim(target, slowly=abs(target - self.position) <= PROBE)
            )
            yield from self.rest()
            left = target - self.position
            if left * way <= abs(way) or (way < 0 and self.pressed):
                return

    def find_switch(self) -> Steps:
        """Takes a new reference. With an old one, hurries to where the switch may be and checks the count."""
        yield from self.rest()
        if self.pressed:
            yield from self.leave_switch()
        drift = self._config.drift_pulses
        hurry = self.position - drift - self.coast(FULL_SPEED)
        if self.encoder.referenced and hurry > PROBE:
            yield from self._run(FULL_SPEED, hurry)
        end = -drift if self.encoder.referenced else self.position - self.limit - drift
        yield from self._with_enough_power(lambda: self._seek(end))

    def leave_switch(self) -> Steps:
        yield from self.rest()
        yield from self._with_enough_power(self._back_off)
        if self.pressed:
            raise self._switch_failure(f"stays pressed after {PROBE} pulses", "the switch")
        yield from self.rest()

    def probe(self) -> Steps:
        """A short, slow way toward the switch."""
        yield from self.rest()
        yield from self._with_enough_power(lambda: self._run_slowly(1, PROBE))
        yield from self.rest()

    def _aim(self, target: int, *, slowly: bool = False) -> Steps:
        way = target - self.position
        if not way:
            return
        direction, length = (-1, way) if way > 0 else (1, -way)
        speed = direction * FULL_SPEED
        slowly |= way < 0 and target < self._config.drift_pulses
        slowly |= length < 2 * self.coast(speed) + self._config.position_tolerance
        if slowly:
            speed = self._slow.speed(direction)
        # A move that is too short to gain speed coasts about as far as it was driven.
        distance = max(length - self.coast(speed), length * 2 // 5, 1)
        yield from self._run_slowly(direction, distance) if slowly else self._run(speed, distance)
        if self.encoder.count >= distance:
            self._coasting = speed, distance

    def _back_off(self) -> Steps:
        self._slow.begin(-1)
        yield from self._start(self._slow.speed(-1), PROBE)
        while self.pressed and self.encoder.count < PROBE:
            yield
            self._watch_slow_move()
        self._ports.drive(self.motor, 0)

    def _seek(self, end: int) -> Steps:
        """Creeps to the switch, but not past the position `end`."""
        unseen = self._full_speed * self._ports.pace
        for _ in self._creep_in_steps() if unseen > _MOST_PULSES_UNSEEN else self._creep(end):
            yield
            if self.pressed or self.position < end:
                break
        self._ports.drive(self.motor, 0)
        if not self.pressed:
            raise self._switch_failure(
                "does not close where it should",
                f"the switch, then {self._drive_ports()} for swapped wires, or raise driver.drift_pulses",
            )
        self._reached_switch()
        self.encoder.at_switch()

    def _creep(self, end: int) -> Steps:
        """On a leash that is paid out while the link lives."""
        encoder = self.encoder
        speed = power = self._slow.speed(1)
        distance = max(self.position, 0) * encoder.referenced + LEASH
        # After a long, fast move the axis rolls straight on: that count is too large to be mistaken.
        if encoder.count > PROBE and encoder.quiet < NEARLY_AT_REST:
            self._arm(speed, distance)
        else:
            yield from self._start(speed, distance)
        # Pulses of the coast say nothing of the power.
        rolling, since_armed, prodded_at = bool(encoder.count), 0, None
        self._slow.begin(1)
        for _ in range(cycles_for(self.position - end)):
            since_armed += 1
            running_out = encoder.count >= distance - LEASH // 2 and not encoder.restart_due
            faltering = encoder.quiet > _FALTERING and prodded_at != self.position and distance == LEASH
            stopped = self._ports.finished(self.motor) or faltering
            if stopped or (running_out and since_armed >= LATENCY):
                if stopped:
                    # A TXT 4.0 may restart a motor only for another PWM value.
                    speed, prodded_at = power - (speed == power), self.position
                distance, since_armed = LEASH, 0
                self._arm(speed, distance)
            yield
            self._watch_slow_move(rolling=rolling)

    def _creep_in_steps(self) -> Steps:
        """From rest and back to it, a step is so short that it ends before the end stop, seen or not."""
        yield from self.rest()
        while True:
            yield from self._run_slowly(1, LEASH)
            yield from self.rest()
