"""What a protocol's parts are called on the wire, and the number that each has there."""

from attestation.language.syntax import Action, Input, Protocol
from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Text, Type, nested

DRIVER_METHODS = ("observe", "watch")
# The driver's method that gives a reading.
SENSE = "sense"
# With the call around them, they fit the attestor's frame of 64 KiB.
MAX_ARGUMENT_BYTES = 60 * 1024
_WORD = 8
# A pointer, and the landing pad that it needs if it leads into another segment.
_POINTER = 2 * _WORD
_INTEGERS = {
    **{f"UInt{bits}": (0, 2**bits - 1) for bits in (8, 16, 32, 64)},
    **{f"Int{bits}": (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1) for bits in (8, 16, 32, 64)},
}
_BUILT_IN = ("Void", "Bool", "Float32", "Float64", "Text", "Data", "List", "AnyPointer", *_INTEGERS)


def camel(name: str) -> str:
    first, *others = name.split("_")
    return first[0].lower() + first[1:] + "".join(word[0].upper() + word[1:] for word in others)


def response_name(request: Input) -> str:
    return request.name.removesuffix("Request") + "Response"


def with_data(protocol: Protocol) -> list[Action]:
    """The replies that carry data, and the reading. Each has a struct of its own."""
    actions = protocol.actions.values()
    return [action for action in actions if action.kind in ("reply", "reading") and action.parameters]


def data_name(action: Action) -> str:
    return action.name if action.kind == "reading" else f"{action.name}Data"


def data_replies(protocol: Protocol, request: Input) -> list[Action]:
    return [protocol.replies[name] for name in request.replies if protocol.replies[name].parameters]


def own_type_names(protocol: Protocol) -> list[str]:
    """The names that the schema needs for itself."""
    interfaces = [protocol.name + role for role in ("Rpc", "Model", "Driver")]
    results = [*map(response_name, protocol.inputs.values()), *map(data_name, with_data(protocol))]
    return [*_BUILT_IN, "Report", *interfaces, *results]


def methods(protocol: Protocol) -> list[Input | Action]:
    """The inputs, the commands and Skip, by ordinal."""
    return [one for one in protocol.declarations if isinstance(one, Input) or one.kind in ("command", "skip")]


def driver_methods(protocol: Protocol) -> list[str]:
    """Their names, by ordinal."""
    served = [action for action in protocol.actions.values() if action.kind in ("command", "reading")]
    return [*DRIVER_METHODS, *(SENSE if one.kind == "reading" else camel(one.name) for one in served)]


def structs(protocol: Protocol) -> list[Enum | Record]:
    """The named types that travel."""
    events = [*methods(protocol), *with_data(protocol)]
    kinds = [kind for event in events for field in event.parameters for kind in nested(field.type)]
    return [kind for kind in dict.fromkeys(kinds) if isinstance(kind, Enum | Record)]


def wire_type(kind: Type) -> str:
    match kind:
        case Bool():
            return "Bool"
        case Int():
            return next(
                name for name, (low, high) in _INTEGERS.items() if low <= kind.low <= kind.high <= high
            )
        case Text():
            return "Text"
        case Array():
            return f"List({wire_type(kind.element)})"
    return kind.name


def most_bytes(fields: tuple[Field, ...]) -> int:
    """An upper bound on what a struct with these fields takes on the wire."""
    return sum(_WORD if isinstance(kind, Bool | Int) else _POINTER + _content(kind) for _, kind in fields)


def _content(kind: Type) -> int:
    match kind:
        case Record():
            return most_bytes(kind.fields)
        case Text():
            return kind.max_bytes + _WORD
        case Array(element=Bool() | Int() as element):
            bits = 1 if isinstance(element, Bool) else int(wire_type(element).lstrip("UInt"))
            return kind.size * bits // 8 + _WORD
        case Array(element=Text() | Array() as element):
            return kind.size * (_POINTER + _content(element))
        case Array():
            return kind.size * _content(kind.element) + _WORD
    return _WORD


def declaration(field: Field) -> str:
    return f"{camel(field.name)} :{wire_type(field.type)}"


def numbering(protocol: Protocol) -> dict[str, list[str]]:
    """For each interface, parameter list, enum and struct: its members, by number."""
    members = {
        f"{protocol.name}Rpc": [
            f"{'input' if event.name in protocol.inputs else 'command'} {event.name}"
            for event in methods(protocol)
        ]
    }
    for event in methods(protocol):
        members[f"{event.name}()"] = [declaration(field) for field in event.parameters]
    for request in protocol.inputs.values():
        members[response_name(request)] = list(request.replies)
        if replies := data_replies(protocol, request):
            members[f"the data in {response_name(request)}"] = [reply.name for reply in replies]
    for action in with_data(protocol):
        members[data_name(action)] = [declaration(field) for field in action.parameters]
    if protocol.reading:
        members[f"{protocol.name}Driver"] = driver_methods(protocol)
    for kind in structs(protocol):
        members[kind.name] = list(kind.values if isinstance(kind, Enum) else map(declaration, kind.fields))
    return members
