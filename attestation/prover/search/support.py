"""Keeps lemmas that may or may not be true, and finds out which of them hold each other up."""

from typing import NamedTuple

from attestation.language.syntax import Expr
from attestation.language.types import Int
from attestation.prover.induction.execution import Step
from attestation.prover.induction.obligations import Induction, Obligation
from attestation.prover.induction.solver import Conversation, Model, Solver


class Gap(NamedTuple):
    """From a state that all lemmas allow, a step breaks a lemma or the obligation."""

    step: Step
    model: Model


class GaveUp(Exception):
    """The solver could not answer."""


class Support:
    """A lemma goes by its formula. Whoever adds one has seen that it holds at the start."""

    def __init__(self, induction: Induction, solver: Solver) -> None:
        self._induction, self._conversation = induction, Conversation(solver, induction.script)
        self.lemmas: dict[str, Expr] = {}
        # For each lemma or violation that is dealt with: the lemmas that this took.
        self._needs: dict[str, list[str]] = {}
        self._which, self._after, self._transition = induction.transition

    def add(self, lemma: Expr) -> str:
        formula = self._induction.holds([lemma], self._induction.state)
        self.lemmas[formula] = lemma
        return formula

    def drop(self, formula: str) -> None:
        del self.lemmas[formula]
        self._needs = {one: needs for one, needs in self._needs.items() if formula not in (one, *needs)}

    def gap(self, obligation: Obligation, effort: int) -> Gap | None:
        """What keeps the obligation from being proved by the lemmas. Raises GaveUp."""
        violation = obligation.violation
        if violation not in self._needs and (model := self._try(violation, [violation], effort)):
            return Gap(obligation.turn, model)
        while todo := [one for one in self._closure(violation) if one not in self._needs]:
            if gap := self._gap_in(todo[-1], effort):
                return gap
        return None

    def _gap_in(self, lemma: str, effort: int) -> Gap | None:
        induction = self._induction
        broken = induction.script.negate(induction.holds([self.lemmas[lemma]], self._after))
        if model := self._try(lemma, [self._transition, broken], effort):
            return Gap(induction.turns[model.value(Int(0, 0), self._which)], model)
        return None

    def winnow(self, effort: int) -> None:
        """Drops lemmas until the rest are inductive together."""
        while todo := [one for one in self.lemmas if one not in self._needs]:
            try:
                fails = self._gap_in(todo[0], effort) is not None
            except GaveUp:
                fails = True
            if fails:
                self.drop(todo[0])

    def needed(self, obligation: Obligation) -> list[Expr]:
        """For an obligation that has no gap. The fewer they are, the more states a reset can adopt."""
        return [self.lemmas[one] for one in self._closure(obligation.violation)]

    def _try(self, target: str, formulas: list[str], effort: int) -> Model | None:
        answer = self._conversation.ask([*formulas, *self.lemmas], effort)
        if answer.impossible:
            blamed = self._conversation.blamed()
            self._needs[target] = [one for one in self.lemmas if one in blamed]
        elif answer.model is None:
            raise GaveUp
        return answer.model

    def _closure(self, target: str) -> list[str]:
        found: dict[str, None] = {}
        todo = [target]
        while todo:
            new = [one for one in self._needs.get(todo.pop(), ()) if one not in found]
            found.update(dict.fromkeys(new))
            todo += new
        return list(found)
