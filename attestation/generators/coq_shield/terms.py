"""The expressions and statements of shield.v, and the same simplification as its checker makes."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, cast

_ARITHMETIC: dict[str, Callable[[int, int], int]] = {
    "Add": operator.add,
    "Mul": operator.mul,
    "Div": lambda a, b: a // b if b else 0,
    "Mod": lambda a, b: a % b if b else a,
}
# A constant, and the factors of whatever is no sum.
Sum = tuple[int, Mapping["Node", int]]


@dataclass(eq=False)
class Node:
    """One `Terms` makes each once, so that equal ones are identical."""

    kind: str
    operands: tuple[Any, ...]
    # As it was first built, if that was with one of shield.v's abbreviations.
    spelling: tuple[str, tuple["Node", ...]] | None = None

    @property
    def number(self) -> int | None:
        return self.operands[0] if self.kind == "Num" else None

    @cached_property
    def sum(self) -> Sum:
        if self.number is not None:
            return self.number, {}
        if self.kind == "Add":
            return weighted((1, operand) for operand in self.operands)
        for factor, other in (self.operands, self.operands[::-1]) if self.kind == "Mul" else ():
            if factor.number is not None:
                return weighted([(factor.number, other)])
        if self.kind == "If" and None not in (ends := [side.number for side in self.operands[1:]]):
            return ends[1], {self.operands[0].indicator: ends[0] - ends[1]} if ends[0] != ends[1] else {}
        return 0, {self: 1}

    @cached_property
    def shape(self) -> frozenset[tuple["Node", int]]:
        return frozenset(self.sum[1].items())

    @cached_property
    def indicator(self) -> "Node":
        """Stands in a sum for 1 if this condition holds, and else 0."""
        return Node("Indicator", (self,))


def weighted(terms: Iterable[tuple[int, Node]]) -> Sum:
    constant, factors = 0, dict[Node, int]()
    for weight, node in terms:
        constant += weight * node.sum[0]
        for part, factor in node.sum[1].items():
            factors[part] = factors.get(part, 0) + weight * factor
    return constant, {part: factor for part, factor in factors.items() if factor}


def is_negative(total: Sum) -> bool:
    constant, factors = total
    is_bounded = all(part.kind == "Indicator" for part in factors)
    return is_bounded and constant + sum(max(factor, 0) for factor in factors.values()) < 0


@dataclass(frozen=True)
class Statement:
    # "When", "Assign", "Permit" or "Require".
    kind: str
    condition: Node | None = None
    then: tuple["Statement", ...] = ()
    otherwise: tuple["Statement", ...] = ()
    effects: tuple[tuple[Node, Node], ...] = ()
    # Conditions that say which cells of an array are written. The search settles them first.
    hints: tuple[Node, ...] = ()
    claim: str = ""


class Terms:
    def __init__(self) -> None:
        self._nodes: dict[tuple[Any, ...], Node] = {}
        self.false, self.true = self.num(0), self.num(1)

    def make(self, kind: str, *operands: Any) -> Node:
        if (key := (kind, *operands)) not in self._nodes:
            self._nodes[key] = Node(kind, operands)
        return self._nodes[key]

    def num(self, value: int) -> Node:
        return self.make("Num", value)

    def sub(self, a: Node, b: Node) -> Node:
        return _spelled(self.make("Add", a, self.make("Mul", self.num(-1), b)), "Sub", a, b)

    def opposite(self, a: Node) -> Node:
        return self.sub(self.num(-1), a)

    def negation(self, condition: Node) -> Node:
        return _spelled(self.make("If", condition, self.false, self.true), "Not", condition)

    def all(self, conditions: Iterable[Node]) -> Node:
        last, *others = [*conditions][::-1] or [self.true]
        return reduce(lambda b, a: _spelled(self.make("If", a, b, self.false), "And", a, b), others, last)

    def any(self, conditions: Iterable[Node]) -> Node:
        last, *others = [*conditions][::-1] or [self.false]
        return reduce(lambda b, a: _spelled(self.make("If", a, self.true, b), "Or", a, b), others, last)

    def at_most(self, a: Node, b: Node) -> Node:
        return _spelled(self.make("Natural", self.sub(b, a)), "Le", a, b)

    def less(self, a: Node, b: Node) -> Node:
        return _spelled(self.at_most(self.make("Add", a, self.true), b), "Lt", a, b)

    def equal(self, a: Node, b: Node) -> Node:
        return _spelled(self.all([self.at_most(a, b), self.at_most(b, a)]), "Eq", a, b)

    def minimum(self, a: Node, b: Node) -> Node:
        return _spelled(self.make("If", self.at_most(a, b), a, b), "Min", a, b)

    def maximum(self, a: Node, b: Node) -> Node:
        return _spelled(self.make("If", self.at_most(a, b), b, a), "Max", a, b)

    def is_set(self, value: Node) -> Node:
        return _spelled(self.at_most(self.true, value), "Is", value)

    def substituted(self, node: Node, store: dict[Node, Node]) -> Node:
        """`store` has the variables that have changed, and is also the memory of this function."""
        if node.kind in ("Num", "Var", "Arg") or node in store:
            return store.get(node, node)
        store[node] = self.make(node.kind, *(self.substituted(operand, store) for operand in node.operands))
        return store[node]

    def conjuncts(self, condition: Node, truth: bool = True) -> Iterator[Node]:
        """Conditions that all hold just if this one has that truth, as shield.v's `learn` gives them."""
        if condition.kind == "If":
            test, then, otherwise = condition.operands
            for never, side, way in ((then, otherwise, False), (otherwise, then, True)):
                if never.number is not None and bool(never.number) != truth:
                    yield from self.conjuncts(test, way)
                    yield from self.conjuncts(side, truth)
                    return
        if condition.number is None or bool(condition.number) != truth:
            yield condition if truth else self._denied(condition)

    def _denied(self, condition: Node) -> Node:
        if condition.kind == "If":
            return self.make("If", condition.operands[0], *map(self.negation, condition.operands[1:]))
        if condition.kind == "Natural":
            return self.make("Natural", self.opposite(condition.operands[0]))
        return self.negation(condition)

    def choice(self, test: Node, then: Node, otherwise: Node) -> Node:
        if then is otherwise:
            return then
        if test.kind == "If" and all(side.number is not None for side in test.operands[1:]):
            sides = (then if side.number else otherwise for side in test.operands[1:])
            return self.make("If", test.operands[0], *sides)
        return self.make("If", test, then, otherwise)

    def bound(self, fact: Node) -> Node:
        """Something that is 0 or more if the fact holds."""
        if fact.kind == "Natural":
            return cast(Node, fact.operands[0])
        if fact.kind == "If" and fact.operands[1] is self.false:
            if (test := fact.operands[0]).kind == "Natural":
                return self.opposite(test.operands[0])
            return self.sub(self.false, self.make("If", test, self.true, self.false))
        return self.sub(fact if fact is self.false else self.choice(fact, self.true, self.false), self.true)


