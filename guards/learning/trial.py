"""Tries a protocol and a map on a capture, as a watching guard would. The masters' reads are its own."""

from collections.abc import Iterable
from typing import Any, NamedTuple, cast

from attestation.guard.core import Guard
from attestation.journal.recorder import Recorder
from attestation.language import Protocol
from attestation.monitor import Event
from guards.learning.capture import Exchange
from guards.modbus import pdus
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Rejected, Request
from guards.modbus.points import Cell, Point
from guards.modbus.rules import Meaning, Rules

MAX_REASONS = 50


class Objection(NamedTuple):
    reason: str
    times: int
    # The first time, in seconds from the capture's beginning.
    first: float


class Trial(Recorder):
    def __init__(self, protocol: Protocol, device_map: DeviceMap) -> None:
        super().__init__(protocol)
        self.requests = self.unjudged = 0
        self.objections: dict[str, Objection] = {}
        self._map, self._rules = device_map, Rules(device_map)
        self._sensed = {cell for point in device_map.sensors for cell in point.span.cells}
        self._polled = {cell for span in device_map.polled for cell in span.cells}
        self._words: dict[Cell, int] = {}
        self._now_ms = 0
        self._guard = Guard(protocol, self, cast(Any, self), lambda: self._now_ms, watching=True)

    def run(self, exchanges: Iterable[Exchange]) -> None:
        began = None
        self._observe()
        for time, _, frame, answer in exchanges:
            began = time if began is None else began
            self._now_ms = max(self._now_ms, min(round(1000 * (time - began)), 2**40))
            self.requests += 1
            try:
                request = self._judge(self._rules.meaning(frame.unit, frame.pdu))
            except Rejected as error:
                self._guard.refuse(str(error))
                continue
            if (
                (read := request.read)
                and self._polled
                and answer
                and len(answer) > 2
                and pdus.is_answer(answer, request)
            ):
                self._rules.note(read, words := pdus.words_of(answer, read))
                self._words.update(
                    pair for pair in zip(read.cells, words, strict=True) if pair[0] in self._polled
                )
                if not self._sensed.isdisjoint(read.cells) or self._guard.wants_record:
                    self._observe()

    def send(self, commands: Iterable[Event]) -> None:
        """It has happened already."""

    def withheld(self, event: Event | None, reason: str, origin: str = "") -> None:
        self.violation_count += 1
        reason = (
            reason if reason in self.objections or len(self.objections) < MAX_REASONS else "other reasons"
        )
        known = self.objections.get(reason, Objection(reason, 0, self._now_ms / 1000))
        self.objections[reason] = known._replace(times=known.times + 1)

    def _judge(self, meaning: Meaning) -> Request:
        request = meaning.request
        if request.function == pdus.MASK_REGISTER and request.write:
            present = self._words.get(cell := request.write.cells[0])
            if present is None:
                self.unjudged += cell not in self._map.free
                return request
            meaning = self._rules.masked(request, present)
        if meaning.commands:
            self.unjudged += self._guard.wants_record
            self._guard.propose_at_once(meaning.commands, "", meaning.neighbours)
        if write := meaning.request.write:
            self._rules.note(write, meaning.request.words)
            self._words.update(
                pair
                for pair in zip(write.cells, meaning.request.words, strict=True)
                if pair[0] in self._polled
            )
            # After a violation the model starts anew. With sensors, that must wait for a reading.
            if self._guard.wants_record and not self._sensed:
                self._observe()
        return request

    def _observe(self) -> None:
        """A variable that the capture has not shown yet is taken to be as the model has it."""
        try:
            sensors = tuple(self._value(point, None) for point in self._map.sensors)
            record = tuple(map(self._value, self._map.record, self._guard.record))
        except ValueError as error:
            self._guard.fault(f"the device cannot be read: {error}")
            return
        if None not in sensors:
            self._guard.read(sensors, record if self._guard.wants_record else None)

    def _value(self, point: Point, otherwise: Any) -> Any:
        words = tuple(self._words[cell] for cell in point.span.cells if cell in self._words)
        return point.decode(words) if len(words) == point.span.size else otherwise
