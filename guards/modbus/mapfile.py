"""Reads a map file, and holds it against its protocol. docs/guard-modbus.md describes the format."""

import itertools
import struct
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from pydantic import ValidationError

from attestation.errors import BadInput, printable
from attestation.language.syntax import Action, Const, Emit, Protocol, Ref, steps
from attestation.language.types import Bool, Enum, Int, Type, Value, values_of
from attestation.textfile import read_toml
from guards.modbus.mapformat import LAST_ADDRESS, VERSION, Coding, Command, File, Place, Writable, numbers_in
from guards.modbus.points import LAYOUTS, WHOLE_WORD, Binding, Cell, Point, Span, Table, Words, joined

MAX_FILE_BYTES = 1024 * 1024
MAX_FREE_VALUES = 200_000
# One write may have this many registers.
_LONGEST_WRITE = 123
_ANY_NUMBER = Int(-(2**62), 2**62)


class Free(NamedTuple):
    """A value that a program may write without a command."""

    coding: Point
    low: Fraction | None = None
    high: Fraction | None = None

    @property
    def size(self) -> int:
        return self.coding.span.size

    @property
    def mask(self) -> int:
        return self.coding.mask

    def require(self, span: Span, words: Words) -> None:
        if (
            self.low is not None
            and self.high is not None
            and not self.low <= (value := self.coding.exact(words)) <= self.high
        ):
            raise ValueError(
                f"{span} takes {float(self.low):g} to {float(self.high):g}, and not {float(value):g}"
            )


@dataclass(frozen=True)
class DeviceMap:
    """By default it lists nothing."""

    # The one that a place belongs to unless it names another.
    unit: int = 1
    poll_ms: int = 100
    # The device knows only functions 15 and 16, even for one word.
    write_multiple: bool = False
    # In the order of the protocol's sensors, and of its recorded variables.
    sensors: tuple[Point, ...] = ()
    record: tuple[Point, ...] = ()
    commands: Mapping[str, Binding] = field(default_factory=dict)
    # By unit and table.
    readable: Mapping[tuple[int, Table], set[int]] = field(default_factory=dict)
    # By the cell at which each begins.
    free: Mapping[Cell, Free] = field(default_factory=dict)
    units: frozenset[int] = frozenset()
    identification: bool = False
    # The sensors that commands set too.
    shared: tuple[str, ...] = ()

    @cached_property
    def control_words(self) -> list[Cell]:
        """The registers that are written bit by bit."""
        fields = [one.span.cells[0] for one in self.commands.values() if one.mask != WHOLE_WORD]
        return list(
            dict.fromkeys(fields + [cell for cell, free in self.free.items() if free.mask != WHOLE_WORD])
        )

    @cached_property
    def polled(self) -> list[Span]:
        """With nothing to read, a command's place at least shows that the device is there."""
        spans = [point.span for point in self.sensors + self.record]
        spans += [Span(table, address, 1, unit) for unit, table, address in self.control_words]
        return list(joined(spans or [binding.span for binding in self.commands.values()][:1]))


def load_map(path: Path, protocol: Protocol) -> DeviceMap:
    document = read_toml(path, MAX_FILE_BYTES)
    try:
        # Version 2 has only added keys.
        if document.get("version") not in (1, VERSION):
            raise BadInput(f"this hbw reads maps that begin with `version = 1` or `version = {VERSION}`")
        return _bound(File.model_validate(document), protocol)
    except ValidationError as error:
        first = error.errors()[0]
        cause = "there is no such key" if first["type"] == "extra_forbidden" else first["msg"]
        key = ".".join(
            str(step) for step in first["loc"] if not (step == 0 and first["loc"][0] == "readable")
        )
        raise BadInput(f"{path}: {printable(key, 80)}: {cause}") from None
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None