class Path:
    """The cases that a certificate has split so far."""

    def __init__(self, terms: Terms, least: Mapping[frozenset[tuple[Node, int]], int] | None = None) -> None:
        self.terms = terms
        # For each sum without its constant: the least constant with which it is known to be 0 or more.
        self._least = least or {}
        self._simplified: dict[Node, Node] = {}

    def knowing(self, natural: Node) -> "Path":
        constant = min(natural.sum[0], self._least.get(natural.shape, natural.sum[0]))
        return Path(self.terms, {**self._least, natural.shape: constant})

    def simplified(self, node: Node) -> Node:
        if node.kind in ("Num", "Var", "Arg"):
            return node
        if node not in self._simplified:
            self._simplified[node] = self._simplify(node)
        return self._simplified[node]

    def restated(self, fact: Node) -> Node:
        """A case that was split stays a fact, although the path decides it."""
        if fact.kind == "Natural":
            return self.terms.make("Natural", self.simplified(fact.operands[0]))
        return self.simplified(fact)

    def _simplify(self, node: Node) -> Node:
        terms, first = self.terms, self.simplified(node.operands[0])
        if node.kind == "Natural":
            if self._is_surely_natural(terms.opposite(first), first):
                return terms.false
            return (
                terms.true
                if self._is_surely_natural(first, terms.opposite(first))
                else terms.make("Natural", first)
            )
        if node.kind == "If" and first.number is not None:
            return self.simplified(node.operands[1 if first.number else 2])
        others = [self.simplified(operand) for operand in node.operands[1:]]
        if node.kind == "If":
            return terms.choice(first, *others)
        if first.number is not None and others[0].number is not None:
            return terms.num(_ARITHMETIC[node.kind](first.number, others[0].number))
        return terms.make(node.kind, first, *others)

    def _is_surely_natural(self, value: Node, opposite: Node) -> bool:
        least = self._least.get(value.shape)
        return (least is not None and least <= value.sum[0]) or is_negative(opposite.sum)


def _spelled(node: Node, name: str, *operands: Node) -> Node:
    node.spelling = name, operands
    return node
