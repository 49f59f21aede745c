"""What a device's traffic has shown. Its size depends on the addresses that are used, and on nothing else."""

import functools
import json
from collections import Counter
from pathlib import Path
from typing import Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from attestation.errors import BadInput
from attestation.textfile import read_text
from guards.modbus import pdus
from guards.modbus.frames import Frame
from guards.modbus.pdus import Rejected, Request
from guards.modbus.points import Cell, Span, Table, Words

VERSION = 1
FILE_NAME = "traffic.json"
MAX_FILE_BYTES = 64 * 2**20
# Beyond these, further addresses are only counted.
MAX_WRITTEN, MAX_PAIRED_COILS = 100_000, 64


class Written(BaseModel):
    """Of one coil or register. The figures come in pairs: as an unsigned number, and as a signed one."""

    model_config = ConfigDict(extra="forbid")
    unit: int = Field(ge=0, le=255)
    table: Table
    address: int = Field(ge=0, le=0xFFFF)
    count: int = 0
    last: int | None = None
    low: tuple[int, int] = 0xFFFF, 0x7FFF
    high: tuple[int, int] = 0, -0x8000
    step: tuple[int, int] = 0, 0
    # A read has shown another value than the last that was written.
    changes_by_itself: bool = False
    # Function 22 has written it, with a result that the wire does not show.
    is_masked: bool = False
    # For the first coils: a bit of its own, and the bits of all with which it has been on.
    bit: int = 0
    on_with: int = 0

    def take(self, word: int) -> None:
        now, before = (word, _signed(word)), self.last if self.last is not None else word
        self.low = min(self.low[0], now[0]), min(self.low[1], now[1])
        self.high = max(self.high[0], now[0]), max(self.high[1], now[1])
        self.step = max(self.step[0], abs(word - before)), max(self.step[1], abs(now[1] - _signed(before)))
        self.last = word


class _Stored(BaseModel):
    model_config = ConfigDict(extra="forbid")
    version: int
    requests: int
    identified: list[int]
    reads: list[tuple[int, Table, str]]
    written: list[Written]
    unmappable: dict[str, int]


class Survey:
    def __init__(self) -> None:
        self.requests = 0
        # By unit and table, a bit for each address.
        self.reads: dict[tuple[int, Table], int] = {}
        self.written: dict[Cell, Written] = {}
        # The units that were asked who they are.
        self.identified: set[int] = set()
        self.unmappable = Counter[str]()
        self._coils_on = 0
        self._parse = functools.lru_cache(4096)(self._first_seen)
        self._written_in = functools.lru_cache(4096)(self._find_written)

    def take(self, frame: Frame, answer: bytes | None) -> None:
        self.requests += 1
        request = self._parse(frame.unit, frame.pdu)
        if isinstance(request, str):
            self.unmappable[request] += 1
            return
        if request.write:
            self._write(request.write, request.words, request.function == pdus.MASK_REGISTER)
        read = request.read
        if (
            read
            and (known := self._written_in(read))
            and answer
            and len(answer) > 2
            and pdus.is_answer(answer, request)
        ):
            words = pdus.words_of(answer, read)
            for place in known:
                word = words[place.address - read.start]
                place.changes_by_itself |= place.last not in (None, word)
                self._coils_on = self._coils_on & ~place.bit | place.bit * bool(word)
            self._note_coils(known)

    def text(self) -> str:
        reads = [(unit, table, hex(bits)) for (unit, table), bits in self.reads.items()]
        stored = _Stored(
            version=VERSION,
            requests=self.requests,
            identified=sorted(self.identified),
            reads=reads,
            written=list(self.written.values()),
            unmappable=self.unmappable,
        )
        return stored.model_dump_json()

    @classmethod
    def load(cls, path: Path) -> Self:
        text, survey = read_text(path, MAX_FILE_BYTES), cls()
        try:
            if (version := dict(json.loads(text)).get("version")) != VERSION:
                raise BadInput(
                    f"{path} has format {version!r:.20}, and this hbw reads {VERSION}; upgrade hbw"
                )
            stored = _Stored.model_validate_json(text)
            survey.reads = {
                (unit & 0xFF, table): abs(int(bits, 16)) % 2**0x10000 for unit, table, bits in stored.reads
            }
        except (ValidationError, ValueError, TypeError, RecursionError):
            raise BadInput(f"{path} is damaged; move it away to start watching afresh") from None
        survey.requests, survey.identified = stored.requests, {unit & 0xFF for unit in stored.identified}
        survey.written = {(one.unit, one.table, one.address): one for one in stored.written}
        survey.unmappable.update(stored.unmappable)
        return survey

    def _first_seen(self, unit: int, pdu: bytes) -> Request | str:
        if pdus.asks_for_identity(pdu):
            self.identified.add(unit)
            return pdus.unread(unit, pdu)
        try:
            request = pdus.parse(pdu, unit)
        except Rejected as error:
            return str(error)
        if any(span and span.addresses[-1] > 0xFFFF for span in (request.read, request.write)):
            return "a request runs past the last address"
        if read := request.read:
            key = unit, read.table
            self.reads[key] = self.reads.get(key, 0) | (1 << read.size) - 1 << read.start
        return request

    def _find_written(self, span: Span) -> list[Written]:
        return (
            [self.written[cell] for cell in span.cells if cell in self.written]
            if span.table.is_writable
            else []
        )

    def _write(self, span: Span, words: Words, is_masked: bool) -> None:
        places = self._written_in(span)
        if len(places) < span.size:
            if len(self.written) >= MAX_WRITTEN:
                self.unmappable[f"more than {MAX_WRITTEN:,} addresses are written"] += 1
                return
            self._add(span)
            places = self._written_in(span)
        for place, word in zip(places, words, strict=False):
            place.count += 1
            if is_masked:
                place.is_masked, place.last = True, None
            elif word != place.last:
                place.take(word)
            if place.bit:
                self._coils_on = self._coils_on & ~place.bit | place.bit * bool(word)
        self._note_coils(places)

    def _add(self, span: Span) -> None:
        for unit, table, address in (cell for cell in span.cells if cell not in self.written):
            paired = (
                sum(bool(one.bit) for one in self.written.values())
                if len(self.written) < 1000
                else MAX_PAIRED_COILS
            )
            bit = 1 << paired if table.has_bits and paired < MAX_PAIRED_COILS else 0
            self.written[unit, table, address] = Written(unit=unit, table=table, address=address, bit=bit)
        self._written_in.cache_clear()

    def _note_coils(self, places: list[Written]) -> None:
        for place in places:
            if place.bit & self._coils_on:
                place.on_with |= self._coils_on


def _signed(word: int) -> int:
    return word - (word & 0x8000) * 2
