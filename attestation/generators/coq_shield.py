"""The definitions that shield.v asks for, for a shield without inputs."""

from collections.abc import Callable, Iterable, Sequence

from attestation.generators.coq_spelling import Spelling, cases, conjunction, constructor, inductive, pattern
from attestation.language.syntax import Action, Branch, Check, Emit, Expr, Term

# In the order of the record `shield`.
_PARTS = (
    "invariant precondition effect permitted decidable reflexes safe_action"
    " readable assumed usable sense elapse horizon fresh"
)

_THEOREMS = """\
Theorem starts_well : good the_shield the_inferred false initial = true.
Proof. vm_compute. reflexivity. Qed.

Theorem safety : safe the_shield the_inferred.
Proof. prove_safe. Qed.

(** [monitor_sound] says the same of every state that a reset can adopt. That the controller always has
    something that it may send is not proved here. *)
Theorem accepted_never_wrong : forall trace,
  accepts the_shield false initial trace = true ->
  fold_left (machine the_shield) trace (Ok false initial) <> Wrong.
Proof. intros trace. exact (monitor_sound _ _ safety trace _ _ starts_well). Qed.

Print Assumptions safety.
Print Assumptions accepted_never_wrong."""


class ShieldDevelopment(Spelling):
    def sections(self, lemmas: Sequence[Expr]) -> list[str]:
        protocol = self._protocol
        inferred = conjunction((self._expr(lemma, "v") for lemma in lemmas), "\n  ")
        # Without a clock or reflexes, the prover knows that nothing follows the latch.
        inferred = inferred if protocol.is_reactive else f"latched || ({inferred})"
        terms = {"reflexes": protocol.settle, "safe_action": protocol.safe_action}
        ours = " ".join(f"the_{part}" for part in _PARTS.split())
        return [
            *self._declarations(),
            self._invariant(protocol.invariants),
            *self._commands(),
            *(
                f"Definition the_{name} : @term vars command :=\n  {self._term(term, '  ')}."
                for name, term in terms.items()
            ),
            *self._readings(),
            *self._time(),
            f"Definition the_shield : shield := Build_shield\n  {ours}.",
            f"Definition the_inferred (latched : bool) (v : vars) : bool :=\n  {inferred}.",
            self._expansion(
                f"good allowed consequence passes the_shield the_inferred\n    {_PARTS}\n    {ours}"
            ),
            _THEOREMS,
        ]

    def _commands(self) -> list[str]:
        commands = self._protocol.commands.values()
        standing = {one.command: one.permissions for one in self._protocol.standing}

        def permitted(command: Action) -> str:
            if command.name not in standing:
                return "false"
            return conjunction([self._formed(command), self._of_kind("permission", standing[command.name])])

        bodies: dict[tuple[str, str], Callable[[Action], str]] = {
            ("precondition", "bool"): lambda one: conjunction(self._conditions(one.checks, "v")),
            ("effect", "vars"): self._effect,
            ("permitted", "bool"): permitted,
            ("decidable", "bool"): lambda one: self._besides("permission", standing.get(one.name, ())),
        }
        return [
            inductive("command", commands),
            *(
                cases(
                    f"the_{name} (c : command) (v : vars) : {result}",
                    "c",
                    {pattern(c): body(c) for c in commands},
                )
                for (name, result), body in bodies.items()
            ),
        ]

    def _readings(self) -> list[str]:
        readings = [self._protocol.reading] if self._protocol.reading else []
        bodies: dict[str, Callable[[Action], str]] = {
            "readable (r : reading) : bool": self._formed,
            "assumed (r : reading) (v : vars) : bool": lambda one: self._of_kind("assumption", one.checks),
            "usable (r : reading) (v : vars) : bool": lambda one: self._besides("assumption", one.checks),
            "sense (r : reading) (v : vars) : vars": self._effect,
        }
        return [
            inductive("reading", readings),
            *(
                cases(f"the_{head}", "r", {pattern(r): body(r) for r in readings})
                for head, body in bodies.items()
            ),
        ]

    def _time(self) -> list[str]:
        clock = self._protocol.clock
        effect, horizon = (
            (self._effect(clock.elapse), self._expr(clock.horizon, "v")) if clock else ("v", "0")
        )
        fresh = conjunction(self._conditions(clock.fresh if clock else (), "v"))
        return [
            f"Definition the_elapse (arg'elapsed : Z) (v : vars) : vars :=\n  {effect}.",
            f"Definition the_horizon (v : vars) : Z :=\n  {horizon}.",
            f"Definition the_fresh (v : vars) : bool :=\n  {fresh}.",
        ]

    def _of_kind(self, kind: str, checks: Iterable[Check]) -> str:
        return conjunction(self._conditions((check for check in checks if check.kind == kind), "v"))

    def _besides(self, kind: str, checks: tuple[Check, ...]) -> str:
        """The other checks. Each counts only if those of this kind before it hold."""
        return conjunction(
            f"(negb ({self._of_kind(kind, checks[:at])}) || {self._expr(check.condition, 'v')})"
            for at, check in enumerate(checks)
            if check.kind != kind
        )

    def _term(self, term: Term, indent: str) -> str:
        steps = []
        for step in term:
            if isinstance(step, Emit):
                arguments = (self._expr(argument, "v") for argument in step.arguments)
                steps.append(
                    f"Do (fun v => {' '.join([constructor(self._protocol.actions[step.name]), *arguments])})"
                )
            elif isinstance(step, Branch):
                sides = (
                    f"\n{indent}  ({self._term(side, indent + '   ')})"
                    for side in (step.then, step.otherwise)
                )
                steps.append(f"If (fun v => {self._expr(step.condition, 'v')}){''.join(sides)}")
            elif isinstance(step, Check):
                steps.append(f"Require (fun v => {self._expr(step.condition, 'v')})")
        return f" ;;\n{indent}".join(steps) or "Skip"
