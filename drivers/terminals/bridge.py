"""Makes terminals behave like a TXT, so that one motion and one set of crane rules serve both. No I/O.

A TXT that exists only here counts the distances off, and is fed with the counters' changes as pulses. Its cut
comes up to an exchange late, and the motion learns that as a part of the coast.
"""

from drivers.backend import Failure
from warehouse.config.terminals import TerminalsConfig
from warehouse.terminals.signals import AXES, FULL_POWER, MOTORS, Drive, Reading
from warehouse.txt.firmware import Reply, Request, Txt
from warehouse.wiring import FULL_SPEED, Motor, Sensor

# As long as the vendor's program brakes.
_BRAKE_SECONDS = 0.2
# A motor on relays goes slowly in bursts, which are far enough apart to spare them.
_BURST_SECONDS, _LEAST_BURST_EXCHANGES = 0.1, 3
_FRICTION = 64
# So many pulses show a direction.
_TELLING_PULSES = 8
_RUN_UP_SECONDS, _TIMING_SECONDS = 0.3, 0.5
# A scale that is wrong is so by a factor of two.
_SLOWEST, _FASTEST = 0.65, 1.45
# Those of a Revolution Pi and of a Siemens PLC.
_USUAL_SCALES = (1.93, 3.8)


class Counter:
    """Turns a signed count into pulses, and checks its direction and its scale against the motor."""

    def __init__(self, motor: Motor, reading: Reading, config: TerminalsConfig) -> None:
        count, is_home = _of_axis(motor, reading)
        self.motor = motor
        # 1 if the count grows away from the reference switch. None until it is set or seen.
        self.sign: int | None = config.signs[AXES.index(motor)] if config.signs else None
        self.has_turned = False
        # A sign that was seen may be that of swapped wires, until the reference switch has agreed.
        self._is_sure, self._was_home = self.sign is not None, is_home
        self._config, self._count = config, count
        # What has not yet made a whole pulse, so that a count which trembles gives none.
        self._rest = 0.0
        self._speed, self._way = 0, 0
        self._seconds, self._timed = 0.0, (0, 0.0)

    def sense(self, reading: Reading) -> int:
        count, is_home = _of_axis(self.motor, reading)
        span = 2**self._config.count_bits
        change, self._count = (count - self._count + span // 2) % span - span // 2, count
        self._way += change
        if (
            not self._is_sure
            and is_home != self._was_home
            and self._way * self._speed
            and (self._speed > 0) == is_home
        ):
            self._is_sure = True
            # The count's last few steps say more than what was seen before.
            self.sign = self.sign and self._seen_sign()
        self._was_home = is_home
        self._rest += change / self._config.counts_per_pulse
        pulses = int(self._rest)
        self._rest -= pulses
        return abs(pulses)

    def objection(self, speed: int, seconds: float) -> Failure | None:
        """After `sense`. The motor has had `speed` for the last `seconds`."""
        if speed != self._speed or seconds > self._config.watchdog_seconds:
            self._speed, self._way, self._seconds, self._timed = speed, 0, 0.0, (0, 0.0)
        if not speed:
            return None
        self._seconds += seconds
        if abs(self._way) >= _TELLING_PULSES * self._config.counts_per_pulse:
            seen = self._seen_sign()
            self.sign, self.has_turned = self.sign if self.sign and self._is_sure else seen, True
            if seen != self.sign:
                self._way = 0
                advice = f"if it went the wrong way, swap {self.motor.port}; else mend driver.terminals.signs"
                return self._failure(f"runs against its motor: {advice}", self.motor.port)
        return self._judge_scale() if abs(speed) == FULL_SPEED else None

    def _seen_sign(self) -> int:
        return 1 if self._way * self._speed < 0 else -1

    def _judge_scale(self) -> Failure | None:
        way, seconds = self._timed
        if not seconds or self._seconds < _RUN_UP_SECONDS:
            self._timed = self._way, self._seconds
        elif self._seconds >= seconds + _TIMING_SECONDS:
            self._timed = self._way, self._seconds
            scale = abs(self._way - way) / (self._seconds - seconds) / self._config.full_speed
            if not _SLOWEST <= scale / self._config.counts_per_pulse <= _FASTEST:
                likely = min(_USUAL_SCALES, key=lambda usual: abs(scale / usual - 1))
                symptom = f"makes {scale * self._config.full_speed:.0f} counts a second at full power"
                advice = f"set driver.terminals.counts_per_pulse = {likely}"
                if likely == self._config.counts_per_pulse:
                    advice = "mend driver.terminals.full_speed"
                suspects = f"{self.motor.port} and {self.motor.counter_port}"
                return self._failure(f"{symptom}; check {suspects}, or {advice}", self.motor.counter_port)
        return None

    def _failure(self, symptom: str, port: str) -> Failure:
        return Failure("encoder", f"the counter of {self.motor.name.lower()} {symptom}", port)


def _of_axis(motor: Motor, reading: Reading) -> tuple[int, bool]:
    """Its count, and whether its reference switch is closed."""
    switch = Sensor.X_HOME if motor is Motor.X else Sensor.Y_HOME
    return reading.counts[AXES.index(motor)], bool(reading.contacts[switch])


class Bridge:
    def __init__(self, config: TerminalsConfig, first: Reading) -> None:
        self.counters = [Counter(axis, first, config) for axis in AXES]
        # For whoever drives to take, and to stop for.
        self.failure: Failure | None = None
        self._txt = Txt(first.contacts)
        self._is_powered = [motor.name.lower() in config.powered for motor in Motor]
        self._speeds = [0] * len(Motor)
        # For each motor: since its speed has changed or its burst has begun.
        self._seconds, self._exchanges = [_BRAKE_SECONDS] * len(Motor), [0] * len(Motor)
        self._powers = [FULL_POWER] * len(Motor)
        self._pace = 0.0

    def sense(self, reading: Reading, seconds: float) -> Reply:
        pulses, self._pace = [0] * len(Motor), seconds
        for counter in self.counters:
            pulses[counter.motor] = counter.sense(reading)
            self.failure = counter.objection(self._speeds[counter.motor], seconds) or self.failure
        self._seconds = [since + seconds for since in self._seconds]
        self._txt.sense((reading.contacts, tuple(pulses)))
        return self._txt.reply()

    def drive(self, request: Request) -> Drive:
        self._txt.accept(request)
        speeds, outputs = self._txt.outputs(), list[bool]()
        for motor in MOTORS:
            speed = speeds[motor]
            if speed != self._speeds[motor]:
                self._seconds[motor], self._exchanges[motor] = 0.0, 0
            if speed and self._is_powered[motor]:
                self._powers[motor] = round(abs(speed) * FULL_POWER / FULL_SPEED)
            is_on = bool(speed) and (self._is_powered[motor] or self._is_in_burst(motor, abs(speed)))
            brakes = motor in AXES and not is_on and self._seconds[motor] < _BRAKE_SECONDS
            outputs += brakes or (is_on and speed < 0), brakes or (is_on and speed > 0)
        self._speeds = speeds
        return Drive(tuple(outputs), tuple(self._powers[motor] for motor in MOTORS))

    def _is_in_burst(self, motor: Motor, speed: int) -> bool:
        if speed == FULL_SPEED:
            return True
        period = max(_BURST_SECONDS, _LEAST_BURST_EXCHANGES * self._pace)
        if self._seconds[motor] > period - self._pace / 2 and self._exchanges[motor] > 1:
            self._seconds[motor], self._exchanges[motor] = 0.0, 0
        self._exchanges[motor] += 1
        on_seconds = period * (speed - _FRICTION) / (FULL_SPEED - _FRICTION)
        return self._exchanges[motor] == 1 or self._seconds[motor] + self._pace / 2 < on_seconds
