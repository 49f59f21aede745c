"""Core expressions as SMT-LIB terms over booleans, integers and names, without quantifiers.

A scalar is a term, a record a tuple, and an array a list of its elements or a change to another array.
Texts are numbered. The script only declares and defines: it asserts nothing, so nothing in
it can make a proof vacuous.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, cast

from attestation.language.syntax import Assign, Const, Expr, Fold, Member, Named, Op, Protocol, Ref, texts
from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Text, Type, Value, parts

Symbolic = Any
# By scope and name.
Bindings = Mapping[tuple[str, str], Symbolic]

_OPERATORS = {"==": "=", "//": "div", "%": "mod"}
# A longer term gets a name, so that the script grows with the number of distinct terms.
_INLINE = 72


@dataclass(frozen=True, eq=False)
class Updated:
    before: Symbolic
    index: str
    item: Symbolic


@dataclass(frozen=True, eq=False)
class Either:
    """Its sides share their past, so what is asked of it is remembered. Else each branch doubles the work."""

    condition: str
    then: Symbolic
    otherwise: Symbolic


def numeral(value: int) -> str:
    return str(value) if value >= 0 else f"(- {-value})"


def bind(scope: str, fields: tuple[Field, ...], values: Iterable[Symbolic]) -> Bindings:
    return {(scope, field.name): value for field, value in zip(fields, values, strict=True)}


class Script:
    def __init__(self, protocol: Protocol) -> None:
        self.texts = sorted({"", *texts(protocol)})
        self._symbols = protocol.symbols
        constructors = " ".join(f"(is.{symbol})" for symbol in protocol.symbols)
        self.lines = [f"(declare-datatypes ((Name 0)) (({constructors})))"] if constructors else []
        self.unknowns: list[str] = []
        # For each result of a `find(value)`: the array, and that value.
        self._found: dict[str, tuple[Symbolic, str]] = {}
        self._names: dict[str, str] = {}
        self._items: dict[tuple[Either, str], Symbolic] = {}

    def declare(self, name: str, kind: Type) -> tuple[Symbolic, str]:
        """A new unknown, and the condition that it is of its type."""
        if isinstance(kind, Array | Record):
            labels = range(kind.size) if isinstance(kind, Array) else dict(kind.fields)
            items = [self.declare(f"{name}.{at}", part) for at, part in zip(labels, parts(kind), strict=True)]
            values = [value for value, _ in items]
            return values if isinstance(kind, Array) else tuple(values), self.all(ok for _, ok in items)
        self.unknowns.append(name)
        self.lines.append(f"(declare-const {name} {_sort(kind)})")
        return name, self.fits(kind, name)

    def fits(self, kind: Type, term: Symbolic) -> str:
        """That a scalar is of its type."""
        match kind:
            case Int():
                return f"(<= {numeral(kind.low)} {term} {numeral(kind.high)})"
            case Enum():
                # Saying what it is not spares Z3 a case for each value of each element of an array.
                return self.all(
                    f"(not ((_ is is.{name}) {term}))" for name in self._symbols if name not in kind
                )
            case Text():
                return self.all(f"(distinct {term} {n})" for n, t in enumerate(self.texts) if t not in kind)
        return "true"

    def declare_all(self, prefix: str, fields: tuple[Field, ...]) -> tuple[tuple[Symbolic, ...], str]:
        items = [self.declare(f"{prefix}.{field.name}", field.type) for field in fields]
        return tuple(value for value, _ in items), self.all(ok for _, ok in items)

    def constant(self, kind: Type, value: Value) -> Symbolic:
        match kind:
            case Bool():
                return str(value).lower()
            case Int():
                return numeral(value)
            case Enum():
                return f"is.{value}"
            case Text():
                return str(self.texts.index(value))
        items = [self.constant(part, item) for part, item in zip(parts(kind), value, strict=True)]
        return items if isinstance(kind, Array) else tuple(items)

    def scalars(self, kinds: Iterable[Type], values: Iterable[Symbolic]) -> list[str]:
        """The terms of these values' scalars, in order."""
        terms: list[str] = []
        for kind, value in zip(kinds, values, strict=True):
            if isinstance(kind, Array):
                value = [self._item(kind.element, value, str(at)) for at in range(kind.size)]
            terms += self.scalars(parts(kind), value) if isinstance(kind, Array | Record) else [value]
        return terms

    def apply(self, sort: str, operator: str, *operands: str) -> str:
        term = f"({operator} {' '.join(operands)})"
        if len(term) <= _INLINE:
            return term
        if term not in self._names:
            self._names[term] = f"t{len(self._names)}"
            self.lines.append(f"(define-fun {self._names[term]} () {sort} {term})")
        return self._names[term]

    def all(self, terms: Iterable[str]) -> str:
        return self._chain("Bool", "and", "true", terms)

    def any(self, terms: Iterable[str]) -> str:
        return self._chain("Bool", "or", "false", terms)

    def negate(self, term: str) -> str:
        return self.apply("Bool", "not", term)

    def choose(self, kind: Type, condition: str, then: Symbolic, otherwise: Symbolic) -> Symbolic:
        if then is otherwise or (isinstance(then, str) and then == otherwise):
            return then
        if isinstance(kind, Array):
            return Either(condition, then, otherwise)
        if isinstance(kind, Record):
            sides = zip(parts(kind), then, otherwise, strict=True)
            return tuple(self.choose(part, condition, left, right) for part, left, right in sides)
        return self.apply(_sort(kind), "ite", condition, then, otherwise)

    def encode(self, expr: Expr, bindings: Bindings) -> Symbolic:
        match expr:
            case Const():
                return self.constant(expr.type, expr.value)
            case Ref():
                return bindings[expr.scope, expr.name]
            case Named():
                return self.encode(expr.body, bindings)
            case Member():
                return self.encode(expr.record, bindings)[cast(Record, expr.record.type).position(expr.name)]
            case Fold():
                return self._fold(expr, bindings)
        return self._operation(expr, [self.encode(operand, bindings) for operand in expr.operands])

    def assigned(
        self, kind: Type, whole: Symbolic, effect: Assign, bindings: Bindings, depth: int = 0
    ) -> Symbolic:
        """A variable's value after one effect."""
        if depth == len(effect.path):
            return self.encode(effect.value, bindings)
        step = effect.path[depth]
        if isinstance(step, str):
            at = cast(Record, kind).position(step)
            return (
                *whole[:at],
                self.assigned(parts(kind)[at], whole[at], effect, bindings, depth + 1),
                *whole[at + 1 :],
            )
        element, index = cast(Array, kind).element, self.encode(step, bindings)
        item = self._item(element, whole, index)
        return Updated(whole, index, self.assigned(element, item, effect, bindings, depth + 1))

    def _chain(self, sort: str, operator: str, neutral: str, terms: Iterable[str]) -> str:
        operands = [term for term in terms if term != neutral] or [neutral]
        return self.apply(sort, operator, *operands) if len(operands) > 1 else operands[0]

    def _operation(self, expr: Op, operands: list[Symbolic]) -> Symbolic:
        match expr.operator:
            case "if":
                return self.choose(expr.type, *operands)
            case "index":
                return self._item(expr.type, *operands)
            case "min" | "max":
                left, right = operands
                is_left = self.apply("Bool", "<=" if expr.operator == "min" else ">=", left, right)
                return self.choose(expr.type, is_left, left, right)
            case "record":
                return tuple(operands)
            case "array":
                return operands
        return self.apply(_sort(expr.type), _OPERATORS.get(expr.operator, expr.operator), *operands)

    def _item(self, kind: Type, array: Symbolic, index: str) -> Symbolic:
        """Any value will do for an index out of range: a check rules that out wherever the value matters."""
        if index in self._found and self._found[index][0] is array:
            # Spares the solver one case for each element.
            return self._found[index][1]
        if isinstance(array, Either):
            if (array, index) not in self._items:
                sides = self._item(kind, array.then, index), self._item(kind, array.otherwise, index)
                self._items[array, index] = self.choose(kind, array.condition, *sides)
            return self._items[array, index]
        if isinstance(array, Updated):
            same = self.apply("Bool", "=", index, array.index)
            return self.choose(kind, same, array.item, self._item(kind, array.before, index))
        if index.isdigit() and int(index) < len(array):
            return array[int(index)]
        item = array[-1]
        for at in reversed(range(len(array) - 1)):
            item = self.choose(kind, self.apply("Bool", "=", index, str(at)), array[at], item)
        return item

    def _fold(self, fold: Fold, bindings: Bindings) -> str:
        def test(item: Symbolic) -> str:
            return cast(str, self.encode(fold.test, {**bindings, ("element", fold.element.name): item}))

        kind, array = cast(Array, fold.array.type), self.encode(fold.array, bindings)
        if fold.kind == "count":
            return self._count(kind.element, array, test, {})
        tests = [test(self._item(kind.element, array, str(at))) for at in range(kind.size)]
        if fold.kind != "find":
            return self.any(tests) if fold.kind == "any" else self.all(tests)
        found = str(kind.size)
        for at in reversed(range(kind.size)):
            found = self.apply("Int", "ite", tests[at], str(at), found)
        if wanted := fold.wanted:
            self._found[found] = array, self.encode(wanted, bindings)
        return found

    def _count(
        self, kind: Type, array: Symbolic, test: Callable[[Symbolic], str], known: dict[Either, str]
    ) -> str:
        def one_if(item: Symbolic) -> str:
            return self.apply("Int", "ite", test(item), "1", "0")

        if isinstance(array, Either):
            if array not in known:
                then = self._count(kind, array.then, test, known)
                otherwise = self._count(kind, array.otherwise, test, known)
                known[array] = self.apply("Int", "ite", array.condition, then, otherwise)
            return known[array]
        if isinstance(array, Updated):
            # Only the difference, so that the solver need not compare two long sums. This takes the
            # index to be in range, which is checked before any effect.
            gone = one_if(self._item(kind, array.before, array.index))
            others = self.apply("Int", "-", self._count(kind, array.before, test, known), gone)
            return self.apply("Int", "+", others, one_if(array.item))
        # The plain sum, spelled so that its bounds and its link to `any` and `all` need no search.
        tests, size = [test(item) for item in array], len(array)
        total = self._chain("Int", "+", "0", map(one_if, array))
        inner = f"(ite (< {total} 1) 1 (ite (< {total} {size}) {total} {size - 1}))"
        return self.apply("Int", "ite", self.all(tests), str(size), f"(ite {self.any(tests)} {inner} 0)")


def _sort(kind: Type) -> str:
    return "Bool" if isinstance(kind, Bool) else "Name" if isinstance(kind, Enum) else "Int"
