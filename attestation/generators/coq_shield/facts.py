"""What is known at one point of a certificate, kept in step with the lists of shield.v's checker."""

from collections.abc import Iterable, Iterator, Mapping
from functools import reduce
from types import MappingProxyType
from typing import Any, NamedTuple

from attestation.generators.coq_shield.terms import Node, Path

# A constructor of shield.v's `certificate`, and its arguments.
Certificate = tuple[Any, ...]
GIVE_UP: Certificate = ("Leave", ())


class Known(NamedTuple):
    path: Path
    # Oldest first. The checker numbers them from the other end.
    facts: tuple[Node, ...] = ()
    # The positions of those that a refutation may still need.
    used: tuple[int, ...] = ()
    # The positions of the conditions that are also known in parts.
    wholes: tuple[int, ...] = ()
    # Those of the splits with a choice inside. The path forgets one when that choice is split.
    nested: tuple[int, ...] = ()
    # For each sum without its constant, the position of the tightest fact about it that has no choice inside.
    plain: Mapping[frozenset[tuple[Node, int]], int] = MappingProxyType({})

    def given(self, fact: Node) -> "Known":
        plain, at = self.plain, len(self.facts)
        if fact.kind == "Natural" and not any(atoms(bound := fact.operands[0])) and self.why(bound) is None:
            plain = {**plain, bound.shape: at}
        return self._replace(facts=(*self.facts, fact), used=(*self.used, at), plain=plain)

    def learning(self, condition: Node, truth: bool = True) -> "Known":
        return reduce(Known.given, self.path.terms.conjuncts(condition, truth), self)

    def assuming(self, condition: Node, truth: bool = True) -> "Known":
        whole = condition if truth else self.path.terms.negation(condition)
        known = self._replace(facts=(*self.facts, whole), wholes=(*self.wholes, len(self.facts)))
        return known.learning(condition, truth)

    def split(self, atom: Node) -> Iterator["Known"]:
        terms = self.path.terms
        nested = (*self.nested, len(self.facts)) if any(atoms(atom)) else self.nested
        for natural in (atom, terms.opposite(atom)):
            yield self.given(terms.make("Natural", natural))._replace(
                path=self.path.knowing(natural), nested=nested
            )

    def using(self, positions: Iterable[int]) -> "Known":
        return self._replace(used=tuple(sorted({*positions, *self.nested})))

    def why(self, natural: Node) -> int | None:
        """The position of one plain fact which shows that this is 0 or more."""
        at = self.plain.get(natural.shape)
        return at if at is not None and follows(natural, self.facts[at].operands[0]) else None

    def indicators(self) -> Iterator[tuple[int, Node, Node]]:
        """Of each whole condition: its position, its bound, and the indicator that this bound settles."""
        for at in self.wholes:
            if (fact := self.path.restated(self.facts[at])).kind == "If":
                bound = self.path.terms.bound(fact)
                yield from ((at, bound, part) for part in bound.sum[1] if part.kind == "Indicator")

    def decides(self, atom: Node) -> bool:
        return self.why(atom) is not None or self.why(self.path.terms.opposite(atom)) is not None


def follows(natural: Node, given: Node) -> bool:
    return natural.shape == given.shape and given.sum[0] <= natural.sum[0]


def closing(last: int, weights: dict[int, int]) -> Certificate:
    return "Close", tuple((last - at, weight) for at, weight in weights.items())


def atoms(node: Node) -> Iterator[Node]:
    """The comparisons in it that have no choice inside them. What cancels out of a sum does not count."""
    if node.kind == "Natural":
        inner = next(atoms(node.operands[0]), None)
        yield inner or node.operands[0]
    elif node.kind in ("If", "Indicator"):
        yield from atoms(node.operands[0])
    elif node not in node.sum[1]:
        for part in node.sum[1]:
            yield from atoms(part)
    elif node.kind not in ("Var", "Arg"):
        for operand in node.operands:
            yield from atoms(operand)
