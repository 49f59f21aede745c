"""The Cap'n Proto schema of a protocol."""

import hashlib
from collections.abc import Iterable

from attestation.language.core import Action, Input, Protocol
from attestation.language.layout import (
    DRIVER_METHODS,
    camel,
    declaration,
    methods,
    response_name,
    structs,
    wire_type,
)
from attestation.language.types import Enum, Record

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
    driver = [f"{method} @{number} () -> Report;" for number, method in enumerate(DRIVER_METHODS)]
    for number, command in enumerate(protocol.commands.values(), len(DRIVER_METHODS)):
        driver.append(f"{_method(number, command)} -> Report;")
    sections = [
        f"# Generated from the protocol {name} by `hbw generate capnp`. Do not edit.\n@{_file_id(name):#x};",
        *map(_struct, structs(protocol)),
        *(_enum(response_name(request), request.replies) for request in protocol.inputs.values()),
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
    if isinstance(kind, Enum):
        return _enum(kind.name, kind.values)
    fields = (f"{camel(field.name)} @{n} :{wire_type(field.type)};" for n, field in enumerate(kind.fields))
    return _block(f"struct {kind.name}", fields)


def _enum(name: str, values: Iterable[str]) -> str:
    # Wrapped, since a method's result must be a struct.
    members = _block("enum V", (f"{camel(value)} @{number};" for number, value in enumerate(values)))
    return _block(f"struct {name}", ["v @0 :V;", *members.splitlines()])


def _block(head: str, lines: Iterable[str]) -> str:
    return "\n".join([f"{head} {{", *(f"  {line}" for line in lines), "}"])