def _bound(file: File, protocol: Protocol) -> DeviceMap:
    _require_known("sensors", file.sensors, dict(protocol.sensors))
    _require_known("variables", file.variables, dict(protocol.recorded))
    _require_known("commands", file.commands, protocol.commands)
    commands = {
        name: _binding(protocol.commands[name], entry, file.unit) for name, entry in file.commands.items()
    }
    written = dict(_written_variables(protocol, commands))

    def point(section: str, places: Mapping[str, Place], name: str, kind: Type) -> Point:
        if name in written and name not in places:
            return written[name]
        return _point(f"{section}.{name}", places.get(name), kind, file.unit)

    sensors = {name: point("sensors", file.sensors, name, kind) for name, kind in protocol.sensors}
    record = {name: point("variables", file.variables, name, kind) for name, kind in protocol.recorded}
    set_too = {
        effect.variable for command in protocol.commands.values() for effect in command.effects
    } & sensors.keys()
    _require_apart(commands.values(), {name: one for name, one in sensors.items() if name not in set_too})
    _require_own_commands(protocol, commands)
    _require_whole_range(protocol, sensors)
    free = _free(file)
    _require_not_free(free, commands, sensors | record)
    spans = [point.span for point in (*sensors.values(), *record.values())]
    spans += [binding.span for binding in commands.values()]
    spans += [Span(table, address, one.size, unit) for (unit, table, address), one in free.items()]
    readable: dict[tuple[int, Table], set[int]] = {}
    for span in [*spans, *_listed(file)]:
        readable.setdefault((span.unit, span.table), set()).update(span.addresses)
    if not (readable or file.identification):
        raise BadInput("it lists nothing; add a command, as in [commands.Name] with coil = 0, or [readable]")
    units = {unit for unit, _ in readable} | {
        file.unit if one.unit is None else one.unit for one in file.readable
    }
    return DeviceMap(
        file.unit,
        _poll_ms(file.poll_ms, protocol),
        file.write_multiple,
        tuple(sensors.values()),
        tuple(record.values()),
        commands,
        readable,
        free,
        frozenset(units | {file.unit}),
        file.identification,
        tuple(sorted(set_too)),
    )


def _listed(file: File) -> Iterator[Span]:
    for section, table in itertools.product(file.readable, Table):
        for entry in getattr(section, key := f"{table.name.lower()}s"):
            addresses = numbers_in(f"readable.{key}", entry)
            yield Span(
                table, addresses.start, len(addresses), file.unit if section.unit is None else section.unit
            )


def _free(file: File) -> dict[Cell, Free]:
    free: dict[Cell, Free] = {}
    for number, entry in enumerate(file.writable, 1):
        key = f"writable entry {number}"
        table, addresses, value = _free_value(key, entry, file.unit)
        if len(addresses) % value.size:
            raise BadInput(
                f"{key} has {len(addresses)} registers, and a value of its type takes {value.size}"
            )
        free |= dict.fromkeys(((value.coding.unit, table, at) for at in addresses[:: value.size]), value)
        if len(free) > MAX_FREE_VALUES:
            raise BadInput(f"at most {MAX_FREE_VALUES:,} values can be writable")
    return free


def _free_value(key: str, entry: Writable, unit: int) -> tuple[Table, range, Free]:
    if (entry.coils is None) == (entry.holding_registers is None):
        raise BadInput(f"{key} needs exactly one of coils and holding_registers")
    table = Table.HOLDING_REGISTER if entry.coils is None else Table.COIL
    addresses = numbers_in(key, entry.holding_registers if entry.coils is None else entry.coils)
    if table.has_bits and (others := entry.model_fields_set - {"coils", "unit"}):
        raise BadInput(f"{key}: {min(others)} does not apply to coils; remove it")
    if entry.bits is not None and entry.model_fields_set - {"holding_registers", "unit", "bits"}:
        raise BadInput(f"{key}: bits are free or not, and take no type and no range")
    if (entry.min is None) != (entry.max is None) or (entry.min or 0) > (entry.max or 0):
        raise BadInput(f"{key} needs both min and max, in that order, or neither")
    mask = WHOLE_WORD if entry.bits is None else _mask(f"{key}.bits", entry.bits)
    coding = _coded(key, entry, Point(table, addresses.start, _ANY_NUMBER, mask=mask, unit=unit))
    return (
        table,
        addresses,
        Free(coding, *(None if end is None else _fraction(end) for end in (entry.min, entry.max))),
    )


