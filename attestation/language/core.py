"""The one representation of a protocol, which the monitor, the prover and each generator read.

Integers are exact, and expressions have no failing case of their own: whatever could overflow, index
past an end or divide by zero is preceded by a `Check` that says so. A turn whose check fails goes Wrong.
Locations are left out of `repr` and `==`, so moving a line does not change a protocol.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal

from attestation.language.source import Location
from attestation.language.types import Bool, Enum, Field, Text, Type, Value, leaves, nested

# "new" is a variable now, "old" as the turn began, "element" the one that a Fold is looking at.
Scope = Literal["new", "old", "argument", "element"]
Operator = Literal[
    "not", "and", "or", "if", "==", "<", "<=", "+", "-", "*", "//", "%", "index", "record", "array"
]
FoldKind = Literal["any", "all", "count", "find"]


@dataclass(frozen=True)
class Const:
    """A scalar."""

    value: Value
    type: Type


@dataclass(frozen=True)
class Ref:
    scope: Scope
    name: str
    type: Type


@dataclass(frozen=True)
class Op:
    """`and`, `or` and `+` take two or more operands; `==` compares scalars; `//` and `%` round down."""

    operator: Operator
    operands: tuple["Expr", ...]
    type: Type


@dataclass(frozen=True)
class Member:
    record: "Expr"
    name: str
    type: Type


@dataclass(frozen=True)
class Fold:
    """Tests each element of an array. `find` is the lowest index that passes, or else the array's size."""

    kind: FoldKind
    array: "Expr"
    element: Ref
    test: "Expr"
    type: Type

    @property
    def wanted(self) -> "Expr | None":
        """The value, if the test is just `element == value`. Consumers have short cuts for that."""
        match self.test:
            case Op("==", (self.element, value) | (value, self.element)):
                return None if self.element in free_refs(value) else value
        return None


@dataclass(frozen=True)
class Named:
    """An atomic proposition: a condition with a name for people."""

    name: str
    body: "Expr"
    type: Type


Expr = Const | Ref | Op | Member | Fold | Named


@dataclass(frozen=True)
class Check:
    kind: Literal["precondition", "range", "invariant", "guarantee", "reply"]
    claim: str
    condition: Expr
    location: Location = field(repr=False, compare=False)
    # Of each implication in the condition: when its premise applies.
    premises: tuple[Expr, ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.claim} ({self.location})"


@dataclass(frozen=True)
class Assign:
    """Sets a variable, or the part of it that `path` leads to by field names and indices."""

    variable: str
    path: tuple[str | Expr, ...]
    value: Expr


@dataclass(frozen=True)
class Emit:
    """The controller must send this reply or command."""

    name: str
    arguments: tuple[Expr, ...]
    location: Location = field(repr=False, compare=False)


@dataclass(frozen=True)
class Branch:
    condition: Expr
    then: "Term"
    otherwise: "Term"
    location: Location = field(repr=False, compare=False)


# The paper's `Skip` is the empty tuple and its `Seq` a longer one.
Step = Emit | Branch | Check
Term = tuple[Step, ...]


@dataclass(frozen=True)
class Variable:
    name: str
    type: Type
    initial: Value


@dataclass(frozen=True)
class Action:
    """A reply or a command.

    A command's expressions read its own arguments. A reply has neither parameters nor effects, and its
    checks read the arguments of the input. All effects read the state from before the command.
    """

    kind: Literal["reply", "command"]
    name: str
    parameters: tuple[Field, ...]
    checks: tuple[Check, ...]
    effects: tuple[Assign, ...]
    aliases: tuple[str, ...]
    location: Location = field(repr=False, compare=False)


@dataclass(frozen=True)
class Input:
    name: str
    parameters: tuple[Field, ...]
    replies: tuple[str, ...]
    turn: Term
    guarantees: tuple[Check, ...]
    location: Location = field(repr=False, compare=False)

    @cached_property
    def one_reply(self) -> Check:
        """Names the rule for the shape of a turn, which is about its events and so has no condition."""
        return Check("reply", "the rule of one reply, before any command", Const(True, Bool()), self.location)


