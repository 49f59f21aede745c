"""Settles what plain induction leaves open, by a run that breaks it or by lemmas that prove it.

No one method is best, so they take turns, with three times the effort in each round. Effort is counted in
events and in the solver's own steps, so the result does not depend on the machine unless time runs out.
"""

import itertools
import time
from collections.abc import Callable, Iterator, Sequence

from attestation.language.syntax import Expr
from attestation.monitor import Event
from attestation.monitor.evaluation import Compiler
from attestation.prover.induction.obligations import Induction, Obligation
from attestation.prover.induction.solver import Solver
from attestation.prover.search import horn
from attestation.prover.search.exploration import Exploration
from attestation.prover.search.guesses import guesses
from attestation.prover.search.learning import Learner
from attestation.prover.search.patterns import patterns
from attestation.prover.search.runs import Goal, Runs, goal
from attestation.prover.search.support import GaveUp, Support
from attestation.prover.search.unrolling import Unrolling

Progress = Callable[[str], None]

# In the first round. Each takes some tenths of a second.
EVENTS = 4000
QUESTIONS = 60
EFFORT = 500_000
_EFFORT_FOR_A_LEMMA = 20 * EFFORT
# Once a protocol is disproved, the verdict stands, and further failures are only worth so many more rounds.
_ROUNDS_AFTER_A_DISPROOF = 1


class Inference:
    def __init__(self, induction: Induction, obligations: Sequence[Obligation], solver: Solver) -> None:
        self._induction, self._solver = induction, solver
        self._obligations = {goal(one.subject, one.check): one for one in obligations}
        self.runs = Runs(induction.protocol, self._obligations)
        self.exploration = Exploration(self.runs)
        self.unrolling = Unrolling(self.runs, solver)
        # Those that some proof needs, and all that are known to be inductive together.
        self.lemmas: dict[Expr, None] = {}
        self._true: dict[Expr, None] = {}
        # For each broken obligation: `turns_searched` before it was found, or None if its run is a shortest.
        self.searched: dict[Goal, int | None] = dict.fromkeys(self.runs.broken)
        self._support = Support(induction, solver)
        self._learner = Learner(induction, self._support, self.runs, self.exploration)

    @property
    def turns_searched(self) -> int:
        """No run of this many turns or fewer breaks an obligation that is still open."""
        return max(self.exploration.turns_searched, self.unrolling.depth)

    def settle(self, seconds: float, favourites: Sequence[Event], progress: Progress, hurry: bool) -> None:
        """`seconds` is CPU time. In a `hurry`, the first disproof ends the work."""
        deadline = time.process_time() + seconds
        searched = 0
        for doing in itertools.chain(self._work(favourites), ["finishing"]):
            self.searched = dict.fromkeys(self.runs.broken, searched) | self.searched
            searched = self.turns_searched
            self._solver.timeout = deadline - time.process_time()
            if not self.runs.open or self._solver.timeout <= 0 or (hurry and self.runs.broken):
                return
            progress(
                f"{doing}; {len(self.runs.open)} obligations open, {len(self.runs.states):,} states seen"
            )

    def _work(self, favourites: Sequence[Event]) -> Iterator[str]:
        """Says what it will do next, at each point where it can be stopped."""
        yield "trying the usual lemmas"
        self._try(list(guesses(self._induction.space)))
        spare = _ROUNDS_AFTER_A_DISPROOF
        for scale in (3**number for number in itertools.count()):
            for _ in range(scale):
                yield "exploring"
                known = set(self.runs.broken)
                self.exploration.breadth_first(EVENTS)
                if self.exploration.finds_shortest:
                    self.searched |= dict.fromkeys(self.runs.broken.keys() - known)
            for event in favourites if scale == 1 and not self.runs.protocol.clock else ():
                yield "exploring"
                self.exploration.repeat(event)
            for _ in range(scale):
                yield "exploring"
                self.exploration.wander(EVENTS)
            if scale <= 3:
                yield "trying what the states have in common"
                self._try(list(patterns(self.runs)))
            # With a clock, the lemmas are relations between integers, which the learner cannot express.
            methods = self._learn(scale), self._ask_spacer(scale)
            yield from itertools.chain(*(reversed(methods) if self.runs.protocol.clock else methods))
            for _ in range(0 if self.exploration.is_exhausted else 4 * scale):
                yield f"unrolling {self.unrolling.depth + 1} steps"
                known = set(self.runs.broken)
                if not self.unrolling.deepen(EFFORT * scale // 2):
                    break
                self.searched |= dict.fromkeys(self.runs.broken.keys() - known)
            if self.runs.broken and (spare := spare - 1) < 0:
                return

    def _open(self) -> list[Obligation]:
        return [one for name, one in self._obligations.items() if name in self.runs.open]

    def _learn(self, scale: int) -> Iterator[str]:
        # With every state known, learning cannot be misled.
        questions = QUESTIONS * scale * (4 if self.exploration.is_exhausted else 1)
        # It ends soon only if there are few states. Otherwise it must leave time for the others.
        questions //= 1 + len(self._support.lemmas) // 100 * (not self.exploration.is_exhausted)
        questions //= 4 if self.runs.protocol.clock else 1
        todo = self._open()
        for obligation in todo:
            attempt = self._learner.attempt(obligation, _EFFORT_FOR_A_LEMMA * scale)
            for proved in itertools.islice(attempt, max(questions // len(todo), QUESTIONS // 4)):
                if proved:
                    self._keep(self._support, obligation)
                yield f"learning, with {len(self._support.lemmas)} lemmas"

    def _ask_spacer(self, scale: int) -> Iterator[str]:
        todo = self._open()
        # One that can be broken would spoil it for all, so in later rounds each is also tried alone.
        for group in [todo, *([one] for one in todo if scale > 1 and todo[1:])]:
            yield "inferring invariants"
            if group := [one for one in group if one in self._open()]:
                violation = self._induction.script.any(one.violation for one in group)
                effort = EFFORT * scale * len(group) // len(todo)
                found = horn.lemmas_against(
                    self._induction, list(self._true), violation, self._solver, effort
                )
                self._try(found or [])

    def _try(self, candidates: list[Expr]) -> None:
        if not candidates:
            return
        space, support = self._induction.space, Support(self._induction, self._solver)
        compiler = Compiler(space.fields, ())
        for lemma in [*self._true, *candidates]:
            if compiler.function(lemma)(space.initial, (), ()):
                support.add(lemma)
        support.winnow(_EFFORT_FOR_A_LEMMA)
        for lemma in support.lemmas.values():
            self._support.add(lemma)
            self._true[lemma] = None
        for obligation in self._open():
            try:
                if support.gap(obligation, _EFFORT_FOR_A_LEMMA) is None:
                    self._keep(support, obligation)
            except GaveUp:
                continue

    def _keep(self, support: Support, obligation: Obligation) -> None:
        needed = dict.fromkeys(support.needed(obligation))
        self.lemmas |= needed
        self._true |= needed
        self.runs.open.remove(goal(obligation.subject, obligation.check))
