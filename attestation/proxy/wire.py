"""Events as Cap'n Proto structs, by the schema that is generated from the protocol."""

import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import capnp

from attestation.errors import BadInput, printable
from attestation.language import layout
from attestation.language.schema import generate
from attestation.language.syntax import READING, Action, Input, Protocol
from attestation.language.types import Array, Enum, Field, Record, Type, Value
from attestation.monitor import Event

# A field's name and type in the protocol, and its name on the wire.
_Slot = tuple[str, Type, str]


class Method:
    """An input or a command. Its readers refuse whatever the protocol's types do not allow."""

    def __init__(
        self, declared: Input | Action, ordinal: int, interface: Any, data: Iterable[Action] = ()
    ) -> None:
        """`data` are those of an input's replies that carry any."""
        self.event = declared.name
        self.name = layout.camel(declared.name)
        self.ordinal = ordinal
        self.is_input = isinstance(declared, Input)
        self.param_schema = interface.schema.methods[self.name].param_type
        self.result_schema = interface.schema.methods[self.name].result_type
        self._slots = _slots(declared.parameters)
        self._replies = declared.replies if isinstance(declared, Input) else ()
        self._data = {one.name: (layout.camel(layout.data_name(one)), _slots(one.parameters)) for one in data}

    def read_params(self, reader: Any) -> Event:
        try:
            return Event(self.event, _read_fields(self._slots, reader))
        except (capnp.KjException, UnicodeDecodeError) as error:
            raise _malformed(self.name, error) from None

    def write_params(self, builder: Any, event: Event) -> None:
        _write_fields(self._slots, builder, event.args)

    def read_reply(self, reader: Any) -> Event:
        try:
            name = _enumerant(self._replies, reader, f"the reply to {self.event}")
            if name not in self._data:
                return Event(name)
            field, slots = self._data[name]
            if not reader._has(field):
                raise BadInput(f"the data of {name} is missing")
            return Event(name, _read_fields(slots, reader._get(field)))
        except (capnp.KjException, UnicodeDecodeError) as error:
            raise _malformed(self.name, error) from None

    def write_reply(self, builder: Any, event: Event) -> None:
        builder.v = self._replies.index(event.name)
        if event.name in self._data:
            field, slots = self._data[event.name]
            _write_fields(slots, builder.init(field), event.args)


class Sense:
    """The driver's method that gives a reading."""

    name = layout.SENSE

    def __init__(self, protocol: Protocol) -> None:
        self._slots = _slots(protocol.sensors)

    def read_reply(self, reader: Any) -> Event:
        try:
            return Event(READING, _read_fields(self._slots, reader))
        except (capnp.KjException, UnicodeDecodeError) as error:
            raise _malformed(self.name, error) from None

    def write_reply(self, builder: Any, event: Event) -> None:
        _write_fields(self._slots, builder, event.args)


class Wire:
    def __init__(self, protocol: Protocol) -> None:
        # A parser of its own: the global one aborts the process when it meets a file id twice.
        self._parser = capnp.SchemaParser()
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"{protocol.name.lower()}.capnp")
            path.write_text(generate(protocol))
            self.schema = self._parser.load(str(path))
        self.rpc = getattr(self.schema, f"{protocol.name}Rpc")
        self.model = getattr(self.schema, f"{protocol.name}Model")
        self.driver = getattr(self.schema, f"{protocol.name}Driver")
        data = {name: layout.data_replies(protocol, request) for name, request in protocol.inputs.items()}
        self.methods = {
            ordinal: Method(declared, ordinal, self.rpc, data.get(declared.name, ()))
            for ordinal, declared in enumerate(layout.methods(protocol))
        }
        self.sense = Sense(protocol) if protocol.reading else None


def _malformed(method: str, error: Exception) -> BadInput:
    detail = error.description if isinstance(error, capnp.KjException) else "text that is not UTF-8"
    return BadInput(f"malformed {method} message: {printable(detail, 120)}")


def _slots(fields: tuple[Field, ...]) -> list[_Slot]:
    return [(field.name, field.type, layout.camel(field.name)) for field in fields]


def _read_fields(slots: list[_Slot], reader: Any) -> tuple[Value, ...]:
    values = []
    for what, kind, name in slots:
        # Cap'n Proto reads a missing struct as all zeros, which would turn "no color" into the first one.
        if isinstance(kind, Enum | Record) and not reader._has(name):
            raise BadInput(f"{what} is missing")
        values.append(_read(kind, reader._get(name), what))
    return tuple(values)


def _read(kind: Type, raw: Any, what: str) -> Value:
    match kind:
        case Enum():
            return _enumerant(kind.values, raw, what)
        case Record():
            return _read_fields(_slots(kind.fields), raw)
        case Array():
            if len(raw) != kind.size:
                raise BadInput(f"{what} must have {kind.size} entries, not {len(raw)}")
            return tuple(_read(kind.element, item, what) for item in raw)
    if raw not in kind:
        raise BadInput(f"{what} must be {kind}, not {printable(repr(raw), 40)}")
    return raw


def _enumerant(names: tuple[str, ...], reader: Any, what: str) -> str:
    number: int = reader.v.raw
    if number >= len(names):
        raise BadInput(f"{what} has no value number {number}")
    return names[number]


def _write_fields(slots: list[_Slot], builder: Any, values: tuple[Value, ...]) -> None:
    # Field by field: given a dict, pycapnp would drop a field that is called `which`.
    for (_, kind, name), value in zip(slots, values, strict=True):
        if isinstance(kind, Array):
            _fill(kind, builder.init(name, kind.size), value)
        elif isinstance(kind, Enum | Record):
            _fill(kind, builder.init(name), value)
        else:
            builder._set(name, value)


def _fill(kind: Enum | Record | Array, builder: Any, value: Value) -> None:
    if isinstance(kind, Enum):
        builder.v = kind.values.index(value)
    elif isinstance(kind, Record):
        _write_fields(_slots(kind.fields), builder, value)
    else:
        for index, item in enumerate(value):
            if isinstance(kind.element, Array):
                _fill(kind.element, builder.init(index, kind.element.size), item)
            elif isinstance(kind.element, Enum | Record):
                _fill(kind.element, builder[index], item)
            else:
                builder[index] = item
