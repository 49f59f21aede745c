"""The x or the y axis.

Every move is one of the TXT's distance moves, so it ends by itself if the link dies. The axis aims short
by the coast that it has measured, counts the coast too, and corrects what is left. It meets its switch
only at the slow speed.
"""

from drivers.backend import Failure
from drivers.motion.encoder import Encoder, RateWatch
from drivers.motion.signals import Ports, Steps, cycles
from warehouse.config.driver import DriverConfig
from warehouse.wiring import FULL_SPEED, Motor, Sensor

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
# Far below the 100 pulses/s of the slowest machine, even at the slow speed.
_MOST_CYCLES_PER_PULSE = 10
_ATTEMPTS = 6
_SHORT_MOVE = 8


class Axis:
    def __init__(self, motor: Motor, switch: Sensor, limit: int, ports: Ports, config: DriverConfig) -> None:
        self.motor = motor
        self.switch = switch
        self.limit = limit
        self.name = motor.name.lower()
        self.encoder = Encoder(config.position_tolerance)
        self._ports = ports
        self._config = config
        self._stall_cycles = cycles(config.stall_seconds)
        # Cycles without a pulse that mean rest. The longer the coast, the slower its end.
        self._rest_cycles = max(_LEAST_REST, config.coast_pulses)
        self._rate = RateWatch(config)
        # By signed speed, since gravity makes y coast differently each way.
        self._coasts: dict[int, int] = {}
        # The speed and distance of the move that is still coasting.
        self._coasting: tuple[int, int] | None = None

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
        rested = encoder.quiet - self._rest_cycles
        # Again and again, since a last pulse that comes with the reset can leave the count as it was.
        due = encoder.count and rested >= 0 and rested % _LEAST_REST == 0
        if due and not self._ports.wanted.speeds[self.motor]:
            self._came_to_rest()

    def distrust(self) -> None:
        self.encoder.referenced = False
        self._rate.forget()

    def move_to(self, target: int) -> Steps:
        tolerance = self._config.position_tolerance
        for attempts_left in range(_ATTEMPTS, -1, -1):
            if abs(target - self.position) > tolerance:
                yield from self.rest()
            if abs(way := target - self.position) <= tolerance:
                return
            if not attempts_left:
                break
            yield from self._aim(way)
            while self.encoder.quiet < _NEARLY_AT_REST and abs(self.position - target) < self.limit:
                yield
        raise Failure(
            "position",
            f"the {self.name} axis stops at {self.position}, not at {target}; check {self.motor.port}, "
            "or lower driver.slow_speed",
            self.motor.port,
        )

    def jog(self, way: int) -> Steps:
        """Knows no tolerance, so that even a single pulse can be asked for, and never turns back."""
        yield from self.rest()
        target, left = self.position + way, way
        for _ in range(_ATTEMPTS):
            yield from self._aim(left, slowly=abs(left) <= PROBE)
            yield from self.rest()
            left = target - self.position
            if left * way <= abs(way) or (way < 0 and self.pressed):
                return

    def find_switch(self) -> Steps:
        """Takes a new reference. With an old one, hurries to where the switch may be and checks the count."""
        yield from self.rest()
        if self.pressed:
            yield from self.leave_switch()
        if not self.encoder.referenced:
            yield from self._seek(0, self.limit + self._config.drift_pulses)
            return
        drift = self._config.drift_pulses
        hurry = self.position - drift - self.coast(FULL_SPEED)
        if hurry > PROBE:
            yield from self._run(FULL_SPEED, hurry)
        yield from self._seek(max(self.position, 0), self.position + drift)

    def leave_switch(self) -> Steps:
        yield from self.rest()
        yield from self._start(-self._config.slow_speed, PROBE)
        while self.pressed and self.encoder.count < PROBE:
            self._check_turning()
            yield
        self._ports.drive(self.motor, 0)
        if self.pressed:
            raise self._switch_failure(f"stays pressed after {PROBE} pulses", "the switch")
        yield from self.rest()

    def probe(self) -> Steps:
        """A short, slow way toward the switch."""
        yield from self.rest()
        yield from self._run(self._config.slow_speed, PROBE)
        yield from self.rest()

    def rest(self) -> Steps:
        """Waits for the end of the coast: a pulse that came after a reversal would count the wrong way."""
        for _ in range(_PATIENCE):
            if self.encoder.quiet >= self._rest_cycles:
                return
            yield
        raise self._encoder_failure("counts while its motor is off")

    def coast(self, speed: int) -> int:
        guess = self._config.coast_pulses * abs(speed) // FULL_SPEED
        return self._coasts.get(speed, self._coasts.get(-speed, guess))

    def _aim(self, way: int, *, slowly: bool = False) -> Steps:
        sign, length = (-1, way) if way > 0 else (1, -way)
        speed = sign * FULL_SPEED
        near_switch = way < 0 and self.position + way < self._config.drift_pulses
        if slowly or near_switch or length < 2 * self.coast(speed) + self._config.position_tolerance:
            speed = sign * self._config.slow_speed
        # A move that is too short to gain speed coasts about as far as it was driven.
        distance = max(length - self.coast(speed), length * 2 // 5, 1)
        yield from self._run(speed, distance)
        if self.encoder.count >= distance:
            self._coasting = speed, distance

    def _came_to_rest(self) -> None:
        if self._coasting:
            speed, distance = self._coasting
            coast = max(self.encoder.count - distance, 0)
            # A short move ends before the motor is up to speed, and so shows too little.
            if distance >= max(coast, _SHORT_MOVE) or coast > self.coast(speed):
                self._coasts[speed] = coast
            self._rest_cycles = max(_LEAST_REST, self.coast(FULL_SPEED), self.coast(-FULL_SPEED))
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

    def _run(self, speed: int, distance: int) -> Steps:
        """Ends when the TXT has cut the motor, or at the switch."""
        yield from self._start(speed, distance)
        encoder, ports = self.encoder, self._ports
        self._rate.begin(1 if speed > 0 else -1)
        left_switch = not self.pressed
        for _ in range(_PATIENCE + distance * _MOST_CYCLES_PER_PULSE):
            yield
            if not self.pressed:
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
            self._check_turning()
            if abs(speed) == FULL_SPEED and (
                change := self._rate.change(encoder.count, ports.inputs.seconds)
            ):
                raise self._encoder_failure(f"gives {change} pulses a second than it did")
        else:
            raise self._encoder_failure("counts far too slowly")
        self._ports.drive(self.motor, 0)

    def _seek(self, expected: int, most: int) -> Steps:
        """Creeps to the switch on a leash that is paid out while the link lives."""
        encoder, speed = self.encoder, self._config.slow_speed
        distance, end = expected + LEASH, self.position - most
        # After a long, fast move the axis rolls straight on: that count is too large to be mistaken.
        if encoder.count > PROBE and encoder.quiet < _NEARLY_AT_REST:
            self._arm(speed, distance)
        else:
            yield from self._start(speed, distance)
        since_armed = 0
        for _ in range(_PATIENCE + most * _MOST_CYCLES_PER_PULSE):
            if self.pressed or self.position < end:
                break
            since_armed += 1
            running_out = encoder.count >= distance - LEASH // 2 and not encoder.restart_due
            if self._ports.finished(self.motor) or (running_out and since_armed >= _LATENCY):
                distance, since_armed = LEASH, 0
                self._arm(speed, distance)
            elif encoder.quiet > self._stall_cycles:
                if not encoder.referenced or self.position > self._config.drift_pulses:
                    raise self._stall(f", or an end stop was reached without {self.switch.port} closing")
                break
            yield
        self._ports.drive(self.motor, 0)
        if not self.pressed:
            raise self._switch_failure(
                "does not close where it should", f"the switch, then {self._drive_ports()} for swapped wires"
            )
        self._reached_switch()
        self.encoder.at_switch()

    def _reached_switch(self) -> None:
        if not self.encoder.referenced:
            return
        if self.position > self._config.drift_pulses:
            raise self._switch_failure(
                f"closed {self.position} pulses early",
                f"the switch and the encoder {self.motor.counter_port}",
            )
        self.encoder.at_switch()

    def _check_turning(self) -> None:
        if self.encoder.quiet > self._stall_cycles:
            raise self._stall(", or the motor's wires are swapped" if self.pressed else "")

    def _drive_ports(self) -> str:
        return f"{self.motor.port} and {self.motor.counter_port}"

    def _stall(self, other_cause: str) -> Failure:
        return Failure(
            "stall",
            f"the {self.name} axis is driven but gives no pulses: it is blocked or unplugged{other_cause}; "
            f"check {self._drive_ports()}",
            self.motor.port,
        )

    def _switch_failure(self, symptom: str, suspects: str) -> Failure:
        message = f"the {self.name} reference switch {self.switch.port} {symptom}; check {suspects}"
        return Failure("reference", message, self.switch.port)

    def _encoder_failure(self, symptom: str) -> Failure:
        port = self.motor.counter_port
        return Failure("encoder", f"the {self.name} encoder {symptom}; check {self._drive_ports()}", port)
