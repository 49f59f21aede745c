"""The x or the y axis.

Every move is one of the TXT's distance moves, so it ends by itself if the link dies. The axis aims short
by the coast that it has measured, counts the coast too, and corrects what is left. It meets its switch
only at the slow speed.
"""

from collections.abc import Callable
from math import ceil

from drivers.backend import Failure
from drivers.motion.encoder import Encoder, RateWatch
from drivers.motion.memory import Memory, Ways
from drivers.motion.response import Coasts, SlowPower, Speedometer, TooWeak
from drivers.motion.signals import Ports, Steps, cycles
from warehouse.config.driver import DriverConfig
from warehouse.learned import AxisWay
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor, Sensor

# In a search for the switch the TXT is never allowed more than this beyond where the switch may be.
LEASH = 8
# The most that an axis moves to get off its switch, or to show which way its motor turns.
PROBE = 30
# Without a pulse for this many cycles an axis is slow enough for the fork to start.
_NEARLY_AT_REST = 3
# An exchange shows the effect of an output this many exchanges later, at most.
_LATENCY = 3
_LEAST_REST = _NEARLY_AT_REST + _LATENCY
_PATIENCE = cycles(3.0)
# Far below what the slowest machine does, even at the slow speed.
_MOST_CYCLES_PER_PULSE = 15
_ATTEMPTS = 6
# With more pulses than this in one exchange at full speed, the switch would be seen too late.
_MOST_PULSES_UNSEEN = 6
# What is assumed of an axis whose speed has not been measured.
_FAST = 300
# Without a pulse for this long, a search for the switch takes its motor to have stopped.
_FALTERING = 12
_WAYS = {Motor.X: ("x_in", "x_out"), Motor.Y: ("y_up", "y_down")}


