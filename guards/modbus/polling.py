"""The guard's own readings of the device. The caller carries the requests, and says what time it is.

A poll that fails is tried again, for as long as the last good reading is young enough for the proof.
"""

import itertools
import logging
from math import inf

from attestation.guard.core import Guard
from attestation.language.types import Value
from attestation.monitor import show
from guards.modbus import pdus
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Request
from guards.modbus.points import Cell, Point
from guards.modbus.rules import Rules

log = logging.getLogger(__name__)

# For a protocol without sensors, which states no age.
DEFAULT_AGE_SECONDS = 3.0


class Poller:
    def __init__(self, guard: Guard, device_map: DeviceMap, rules: Rules, latency: float, now: float) -> None:
        self._spans = device_map.polled
        # When its next read should go out.
        self.due = -inf if self._spans else inf
        # Polls that were refused or lost, had a bad value, or came too late for the proof to cover them.
        self.dropped = 0
        self._guard, self._map, self._rules, self._latency = guard, device_map, rules, latency
        clock = guard.protocol.clock
        self._period = device_map.poll_ms / 1000
        self.max_age = (
            clock.max_age_ms / 1000
            if clock and clock.max_age_ms
            else max(DEFAULT_AGE_SECONDS, 3 * self._period)
        )
        self._words: dict[Cell, int] = {}
        self._trouble = ""
        self._next_span, self._began, self._good_at, self._answered_through = 0, now, now, 0
        # A PLC shows a write only after its next scan. So any value will do that the model has had in
        # this poll's time or in that of the one before.
        self._recent: list[list[dict[str, Value]]] = [[], []]

    def note_model(self) -> None:
        """After each change of the model."""
        self._recent[-1].append(self._guard.values)

    def next_read(self, now: float, answered_through: int) -> Request:
        if not self._next_span:
            self._began, self._answered_through, self._words, self._trouble = now, answered_through, {}, ""
        return pdus.reading(self._spans[self._next_span])

    def take(self, answer: bytes | None, now: float) -> bool:
        """True if the poll has ended with this answer. None is for one that has not come."""
        span, self._next_span = self._spans[self._next_span], self._next_span + 1
        if answer is None or pdus.exception_code(answer) is not None:
            self._trouble = f"reading {span} gave " + (f"exception {answer[1]}" if answer else "no answer")
        else:
            self._words.update(zip(span.cells, words := pdus.words_of(answer, span), strict=True))
            if self._answered_through == self._guard.last_number:
                self._rules.note(span, words)
        # During a latch the other units must still show their safe action.
        if self._next_span < len(self._spans) and (not self._trouble or self._guard.latch):
            return False
        self._next_span, self.due = 0, self._began + self._period
        self._report(now)
        return True

    def forget(self, now: float) -> None:
        """The link is down, or up again."""
        self._next_span, self._good_at = 0, now

    def _report(self, now: float) -> None:
        guard, protocol = self._guard, self._guard.protocol
        sensors = dict(zip(dict(protocol.sensors), map(self._value, self._map.sensors), strict=True))
        record = dict(zip(dict(protocol.recorded), map(self._value, self._map.record), strict=True))
        is_late = now - self._began > self._latency
        if self._trouble or is_late:
            self._drop(self._trouble or "a reading took longer than latency_ms", now)
            if guard.latch and self._words:
                guard.observed(None, tuple(record.values()), self._answered_through, self._trouble)
            return
        self._good_at, model = now, guard.values
        lately = [model, *self._recent[0], *self._recent[1]]
        written, self._recent = list(itertools.pairwise(self._recent[1])), [self._recent[1], [model]]
        if guard.latch or guard.wants_record:
            guard.observed(tuple(sensors.values()), tuple(record.values()), self._answered_through)
            self._recent = [[], [guard.values | record, guard.values]]
            return
        for name, value in record.items():
            if all(value != values[name] for values in lately):
                guard.fault(f"the device has {name} = {show(value)} where the model has {show(model[name])}")
                return
        # What a panel may change too is a sensor. It need not show our own last write yet.
        for name in self._map.shared:
            if any(sensors[name] == before[name] != after[name] for before, after in written):
                sensors[name] = model[name]
        guard.observed(tuple(sensors.values()), None, self._answered_through)
        self._recent[1] = [guard.values]

    def _drop(self, trouble: str, now: float) -> None:
        self.dropped += 1
        if self.dropped.bit_count() == 1:
            log.warning("dropped a reading (%d so far): %s", self.dropped, trouble)
        # Just before the monitor would find the reading stale, since we know the cause.
        if now + self._period > self._good_at + self.max_age:
            self._guard.fault(f"the device cannot be read: {trouble}")

    def _value(self, point: Point) -> Value:
        """None if the device has given none."""
        if not self._words.keys() >= set(cells := point.span.cells):
            return None
        try:
            value = point.decode(tuple(self._words[cell] for cell in cells))
            if value not in point.kind:
                raise ValueError(f"{point.span} gives {value}, which is not {point.kind}")
        except ValueError as error:
            self._trouble = self._trouble or str(error)
            return None
        return value
