"""The types of the language. `value in type` tests a plain value.

A value is a bool, an int, a str (enums and text) or a tuple (records, in field order, and arrays).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from attestation.language.misuse import Explained, refusing
from attestation.language.source import Mistake, capitalized, lower_case, require_distinct

Value = Any

# Symmetric, so that negation cannot overflow in the C monitor's int64_t.
MAX_INTEGER = 2**63 - 1
MAX_ENUM_VALUES = 256
MAX_TEXT_BYTES = 1024
MAX_SCALARS = 10_000


@dataclass(frozen=True)
class Bool:
    def __contains__(self, value: Value) -> bool:
        return type(value) is bool

    def __str__(self) -> str:
        return "true or false"


@dataclass(frozen=True)
class Int:
    """The integers from `low` to `high`, both included."""

    low: int
    high: int

    def __post_init__(self) -> None:
        if type(self.low) is not int or type(self.high) is not int or self.low > self.high:
            raise Mistake(f"Int({self.low!r}, {self.high!r}) needs two integers, the lower first")
        if max(-self.low, self.high) > MAX_INTEGER:
            raise Mistake("this integer could exceed 64 bits; narrow the ranges that it is made of")

    def __contains__(self, value: Value) -> bool:
        return type(value) is int and self.low <= value <= self.high

    def __str__(self) -> str:
        return (
            f"the integer {self.low}" if self.low == self.high else f"an integer in {self.low}..{self.high}"
        )


@refusing({"call getitem": 'a value of an enum is written as plain text, as in "red"; .values lists them'})
@dataclass(frozen=True)
class Enum(Explained):
    """A set of names. Enums that list the same name share that value."""

    name: str
    values: tuple[str, ...]

    def __init__(self, name: str, values: list[str] | tuple[str, ...]) -> None:
        object.__setattr__(self, "name", capitalized(name, "an enum"))
        if not isinstance(values, list | tuple) or not 0 < len(values) <= MAX_ENUM_VALUES:
            raise Mistake(f"{name} needs a list of 1 to {MAX_ENUM_VALUES} names")
        object.__setattr__(self, "values", tuple(lower_case(value, "an enum value") for value in values))
        require_distinct(values, "a value")

    def _without(self, name: str) -> str:
        return f'a value of an enum is written as plain text, as in "{name.lower()}"'

    def __contains__(self, value: Value) -> bool:
        return value in self.values

    def __str__(self) -> str:
        *others, last = self.values
        return f"{', '.join(others)} or {last}" if others else last


@dataclass(frozen=True)
class Text:
    """Up to `max_bytes` of UTF-8 without NUL. It can be stored, passed on and compared."""

    max_bytes: int

    def __post_init__(self) -> None:
        if self.max_bytes not in Int(1, MAX_TEXT_BYTES):
            raise Mistake(f"Text takes a length of 1 to {MAX_TEXT_BYTES} bytes, not {self.max_bytes!r}")

    def __contains__(self, value: Value) -> bool:
        try:
            return type(value) is str and "\0" not in value and len(value.encode()) <= self.max_bytes
        except UnicodeEncodeError:
            return False

    def __str__(self) -> str:
        return f"text of up to {self.max_bytes} bytes"


class Field(NamedTuple):
    name: str
    type: "Type"


@refusing({"call": 'a value of a record type is written as a dict, as in {"size": 2}'})
@dataclass(frozen=True)
class Record:
    name: str
    fields: tuple[Field, ...]

    def __init__(self, name: str, /, **fields: "Type") -> None:
        object.__setattr__(self, "name", capitalized(name, "a record"))
        members = tuple(Field(lower_case(key, "a field"), a_type(kind)) for key, kind in fields.items())
        object.__setattr__(self, "fields", members)
        if not fields:
            raise Mistake(f'{name} needs a field, as in Record("{name}", weight=Int(0, 99))')
        require_distinct(fields, "a field")
        _require_small(self)

    def position(self, name: str) -> int:
        return [field.name for field in self.fields].index(name)

    def __contains__(self, value: Value) -> bool:
        return fits(value, self.fields)

    def __str__(self) -> str:
        return f"a record {self.name} ({', '.join(field.name for field in self.fields)})"


@dataclass(frozen=True)
class Array:
    element: "Type"
    size: int

    def __post_init__(self) -> None:
        a_type(self.element)
        if self.size not in Int(1, MAX_SCALARS):
            raise Mistake(f"Array takes a size of 1 to {MAX_SCALARS}, not {self.size!r}")
        _require_small(self)

    def __contains__(self, value: Value) -> bool:
        return type(value) is tuple and len(value) == self.size and all(v in self.element for v in value)

    def __str__(self) -> str:
        return f"an array of {self.size} (each {self.element})"


Type = Bool | Int | Enum | Text | Record | Array


def fits(values: Value, fields: tuple[Field, ...]) -> bool:
    """Whether `values` is a tuple of one valid value for each field."""
    return (
        type(values) is tuple
        and len(values) == len(fields)
        and all(value in field.type for value, field in zip(values, fields, strict=True))
    )


def described(fields: tuple[Field, ...]) -> str:
    return ", ".join(f"{name} ({kind})" for name, kind in fields) or "no values"


def parts(kind: Type) -> tuple[Type, ...]:
    """The type of each item in a value's tuple; nothing for a scalar."""
    if isinstance(kind, Array):
        return (kind.element,) * kind.size
    return tuple(field.type for field in kind.fields) if isinstance(kind, Record) else ()


def leaves(kind: Type, value: Value) -> list[tuple[Type, Value]]:
    """The scalars of a value, in order."""
    if not isinstance(kind, Record | Array):
        return [(kind, value)]
    return [leaf for part, item in zip(parts(kind), value, strict=True) for leaf in leaves(part, item)]


def nested(kind: Type) -> list[Type]:
    """A type and all those inside it, innermost first."""
    return [*(inner for part in dict.fromkeys(parts(kind)) for inner in nested(part)), kind]


def values_of(kind: Type) -> Sequence[Value]:
    """Every value of a Bool, an Int or an Enum."""
    if isinstance(kind, Int):
        return range(kind.low, kind.high + 1)
    return kind.values if isinstance(kind, Enum) else (False, True)


def a_type(kind: object) -> Type:
    if not isinstance(kind, Type):
        raise Mistake(f"{kind!r} is not a type; use Bool(), Int(low, high), Enum, Text, Record or Array")
    return kind


def _scalars(kind: Type) -> int:
    if isinstance(kind, Array):
        return kind.size * _scalars(kind.element)
    return sum(map(_scalars, parts(kind))) or 1


def _require_small(kind: Type) -> None:
    if _scalars(kind) > MAX_SCALARS:
        raise Mistake(f"this type holds {_scalars(kind)} values; the limit is {MAX_SCALARS}")
