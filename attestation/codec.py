"""Events and variables as JSON. The readers validate everything, and ignore the letter case of names."""

import json
from collections.abc import Iterable
from typing import Any

from attestation.errors import BadInput, printable
from attestation.language.syntax import Action, Input, Protocol
from attestation.language.types import Array, Enum, Field, Record, Type, Value
from attestation.monitor import Event


def event_to_json(protocol: Protocol, event: Event) -> dict[str, Any]:
    return {"event": event.name, **_write_fields(protocol.traced[event.name].parameters, event.args)}


def event_from_json(protocol: Protocol, obj: object) -> Event:
    given = _members(obj, "an event")
    if "event" not in given:
        raise BadInput(
            f'expected an event such as {{"event": "{next(iter(protocol.inputs or protocol.commands))}"}}'
        )
    declared = _declaration(protocol, given.pop("event"))
    return Event(declared.name, _read_fields(declared.parameters, given, declared.name))


def variables_to_json(protocol: Protocol, variables: tuple[Value, ...]) -> dict[str, Any]:
    return _write_fields(protocol.state, variables)


def variables_from_json(protocol: Protocol, obj: object) -> tuple[Value, ...]:
    return fields_from_json(protocol.state, obj)


def record_to_json(protocol: Protocol, record: tuple[Value, ...]) -> dict[str, Any]:
    """`record` has the values of `protocol.recorded`."""
    return _write_fields(protocol.recorded, record)


def record_from_json(protocol: Protocol, obj: object) -> tuple[Value, ...]:
    return fields_from_json(protocol.recorded, obj)


def fields_from_json(fields: tuple[Field, ...], obj: object) -> tuple[Value, ...]:
    """Some of the variables."""
    return _read_fields(fields, _members(obj, "the state"), "the state")


def _write_fields(fields: tuple[Field, ...], values: tuple[Value, ...]) -> dict[str, Any]:
    return {field.name: _write(field.type, value) for field, value in zip(fields, values, strict=True)}


def _write(kind: Type, value: Value) -> Any:
    if isinstance(kind, Array):
        is_flat = not isinstance(kind.element, Array | Record)
        return list(value) if is_flat else [_write(kind.element, item) for item in value]
    return _write_fields(kind.fields, value) if isinstance(kind, Record) else value


def _declaration(protocol: Protocol, name: object) -> Input | Action:
    if isinstance(name, str):
        if name in protocol.traced:
            return protocol.traced[name]
        for event in protocol.traced.values():
            if _spelling(name, [event.name, *(event.aliases if isinstance(event, Action) else ())]):
                return event
    raise BadInput(f"unknown event {_shown(name)}; use one of {', '.join(protocol.traced)}")


def _members(obj: object, what: str) -> dict[str, object]:
    if not isinstance(obj, dict):
        raise BadInput(f"{what} must be a JSON object, not {_shown(obj)}")
    members = {_plain(str(key)): value for key, value in obj.items()}
    if len(members) < len(obj):
        raise BadInput(f"{what} gives a key twice")
    return members


def _read_fields(fields: tuple[Field, ...], given: dict[str, object], owner: str) -> tuple[Value, ...]:
    values = []
    for name, kind in fields:
        if name.lower() not in given:
            raise BadInput(f"{owner} lacks its {name}: {kind}")
        values.append(_read(kind, given.pop(name.lower()), name))
    if given:
        raise BadInput(f"{owner} has no {_shown(next(iter(given)))}; remove it")
    return tuple(values)


def _read(kind: Type, value: object, what: str) -> Value:
    match kind, value:
        case Record(), _:
            return _read_fields(kind.fields, _members(value, what), what)
        case Array(), list() | tuple():
            if len(value) != kind.size:
                raise BadInput(f"{what} must have {kind.size} entries, not {len(value)}")
            return tuple(_read(kind.element, item, f"{what}[{index}]") for index, item in enumerate(value))
        case _ if value in kind:
            return value
        case Enum(), str() if spelled := _spelling(value, kind.values):
            return spelled
    raise BadInput(f"{what} must be {kind}, not {_shown(value)}")


def _spelling(text: str, names: Iterable[str]) -> str | None:
    plain = _plain(text)
    return next((name for name in names if name.lower() == plain), None)


def _plain(name: str) -> str:
    return name.strip().lower()


def _shown(value: object) -> str:
    if isinstance(value, dict | list):
        return "an object" if isinstance(value, dict) else "a list"
    return printable(json.dumps(value, ensure_ascii=False, default=str), 40)
