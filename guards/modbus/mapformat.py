"""The keys of a map file. docs/guard-modbus.md describes them."""

import re
from typing import Annotated, Any, Literal

import pydantic
from pydantic import BaseModel, BeforeValidator, ConfigDict

from attestation.errors import BadInput, printable
from guards.modbus.points import Format

VERSION = 2
LAST_ADDRESS = 0xFFFF
MAX_ENTRIES = 1000
_RANGE = re.compile(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", re.ASCII)

_ANY_CASE = BeforeValidator(lambda given: given.lower() if isinstance(given, str) else given)
Address = Annotated[int, pydantic.Field(ge=0, le=LAST_ADDRESS)]
Unit = Annotated[int, pydantic.Field(ge=0, le=255)]
Order = Annotated[Literal["big", "little"], _ANY_CASE]
Pair = Annotated[list[float], pydantic.Field(min_length=2, max_length=2)]
Ranges = Annotated[list[object], pydantic.Field(max_length=MAX_ENTRIES)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class Coding(_Strict):
    unit: Unit | None = None
    type: Annotated[Format, _ANY_CASE] = "uint16"
    word_order: Order | None = None
    byte_order: Order = "big"
    scale: float = 1
    offset: float = 0
    # Two numbers of the device's, and what they stand for.
    raw: Pair | None = None
    means: Pair | None = None


class Place(Coding):
    coil: Address | None = None
    discrete_input: Address | None = None
    holding_register: Address | None = None
    input_register: Address | None = None
    bit: Annotated[int, pydantic.Field(ge=0, le=15)] | None = None
    bits: str | None = None
    values: dict[str, int] = {}


class Command(Place):
    value: int | bool | None = None
    arguments: dict[str, Place] = {}


class Writable(Coding):
    coils: Any = None
    holding_registers: Any = None
    bits: Any = None
    min: float | None = None
    max: float | None = None


class Readable(_Strict):
    unit: Unit | None = None
    coils: Ranges = []
    discrete_inputs: Ranges = []
    holding_registers: Ranges = []
    input_registers: Ranges = []


class File(_Strict):
    version: int
    unit: Unit = 1
    poll_ms: Annotated[int, pydantic.Field(ge=1, le=10_000)] | None = None
    write_multiple: bool = False
    identification: bool = False
    sensors: dict[str, Place] = {}
    variables: dict[str, Place] = {}
    commands: dict[str, Command] = {}
    # One table, or one for each unit.
    readable: Annotated[
        list[Readable], BeforeValidator(lambda one: [one] if isinstance(one, dict) else one)
    ] = []
    writable: Annotated[list[Writable], pydantic.Field(max_length=MAX_ENTRIES)] = []


def numbers_in(key: str, entry: object, last: int = LAST_ADDRESS) -> range:
    if match := _RANGE.fullmatch(str(entry)):
        first, end = int(match[1]), int(match[2] or match[1])
        if first <= end <= last:
            return range(first, end + 1)
    what = "an address" if last == LAST_ADDRESS else "a number"
    raise BadInput(
        f'{key}: {printable(repr(entry), 40)} is neither {what} up to {last} nor a range like "10-15"'
    )
