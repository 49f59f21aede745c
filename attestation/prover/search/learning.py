"""Learns lemmas from the states that runs have reached.

The solver shows a state from which something breaks. If no run has been there, a short lemma is made that
rules it out and allows every state that was seen. If a run has, the step is taken on the monitor, and what
lies beyond corrects the lemmas. Once all reachable states are known, no lemma needs correcting.
"""

import functools
import itertools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

from attestation.language.syntax import Const, Expr, Op, texts
from attestation.language.types import Bool, Int, Text, Value
from attestation.prover.induction.obligations import Induction, Obligation
from attestation.prover.induction.space import any_of, equal, negation
from attestation.prover.search.exploration import Exploration
from attestation.prover.search.runs import Runs, Spot, goal
from attestation.prover.search.support import Gap, GaveUp, Support

_TESTS: dict[str, Callable[[Value, Value], bool]] = {"==": operator.eq, "<=": operator.le, ">=": operator.ge}
_EVENTS_AROUND = 600
_MAX_MASKS = 1000


class Fact(NamedTuple):
    """About one scalar of the state."""

    cell: int
    relation: str
    value: Value


class Learner:
    def __init__(self, induction: Induction, support: Support, runs: Runs, exploration: Exploration) -> None:
        self._induction, self._support, self._runs, self._exploration = induction, support, runs, exploration
        self._space, self._texts = induction.space, {"", *texts(induction.protocol)}
        # The states that were seen, by scalar. A set of them is an integer with one byte for each.
        self._columns: list[list[Value]] = [[] for _ in self._space.cells]
        self._seen: dict[tuple[Value, ...], int] = {}
        self._read = 0
        self._masks: dict[Fact, tuple[int, int]] = {}
        # What each lemma of ours rules out.
        self._cubes: dict[str, list[Fact]] = {}

    def attempt(self, obligation: Obligation, effort: int) -> Iterator[bool]:
        """Says after each question whether the lemmas prove the obligation. Ends if it cannot go on."""
        try:
            while goal(obligation.subject, obligation.check) in self._runs.open:
                self._catch_up()
                gap = self._support.gap(obligation, effort)
                yield gap is None
                if gap is None or not self._close(gap):
                    return
        except GaveUp:
            return

    def _close(self, gap: Gap) -> bool:
        runs, values = self._runs, gap.model.values(self._space.fields, self._induction.state)
        if values not in self._seen:
            return self._rule_out(self._space.flat(values))
        state, known = runs.states[self._seen[values]], len(runs.states)
        if beyond := runs.enact(Spot(state, runs.ways[state]), gap.step.intent(gap.model)):
            self._exploration.around(beyond, _EVENTS_AROUND)
        return len(runs.states) > known

    def _catch_up(self) -> None:
        states = self._runs.states
        if self._read == len(states):
            return
        for index in range(self._read, len(states)):
            if (values := self._space.values(states[index])) is not None and values not in self._seen:
                self._seen[values] = index
                for column, scalar in zip(self._columns, self._space.flat(values), strict=True):
                    column.append(scalar)
        self._read = len(states)
        for lemma in [lemma for lemma, cube in self._cubes.items() if self._within(cube)]:
            self._support.drop(lemma)
            del self._cubes[lemma]

    def _rule_out(self, scalars: list[Value]) -> bool:
        facts = [fact for cell, value in enumerate(scalars) for fact in self._facts(cell, value)]
        cube: list[Fact] = []
        while left := self._within(cube):
            sizes = [(left & self._mask(fact)).bit_count() for fact in facts]
            if min(sizes, default=left.bit_count()) == left.bit_count():
                return False
            cube.append(facts[sizes.index(min(sizes))])
        for fact in list(cube):
            others = [other for other in cube if other != fact]
            cube = [*others, self._widened(fact, left)] if (left := self._within(others)) else others
        self._cubes[self._support.add(any_of([self._denial(fact) for fact in sorted(cube)]))] = cube
        return True

    def _facts(self, cell: int, value: Value) -> list[Fact]:
        kind = self._space.cells[cell].type
        if isinstance(kind, Int):
            return [Fact(cell, "<=", value), Fact(cell, ">=", value)]
        # The solver can name no text that the protocol does not.
        return [] if isinstance(kind, Text) and value not in self._texts else [Fact(cell, "==", value)]

    def _widened(self, fact: Fact, states: int) -> Fact:
        """As wide as it can be while it is true of none of these states."""
        values = itertools.compress(self._columns[fact.cell], states.to_bytes(len(self._seen), "little"))
        if fact.relation == "==":
            return fact
        return fact._replace(value=min(values) - 1 if fact.relation == "<=" else max(values) + 1)

    def _denial(self, fact: Fact) -> Expr:
        cell = self._space.cells[fact.cell]
        if isinstance(cell.type, Bool):
            return negation(cell) if fact.value else cell
        value = Const(fact.value, cell.type)
        if fact.relation == "==":
            return negation(equal(cell, value))
        return Op("<", (value, cell) if fact.relation == "<=" else (cell, value), Bool())

    def _within(self, cube: list[Fact]) -> int:
        everything = int.from_bytes(b"\1" * len(self._seen), "little")
        return functools.reduce(operator.and_, map(self._mask, cube), everything)

    def _mask(self, fact: Fact) -> int:
        done, mask = self._masks.get(fact, (0, 0))
        if done < len(self._seen):
            tests = map(_TESTS[fact.relation], self._columns[fact.cell][done:], itertools.repeat(fact.value))
            mask |= int.from_bytes(bytes(tests), "little") << 8 * done
            if len(self._masks) > _MAX_MASKS + 2 * len(self._columns):
                self._masks.clear()
            self._masks[fact] = len(self._seen), mask
        return mask
