"""The state that the proof is about, as one tuple of typed values. This needs no Z3.

Where turns are atomic it is just the variables. In a reactive protocol anything can happen in mid-turn or
after the latch, so it also says whether the monitor is latched, where a turn waits, and what that turn
remembers. Those parts have capitalized names, which no variable can have.
"""

from collections.abc import Iterator
from functools import cached_property

from attestation.language import syntax
from attestation.language.flow import Wait, flow
from attestation.language.syntax import Const, Expr, Member, Op, Protocol, Ref
from attestation.language.types import (
    MAX_INTEGER,
    Array,
    Bool,
    Enum,
    Field,
    Int,
    Record,
    Text,
    Type,
    Value,
    leaves,
    parts,
)
from attestation.monitor.evaluation import Compiler, Variables
from attestation.monitor.verdicts import State

LATCHED, PLACE = "Latched", "Place"
TRUE, FALSE = Const(True, Bool()), Const(False, Bool())
# A lemma's integers are exact. The C generator works out for itself whether they fit.
INTEGER = Int(-MAX_INTEGER, MAX_INTEGER)


def kept(owner: str, name: str) -> str:
    """The name under which a waiting turn keeps an input's argument, or with `owner` "" an old value."""
    return f"Argument.{owner}.{name}" if owner else f"Old.{name}"


def least(kind: Type) -> Value:
    """A value of the type, for where any will do."""
    match kind:
        case Bool():
            return False
        case Int():
            return min(max(0, kind.low), kind.high)
        case Enum():
            return kind.values[0]
        case Text():
            return ""
    return tuple(map(least, parts(kind)))


def remembered(protocol: Protocol) -> list[Field]:
    """The variables whose old values some guarantee reads."""
    checks = (check for request in protocol.inputs.values() for check in request.guarantees)
    refs = {ref for check in checks for ref in syntax.free_refs(check.condition)}
    return [field for field in protocol.state if Ref("old", *field) in refs]


class Space:
    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.flows = {name: flow(request) for name, request in protocol.inputs.items()}
        # An input and a node of its flow, by the value of PLACE. Between turns that is 0.
        self.places = [("", 0)]
        self.control: tuple[Field, ...] = ()
        if protocol.is_reactive:
            for name, nodes in self.flows.items():
                self.places += [(name, at) for at, node in enumerate(nodes) if isinstance(node, Wait)]
            self.control = (Field(LATCHED, Bool()), Field(PLACE, Int(0, len(self.places) - 1)), *self._kept())
        self.fields = protocol.state + self.control
        # The control's values between turns, while the monitor is not latched.
        self.rest = {name: least(kind) for name, kind in self.control}
        self.initial = (*protocol.initial, *self.rest.values())

    def _kept(self) -> Iterator[Field]:
        yield from (Field(kept("", name), kind) for name, kind in remembered(self.protocol))
        for request in self.protocol.inputs.values():
            yield from (Field(kept(request.name, n), kind) for n, kind in request.parameters + request.picks)

    def values(self, state: State) -> Variables | None:
        """None for a state of the monitor that lies within one step of the proof."""
        if not self.control:
            return None if state.in_turn else state.variables
        control = {**self.rest, LATCHED: state.latched}
        if turn := state.turn:
            request = self.protocol.inputs[turn.input]
            owned = [("", self.protocol.state, turn.old)]
            owned.append((turn.input, request.parameters + request.picks, turn.arguments))
            control[PLACE] = self.places.index((turn.input, turn.node))
            for owner, fields, values in owned:
                for field, value in zip(fields, values, strict=True):
                    if value is not None and kept(owner, field.name) in control:
                        control[kept(owner, field.name)] = value
        return (*state.variables, *control.values())

    @cached_property
    def cells(self) -> list[Expr]:
        """An expression for each scalar, in order."""
        return [cell for name, kind in self.fields for cell in scalars(Ref("new", name, kind))]

    def flat(self, values: Variables) -> list[Value]:
        """A value for each of the cells."""
        pairs = zip(self.fields, values, strict=True)
        return [scalar for field, value in pairs for _, scalar in leaves(field.type, value)]

    def at_rest(self, lemma: Expr) -> Expr:
        """What a lemma asks of the variables between turns, while the monitor is not latched."""
        return _simplified(
            syntax.substitute(
                lemma,
                lambda ref: constant(ref.type, self.rest[ref.name]) if ref.name in self.rest else ref,
            )
        )


def scalars(whole: Expr) -> Iterator[Expr]:
    match whole.type:
        case Array(element=element, size=size):
            for at in range(size):
                yield from scalars(Op("index", (whole, Const(at, Int(at, at))), element))
        case Record(fields=fields):
            for name, kind in fields:
                yield from scalars(Member(whole, name, kind))
        case _:
            yield whole


def constant(kind: Type, value: Value) -> Expr:
    if isinstance(kind, Array | Record):
        items = tuple(map(constant, parts(kind), value))
        return Op("array" if isinstance(kind, Array) else "record", items, kind)
    return Const(value, kind)


def _simplified(condition: Expr) -> Expr:
    if not syntax.free_refs(condition):
        return TRUE if Compiler((), ()).function(condition)((), (), ()) else FALSE
    if isinstance(condition, Op) and condition.operator in ("and", "or"):
        neutral = TRUE if condition.operator == "and" else FALSE
        operands: list[Expr] = []
        for operand in map(_simplified, condition.operands):
            if isinstance(operand, Const) and operand != neutral:
                return operand
            operands += [operand] * (operand != neutral)
        return syntax.with_children(condition, tuple(operands)) if operands[1:] else (*operands, neutral)[0]
    return condition


def number(value: int) -> Expr:
    return Const(value, INTEGER)


def arithmetic(operator: syntax.Operator, *operands: Expr) -> Expr:
    return Op(operator, operands, INTEGER)


def equal(left: Expr, right: Expr) -> Expr:
    return Op("==", (left, right), Bool())


def at_most(left: Expr, right: Expr) -> Expr:
    return Op("<=", (left, right), Bool())


def negation(condition: Expr) -> Expr:
    return Op("not", (condition,), Bool())


def all_of(conditions: list[Expr]) -> Expr:
    return Op("and", tuple(conditions), Bool()) if conditions[1:] else (*conditions, TRUE)[0]


def any_of(conditions: list[Expr]) -> Expr:
    return Op("or", tuple(conditions), Bool()) if conditions[1:] else (*conditions, FALSE)[0]


def conjuncts(condition: Expr) -> list[Expr]:
    if isinstance(condition, syntax.Named) or (isinstance(condition, Op) and condition.operator == "and"):
        return [part for child in syntax.children(condition) for part in conjuncts(child)]
    return [] if condition == TRUE else [condition]