@dataclass(frozen=True)
class Protocol:
    name: str
    variables: tuple[Variable, ...]
    invariants: tuple[Check, ...]
    # In the order of declaration, which numbers the methods on the wire.
    declarations: tuple[Input | Action, ...]

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(repr(self).encode()).hexdigest()

    @cached_property
    def events(self) -> Mapping[str, Input | Action]:
        return {event.name: event for event in self.declarations}

    @cached_property
    def inputs(self) -> Mapping[str, Input]:
        return {event.name: event for event in self.declarations if isinstance(event, Input)}

    @cached_property
    def actions(self) -> Mapping[str, Action]:
        return {event.name: event for event in self.declarations if isinstance(event, Action)}

    @cached_property
    def replies(self) -> Mapping[str, Action]:
        return {name: action for name, action in self.actions.items() if action.kind == "reply"}

    @cached_property
    def commands(self) -> Mapping[str, Action]:
        return {name: action for name, action in self.actions.items() if action.kind == "command"}

    @cached_property
    def state(self) -> tuple[Field, ...]:
        return tuple(Field(variable.name, variable.type) for variable in self.variables)

    @cached_property
    def initial(self) -> tuple[Value, ...]:
        return tuple(variable.initial for variable in self.variables)

    @cached_property
    def types(self) -> tuple[Type, ...]:
        """Those of all variables and parameters, each after the types that it is made of."""
        fields = [*self.state, *(field for event in self.declarations for field in event.parameters)]
        return tuple(dict.fromkeys(kind for field in fields for kind in nested(field.type)))

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """The values of all enums."""
        return tuple(dict.fromkeys(v for kind in self.types if isinstance(kind, Enum) for v in kind.values))


def children(expr: Expr) -> tuple[Expr, ...]:
    match expr:
        case Op():
            return expr.operands
        case Member():
            return (expr.record,)
        case Fold():
            return (expr.array, expr.test)
        case Named():
            return (expr.body,)
    return ()


def with_children(expr: Expr, new: tuple[Expr, ...]) -> Expr:
    match expr:
        case Op():
            return replace(expr, operands=new)
        case Member():
            return replace(expr, record=new[0])
        case Fold():
            return replace(expr, array=new[0], test=new[1])
        case Named():
            return replace(expr, body=new[0])
    return expr


def walk(expr: Expr) -> Iterator[Expr]:
    yield expr
    for child in children(expr):
        yield from walk(child)


def substitute(expr: Expr, replacement: Callable[[Ref], Expr]) -> Expr:
    if isinstance(expr, Ref):
        return replacement(expr)
    return with_children(expr, tuple(substitute(child, replacement) for child in children(expr)))


def free_refs(expr: Expr) -> set[Ref]:
    """What an expression reads from outside itself."""
    if isinstance(expr, Fold):
        return free_refs(expr.array) | (free_refs(expr.test) - {expr.element})
    return {expr} if isinstance(expr, Ref) else {ref for child in children(expr) for ref in free_refs(child)}


def steps(term: Term) -> Iterator[Step]:
    """Every step of a term, on whichever branch."""
    for step in term:
        yield step
        if isinstance(step, Branch):
            yield from steps(step.then + step.otherwise)


def expressions(protocol: Protocol) -> Iterator[Expr]:
    """Every expression that a protocol holds, without their parts."""
    yield from (check.condition for check in protocol.invariants)
    for request in protocol.inputs.values():
        for step in steps(request.turn + request.guarantees):
            yield from step.arguments if isinstance(step, Emit) else [step.condition]
    for action in protocol.actions.values():
        yield from (check.condition for check in action.checks)
        for effect in action.effects:
            yield from (part for part in (*effect.path, effect.value) if not isinstance(part, str))


def texts(protocol: Protocol) -> list[str]:
    """Every text that a protocol mentions, as a constant or an initial value."""
    parts = (part for expr in expressions(protocol) for part in walk(expr))
    scalars = [(part.type, part.value) for part in parts if isinstance(part, Const)]
    scalars += [leaf for variable in protocol.variables for leaf in leaves(variable.type, variable.initial)]
    return sorted({value for kind, value in scalars if isinstance(kind, Text)})
