"""How long the fork may take. A key that is set decides; else what was measured; else a wide default.

The driver has two clocks. A slow link makes the count of exchanges look short, and a busy PC makes the
seconds look long. So a limit is passed only when it is passed by both.
"""

from typing import Literal, NamedTuple

from drivers.motion.memory import Ways
from drivers.motion.signals import cycles
from warehouse.config.driver import DriverConfig
from warehouse.learned import ForkWay, Timing
from warehouse.wiring import CYCLE_SECONDS

_MARGIN = 0.25
# A stroke that is well known may run over by this much at most: the end stop comes soon after the switch.
_TIGHT_SECONDS = 0.4
# The release also depends on how far the fork ran on past its switch.
_OVERRUN = 0.2
_LATENCY = 2


class Span(NamedTuple):
    exchanges: float = 0
    seconds: float = 0.0

    def later(self, seconds: float) -> "Span":
        """By one exchange."""
        return Span(self.exchanges + 1, self.seconds + seconds)

    def plus(self, other: "Span") -> "Span":
        return Span(self.exchanges + other.exchanges, self.seconds + other.seconds)

    def scaled(self, factor: float) -> "Span":
        return Span(self.exchanges * factor, self.seconds * factor)

    def beyond(self, limit: "Span") -> bool:
        return self.exchanges > limit.exchanges and self.seconds > limit.seconds


class ForkLimits:
    """A direction is the sign of the fork's speed."""

    def __init__(self, ways: Ways[ForkWay], config: DriverConfig) -> None:
        self._ways = ways
        self._config = config
        self._learns = config.left_to_learn
        # A plant that outruns the wall clock can hide a slow link, so a short time there proves little.
        self._real_time = config.cycle_seconds >= CYCLE_SECONDS

    @property
    def knows_release(self) -> bool:
        return "fork_release_seconds" not in self._learns or bool(self._measured("release", 1))

    def release(self, direction: int) -> Span:
        """At full power."""
        known = self._measured("release", direction)
        if known and "fork_release_seconds" in self._learns:
            return _at_pace_of(known, known.seconds * (1 + _MARGIN) + _OVERRUN)
        return _told(self._config.fork_release_seconds, known)

    def stroke(self, direction: int) -> Span:
        known, own = self._measured("stroke", direction), self._ways[direction].stroke
        if known and "fork_seconds" in self._learns:
            margin = known.seconds * _MARGIN
            tight = own and own.repeated
            return _at_pace_of(known, known.seconds + (min(margin, _TIGHT_SECONDS) if tight else margin))
        return _told(self._config.fork_seconds * (1 + _MARGIN), known)

    def play(self, direction: int) -> Span:
        """The release, with less margin."""
        known = self._measured("release", direction)
        return _at_pace_of(known, known.seconds * (1 + _MARGIN)) if known else self.release(direction)

    def usual_stroke(self, direction: int) -> float:
        known = self._measured("stroke", direction)
        return known.seconds if known else self._config.fork_seconds

    def note(self, what: Literal["release", "stroke"], direction: int, took: Span) -> None:
        self._ways.note(direction, **{what: self._merged(getattr(self._ways[direction], what), took)})

    def overdue(self) -> None:
        if not self._real_time:
            for direction in (1, -1):
                self._ways.note(direction, release=None, stroke=None)

    def remedy(self, key: str) -> str:
        """For a fault's message, should the limit and not the machine be wrong."""
        if key in self._learns and self._measured("stroke", 1):
            return f"if the fork has become slower, run `hbw doctor` to measure it again, or set driver.{key}"
        return f"if the fork is only slow, set driver.{key} above {getattr(self._config, key):g}"

    def _measured(self, what: str, direction: int) -> Timing | None:
        """The other direction stands in until this one has been measured."""
        known: Timing | None = getattr(self._ways[direction], what) or getattr(self._ways[-direction], what)
        return known

    def _merged(self, known: Timing | None, took: Span) -> Timing:
        """A longer time counts at once. A shorter one counts little by little."""
        exchanges, seconds = max(took.exchanges, 1), max(took.seconds, CYCLE_SECONDS)
        if known:
            kept = 0.9 if self._real_time else 1.0
            exchanges += max(known.exchanges - exchanges, 0) * kept
            seconds += max(known.seconds - seconds, 0) * kept
        return Timing(seconds=round(seconds, 2), exchanges=int(exchanges), repeated=bool(known))


def _at_pace_of(known: Timing, seconds: float) -> Span:
    return Span(known.exchanges * seconds / known.seconds + _LATENCY, seconds)


def _told(seconds: float, known: Timing | None) -> Span:
    """On a slow link a stroke has few exchanges, so what was measured gives the tighter count."""
    exchanges: float = cycles(seconds)
    if known:
        exchanges = min(exchanges, _at_pace_of(known, max(seconds, known.seconds * (1 + _MARGIN))).exchanges)
    return Span(exchanges, seconds)
