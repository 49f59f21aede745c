"""Searches for the certificate that lets shield.v's checker prove one step. Nothing here is trusted.

It runs the step symbolically. To refute some facts, it splits cases until a weighted sum of them is
below 0. Z3 only says which facts matter, and which ways are worth following.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import cast

from attestation.generators.coq_shield.contradictions import Oracle, by_one_or_two
from attestation.generators.coq_shield.facts import GIVE_UP, Certificate, Known, atoms, closing
from attestation.generators.coq_shield.relaxation import Relaxation
from attestation.generators.coq_shield.terms import Node, Path, Statement, Terms

# So many bounds are tried before Z3 is asked which of them matter.
_FEW = 12


class Unprovable(Exception):
    """A check may fail, as far as the invariants show."""


class Search:
    def __init__(self, terms: Terms) -> None:
        self._terms, self._oracle = terms, Oracle()

    def certificate(self, invariants: Sequence[Node], body: Sequence[Statement]) -> Certificate:
        """For a step that cannot be proved, it is one that Coq rejects."""
        todo = (*body, *(Statement("Require", invariant) for invariant in invariants))
        try:
            return self._run(reduce(Known.given, reversed(invariants), Known(Path(self._terms))), {}, todo)
        except Unprovable:
            return GIVE_UP

    def _run(self, known: Known, store: dict[Node, Node], todo: Sequence[Statement]) -> Certificate:
        """A "Steps" holds a straight run: a refutation for each check that needs one, and else None."""
        terms, simplified, passed = self._terms, known.path.simplified, list[Certificate | None]()
        for at, statement in enumerate(todo):
            if statement.condition is None:
                hints = (simplified(terms.substituted(hint, store)) for hint in statement.hints)
                if atom := next((atom for hint in hints for atom in atoms(hint)), None):
                    sides = (
                        self._refute(side) or self._run(side, store, todo[at:]) for side in known.split(atom)
                    )
                    return "Steps", passed, ("Split", atom, *sides)
                values = {cell: simplified(terms.substituted(new, store)) for cell, new in statement.effects}
                store = {cell: value for cell, value in store.items() if cell.kind == "Var"} | values
                passed.append(None)
                continue
            condition = terms.substituted(statement.condition, store)
            if statement.kind == "When":
                ways = (
                    (known.assuming(condition), statement.then),
                    (known.assuming(condition, False), statement.otherwise),
                )
                sides = (
                    self._refute(way) or self._run(way, store, (*block, *todo[at + 1 :]))
                    for way, block in ways
                )
                return "Steps", passed, ("Fork", *sides)
            if statement.kind == "Permit":
                known = known.assuming(condition)
                passed.append(None)
                if simplified(condition) is terms.false:
                    return "Steps", passed, self._refute(known)
            elif condition in known.facts or simplified(condition) is terms.true:
                passed.append(None)
            elif refutation := self._refute(known.learning(condition, False)):
                passed.append(refutation)
            else:
                raise Unprovable(statement.claim)
        return "Steps", passed, ("Done",)

    def _refute(self, known: Known) -> Certificate | None:
        """None if the facts can all hold."""
        last = len(known.facts) - 1
        facts = {at: known.path.restated(known.facts[at]) for at in known.used}
        bounds = {at: self._terms.bound(fact) for at, fact in facts.items() if not fact.number}
        if weights := by_one_or_two(bounds):
            return closing(last, weights)
        if len(bounds) <= _FEW and (certificate := Relaxation(known, bounds).refutation()):
            return certificate
        core = self._oracle.core({at: facts[at] for at in bounds})
        if core is None:
            return None
        relaxed = Relaxation(known, {at: bounds[at] for at in core})
        if certificate := relaxed.refutation():
            return certificate
        known = known.using(core)
        match self._next_split(known, {at: facts[at] for at in reversed(core)}, relaxed):
            case None:
                return "Leave", tuple(last - at for at in core)
            case int(at):
                test, then, otherwise = facts[at].operands
                known = known.using(other for other in core if other != at)
                sides = known.learning(test).learning(then), known.learning(test, False).learning(otherwise)
                return "Cases", last - at, *(self._refute(side) or GIVE_UP for side in sides)
            case atom:
                return "Split", atom, *(self._refute(side) or GIVE_UP for side in known.split(atom))

    def _next_split(self, known: Known, facts: dict[int, Node], relaxed: Relaxation) -> Node | int | None:
        """A comparison, or the position of a fact. One with a side that ends at once comes first."""
        choices, needed, others = list[Node | int](), list[Node](), list[Node | int]()
        # Such a condition will be settled as a whole, so its own cases come last.
        inner = {node for fact in facts.values() if fact.kind == "Natural" for node in _conditions(fact)}
        wholes = (
            known.facts[at]
            for at, _, part in (known.indicators() if inner else ())
            if part.operands[0] in inner
        )
        postponed = {part for whole in wholes for part in self._terms.conjuncts(whole)}
        for at, fact in facts.items():
            if fact.kind == "If" and known.facts[at] in postponed:
                others.append(at)
            elif fact.kind != "If":
                if atom := next(filter(known.decides, relaxed.wanted[at]), None):
                    return atom
                needed += relaxed.wanted[at][:1]
                others += islice(atoms(fact.operands[0] if fact.kind == "Natural" else fact), 1)
            elif self._terms.false in fact.operands[1:]:
                return at
            else:
                test = fact.operands[0]
                is_plain = test.kind == "Natural" and not any(atoms(test.operands[0]))
                if is_plain and known.decides(test.operands[0]):
                    return cast(Node, test.operands[0])
                choices.append(test.operands[0] if is_plain else at)
        return next(iter([*choices, *needed, *others]), None)


def _conditions(fact: Node) -> Iterator[Node]:
    """Those that the indicators of a comparison are made of."""
    pending = [part.operands[0] for part in fact.operands[0].sum[1] if part.kind == "Indicator"]
    while pending:
        if (node := pending.pop()).kind == "If":
            yield node
            pending += node.operands
