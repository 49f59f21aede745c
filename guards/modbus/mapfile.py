"""Reads a map file, and holds it against its protocol. docs/guard-modbus.md describes the format."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Annotated, Literal

import pydantic
from pydantic import BaseModel, ConfigDict, ValidationError

from attestation.errors import BadInput, printable
from attestation.language.syntax import Action, Const, Emit, Protocol, Ref, steps
from attestation.language.types import Bool, Enum, Int, Type, Value, values_of
from attestation.textfile import read_toml
from guards.modbus.points import Binding, Format, Point, Span, Table, joined

VERSION = 1
MAX_FILE_BYTES = 256 * 1024
LAST_ADDRESS = 0xFFFF
# One write may have this many registers.
_LONGEST_WRITE = 123
_RANGE = re.compile(r"\s*(\d{1,5})\s*(?:-\s*(\d{1,5})\s*)?", re.ASCII)

Address = Annotated[int, pydantic.Field(ge=0, le=LAST_ADDRESS)]
Ranges = Annotated[list[object], pydantic.Field(max_length=1000)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, extra="forbid", allow_inf_nan=False)


class _Place(_Strict):
    coil: Address | None = None
    discrete_input: Address | None = None
    holding_register: Address | None = None
    input_register: Address | None = None
    type: Format = "uint16"
    scale: float = 1
    word_order: Literal["big", "little"] | None = None
    bit: Annotated[int, pydantic.Field(ge=0, le=15)] | None = None
    values: dict[str, int] = {}


class _Command(_Place):
    value: int | bool | None = None
    arguments: dict[str, _Place] = {}


class _File(_Strict):
    version: int
    unit: Annotated[int, pydantic.Field(ge=0, le=255)] = 1
    poll_ms: Annotated[int, pydantic.Field(ge=1, le=10_000)] | None = None
    write_multiple: bool = False
    sensors: dict[str, _Place] = {}
    variables: dict[str, _Place] = {}
    commands: dict[str, _Command] = {}
    readable: dict[Literal["coils", "discrete_inputs", "holding_registers", "input_registers"], Ranges] = {}


@dataclass(frozen=True)
class DeviceMap:
    unit: int
    poll_ms: int
    # The device knows only functions 15 and 16, even for one word.
    write_multiple: bool
    # In the order of the protocol's sensors, and of its recorded variables.
    sensors: tuple[Point, ...]
    record: tuple[Point, ...]
    commands: Mapping[str, Binding]
    readable: Mapping[Table, frozenset[int]]

    @property
    def polled(self) -> list[Span]:
        """With nothing to read, a command's place at least shows that the device is there."""
        spans = [point.span for point in self.sensors + self.record]
        return list(joined(spans or [binding.span for binding in self.commands.values()][:1]))


def load_map(path: Path, protocol: Protocol) -> DeviceMap:
    document = read_toml(path, MAX_FILE_BYTES)
    try:
        if document.get("version") != VERSION:
            raise BadInput(f"this hbw reads maps that begin with `version = {VERSION}`")
        return _bound(_File.model_validate(document), protocol)
    except ValidationError as error:
        first = error.errors()[0]
        cause = "there is no such key" if first["type"] == "extra_forbidden" else first["msg"]
        raise BadInput(f"{path}: {printable('.'.join(map(str, first['loc'])), 80)}: {cause}") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _bound(file: _File, protocol: Protocol) -> DeviceMap:
    _require_known("sensors", file.sensors, dict(protocol.sensors))
    _require_known("variables", file.variables, dict(protocol.recorded))
    _require_known("commands", file.commands, protocol.commands)
    if not file.commands:
        raise BadInput("it binds no command; add one, as in [commands.Name] with coil = 0")
    commands = {name: _binding(protocol.commands[name], entry) for name, entry in file.commands.items()}
    sensors = tuple(_point(f"sensors.{n}", file.sensors.get(n), kind) for n, kind in protocol.sensors)
    written = dict(_written_variables(protocol, commands))
    record = tuple(
        written[name]
        if name in written and name not in file.variables
        else _point(f"variables.{name}", file.variables.get(name), kind)
        for name, kind in protocol.recorded
    )
    _require_apart(commands.values(), dict(zip(dict(protocol.sensors), sensors, strict=True)))
    _require_own_commands(protocol, commands)
    spans = [point.span for point in sensors + record] + [binding.span for binding in commands.values()]
    spans += [_range(key, entry) for key, entries in file.readable.items() for entry in entries]
    readable = {
        table: frozenset[int]().union(*(span.addresses for span in spans if span.table == table))
        for table in Table
    }
    poll_ms = _poll_ms(file.poll_ms, protocol)
    return DeviceMap(file.unit, poll_ms, file.write_multiple, sensors, record, commands, readable)


def _require_known(section: str, given: Iterable[str], known: Mapping[str, object]) -> None:
    for name in given:
        if name not in known:
            choices = ", ".join(known) or "none"
            raise BadInput(f"{section}.{printable(name, 40)} is not in the protocol, which has {choices}")


