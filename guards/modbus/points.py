"""Where a value of the protocol stands in a device, and how it is written there. No I/O.

A device's four tables hold bits or 16-bit registers. Both are called words here.
"""

import math
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from fractions import Fraction
from typing import Literal, NamedTuple

from attestation.language.types import Bool, Enum, Int, Value
from attestation.monitor import Event

Words = tuple[int, ...]
Format = Literal["uint16", "int16", "uint32", "int32", "float32"]
_LAYOUTS = {"uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i", "float32": ">f"}


class Table(IntEnum):
    """Each has the number of the function that reads it."""

    COIL = 1
    DISCRETE_INPUT = 2
    HOLDING_REGISTER = 3
    INPUT_REGISTER = 4

    @property
    def has_bits(self) -> bool:
        return self <= Table.DISCRETE_INPUT

    @property
    def is_writable(self) -> bool:
        return self in (Table.COIL, Table.HOLDING_REGISTER)

    @property
    def longest_read(self) -> int:
        return 2000 if self.has_bits else 125

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


class Span(NamedTuple):
    table: Table
    start: int
    size: int

    @property
    def addresses(self) -> range:
        return range(self.start, self.start + self.size)

    def __str__(self) -> str:
        if self.size == 1:
            return f"{self.table} {self.start}"
        return f"{self.table}s {self.start} to {self.start + self.size - 1}"


@dataclass(frozen=True)
class Point:
    table: Table
    address: int
    kind: Bool | Int | Enum
    format: Format = "uint16"
    # The protocol's value is the device's number times this.
    scale: Fraction = Fraction(1)
    low_word_first: bool = False
    # Only this bit of the register counts.
    bit: int | None = None
    # The device's number for each name of an enum.
    codes: Mapping[str, int] = field(default_factory=dict)

    @property
    def span(self) -> Span:
        return Span(self.table, self.address, struct.calcsize(_LAYOUTS[self.format]) // 2)

    def decode(self, words: Words) -> Value:
        """Rounds to a whole number. Raises ValueError if the words mean nothing."""
        ordered = words[::-1] if self.low_word_first else words
        (number,) = struct.unpack(_LAYOUTS[self.format], struct.pack(f">{len(words)}H", *ordered))
        if self.bit is not None:
            number = number >> self.bit & 1
        if isinstance(self.kind, Int) and math.isfinite(number):
            return round(Fraction(number) * self.scale)
        if isinstance(self.kind, Bool) and number in (0, 1):
            return bool(number)
        for name, code in self.codes.items():
            if code == number:
                return name
        raise ValueError(f"{number} in {self.span} is not {self.kind}")

    def encode(self, value: Value) -> Words:
        """Raises ValueError unless the device can hold just this value."""
        number = self.codes[value] if isinstance(self.kind, Enum) else value / self.scale
        try:
            data = struct.pack(
                _LAYOUTS[self.format], float(number) if self.format == "float32" else round(number)
            )
        except (struct.error, OverflowError):
            raise ValueError(f"{value} does not fit into {self.span} as {self.format}") from None
        words = struct.unpack(f">{len(data) // 2}H", data)[:: -1 if self.low_word_first else 1]
        if self.decode(words) != value or (self.table.has_bits and words[0] > 1):
            raise ValueError(f"{self.span} cannot hold exactly {value}")
        return words


@dataclass(frozen=True)
class Binding:
    """A command is a write to `span`: of its arguments side by side, or of a constant if it has none."""

    command: str
    span: Span
    arguments: tuple[Point, ...] = ()
    constant: Words = ()

    def event(self, words: Words) -> Event:
        """Raises ValueError if a word would have to be rounded: the device must get what was judged."""
        event = Event(
            self.command, tuple(point.decode(part_of(words, self.span, point)) for point in self.arguments)
        )
        if self.words(event) != words:
            raise ValueError(f"what was written to {self.span} is not exactly {event}")
        return event

    def words(self, event: Event) -> Words:
        parts = sorted(
            (p.address, p.encode(value)) for p, value in zip(self.arguments, event.args, strict=True)
        )
        return self.constant + tuple(word for _, words in parts for word in words)


def part_of(words: Words, span: Span, point: Point) -> Words:
    offset = point.address - span.start
    return words[offset : offset + point.span.size]


def joined(spans: Iterable[Span]) -> Iterator[Span]:
    """As few reads as cover these. They skip every gap, since a device may have nothing there."""
    whole = None
    for span in sorted(spans):
        if whole and span.table == whole.table and span.start <= whole.start + whole.size:
            size = max(whole.size, span.start + span.size - whole.start)
            if size <= span.table.longest_read:
                whole = whole._replace(size=size)
                continue
        if whole:
            yield whole
        whole = span
    if whole:
        yield whole
