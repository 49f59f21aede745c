"""Expressions as a protocol's author writes them: Python operators that build trees."""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

from attestation.language import typed
from attestation.language.misuse import OF_EXPRESSIONS, OPERATORS, Explained, refusing
from attestation.language.source import Mistake, here, lower_case, plain, reason, require_distinct
from attestation.language.spelling import spell
from attestation.language.syntax import (
    Assign,
    Check,
    CheckKind,
    Const,
    Expr,
    FoldKind,
    Member,
    Op,
    Operator,
    Ref,
    substitute,
)
from attestation.language.typed import BOOL, Typed
from attestation.language.types import MAX_TEXT_BYTES, Array, Enum, Field, Record, Text, Type, a_type

# An Expression, or a plain bool, int or str; a dict stands for a record and a list for an array.
Operand = Any
# One condition, or a dict from each reason for a refusal to the condition that it explains.
Conditions = Any
MAX_BIT = 62
# Begins the reason for a condition that was given none.
ONLY_IF = "it is allowed only if "


@refusing(
    {OPERATORS: "an effect is no expression; put several in a list, and use choose(...) for a condition"}
)
@dataclass(frozen=True)
class Effect(Explained):
    place: Expr
    assign: Assign
    checks: tuple[Check, ...]


@refusing(OF_EXPRESSIONS)
class Expression(Explained):
    def __init__(self, value: Typed) -> None:
        self._typed = value

    def __repr__(self) -> str:
        return f"<expression: {self._typed.type}>"

    def _without(self, name: str) -> str:
        if isinstance(kind := self._typed.type, Record) and name in dict(kind.fields):
            return f'a field is read with brackets: ["{name}"]'
        return super()._without(name)

    def __bool__(self) -> NoReturn:
        raise Mistake(
            "Python's if, and, or, not, min, max and a < b < c cannot see into an expression; "
            "use If(...), choose(...), &, |, ~, minimum(...) and maximum(...)"
        )

    def __contains__(self, _: object) -> NoReturn:
        raise Mistake("Python's `in` cannot see into an expression; use array.any(value)")

    def __invert__(self) -> "Expression":
        return Expression(typed.negation(self._typed))

    def __and__(self, other: Operand) -> "Expression":
        return Expression(typed.connective("and", self._typed, lift(other)))

    def __rand__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) & self

    def __or__(self, other: Operand) -> "Expression":
        return Expression(typed.connective("or", self._typed, lift(other)))

    def __ror__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) | self

    def implies(self, other: Operand) -> "Expression":
        either = typed.connective("or", typed.negation(self._typed), lift(other))
        return Expression(replace(either, premises=(self._typed.node, *either.premises)))

    def __eq__(self, other: Operand) -> "Expression":  # type: ignore[override]
        return Expression(typed.equality(self._typed, lift(other, self._typed.type)))

    def __ne__(self, other: Operand) -> "Expression":  # type: ignore[override]
        return ~self.__eq__(other)

    def __lt__(self, other: Operand) -> "Expression":
        return Expression(typed.ordering("<", self._typed, lift(other)))

    def __le__(self, other: Operand) -> "Expression":
        return Expression(typed.ordering("<=", self._typed, lift(other)))

    def __gt__(self, other: Operand) -> "Expression":
        return Expression(typed.ordering("<", lift(other), self._typed))

    def __ge__(self, other: Operand) -> "Expression":
        return Expression(typed.ordering("<=", lift(other), self._typed))

    def __add__(self, other: Operand) -> "Expression":
        return Expression(typed.arithmetic("+", self._typed, lift(other)))

    def __radd__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) + self

    def __sub__(self, other: Operand) -> "Expression":
        return Expression(typed.arithmetic("-", self._typed, lift(other)))

    def __rsub__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) - self

    def __neg__(self) -> "Expression":
        return 0 - self

    def __pos__(self) -> "Expression":
        return self + 0

    def __mul__(self, other: Operand) -> "Expression":
        return Expression(typed.arithmetic("*", self._typed, lift(other)))

    def __rmul__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) * self

    def __floordiv__(self, other: Operand) -> "Expression":
        return Expression(typed.arithmetic("//", self._typed, lift(other)))

    def __rfloordiv__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) // self

    def __mod__(self, other: Operand) -> "Expression":
        return Expression(typed.arithmetic("%", self._typed, lift(other)))

    def __rmod__(self, other: Operand) -> "Expression":
        return Expression(lift(other)) % self

    def __abs__(self) -> "Expression":
        return Expression(typed.magnitude(self._typed))

    def __rshift__(self, bits: int) -> "Expression":
        if self._typed.type == BOOL:
            raise Mistake(">> shifts an integer; for an implication use a.implies(b)")
        return self // _power_of_two(bits)

    def __lshift__(self, bits: int) -> "Expression":
        return self * _power_of_two(bits)

    def bit(self, number: int) -> "Expression":
        """Whether this bit is set, in two's complement. Bit 0 is the lowest."""
        return self // _power_of_two(number) % 2 == 1

    def __getitem__(self, key: Operand) -> "Expression":
        if isinstance(key, str):
            return Expression(typed.member(self._typed, key))
        if isinstance(key, slice):
            raise Mistake("an array has no slices; list(array)[a:b] gives a list of its elements")
        return Expression(typed.element(self._typed, lift(key)))

    def __len__(self) -> int:
        return typed.array_type(self._typed).size

    def __iter__(self) -> Iterator["Expression"]:
        return (self[index] for index in range(len(self)))

    def any(self, test: Operand) -> "Expression":
        """Whether some element passes `test`: a function of the element, or a value that it must equal."""
        return self._fold("any", test)

    def all(self, test: Operand) -> "Expression":
        return self._fold("all", test)

    def count(self, test: Operand) -> "Expression":
        return self._fold("count", test)

    def find(self, test: Operand) -> "Expression":
        """The lowest index whose element passes, or the array's size if none does."""
        return self._fold("find", test)

    def _fold(self, kind: FoldKind, test: Operand) -> "Expression":
        is_value = isinstance(test, Expression) or not callable(test)
        passes: Callable[[Expression], Operand] = (lambda item: item == test) if is_value else test
        if not is_value and not _takes_one(test):
            raise Mistake(f"the test of {kind} must take one element, as in lambda x: x > 0")
        return Expression(typed.fold(kind, self._typed, lambda item: lift(passes(Expression(item)))))

    def becomes(self, value: Operand) -> Effect:
        """The effect of setting this variable, or this element or field of one."""
        variable, path = _place(self._typed.node)
        what = ".".join([variable, *(step for step in path if isinstance(step, str))])
        new = converted(value, self._typed.type, what)
        return Effect(self._typed.node, Assign(variable, path, new.node), self._typed.checks + new.checks)


