"""A protocol's values and expressions as those of shield.v, where all is an integer."""

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, cast

from attestation.generators.coq_shield.terms import Node, Terms
from attestation.language import syntax
from attestation.language.syntax import Expr, Protocol
from attestation.language.types import Array, Bool, Enum, Record, Text, Type, Value, parts

# A scalar is a node, and a record or an array a tuple of these.
Cells = Any
Scope = Mapping[tuple[str, str], Cells]


class Values:
    def __init__(self, protocol: Protocol) -> None:
        self.terms, self._protocol = Terms(), protocol
        # Of the variables' and the arguments' cells, in order. Each step has its own arguments.
        self.names: dict[Node, str] = {}
        self._texts = sorted({"", *syntax.texts(protocol)})

    def given(self, cells: Cells, kind: Type, value: Value) -> list[tuple[Node, int]]:
        numbers = (cast(int, node.number) for node in flat(self.constant(kind, value)))
        return list(zip(flat(cells), numbers, strict=True))

    def declare(self, kind_of_node: str, name: str, kind: Type) -> Cells:
        if isinstance(kind, Array | Record):
            labels = range(kind.size) if isinstance(kind, Array) else dict(kind.fields)
            return tuple(
                self.declare(kind_of_node, f"{name}.{at}", part)
                for at, part in zip(labels, parts(kind), strict=True)
            )
        node = self.terms.make(kind_of_node, name)
        self.names[node] = name
        return node

    def read(self, kind: Type, cells: Cells) -> Cells:
        if isinstance(kind, Array | Record):
            return tuple(map(self.read, parts(kind), cells))
        return self.terms.is_set(cells) if isinstance(kind, Bool) else cells

    def fits(self, kind: Type, cells: Cells) -> Node:
        terms = self.terms
        if isinstance(kind, Array | Record):
            return terms.all(map(self.fits, parts(kind), cells))
        if isinstance(kind, Bool | Text):
            return terms.true
        numbers = (
            [self._protocol.symbols.index(name) for name in kind.values]
            if isinstance(kind, Enum)
            else [kind.low, kind.high]
        )
        gaps = sorted({*range(min(numbers), max(numbers))} - {*numbers}) if isinstance(kind, Enum) else []
        within = terms.at_most(terms.num(min(numbers)), cells), terms.at_most(cells, terms.num(max(numbers)))
        return terms.all([*within, *(terms.negation(terms.equal(cells, terms.num(gap))) for gap in gaps)])

    def constant(self, kind: Type, value: Value) -> Cells:
        if isinstance(kind, Array | Record):
            return tuple(map(self.constant, parts(kind), value))
        if isinstance(kind, Text) and value not in self._texts:
            self._texts.append(value)
        numbered = self._protocol.symbols if isinstance(kind, Enum) else self._texts
        return self.terms.num(numbered.index(value) if isinstance(kind, Enum | Text) else int(value))

    def either(self, condition: Node, then: Cells, otherwise: Cells) -> Cells:
        if isinstance(then, tuple):
            return tuple(self.either(condition, *sides) for sides in zip(then, otherwise, strict=True))
        if condition.number is not None:
            return then if condition.number else otherwise
        return self.terms.make("If", condition, then, otherwise)

    def positions(self, index: Node, size: int) -> list[Node]:
        terms = self.terms
        if index.number is not None:
            return [terms.num(int(at == index.number)) for at in range(size)]
        return [terms.equal(index, terms.num(at)) for at in range(size)]

    def _first(self, tests: Sequence[Node], items: Sequence[Cells], otherwise: Cells) -> Cells:
        return reduce(
            lambda rest, at: self.either(tests[at], items[at], rest), reversed(range(len(tests))), otherwise
        )

    def of(self, expr: Expr, scope: Scope) -> Cells:
        match expr:
            case syntax.Const():
                return self.constant(expr.type, expr.value)
            case syntax.Ref():
                return scope[expr.scope, expr.name]
            case syntax.Named():
                return self.of(expr.body, scope)
            case syntax.Member():
                return self.of(expr.record, scope)[cast(Record, expr.record.type).position(expr.name)]
            case syntax.Fold():
                return self._fold(expr, scope)
        return self._operation(expr, [self.of(operand, scope) for operand in expr.operands])

    def _fold(self, fold: syntax.Fold, scope: Scope) -> Cells:
        terms, items = self.terms, self.of(fold.array, scope)
        tests = [self.of(fold.test, {**scope, ("element", fold.element.name): item}) for item in items]
        if fold.kind == "count":
            return reduce(
                lambda a, b: terms.make("Add", a, b),
                (self.either(one, terms.true, terms.false) for one in tests),
            )
        if fold.kind == "find":
            return self._first(tests, [*map(terms.num, range(len(items)))], terms.num(len(items)))
        return terms.any(tests) if fold.kind == "any" else terms.all(tests)

    def _operation(self, expr: syntax.Op, operands: list[Cells]) -> Cells:
        terms, name = self.terms, expr.operator
        match name:
            case "record" | "array":
                return tuple(operands)
            case "and" | "or":
                return terms.all(operands) if name == "and" else terms.any(operands)
            case "if":
                return self.either(*operands)
            case "index":
                # A range check comes before every read, so what an index out of range gives does not matter.
                return self._first(
                    self.positions(operands[1], len(operands[0]))[:-1], operands[0], operands[0][-1]
                )
            case "not":
                return terms.negation(*operands)
            case "==" if isinstance(expr.operands[0].type, Bool):
                return self.either(operands[0], operands[1], terms.negation(operands[1]))
        binary = {
            "==": terms.equal,
            "<": terms.less,
            "<=": terms.at_most,
            "-": terms.sub,
            "min": terms.minimum,
            "max": terms.maximum,
        }
        kind = {"+": "Add", "*": "Mul", "//": "Div", "%": "Mod"}.get(name, "")
        return reduce(binary.get(name, lambda a, b: terms.make(kind, a, b)), operands)


def flat(cells: Cells) -> Iterator[Node]:
    if isinstance(cells, tuple):
        for part in cells:
            yield from flat(part)
    else:
        yield cells
