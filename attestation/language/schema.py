"""The Cap'n Proto schema of a protocol."""

import hashlib
from collections.abc import Iterable

from attestation.language.layout import (
    SENSE,
    camel,
    data_name,
    data_replies,
    declaration,
    driver_methods,
    methods,
    response_name,
    structs,
    wire_type,
    with_data,
)
from attestation.language.syntax import READING, Action, Input, Protocol
from attestation.language.types import Enum, Field, Record

_REPORT = """\
struct Report {
  state @0 :Text;  # The variables as JSON, by the driver's own record.
  problem @1 :Text;  # Empty if the driver is at rest and fit for a command.
  unprotected @2 :Bool;
}"""


def generate(protocol: Protocol) -> str:
    name = protocol.name
    rpc = [
        _method(number, event) + (f" -> {response_name(event)};" if isinstance(event, Input) else ";")
        for number, event in enumerate(methods(protocol))
    ]
    commands = {camel(command.name): command for command in protocol.commands.values()}
    driver = [
        f"{_method(number, commands[method])} -> Report;"
        if method in commands
        else f"{method} @{number} () -> {READING if method == SENSE else 'Report'};"
        for number, method in enumerate(driver_methods(protocol))
    ]
    sections = [
        f"# Generated from the protocol {name} by `hbw generate capnp`. Do not edit.\n@{_file_id(name):#x};",
        *map(_struct, structs(protocol)),
        *(_fields(data_name(action), action.parameters) for action in with_data(protocol)),
        *(_response(protocol, request) for request in protocol.inputs.values()),
        "# Clients call the inputs and the controller answers them; the controller calls the commands.\n"
        + _block(f"interface {name}Rpc", rpc),
        "# How a controller reads the attestor's variables, as JSON.\n"
        + _block(f"interface {name}Model", ["state @0 () -> (state :Text);"]),
        _REPORT,
        "# Served by the driver, to the attestor only.\n" + _block(f"interface {name}Driver", driver),
    ]
    return "\n\n".join(sections) + "\n"


def _file_id(name: str) -> int:
    # From the name alone. Cap'n Proto derives every other id from this one, so no edit changes any.
    return int.from_bytes(hashlib.sha256(f"attestation protocol {name}".encode()).digest()[:8]) | 1 << 63


def _method(number: int, event: Input | Action) -> str:
    return f"{camel(event.name)} @{number} ({', '.join(map(declaration, event.parameters))})"


def _struct(kind: Enum | Record) -> str:
    return _enum(kind.name, kind.values) if isinstance(kind, Enum) else _fields(kind.name, kind.fields)


def _fields(name: str, fields: tuple[Field, ...]) -> str:
    lines = (f"{camel(field.name)} @{n} :{wire_type(field.type)};" for n, field in enumerate(fields))
    return _block(f"struct {name}", lines)


def _response(protocol: Protocol, request: Input) -> str:
    data = [
        f"{camel(data_name(reply))} @{number} :{data_name(reply)};  # If v is {camel(reply.name)}."
        for number, reply in enumerate(data_replies(protocol, request), 1)
    ]
    return _enum(response_name(request), request.replies, data)


def _enum(name: str, values: Iterable[str], beside: Iterable[str] = ()) -> str:
    # Wrapped, since a method's result must be a struct.
    members = _block("enum V", (f"{camel(value)} @{number};" for number, value in enumerate(values)))
    return _block(f"struct {name}", ["v @0 :V;", *beside, *members.splitlines()])


def _block(head: str, lines: Iterable[str]) -> str:
    return "\n".join([f"{head} {{", *(f"  {line}" for line in lines), "}"])
