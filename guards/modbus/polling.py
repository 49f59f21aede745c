"""The guard's own readings of the device. The caller carries the requests, and says what time it is."""

import logging
from math import inf

from pymodbus.constants import ExcCodes

from attestation.guard.core import Guard
from attestation.language.types import Value
from attestation.monitor.evaluation import Variables
from guards.modbus import pdus
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Request
from guards.modbus.points import Point, part_of

log = logging.getLogger(__name__)


class Poller:
    def __init__(self, guard: Guard, device_map: DeviceMap, latency: float) -> None:
        # When its next read should go out.
        self.due = -inf
        # Readings that came too late for the proof to cover them, or were damaged on the line.
        self.dropped = 0
        self._guard = guard
        self._map = device_map
        self._latency = latency
        self._spans = device_map.polled
        self._answers: list[bytes] = []
        self._began = 0.0
        self._answered_through = 0
        self._model_before: Variables | None = None

    def next_read(self, now: float, answered_through: int) -> Request:
        if not self._answers:
            self._began, self._answered_through = now, answered_through
        return pdus.reading(self._spans[len(self._answers)])

    def take(self, answer: bytes, now: float, *, is_reachable: bool) -> bool:
        """True if the poll has ended with this answer."""
        self._answers.append(answer)
        is_lost = pdus.exception_code(answer) == ExcCodes.GATEWAY_NO_RESPONSE
        if len(self._answers) < len(self._spans) and not is_lost:
            return False
        self.due = self._began + self._map.poll_ms / 1000
        if not is_lost and now - self._began <= self._latency:
            self._report()
        elif is_reachable:
            self.dropped += 1
            if self.dropped.bit_count() == 1:
                log.warning(
                    "dropped a reading that was damaged or took over latency_ms (%d so far)", self.dropped
                )
        self._answers = []
        return True

    def _report(self) -> None:
        guard = self._guard
        sensors = tuple(map(self._value, self._map.sensors))
        record = tuple(map(self._value, self._map.record))
        # A PLC shows a write only after its next scan, so a change gets one poll's time to show.
        is_settled = guard.wants_record or guard.record == self._model_before
        self._model_before = guard.record
        guard.observed(sensors, record if is_settled else None, self._answered_through)

    def _value(self, point: Point) -> Value:
        """None, with a latch, if the device gives none. It still gets the safe action."""
        span, answer = next(
            (span, answer)
            for span, answer in zip(self._spans, self._answers, strict=True)
            if span.table == point.table
            and point.address in span.addresses
            and point.span.addresses[-1] in span.addresses
        )
        try:
            if (code := pdus.exception_code(answer)) is not None:
                raise ValueError(f"reading {span} gave exception {code}")
            value = point.decode(part_of(pdus.words_of(answer, span), span, point))
            if value not in point.kind:
                raise ValueError(f"{point.span} gives {value}, which is not {point.kind}")
        except ValueError as error:
            self._guard.fault(f"the device cannot be read: {error}")
            return None
        return value
