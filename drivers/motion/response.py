"""How an axis answers its motor: the power that starts it, its speed, and how far it runs on.

Each is kept by direction, since gravity makes y differ each way. A direction is the sign of a speed.
"""

from drivers.motion.memory import Ways
from warehouse.config.driver import DriverConfig
from warehouse.learned import AxisWay
from warehouse.wiring import FULL_SPEED

_POWER_STEP = 32
# A load or a cold morning can ask this much more than was learned. Beyond it, the axis is blocked.
_RESERVE = 3 * _POWER_STEP
# A slow move is too weak if it gives no pulse within the first time, or is not under way within the second.
_START_SECONDS, _RUN_UP_SECONDS = 0.3, 0.7
_LEAST_EXCHANGES = 4
# To be under way is to reach this share of full speed, kept within these pulses a second.
_SLOW_SHARE, _LEAST_RATE, _AMPLE_RATE = 0.3, 20.0, 40.0
# The speed is taken once the motor has had this many pulses to gain it, and over this time at least.
_RUN_UP_PULSES, _MEASURING_SECONDS = 100, 0.5
_SHORT_MOVE = 8


class TooWeak(Exception):
    """The slow power has been raised, and the move should start again."""


class SlowPower:
    """The PWM value for slow moves. It rises until the axis gets under way, unless `slow_speed` is set."""

    def __init__(self, ways: Ways[AxisWay], config: DriverConfig) -> None:
        self._ways = ways
        self._first = config.slow_speed
        self.learns = "slow_speed" in config.left_to_learn
        self.distrust()
        self.begin(1)

    def distrust(self) -> None:
        self._on_trial: dict[int, int] = {}

    def speed(self, direction: int) -> int:
        learned = self._ways[direction].power if self.learns else None
        return direction * self._on_trial.get(direction, learned or self._first)

    def begin(self, direction: int) -> None:
        self._direction = direction
        self._under_way = not self.learns
        self._exchanges = self._pulses = 0
        self._seconds = self._last_pulse = 0.0

    def watch(self, pulses: int, seconds: float) -> None:
        """One exchange of a slow move. Raises `TooWeak`."""
        if self._under_way:
            return
        self._exchanges += 1
        self._seconds += seconds
        if pulses:
            full = self._ways[self._direction].speed or 0
            wanted = min(max(full * _SLOW_SHARE, _LEAST_RATE), _AMPLE_RATE)
            # The first pulse may have been all but complete.
            if pulses - (not self._pulses) >= wanted * (self._seconds - self._last_pulse):
                self.confirm()
                return
            self._pulses, self._last_pulse = self._pulses + pulses, self._seconds
        allowed = _RUN_UP_SECONDS if self._pulses else _START_SECONDS
        if self._exchanges >= _LEAST_EXCHANGES and self._seconds >= allowed:
            self.raise_if_possible()

    def confirm(self) -> None:
        """The axis is under way, or has arrived. If it stands still later in this move, it has stalled."""
        if not self._under_way:
            self._under_way = True
            self._ways.note(self._direction, power=abs(self.speed(self._direction)))

    def raise_if_possible(self) -> None:
        learned = self._ways[self._direction].power
        power = abs(self.speed(self._direction)) + _POWER_STEP
        if not self._under_way and power <= min((learned or FULL_SPEED) + _RESERVE, FULL_SPEED):
            self._on_trial[self._direction] = power
            raise TooWeak


class Coasts:
    """The pulses that follow the cut, by signed speed. The latest measurement counts."""

    def __init__(self, ways: Ways[AxisWay], config: DriverConfig) -> None:
        self._ways = ways
        self._guess = config.coast_pulses
        self._remembers = "coast_pulses" in config.left_to_learn
        self.recall()

    def recall(self) -> None:
        self._known: dict[int, int] = {}
        for direction in (1, -1) if self._remembers else ():
            way = self._ways[direction]
            for power, coast in (way.power, way.slow_coast), (FULL_SPEED, way.coast):
                if power and coast is not None:
                    self._known[direction * power] = coast

    def __getitem__(self, speed: int) -> int:
        return self._known.get(speed, self._known.get(-speed, self._guess * abs(speed) // FULL_SPEED))

    @property
    def learned(self) -> bool:
        return self._remembers and FULL_SPEED in self._known and -FULL_SPEED in self._known

    @property
    def longest(self) -> int:
        return max(self[FULL_SPEED], self[-FULL_SPEED])

    def note(self, speed: int, distance: int, coast: int) -> None:
        # A short move ends before the motor is up to speed, and so shows too little.
        if distance >= max(coast, _SHORT_MOVE) or coast > self[speed]:
            self._known[speed] = coast
            self._ways.note(speed, **{"coast" if abs(speed) == FULL_SPEED else "slow_coast": coast})


class Speedometer:
    """Times one move at full power."""

    def __init__(self) -> None:
        self._first: int | None = None
        self._last = 0
        self._seconds = 0.0

    def take(self, count: int, seconds: float) -> None:
        if self._first is not None:
            self._last, self._seconds = count, self._seconds + seconds
        elif count >= _RUN_UP_PULSES:
            self._first = count

    @property
    def speed(self) -> int | None:
        if self._first is None or self._seconds < _MEASURING_SECONDS:
            return None
        return max(round((self._last - self._first) / self._seconds), 1)
