"""The motor and encoder of x or y: one move at a time, watched while it runs and counted while it coasts.

Every move is one of the TXT's distance moves, so it ends by itself if the link dies.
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
from warehouse.wiring import CYCLE_SECONDS, Motor, Sensor

# Without a pulse for this many cycles an axis is slow enough for the fork to start.
NEARLY_AT_REST = 3
# An exchange shows the effect of an output this many exchanges later, at most.
LATENCY = 3
_LEAST_REST = NEARLY_AT_REST + LATENCY
_PATIENCE = cycles(3.0)
# Far below what the slowest machine does, even at the slow speed.
_MOST_CYCLES_PER_PULSE = 15
# A slow move that has come this far has had enough power.
_TELLING_PULSES = 8
# What is assumed of an axis whose speed has not been measured.
_FAST = 300
_WAYS = {Motor.X: ("x_in", "x_out"), Motor.Y: ("y_up", "y_down")}


class AxisMotor:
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

    def rest(self) -> Steps:
        """Waits for the end of the coast: a pulse that came after a reversal would count the wrong way."""
        for _ in range(_PATIENCE):
            if self.encoder.quiet >= self._exchanges(self._rest_cycles):
                return
            yield
        raise self._encoder_failure("counts while its motor is off")

    def coast(self, speed: int) -> int:
        return self._coasts[speed]

    @property
    def _full_speed(self) -> int:
        """In pulses a second."""
        return self._ways[1].speed or self._ways[-1].speed or _FAST

    def _exchanges(self, count: int) -> int:
        """Those that surely cover `count` cycles. Only a link that is plainly slow needs fewer."""
        pace = self._ports.pace
        if pace < 2 * CYCLE_SECONDS:
            return count
        return max(ceil(2 * count * CYCLE_SECONDS / pace), NEARLY_AT_REST)

    def _time_the_coast(self) -> None:
        """Sets the cycles without a pulse that mean rest. The longer the coast, the slower its end."""
        coast = self._coasts.longest
        fading = cycles(coast / self._full_speed)
        self._rest_cycles = max(_LEAST_REST, coast, fading)
        # About two pulses are still to come after half of the time in which the speed fades.
        self._nearly_at_rest_cycles = max(NEARLY_AT_REST, fading // 2)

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
        if distance >= _TELLING_PULSES:
            self._slow.confirm()

    def _run(self, speed: int, distance: int, *, slowly: bool = False) -> Steps:
        """Ends when the TXT has cut the motor, or at the switch."""
        yield from self._start(speed, distance)
        encoder, ports, speedometer = self.encoder, self._ports, Speedometer()
        self._rate.begin(1 if speed > 0 else -1)
        left_switch = not self.pressed
        for _ in range(cycles_for(distance)):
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


def cycles_for(pulses: int) -> int:
    """The most that a move can take."""
    return _PATIENCE + pulses * _MOST_CYCLES_PER_PULSE
