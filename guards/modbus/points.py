"""Where a value of the protocol stands in a device, and how it is written there. No I/O.

A device's four tables hold bits or 16-bit registers. Both are called words here.
"""

import itertools
import math
import struct
import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from fractions import Fraction
from typing import Literal, NamedTuple, get_args

from attestation.language.types import Bool, Enum, Int, Value
from attestation.monitor import Event

Words = tuple[int, ...]
Format = Literal["uint16", "int16", "uint32", "int32", "float32", "uint64", "int64", "float64"]
LAYOUTS = {kind: f">{code}" for kind, code in zip(get_args(Format), "HhIifQqd", strict=True)}
WHOLE_WORD = 0xFFFF
# Each number in a write that is not whole doubles the ways to read it, and each way is judged.
MAX_READINGS = 64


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


# A unit, a table and an address.
Cell = tuple[int, Table, int]


class Span(NamedTuple):
    table: Table
    start: int
    size: int
    unit: int = 1

    @property
    def addresses(self) -> range:
        return range(self.start, self.start + self.size)

    @property
    def cells(self) -> list[Cell]:
        return [(self.unit, self.table, address) for address in self.addresses]

    def __str__(self) -> str:
        where = (
            f"{self.table} {self.start}"
            if self.size == 1
            else f"{self.table}s {self.start} to {self.addresses[-1]}"
        )
        return where if self.unit == 1 else f"{where} of unit {self.unit}"


@dataclass(frozen=True)
class Point:
    table: Table
    address: int
    kind: Bool | Int | Enum
    format: Format = "uint16"
    # The protocol's value is the device's number times `scale`, plus `offset`.
    scale: Fraction = Fraction(1)
    low_word_first: bool = False
    # Only these bits of the register count.
    mask: int = WHOLE_WORD
    # The device's number for each name of an enum.
    codes: Mapping[str, int] = field(default_factory=dict)
    offset: Fraction = Fraction(0)
    low_byte_first: bool = False
    unit: int = 1

    @property
    def span(self) -> Span:
        return Span(self.table, self.address, struct.calcsize(LAYOUTS[self.format]) // 2, self.unit)

    @property
    def ends(self) -> list[Fraction]:
        """The least and the most that its words can say, in the protocol's units."""
        bits = (
            1
            if self.table.has_bits
            else self.mask.bit_count()
            if self.mask != WHOLE_WORD
            else 16 * self.span.size
        )
        numbers: tuple[float, float]
        if self.format.startswith("float"):
            numbers = -sys.float_info.max, sys.float_info.max
        else:
            numbers = (
                (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
                if self.format.startswith("int")
                else (0, 2**bits - 1)
            )
        return sorted(Fraction(number) * self.scale + self.offset for number in numbers)

    def exact(self, words: Words) -> Value:
        """An integer comes as the Fraction that it truly is. Raises ValueError if the words mean nothing."""
        (number,) = struct.unpack(
            LAYOUTS[self.format], self._bytes(words[:: -1 if self.low_word_first else 1])
        )
        if self.mask != WHOLE_WORD:
            number = (number & self.mask) >> self._shift
        if isinstance(self.kind, Int) and math.isfinite(number):
            return Fraction(number) * self.scale + self.offset
        if isinstance(self.kind, Bool) and number in (0, 1):
            return bool(number)
        for name, code in self.codes.items():
            if code == number:
                return name
        raise ValueError(f"{number} in {self.span} is not {self.kind}")

    def decode(self, words: Words) -> Value:
        """Rounds to a whole number."""
        value = self.exact(words)
        return round(value) if isinstance(value, Fraction) else value

    def encode(self, value: Value) -> Words:
        """Raises ValueError unless the device can hold just this value. Bits outside the mask are 0."""
        number = self.codes[value] if isinstance(self.kind, Enum) else (value - self.offset) / self.scale
        try:
            raw = float(number) if self.format.startswith("float") else round(number) << self._shift
            data = struct.pack(LAYOUTS[self.format], raw)
        except (struct.error, OverflowError):
            raise ValueError(f"{value} does not fit into {self.span} as {self.format}") from None
        words = struct.unpack(f"{self._order}{len(data) // 2}H", data)[:: -1 if self.low_word_first else 1]
        if self.decode(words) != value or (self.table.has_bits and words[0] > 1):
            raise ValueError(f"{self.span} cannot hold exactly {value}")
        return words

    @property
    def _shift(self) -> int:
        return (self.mask & -self.mask).bit_length() - 1

    @property
    def _order(self) -> str:
        return "<" if self.low_byte_first else ">"

    def _bytes(self, words: Words) -> bytes:
        return struct.pack(f"{self._order}{len(words)}H", *words)


@dataclass(frozen=True)
class Binding:
    """A command is a write to `span`: of its arguments side by side, or of a constant if it has none."""

    command: str
    span: Span
    arguments: tuple[Point, ...] = ()
    constant: Words = ()
    # In a control word, the bits that it stands in.
    mask: int = WHOLE_WORD

    def events(self, words: Words) -> list[Event]:
        """The nearest first. A number between two whole ones stands for both. Raises ValueError."""
        if not self.arguments and tuple(word & self.mask for word in words) != self.constant:
            raise ValueError(f"what was written to {self.span} is not {self.command}")
        values = (point.exact(part_of(words, self.span, point)) for point in self.arguments)
        near = (
            dict.fromkeys((round(one), math.floor(one), math.ceil(one)))
            if isinstance(one, Fraction)
            else [one]
            for one in values
        )
        return [
            Event(self.command, arguments)
            for arguments in itertools.islice(itertools.product(*near), MAX_READINGS + 1)
        ]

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
    for span in sorted(spans, key=lambda one: (one.unit, one)):
        if (
            whole
            and (span.unit, span.table) == (whole.unit, whole.table)
            and span.start <= whole.start + whole.size
        ):
            size = max(whole.size, span.start + span.size - whole.start)
            if size <= span.table.longest_read:
                whole = whole._replace(size=size)
                continue
        if whole:
            yield whole
        whole = span
    if whole:
        yield whole
