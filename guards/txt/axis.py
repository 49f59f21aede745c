"""What the counter and the reference switch say of x or y: where it is, whether it rests, how it coasts.

Pulses have no direction. They can be trusted because the protocol starts an axis only from rest, and
because the counter is restarted only there.
"""

from math import ceil

from drivers.motion.signals import Ports
from guards.txt.model import LONGEST_COAST, OVERTRAVEL, POSITION, UNKNOWN
from warehouse.config.driver import DriverConfig
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor

# What is allowed for a coast that has not been measured, and at least on top of one that has.
WIDE_COAST, _COAST_MARGIN = 30, 3
# A shorter move has not gained its speed, and so shows too short a coast.
_SHORTEST_MEASURED = 20
# An output shows in the third reply at the latest.
_LEAST_QUIET_EXCHANGES, _LEAST_QUIET_SECONDS = 4, 0.045
# The last pause of a coast is shorter than this share of all that went before.
_LAST_PAUSE = 0.7
# No coast lasts this long. A longer time is a pause of the computer, in which the coast has ended.
_LONGEST_COAST_SECONDS = 1.5
_STALL_EXCHANGES, _STALL_SECONDS = 8, 0.35
# At rest, more pulses than this come from someone's push.
_STRAY_PULSES = 2
# No lost pulses explain a reference switch that is closed this far out.
_FAR_FROM_SWITCH = 120
# The vendor meets the switch at full speed. Behind a guard that fits the overtravel only within these.
_PROMPT_SECONDS, _PROMPT_PULSES, _PROMPT_COAST, _PROMPT_EXCHANGES = 0.025, 3, 8, 100
# A 24 V axis that is not braked, by a lab's log, and how much faster than stated it may be.
_RUN_ON_AT_24V, _SPEED_MARGIN = 10, 1.1


def least_coast(config: DriverConfig) -> int:
    """On terminals it includes the way that an axis makes unwatched, and then until the watchdog fires."""
    stated = config.coast_pulses if "coast_pulses" in config.model_fields_set else None
    if not config.is_24v:
        return stated or 0
    terminals = config.terminals
    unwatched = (
        _SPEED_MARGIN * terminals.full_speed * (terminals.latency_seconds + terminals.watchdog_seconds)
    )
    return ceil(unwatched) + (_RUN_ON_AT_24V if stated is None else stated)