class Axis:
    def __init__(
        self,
        motor: Motor,
        switch: Sensor,
        limit: int,
        ports: Ports,
        config: DriverConfig,
        memory: Memory | None = None,
    ) -> None:
        self.motor = motor
        self.switch = switch
        self.limit = limit
        self.name = motor.name.lower()
        self.encoder = Encoder(config.position_tolerance)
        self._ports = ports
        self._config = config
        self._stall_cycles = cycles(config.stall_seconds)
        self._rate = RateWatch(config)
        self._ways: Ways[AxisWay] = Ways(memory or Memory(), *_WAYS[motor])
        self._slow = SlowPower(self._ways, config)
        self._coasts = Coasts(self._ways, config)
        # The speed and distance of the move that is still coasting.
        self._coasting: tuple[int, int] | None = None
        self._time_the_coast()

    @property
    def position(self) -> int:
        return self.encoder.position

    @property
    def pressed(self) -> bool:
        return bool(self._ports.inputs.sensors[self.switch])

    def sense(self) -> None:
        """Every cycle, with or without a plan."""
        encoder = self.encoder
        encoder.sense(self._ports.inputs.counters[self.motor])
        if encoder.count and encoder.quiet and not self._ports.wanted.speeds[self.motor]:
            rested = encoder.quiet - self._exchanges(self._rest_cycles)
            # Again and again, since a last pulse that comes with the reset can leave the count as it was.
            if rested >= 0 and rested % _LEAST_REST == 0:
                self._came_to_rest()

    def distrust(self) -> None:
        self.encoder.referenced = False
        self._rate.forget()
        self._slow.distrust()

    def recall(self) -> None:
        """After the memory has been replaced."""
        self._slow.distrust()
        self._coasts.recall()
        self._time_the_coast()

    def move_to(self, target: int) -> Steps:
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

    def rest(self) -> Steps:
        """Waits for the end of the coast: a pulse that came after a reversal would count the wrong way."""
        for _ in range(_PATIENCE):
            if self.encoder.quiet >= self._exchanges(self._rest_cycles):
                return
            yield
        raise self._encoder_failure("counts while its motor is off")

    def coast(self, speed: int) -> int:
        return self._coasts[speed]

    def _exchanges(self, count: int) -> int:
        """Those that surely cover `count` cycles. Only a link that is plainly slow needs fewer."""
        pace = self._ports.pace
        if pace < 2 * CYCLE_SECONDS:
            return count
        return max(ceil(2 * count * CYCLE_SECONDS / pace), _NEARLY_AT_REST)

    def _time_the_coast(self) -> None:
        """Sets the cycles without a pulse that mean rest. The longer the coast, the slower its end."""
        coast, speed = self._coasts.longest, self._ways[1].speed or self._ways[-1].speed
        fading = cycles(coast / (speed or _FAST))
        self._rest_cycles = max(_LEAST_REST, coast, fading)
        # About two pulses are still to come after half of the time in which the speed fades.
        self._nearly_at_rest_cycles = max(_NEARLY_AT_REST, fading // 2)

    def _with_enough_power(self, attempt: Callable[[], Steps]) -> Steps:
        while True:
            try:
                yield from attempt()
            except TooWeak:
                self._ports.drive(self.motor, 0)
                yield
                yield from self.rest()
            else:
                return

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

    def _came_to_rest(self) -> None:
        if self._coasting:
            speed, distance = self._coasting
            self._coasts.note(speed, distance, max(self.encoder.count - distance, 0))
            self._time_the_coast()
            self._coasting = None
        # The TXT reports the old count for a while after a move starts. Zero cannot be mistaken for one.
        self._ports.reset_counter(self.motor)
        self.encoder.restart_due = True

    def _start(self, speed: int, distance: int) -> Steps:
        for _ in range(_PATIENCE):
            if not self.encoder.count:
                self._arm(speed, distance)
                return
            yield
        raise self._encoder_failure("does not go back to zero")

    def _arm(self, speed: int, distance: int) -> None:
        self._coasting = None
        self._ports.move(self.motor, speed, distance)
        self.encoder.expect_move(-1 if speed > 0 else 1)

    def _run_slowly(self, direction: int, distance: int) -> Steps:
        self._slow.begin(direction)
        yield from self._run(self._slow.speed(direction), distance, slowly=True)
        if distance >= LEASH:
            self._slow.confirm()

    def _run(self, speed: int, distance: int, *, slowly: bool = False) -> Steps:
        """Ends when the TXT has cut the motor, or at the switch."""
        yield from self._start(speed, distance)
        encoder, ports, speedometer = self.encoder, self._ports, Speedometer()
        self._rate.begin(1 if speed > 0 else -1)
        left_switch = not self.pressed
        for _ in range(_PATIENCE + distance * _MOST_CYCLES_PER_PULSE):
            yield
            if not ports.inputs.sensors[self.switch]:
                left_switch = True
            elif speed > 0:
                self._reached_switch()
                break
            elif left_switch or (encoder.referenced and self.position > self._config.drift_pulses):
                raise self._switch_failure(
                    "is pressed while the axis should move away from it",
                    f"the switch, and whether the wires of {self.motor.port} are swapped",
                )
            if encoder.count >= distance or ports.finished(self.motor):
                break
            if slowly:
                self._watch_slow_move()
                continue
            if encoder.quiet > self._stall_cycles:
                raise self._stall()
            speedometer.take(encoder.count, ports.seconds)
            if change := self._rate.change(encoder.count, ports.inputs.seconds):
                symptom = f"gives {change} pulses a second than it did"
                raise self._encoder_failure(symptom, ", or raise driver.speed_tolerance")
        else:
            raise self._encoder_failure("counts far too slowly", self._power_remedy())
        ports.drive(self.motor, 0)
        if speedometer.speed:
            self._ways.note(speed, speed=speedometer.speed)
            self._time_the_coast()

    def _back_off(self) -> Steps:
        self._slow.begin(-1)
        yield from self._start(self._slow.speed(-1), PROBE)
        while self.pressed and self.encoder.count < PROBE:
            yield
            self._watch_slow_move()
        self._ports.drive(self.motor, 0)

    def _seek(self, end: int) -> Steps:
        """Creeps to the switch, but not past the position `end`."""
        unseen = (self._ways[1].speed or self._ways[-1].speed or _FAST) * self._ports.pace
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
        if encoder.count > PROBE and encoder.quiet < _NEARLY_AT_REST:
            self._arm(speed, distance)
        else:
            yield from self._start(speed, distance)
        # Pulses of the coast say nothing of the power.
        rolling, since_armed, prodded_at = bool(encoder.count), 0, None
        self._slow.begin(1)
        for _ in range((self.position - end) * _MOST_CYCLES_PER_PULSE + _PATIENCE):
            since_armed += 1
            running_out = encoder.count >= distance - LEASH // 2 and not encoder.restart_due
            faltering = encoder.quiet > _FALTERING and prodded_at != self.position and distance == LEASH
            stopped = self._ports.finished(self.motor) or faltering
            if stopped or (running_out and since_armed >= _LATENCY):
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

    def _watch_slow_move(self, *, rolling: bool = False) -> None:
        if not rolling:
            self._slow.watch(self.encoder.pulses, self._ports.seconds)
        if self.encoder.quiet > self._stall_cycles:
            # Past the switch it is the end stop that holds the axis.
            if not rolling or self.position > 0:
                self._slow.raise_if_possible()
            raise self._stall(self._power_remedy())

    def _reached_switch(self) -> None:
        if not self.encoder.referenced:
            return
        if self.position > self._config.drift_pulses:
            raise self._switch_failure(
                f"closed {self.position} pulses early",
                f"the switch and the encoder {self.motor.counter_port}, or raise driver.drift_pulses",
            )
        self.encoder.at_switch()

    def _power_remedy(self) -> str:
        if self._slow.learns:
            return ", or run `hbw doctor` to measure the power that it needs, or set driver.slow_speed"
        return ", or raise driver.slow_speed"

    def _drive_ports(self) -> str:
        return f"{self.motor.port} and {self.motor.counter_port}"

    def _stall(self, remedy: str = ", or raise driver.stall_seconds") -> Failure:
        causes = "it is blocked or unplugged"
        if self.pressed:
            causes += ", or the motor's wires are swapped"
        elif self._ports.wanted.speeds[self.motor] > 0:
            causes += f", or an end stop was reached without {self.switch.port} closing"
        symptom = f"the {self.name} axis is driven but gives no pulses"
        return Failure("stall", f"{symptom}: {causes}; check {self._drive_ports()}{remedy}", self.motor.port)

    def _switch_failure(self, symptom: str, suspects: str) -> Failure:
        message = f"the {self.name} reference switch {self.switch.port} {symptom}; check {suspects}"
        return Failure("reference", message, self.switch.port)

    def _encoder_failure(self, symptom: str, remedy: str = "") -> Failure:
        message = f"the {self.name} encoder {symptom}; check {self._drive_ports()}{remedy}"
        return Failure("encoder", message, self.motor.counter_port)
