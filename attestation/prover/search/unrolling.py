"""Bounded model checking: the solver looks for a run of a given length, with any integers and texts."""

from attestation.language.types import Int
from attestation.monitor.verdicts import State
from attestation.prover.induction import obligations
from attestation.prover.induction.execution import Step
from attestation.prover.induction.smt import Script
from attestation.prover.induction.solver import Model, Solver
from attestation.prover.induction.steps import all_steps
from attestation.prover.search.runs import Goal, Runs, Spot

MAX_STEPS = 64


class Unrolling:
    def __init__(self, runs: Runs, solver: Solver) -> None:
        self._runs, self._solver, self._script = runs, solver, Script(runs.protocol)
        self._state, self._so_far = obligations.initial(self._script, runs.protocol), "true"
        # For each step of a run: the unknown that says what happens, and all that can.
        self._levels: list[tuple[str, list[Step]]] = []
        # No run of this many steps or fewer breaks an open obligation.
        self.depth = 0

    def deepen(self, effort: int) -> bool:
        """Looks at the runs of one more step. Says whether it got anywhere."""
        if self.depth >= MAX_STEPS or not self._runs.open:
            return False
        while len(self._levels) <= self.depth:
            self._unroll()
        wanted = len(self._runs.open)
        (answer,) = self._solver.ask(self._script, [self._violation(self._runs.open)], effort)
        self.depth += answer.impossible
        if answer.model:
            self._enact(answer.model)
        return answer.impossible or len(self._runs.open) < wanted

    def _violation(self, goals: set[Goal]) -> str:
        which, steps = self._levels[self.depth]
        ordered = sorted(goals, key=lambda one: (one.location, one.check.claim))
        return self._script.any(
            self._script.all([f"(= {which} {index})", step.violation(one.check)])
            for index, step in enumerate(steps)
            for one in ordered
            if one.subject == step.subject
        )

    def _unroll(self) -> None:
        script, level = self._script, len(self._levels)
        which, _ = script.declare(f"step.{level}", Int(0, 0))
        steps = all_steps(script, self._runs.space, self._state, self._so_far, f"@{level}")
        self._levels.append((which, steps))
        taken = [f"(= {which} {index})" for index in range(len(steps))]
        self._so_far = script.any(
            script.all([one, step.completed]) for one, step in zip(taken, steps, strict=True)
        )
        self._state = steps[0].new
        for condition, step in zip(taken[1:], steps[1:], strict=True):
            self._state = obligations.merged(script, self._runs.protocol, condition, step.new, self._state)

    def _enact(self, model: Model) -> None:
        spot: Spot | None = Spot(State(self._runs.protocol.initial), None)
        for which, steps in self._levels[: self.depth + 1]:
            spot = spot and self._runs.enact(spot, steps[model.value(Int(0, 0), which)].intent(model))