class Parameter(Expression):
    """Declares an argument of inputs and commands, and stands for its value in each that takes it."""

    def __init__(self, name: str, type: Type) -> None:
        self._field = Field(lower_case(name, "a parameter"), a_type(type))
        if name.lower() == "event":
            raise Mistake("a trace uses the key 'event' for itself; give the parameter another name")
        super().__init__(Typed(Ref("argument", name, type)))


def choose(condition: Operand, then: Operand, otherwise: Operand) -> Expression:
    """`then if condition else otherwise`."""
    like = next((lift(side).type for side in (then, otherwise) if isinstance(side, Expression)), None)
    like = None if isinstance(like, Enum) else like
    return Expression(typed.conditional(lift(condition), lift(then, like), lift(otherwise, like)))


def minimum(*values: Operand) -> Expression:
    """Of several integers, or of those in one list or array."""
    return _extreme("min", _operands(values))


def maximum(*values: Operand) -> Expression:
    return _extreme("max", _operands(values))


def all_of(conditions: Iterable[Operand] | Operand, *more: Operand) -> Expression:
    """Of several conditions, or of those in one list or array."""
    first, *others = _operands((conditions, *more)) or [True]
    result = Expression(typed.boolean(lift(first)))
    for condition in others:
        result &= condition
    return result


def any_of(conditions: Iterable[Operand] | Operand, *more: Operand) -> Expression:
    return ~all_of(~Expression(lift(condition)) for condition in _operands((conditions, *more)))


