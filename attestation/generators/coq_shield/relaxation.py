"""Refutes bounds that have choices inside with no split, which keeps certificates small."""

from collections.abc import Sequence
from itertools import islice

from attestation.generators.coq_shield.contradictions import by_many, by_one_or_two
from attestation.generators.coq_shield.facts import GIVE_UP, Certificate, Known, atoms, closing, follows
from attestation.generators.coq_shield.terms import Node, is_negative


class Relaxation:
    """Adds lemmas about the choices, such as that a minimum is at most each of its operands."""

    def __init__(self, known: Known, bounds: dict[int, Node]) -> None:
        self._terms, self._known, self._bounds = known.path.terms, known, bounds
        # Each is 0 or more. It comes with its choice's condition, and with the plain fact that it needs.
        self._lemmas: dict[Node, tuple[Node, int | None]] = {}
        self._seen: dict[tuple[Node, bool], list[Node]] = {}
        signs = {(part, factor > 0) for bound in bounds.values() for part, factor in bound.sum[1].items()}
        self._may_cancel = {part for part, sign in signs if (part, not sign) in signs}
        self._settle(
            {part for part, _ in signs if part.kind == "Indicator" and part.operands[0].kind == "If"}
        )
        # For each bound, the comparisons whose split would make it sharper.
        self.wanted = {at: self._of_sum(bound, True) for at, bound in bounds.items()}

    def refutation(self) -> Certificate | None:
        lemmas = dict(enumerate(self._lemmas, len(self._known.facts)))
        weights = by_many(self._bounds | lemmas)
        return self._closing([(lemmas.get(at, at), k) for at, k in weights.items()]) if weights else None

    def _settle(self, indicators: set[Node]) -> None:
        """An indicator of a condition that is known as a whole needs no split."""
        for at, bound, part in self._known.indicators() if indicators else ():
            if part in indicators:
                self._bounds = {**self._bounds, at: bound}
                self._seen[part, True] = self._seen[part, False] = []

    def _closing(self, weights: Sequence[tuple[int | Node, int]]) -> Certificate:
        """A weight is that of a lemma, or of the fact at a position."""
        last = len(self._known.facts) - 1
        lemmas = [one for one, _ in weights if isinstance(one, Node)]
        at = {
            one if isinstance(one, int) else last + 1 + lemmas.index(one): weight for one, weight in weights
        }
        certificate = closing(last + len(lemmas), at)
        for before, lemma in reversed(list(enumerate(lemmas))):
            certificate = "Have", lemma, self._why(lemma, last + before), certificate
        return certificate

    def _why(self, lemma: Node, last: int) -> Certificate:
        terms, (atom, plain) = self._terms, self._lemmas[lemma]
        helps = {} if plain is None else {plain: self._known.facts[plain].operands[0]}
        sides = []
        for case in (atom, terms.opposite(atom)):
            denial = self._known.path.knowing(case).simplified(terms.opposite(lemma))
            weights = by_one_or_two({last + 1: denial, last + 2: case, **helps})
            sides.append(closing(last + 2, weights) if weights else GIVE_UP)
        return "Split", atom, *sides

    def _of_sum(self, total: Node, upward: bool) -> list[Node]:
        parts = sorted(total.sum[1].items(), key=lambda item: item[0] in self._may_cancel)
        return [atom for part, factor in parts for atom in self._of_part(part, upward == (factor > 0))[:1]]

    def _of_part(self, part: Node, upward: bool) -> list[Node]:
        """`upward` says that it must be bounded from above."""
        if (part, upward) not in self._seen:
            is_choice = part.kind == "If" and part.operands[0].kind == "Natural"
            self._seen[part, upward] = (
                self._of_choice(part, upward) if is_choice else [*islice(atoms(part), 1)]
            )
        return self._seen[part, upward]

    def _of_choice(self, part: Node, upward: bool) -> list[Node]:
        atom, sides = part.operands[0].operands[0], part.operands[1:]
        bounding = [side for side in sides if self._is_bounded(part, side, upward, self._lemmas)]
        inner = [found for side in bounding or sides for found in self._of_sum(side, upward)]
        if len(bounding) == 2 or any(self._is_bounded(part, side, not upward, {}) for side in bounding):
            return inner
        if not any(atoms(atom)):
            return [atom]
        return [*(found for side in sides for found in self._of_sum(side, upward)), atom]

    def _is_bounded(
        self, part: Node, side: Node, upward: bool, lemmas: dict[Node, tuple[Node, int | None]]
    ) -> bool:
        """If so, the lemma is added to `lemmas`."""
        terms, (condition, then, otherwise) = self._terms, part.operands
        atom = condition.operands[0]
        other, case = (otherwise, terms.opposite(atom)) if side is then else (then, atom)
        gap = terms.sub(side, other) if upward else terms.sub(other, side)
        is_evident = is_negative(terms.opposite(gap).sum) or follows(gap, case)
        plain = None if is_evident else self._known.why(gap)
        if plain is None and not is_evident:
            return False
        lemmas[terms.sub(side, part) if upward else terms.sub(part, side)] = atom, plain
        return True
