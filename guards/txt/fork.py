"""What the two switches and the time say of the fork."""

from drivers.motion.signals import Ports
from warehouse.config.driver import DriverConfig
from warehouse.wiring import FULL_SPEED, Motor

# The exchanges after which the switch I7 shows that the fork has been driven off it.
_LATENCY = 3
# A fork that is only switched off runs on, and can still leave that switch some exchanges later.
_RUN_ON = 4 * _LATENCY
_OVERDUE = 1.25
_LEAST_SHARE = 0.2


def least_share(power: int) -> float:
    """Of full speed. A motor that is hard to start is far slower than its power suggests."""
    return (power / FULL_SPEED) ** 4


class Fork:
    def __init__(self, ports: Ports, config: DriverConfig) -> None:
        self.power = 0
        self.retracted = self.extended = False
        self.stalls_at = self.back = 0
        self._back_seconds = 0.0
        self._ports = ports
        self._longest = _OVERDUE * (config.fork_seconds + config.fork_release_seconds)
        # Since it last turned round or was wound back, in seconds at full power.
        self._effort, self._heading = 0.0, 0
        self._may_have_left = 0
        # For the page only: how far out it is, and the latest whole stroke, in the same seconds.
        self._out, self._stroke = 0.0, config.fork_seconds

    @property
    def extension(self) -> float:
        between = min(max(self._out / self._stroke, 0.02), 0.98)
        return 0.0 if self.retracted else 1.0 if self.extended else round(between, 3)

    def drive(self, power: int) -> None:
        self._ports.drive(Motor.FORK, power)
        self.power = power
        if power > 0:
            self._may_have_left = _RUN_ON
        if power and power * self._heading <= 0:
            self._effort, self._heading, self.stalls_at = 0.0, power // abs(power), 0

    def sense(self, at_inner_end: bool, at_outer_end: bool, seconds: float) -> None:
        power = self.power
        if power <= 0:
            self._may_have_left = max(self._may_have_left - (_RUN_ON // _LATENCY if power else 1), 0)
        was_retracted, self.retracted = self.retracted, at_inner_end and not at_outer_end
        if self.retracted and not (was_retracted or power):
            # Someone may have wound it back, so the next stroke begins anew.
            self._effort, self._heading, self.stalls_at = 0.0, 0, 0
        self.extended = at_outer_end and not at_inner_end and not self._may_have_left
        if not (at_inner_end or at_outer_end):
            self.back = 0
        elif power:
            self._wind(power, seconds, is_leaving=at_inner_end == (power < 0))
        if not power:
            return
        self._effort += seconds * max(least_share(power), _LEAST_SHARE)
        if self._effort > self._longest:
            self.stalls_at = self._heading * FULL_SPEED
        self._out = 0.0 if at_inner_end else self._out - seconds * power / FULL_SPEED
        if at_outer_end:
            self._stroke = self._out = self._out if power < 0 < self._out else self._stroke

    def _wind(self, power: int, seconds: float, *, is_leaving: bool) -> None:
        """On a switch, the fork may go back for as long as it has tried to leave at the latest power."""
        if is_leaving:
            self._back_seconds = seconds + self._back_seconds * (self.back == -power)
            self.back = -power
        else:
            self._back_seconds -= seconds
            self.back *= self._back_seconds > 0