def _takes_one(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except (TypeError, ValueError):
        return False
    return True


def _operands(given: tuple[Operand, ...]) -> list[Operand]:
    match given:
        case [Expression() as one]:
            return list(one) if isinstance(one._typed.type, Array) else [one]
        case [Iterable() as several]:
            return list(several)
    return list(given)


def _extreme(operator: Operator, values: list[Operand]) -> Expression:
    if not values:
        raise Mistake(f"there is no {operator}imum of nothing; give at least one integer")
    if len(values) == 1:
        typed.bounds(lift(values[0]))
        return Expression(lift(values[0]))
    # In halves, so that a long array stays within the limit on depth.
    left, right = values[: len(values) // 2], values[len(values) // 2 :]
    halves = (lift(_extreme(operator, half)) for half in (left, right))
    return Expression(typed.arithmetic(operator, *halves))


def _power_of_two(bits: object) -> int:
    if type(bits) is not int or not 0 <= bits <= MAX_BIT:
        raise Mistake(f"a bit's number or a shift must be a plain integer in 0..{MAX_BIT}, not {bits!r:.60}")
    return 1 << bits


def old(value: Expression) -> Expression:
    """In a guarantee, the value as the turn began; of a reading, the value before it."""

    def earlier(expr: Expr) -> Expr:
        return substitute(expr, lambda ref: replace(ref, scope="old") if ref.scope == "new" else ref)

    now = lift(value)
    return Expression(replace(now.mapped(earlier, earlier), node=earlier(now.node)))


def lift(value: Operand, like: Type | None = None) -> Typed:
    """`like` is the type that the context expects, which says what a str, dict or list stands for."""
    match value, like:
        case Expression(), _:
            return value._typed
        case bool(), _:
            return Typed(Const(value, BOOL))
        case int(), _:
            return typed.integer(value)
        case str(), Text() if value in Text(MAX_TEXT_BYTES):
            return Typed(Const(value, Text(max(len(value.encode()), 1))))
        case str(), Enum() if value not in like:
            raise Mistake(f"{value!r} is not a value of {like.name}; use {like}")
        case str(), Enum() | None:
            return Typed(Const(value, Enum(like.name if like else "Choice", [value])))
        case dict(), Record() if set(value) == set(dict(like.fields)):
            fields = [converted(value[name], kind, f"{like.name}.{name}") for name, kind in like.fields]
            return typed.operation("record", fields, like)
        case list() | tuple(), Array() if len(value) == like.size:
            return typed.operation("array", [converted(v, like.element, "an element") for v in value], like)
    raise Mistake(f"expected {like or 'an expression, a bool, an int or a name'}, not {value!r:.60}")


def converted(value: Operand, target: Type, what: str) -> Typed:
    return typed.narrowed(lift(value, target), target, what)


def fields_of(parameters: Sequence[Parameter]) -> tuple[Field, ...]:
    for parameter in parameters:
        if not isinstance(parameter, Parameter):
            raise Mistake(f"expected Parameter(name, type), not {parameter!r:.60}")
    require_distinct((parameter._field.name for parameter in parameters), "a parameter")
    return tuple(parameter._field for parameter in parameters)


def checks_of(kind: CheckKind, claim: str, condition: Operand) -> tuple[Check, ...]:
    """The claim, after the checks under which its condition is defined."""
    value = typed.boolean(lift(condition))
    return (*value.checks, Check(kind, claim, value.node, here(), value.premises))


def permissions_of(conditions: Conditions) -> tuple[Check, ...]:
    if conditions is True:
        return ()
    if isinstance(conditions, dict):
        parts = [checks_of("permission", reason(text), condition) for text, condition in conditions.items()]
        return tuple(check for part in parts for check in part)
    return checks_of("permission", plain(ONLY_IF + spell(lift(conditions).node)), conditions)


def _place(node: Expr) -> tuple[str, tuple[str | Expr, ...]]:
    match node:
        case Ref(scope="new"):
            return node.name, ()
        case Member():
            variable, path = _place(node.record)
            return variable, (*path, node.name)
        case Op(operator="index", operands=(array, index)):
            variable, path = _place(array)
            return variable, (*path, index)
    raise Mistake("only a variable, or an element or field of one, can become something")