def _require_not_free(
    free: Mapping[Cell, Free], commands: Mapping[str, Binding], read: Mapping[str, Point]
) -> None:
    masks = {
        (unit, table, at + n): one.mask for (unit, table, at), one in free.items() for n in range(one.size)
    }
    taken: list[tuple[str, Binding | Point]] = [*commands.items(), *read.items()]
    for name, one in taken:
        if any(masks.get(cell, 0) & one.mask for cell in one.span.cells):
            raise BadInput(f"[[writable]] would let a program write {name}, in {one.span}, past the protocol")


def _require_whole_range(protocol: Protocol, sensors: Mapping[str, Point]) -> None:
    """A register that stops short of the sensor's type would hide all that happens beyond."""
    noise = {drift.sensor: drift.noise for drift in protocol.drifts}
    for name, point in sensors.items():
        if isinstance(point.kind, Int):
            low, high = point.ends
            if round(low) > point.kind.low or round(high) < point.kind.high:
                raise BadInput(
                    f"sensors.{name} can show only {float(low):g} to {float(high):g}, and the protocol has "
                    f"{point.kind}; check its type and scale, or narrow the sensor's type"
                )
            if abs(point.scale) > max(
                2 * noise.get(name, abs(point.scale)), 1
            ) and not point.format.startswith("float"):
                raise BadInput(
                    f"sensors.{name} moves in steps of {float(point.scale):g}; "
                    "allow for half of that in its noise"
                )


def _require_known(section: str, given: Iterable[str], known: Mapping[str, object]) -> None:
    for name in given:
        if name not in known:
            choices = ", ".join(known) or "none"
            raise BadInput(f"{section}.{printable(name, 40)} is not in the protocol, which has {choices}")


def _point(key: str, place: Place | None, kind: Type, unit: int) -> Point:
    if place is None:
        raise BadInput(f"[{key}] is missing; the guard must know where that stands in the device")
    tables = [table for table in Table if getattr(place, table.name.lower()) is not None]
    if len(tables) != 1:
        raise BadInput(
            f"{key} needs exactly one of coil, discrete_input, holding_register and input_register"
        )
    if not isinstance(kind, Bool | Int | Enum):
        raise BadInput(f"{key} is {kind}, but only truth values, integers and enums can be mapped")
    (table,), is_field = tables, place.bit is not None or place.bits is not None
    applies = {
        **dict.fromkeys(("type", "byte_order"), not table.has_bits and not is_field),
        **dict.fromkeys(("scale", "offset", "raw", "means"), not table.has_bits and isinstance(kind, Int)),
        "bit": not table.has_bits and isinstance(kind, Bool),
        "bits": not table.has_bits and place.bit is None,
        "values": isinstance(kind, Enum),
    }
    for setting in sorted(place.model_fields_set):
        if not applies.get(setting, True):
            raise BadInput(f"{key}.{setting} does not apply to {kind} in this {table}; remove it")
    names = kind.values if isinstance(kind, Enum) else ()
    codes = place.values or {name: number for number, name in enumerate(names)}
    if set(codes) != set(names) or len(set(codes.values())) != len(names):
        raise BadInput(f"{key}.values must give each of {', '.join(names)} a number of its own")
    mask = _mask(f"{key}.bits", place.bit if place.bits is None else place.bits) if is_field else WHOLE_WORD
    point = _coded(
        key, place, Point(table, getattr(place, table.name.lower()), kind, mask=mask, codes=codes, unit=unit)
    )
    if point.span.addresses[-1] > LAST_ADDRESS:
        raise BadInput(f"{key} reaches beyond the last address, {LAST_ADDRESS}")
    return point


