"""What an axis's pulses tell: where it is, whether it is at rest, and whether the count can be believed."""

from dataclasses import dataclass
from math import inf

from warehouse.config.driver import DriverConfig
from warehouse.wiring import CYCLE_SECONDS

# A coast never pauses for this many cycles. Pulses after that come from a hand or from noise.
_LONG_AT_REST = 50
_FEW = 3
# The rate is taken over this many exchanges, once the motor has had this many pulses to gain speed.
_WINDOW = 50
_RUN_UP_PULSES = 100


class Encoder:
    """Pulses have no direction, so each counts in the direction in which the motor was last driven."""

    def __init__(self, tolerance: int) -> None:
        self.count = 0
        self.position = 0
        # Those of the latest exchange.
        self.pulses = 0
        # Whether `position` counts from the reference switch.
        self.referenced = False
        self.travelled = 0
        # Exchanges since the last pulse.
        self.quiet = _LONG_AT_REST
        self.restart_due = False
        self._tolerance = tolerance
        self._direction = 1
        self._strays: int | None = 0

    def sense(self, count: int) -> None:
        before, self.count = self.count, count
        pulses = count - before
        if pulses < 0:
            # The last pulse of a coast can come between a reset and the start of the next move.
            self.referenced &= self.restart_due or before <= self._tolerance
            self.restart_due = False
            pulses = count
        if pulses <= 0:
            self.pulses = 0
            self.quiet += 1
            return
        self.pulses = pulses
        if self._strays is None and self.quiet >= _LONG_AT_REST:
            self._strays = 0
        self.quiet = 0
        if self._strays is None:
            self.position += self._direction * pulses
            self.travelled += pulses
        else:
            self._strays += pulses
            self.referenced &= self._strays <= self._tolerance

    def expect_move(self, direction: int) -> None:
        self._direction, self._strays = direction, None
        self.restart_due = self.count != 0
        self.quiet = 0

    def at_switch(self) -> None:
        """The switch has closed somewhere among the latest pulses. If they were many, the middle is best."""
        self.position = -(self.pulses // 2) if self.pulses > _FEW else 0
        self.travelled = 0
        self.referenced = True


@dataclass
class _Rates:
    lowest: float = inf
    highest: float = 0.0


class RateWatch:
    """Compares the pulse rate at full speed with what it has been in that direction.

    A slow link makes the rate per exchange look high, and a busy PC makes the rate per second look low.
    So a rate counts as changed only if it has changed by both clocks.
    """

    def __init__(self, config: DriverConfig) -> None:
        self._share = 1 - config.speed_tolerance
        # A plant that runs faster than the wall clock can hide a slow link from it.
        self._real_time = config.cycle_seconds >= CYCLE_SECONDS
        self.forget()

    def forget(self) -> None:
        self._seen = {1: _Rates(), -1: _Rates()}
        self.begin(1)

    def begin(self, direction: int) -> None:
        self._rates = self._seen[direction]
        self._start: int | None = None
        self._exchanges, self._seconds = 0, 0.0

    def change(self, count: int, seconds: float) -> str | None:
        """One exchange. "fewer" or "more" if the window that ends with it was out of line."""
        if self._start is None:
            if count >= _RUN_UP_PULSES:
                self._start = count
            return None
        self._exchanges += 1
        self._seconds += seconds
        if self._exchanges < _WINDOW:
            return None
        at_least = (count - self._start) / self._seconds
        at_most = (count - self._start) / (_WINDOW * CYCLE_SECONDS)
        self._start, self._exchanges, self._seconds = count, 0, 0.0
        rates = self._rates
        if rates.highest and at_most < rates.lowest * self._share:
            return "fewer"
        if rates.highest and self._real_time and at_least * self._share > rates.highest:
            return "more"
        rates.lowest, rates.highest = min(rates.lowest, at_least), max(rates.highest, at_most)
        return None