def _point(key: str, place: _Place | None, kind: Type) -> Point:
    if place is None:
        raise BadInput(f"[{key}] is missing; the guard must know where that stands in the device")
    tables = [table for table in Table if getattr(place, table.name.lower()) is not None]
    if len(tables) != 1:
        raise BadInput(
            f"{key} needs exactly one of coil, discrete_input, holding_register and input_register"
        )
    if not isinstance(kind, Bool | Int | Enum):
        raise BadInput(f"{key} is {kind}, but only truth values, integers and enums can be mapped")
    (table,), is_long = tables, place.type.endswith("32")
    applies = {
        "type": not table.has_bits and place.bit is None,
        "scale": not table.has_bits and isinstance(kind, Int),
        "bit": not table.has_bits and isinstance(kind, Bool),
        "word_order": is_long,
        "values": isinstance(kind, Enum),
    }
    for setting in sorted(place.model_fields_set):
        if not applies.get(setting, True):
            raise BadInput(f"{key}.{setting} does not apply to {kind} in this {table}; remove it")
    if is_long and place.word_order is None:
        raise BadInput(
            f'{key} takes two registers, so it needs word_order = "big" (high word first) or "little"'
        )
    if place.scale == 0:
        raise BadInput(f"{key}.scale must not be 0")
    names = kind.values if isinstance(kind, Enum) else ()
    codes = place.values or {name: number for number, name in enumerate(names)}
    if set(codes) != set(names) or len(set(codes.values())) != len(names):
        raise BadInput(f"{key}.values must give each of {', '.join(names)} a number of its own")
    address, scale = getattr(place, table.name.lower()), Fraction(str(place.scale))
    point = Point(table, address, kind, place.type, scale, place.word_order == "little", place.bit, codes)
    if point.span.addresses[-1] > LAST_ADDRESS:
        raise BadInput(f"{key} reaches beyond the last address, {LAST_ADDRESS}")
    return point


def _binding(command: Action, entry: _Command) -> Binding:
    key, parameters = f"commands.{command.name}", dict(command.parameters)
    if (entry.value is None) == (not parameters):
        raise BadInput(f"{key}.value is for a command without arguments, and such a command needs it")
    _require_known(f"{key}.arguments", entry.arguments, parameters)
    if entry.arguments and entry.model_fields_set != {"arguments"}:
        raise BadInput(f"{key} has arguments, so all its other keys belong there")
    if entry.arguments or len(parameters) > 1:
        points = [
            _point(f"{key}.arguments.{n}", entry.arguments.get(n), kind) for n, kind in parameters.items()
        ]
    else:
        points = [_point(key, entry, next(iter(parameters.values()), Int(-(2**31), 2**32)))]
    span, *others = joined(point.span for point in points)
    if others or span.size != sum(point.span.size for point in points) or span.size > _LONGEST_WRITE:
        raise BadInput(f"{key}: its arguments must stand side by side, so that one write can hold them")
    if not span.table.is_writable or any(point.bit is not None for point in points):
        raise BadInput(f"{key} must be written to coils or to whole holding registers")
    if entry.value is None:
        return Binding(command.name, span, tuple(points))
    try:
        return Binding(command.name, span, constant=points[0].encode(int(entry.value)))
    except ValueError as error:
        raise BadInput(f"{key}.value: {error}") from None


def _written_variables(protocol: Protocol, commands: Mapping[str, Binding]) -> Iterator[tuple[str, Point]]:
    """A variable that a command sets to its argument can be read back from where that was written."""
    for name, binding in commands.items():
        command = protocol.commands[name]
        points = dict(zip(dict(command.parameters), binding.arguments, strict=True))
        for effect in command.effects:
            if isinstance(effect.value, Ref) and effect.value.scope == "argument" and not effect.path:
                yield effect.variable, points[effect.value.name]


def _require_apart(commands: Iterable[Binding], sensors: Mapping[str, Point]) -> None:
    for one, other in itertools.combinations(commands, 2):
        differ_by_value = one.span == other.span and one.constant and other.constant not in ((), one.constant)
        if _overlap(one.span, other.span) and not differ_by_value:
            raise BadInput(f"commands.{one.command} and commands.{other.command} share {one.span}")
    for command, (name, point) in itertools.product(commands, sensors.items()):
        if _overlap(command.span, point.span):
            raise BadInput(f"commands.{command.command} would let a program write the sensor {name}")


def _overlap(one: Span, other: Span) -> bool:
    return one.table == other.table and not set(one.addresses).isdisjoint(other.addresses)


def _require_own_commands(protocol: Protocol, commands: Mapping[str, Binding]) -> None:
    """Nothing may keep the guard from writing a reflex or the safe action."""
    for step in steps(protocol.settle + protocol.safe_action):
        if not isinstance(step, Emit):
            continue
        if step.name not in commands:
            raise BadInput(f"[commands.{step.name}] is missing; a reflex or the safe action sends it")
        for argument, point in zip(step.arguments, commands[step.name].arguments, strict=True):
            try:
                for value in [argument.value] if isinstance(argument, Const) else _telling_values(point.kind):
                    point.encode(value)
            except ValueError as error:
                raise BadInput(f"commands.{step.name}: the guard may have to send it, but {error}") from None


def _telling_values(kind: Bool | Int | Enum) -> Iterable[Value]:
    """If both ends of a range and their neighbours can be written, so can all between."""
    if isinstance(kind, Int):
        return [value for value in (kind.low, kind.low + 1, kind.high - 1, kind.high) if value in kind]
    return values_of(kind)


def _range(key: str, entry: object) -> Span:
    if match := _RANGE.fullmatch(str(entry)):
        first, last = int(match[1]), int(match[2] or match[1])
        if first <= last <= LAST_ADDRESS:
            return Span(Table[key.removesuffix("s").upper()], first, last - first + 1)
    raise BadInput(
        f"readable.{key}: {printable(repr(entry), 40)} is neither an address up to {LAST_ADDRESS} "
        'nor a range like "10-19"'
    )


def _poll_ms(given: int | None, protocol: Protocol) -> int:
    max_age_ms = protocol.clock and protocol.clock.max_age_ms
    if given and max_age_ms and 2 * given > max_age_ms:
        raise BadInput(f"poll_ms must be at most half of the protocol's max_age_ms, which is {max_age_ms}")
    return given or max(min((max_age_ms or 1000) // 10, 100), 1)