def _coded(key: str, coding: Coding, point: Point) -> Point:
    registers = struct.calcsize(LAYOUTS[coding.type]) // 2
    if registers > 1 and coding.word_order is None:
        raise BadInput(
            f'{key} takes {registers} registers, so it needs word_order = "big" (high word first) or "little"'
        )
    if registers == 1 and coding.word_order:
        raise BadInput(f"{key}.word_order does not apply to one register; remove it")
    scale, offset = _fraction(coding.scale), _fraction(coding.offset)
    if coding.raw or coding.means:
        if (
            not (coding.raw and coding.means)
            or coding.raw[0] == coding.raw[1]
            or {"scale", "offset"} & coding.model_fields_set
        ):
            raise BadInput(
                f"{key} needs two different numbers in raw, what they stand for in means, "
                "and no scale or offset"
            )
        (raw_low, raw_high), (low, high) = map(_fraction, coding.raw), map(_fraction, coding.means)
        scale = (high - low) / (raw_high - raw_low)
        offset = low - scale * raw_low
    if scale == 0:
        raise BadInput(f"{key}.scale must not be 0")
    return replace(
        point,
        format=coding.type,
        scale=scale,
        offset=offset,
        low_word_first=coding.word_order == "little",
        low_byte_first=coding.byte_order == "little",
        unit=point.unit if coding.unit is None else coding.unit,
    )


def _fraction(number: float) -> Fraction:
    return Fraction(str(number))


def _mask(key: str, bits: object) -> int:
    return sum(1 << bit for bit in numbers_in(key, bits, 15))


def _binding(command: Action, entry: Command, unit: int) -> Binding:
    key, parameters = f"commands.{command.name}", dict(command.parameters)
    if (entry.value is None) == (not parameters):
        raise BadInput(f"{key}.value is for a command without arguments, and such a command needs it")
    _require_known(f"{key}.arguments", entry.arguments, parameters)
    if entry.arguments and entry.model_fields_set != {"arguments"}:
        raise BadInput(f"{key} has arguments, so all its other keys belong there")
    if entry.arguments or len(parameters) > 1:
        points = [
            _point(f"{key}.arguments.{n}", entry.arguments.get(n), kind, unit)
            for n, kind in parameters.items()
        ]
    else:
        points = [
            _point(
                key,
                entry,
                next(iter(parameters.values()), Bool() if entry.bit is not None else _ANY_NUMBER),
                unit,
            )
        ]
    span, *others = joined(point.span for point in points)
    if others or span.size != sum(point.span.size for point in points) or span.size > _LONGEST_WRITE:
        raise BadInput(f"{key}: its arguments must stand side by side, so that one write can hold them")
    if not span.table.is_writable:
        raise BadInput(f"{key} must be written to coils or to holding registers")
    if points[1:] and any(point.mask != WHOLE_WORD for point in points):
        raise BadInput(f"{key} has several arguments, so each needs whole registers")
    if entry.value is None:
        return Binding(command.name, span, tuple(points), mask=points[0].mask)
    try:
        return Binding(command.name, span, constant=points[0].encode(int(entry.value)), mask=points[0].mask)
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
        is_alike = (one.span, one.mask) == (other.span, other.mask)
        if _overlap(one, other) and not (
            is_alike and one.constant and other.constant not in ((), one.constant)
        ):
            raise BadInput(f"commands.{one.command} and commands.{other.command} share {one.span}")
    for command, (name, point) in itertools.product(commands, sensors.items()):
        if _overlap(command, point):
            raise BadInput(f"commands.{command.command} would let a program write the sensor {name}")


def _overlap(one: Binding, other: Binding | Point) -> bool:
    return bool(one.mask & other.mask) and not set(one.span.cells).isdisjoint(other.span.cells)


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


def _poll_ms(given: int | None, protocol: Protocol) -> int:
    max_age_ms = protocol.clock and protocol.clock.max_age_ms
    if given and max_age_ms and 2 * given > max_age_ms:
        raise BadInput(f"poll_ms must be at most half of the protocol's max_age_ms, which is {max_age_ms}")
    return given or max(min((max_age_ms or 1000) // 10, 100), 1)