class Axis:
    def __init__(self, motor: Motor, ports: Ports, config: DriverConfig) -> None:
        self.motor = motor
        self.power = 0
        self.still = self.at_switch = False
        # Whether the TXT has counted off the whole of the present move.
        self.arrived = False
        # Whether that move counts on the switch to end it.
        self.seeks = False
        # Whether the guard has lowered its power, to fit the last of the room.
        self.creeps = False
        self.stalls_at = 0
        self.has_stuck_switch = False
        self._pulses_on_switch = 0
        # The least and the most whole pulses at which it can be, or None.
        self.between: tuple[int, int] | None = None
        self._ports, self._config = ports, config
        self._count = ports.inputs.counters[motor]
        self._direction, self._distance, self._strays = 0, 0, 0
        # The power of the present move, or 0 if that was changed on the way.
        self._steady_power = 0
        self._reset_due = 0
        self._quiet_exchanges, self._quiet_seconds, self._coast_seconds = 0, 0.0, 0.0
        self.is_prompt, self._tardy_for = False, 0
        # Gravity makes y coast differently each way.
        self._slope = int(motor is Motor.Y)
        # Uphill, level or downhill: the highest power at which a coast was measured, and the longest at it.
        self._coasts: dict[int, tuple[int, int]] = {}
        # The highest power so far, and the pulses and the seconds of all travel at it.
        self._fastest = 0, 0, 0.0
        self._least_coast = least_coast(config)

    @property
    def gentle(self) -> int:
        return FULL_SPEED if self.between is None and self.is_prompt else self._config.slow_speed

    def reading(self) -> tuple[int | bool, ...]:
        least, most = self.between or (0, UNKNOWN)
        return least, min(most + 1, UNKNOWN), self.still, self.at_switch, self.gentle, self.stalls_at

    def coast(self, power: int) -> int:
        """How far a move at this power may run on."""
        if self._config.is_24v:
            # A motor's speed, and with it all of that way, is at most in proportion to its power.
            return ceil(self._least_coast * abs(power) / FULL_SPEED)
        measured_at, coast = self._coasts.get(self._slope * _direction(power), (0, 0))
        unmeasured = WIDE_COAST if abs(power) > measured_at else 0
        return min(max(coast + self._margin(), unmeasured, self._least_coast), LONGEST_COAST)

    def _margin(self) -> int:
        """A TXT ends a move only at the end of a cycle, so two coasts can differ by a cycle's pulses."""
        _, pulses, seconds = self._fastest
        return max(_COAST_MARGIN, round(pulses * CYCLE_SECONDS / seconds) + 1 if seconds else 0)

    def move(self, power: int, distance: int, coast: int) -> None:
        self._ports.move(self.motor, power, distance)
        self._direction, self._distance = _direction(power), distance
        self.power, self.still, self.arrived, self._steady_power = power, False, False, abs(power)
        self.seeks = power > 0 and self.reading()[0] - distance - coast < -OVERTRAVEL
        self._quiet_exchanges, self._quiet_seconds = 0, 0.0
        if self._count and self.between:
            # The move restarts the counter, and it will not show whether a stray pulse has gone with that.
            self.between = self.between[0] - self._count, self.between[1] + self._count

    def drive(self, power: int) -> None:
        if power != self.power:
            self._ports.drive(self.motor, power)
            self._steady_power *= self.arrived
            self.power, self._quiet_exchanges, self._quiet_seconds, self._coast_seconds = power, 0, 0.0, 0.0

    def sense(self, count: int, at_switch: bool, seconds: float) -> int:
        """Returns the new pulses."""
        pulses = count - self._count
        if self.between is None:
            # By what it would do at full power, or an axis that was slowed down would soon pass for prompt.
            share = max(abs(self.power), self._config.slow_speed) / FULL_SPEED if self.power else 1
            is_tardy = seconds > _PROMPT_SECONDS or pulses > _PROMPT_PULSES * share
            self._tardy_for = _PROMPT_EXCHANGES if is_tardy else max(self._tardy_for - 1, 0)
            self.is_prompt = not self._tardy_for and self._least_coast <= _PROMPT_COAST
        if self.still and not count and at_switch == self.at_switch:
            self._count = 0
            return 0
        if pulses < 0:
            if self.power and self._count > _STRAY_PULSES:
                self.between = None
            pulses = max(count, 0)
        if self.power and 0 < self._count <= count < self._distance:
            self._clock_speed(pulses, seconds)
        self._count = count
        if pulses:
            self._advance(pulses)
            self._coast_seconds += self._quiet_seconds + seconds
            self._quiet_exchanges, self._quiet_seconds = 0, 0.0
        else:
            self._quiet_exchanges += 1
            self._quiet_seconds += seconds
            self._wait()
        self._pulses_on_switch = (self._pulses_on_switch + pulses) * (
            at_switch and (self._direction > 0 or self.has_stuck_switch)
        )
        is_far = self.between is not None and self.between[0] > _FAR_FROM_SWITCH
        self.has_stuck_switch = at_switch and (is_far or self._pulses_on_switch > 2 * OVERTRAVEL)
        if self.has_stuck_switch:
            self.between, self._pulses_on_switch = None, 2 * OVERTRAVEL + 1
        elif at_switch or self.at_switch or (self.between and self.between[0] < 0):
            self._refer(at_switch, pulses)
        self.at_switch = at_switch
        return pulses

    def _clock_speed(self, pulses: int, seconds: float) -> None:
        power, all_pulses, all_seconds = self._fastest
        if abs(self.power) > power:
            self._fastest = abs(self.power), pulses, seconds
        elif abs(self.power) == power:
            self._fastest = power, all_pulses + pulses, all_seconds + seconds

    def _advance(self, pulses: int) -> None:
        self.stalls_at = 0
        self.arrived = self._count >= self._distance > 0
        if self.still:
            self._strays += pulses
        if self.between:
            least, most = (end + self._direction * pulses for end in self.between)
            is_lost = self._strays > _STRAY_PULSES if self.still else most >= UNKNOWN - 1
            self.between = None if is_lost or not self._direction else (least, most)

    def _wait(self) -> None:
        exchanges, seconds = self._quiet_exchanges, self._quiet_seconds
        pause = 0 if self.still else _LAST_PAUSE * min(self._coast_seconds, _LONGEST_COAST_SECONDS)
        if self.power:
            if exchanges >= _STALL_EXCHANGES and seconds >= _STALL_SECONDS:
                self.stalls_at = self.power
        elif exchanges >= _LEAST_QUIET_EXCHANGES and seconds >= max(_LEAST_QUIET_SECONDS, pause):
            self._measure_coast()
            if not self._count:
                self.still, self._strays = True, self._strays if self.still else 0
            elif exchanges >= self._reset_due:
                self._ports.reset_counter(self.motor)
                self._reset_due = exchanges + _LEAST_QUIET_EXCHANGES
            return
        self._reset_due = 0

    def _measure_coast(self) -> None:
        coast, distance, self._distance = self._count - self._distance, self._distance, 0
        if not (distance and self.arrived):
            return
        measured_at, longest = self._coasts.get(self._slope * self._direction, (0, 0))
        if distance >= max(_SHORTEST_MEASURED, 2 * coast):
            measured_at = max(measured_at, self._steady_power)
        self._coasts[self._slope * self._direction] = measured_at, max(longest, coast)

    def _refer(self, at_switch: bool, pulses: int) -> None:
        """The switch is closed at 0 and below, so it narrows the position down. If they disagree, it wins."""
        if at_switch:
            told = (-OVERTRAVEL if self.at_switch or not pulses else max(-pulses, -OVERTRAVEL), 0)
        else:
            told = (0, pulses if self.at_switch and pulses else UNKNOWN)
        least, most = self.between or (POSITION.low, UNKNOWN)
        if max(least, told[0]) <= min(most, told[1]):
            least, most = max(least, told[0]), min(most, told[1])
        else:
            least, most = told if told[1] < UNKNOWN else (0, most - least)
        self.between = (least, most) if most < UNKNOWN else None


def _direction(power: int) -> int:
    return -1 if power > 0 else 1
