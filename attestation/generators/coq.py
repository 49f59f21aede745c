"""A Coq development that proves a protocol safe, and that its monitor never lets it go Wrong.

Z3 only suggests the inferred invariants, and helps to find a shield's certificates. Coq checks them all.
"""

from importlib.resources import files

from attestation.generators.coq_shield import ShieldDevelopment
from attestation.generators.coq_spelling import Spelling, cases, conjunction, constructor, inductive, pattern
from attestation.language import syntax
from attestation.language.syntax import Action, Branch, Protocol, Term
from attestation.prover.proof import prove

_THEOREMS = """\
Theorem starts_well : invariant the_protocol initial = true.
Proof. vm_compute. reflexivity. Qed.

Theorem safety : safe the_protocol.
Proof. prove_safe. Qed.

(** Before the first input, the current one can be any. *)
Theorem accepted_never_wrong : forall i trace,
  accepts the_protocol Skip (begin initial i) trace = true ->
  fold_left (machine the_protocol) trace (Ok (begin initial i)) <> Wrong.
Proof. intros i trace. exact (decider_sound the_protocol safety (begin initial i) trace starts_well). Qed.

Print Assumptions safety.
Print Assumptions accepted_never_wrong."""


def generate(protocol: Protocol) -> str:
    proof = prove(protocol, hurry=True)
    if protocol.is_shield:
        semantics, sections = ["shield.v"], ShieldDevelopment(protocol).sections(proof.lemmas)
    else:
        semantics, sections = ["basics.v", "semantics.v"], _ScriptDevelopment(proof.protocol).sections()
    head = f"(* Generated from the protocol {protocol.name} by `hbw generate coq`. Check it with coqc. *)"
    fixed = [files(__package__).joinpath(name).read_text().rstrip() for name in semantics]
    return "\n\n".join(filter(None, [head, *fixed, *sections])) + "\n"


class _ScriptDevelopment(Spelling):
    def sections(self) -> list[str]:
        protocol = self._protocol
        inputs, actions = protocol.inputs.values(), protocol.actions.values()
        return [
            *self._declarations(),
            inductive("input", inputs),
            inductive("command", actions),
            self._invariant(protocol.invariants + protocol.inferred),
            cases("the_well_formed (i : input) : bool", "i", {pattern(i): self._formed(i) for i in inputs}),
            cases(
                "the_precondition (c : command) (e : @env vars input) : bool",
                "c",
                {pattern(action): self._precondition(action) for action in actions},
            ),
            cases(
                "the_effect (c : command) (v : vars) : vars",
                "c",
                {pattern(a): self._effect(a) for a in actions},
            ),
            cases(
                "the_turn (i : input) : @term vars input command",
                "i",
                {pattern(i): self._term(i.turn + i.guarantees, "      ") for i in inputs},
            ),
            "Definition the_command_eq_dec (a b : command) : {a = b} + {a <> b}.\n"
            "Proof. repeat decide equality. Defined.",
            "Definition the_protocol : protocol := Build_protocol\n"
            "  the_well_formed the_invariant the_precondition the_effect the_turn the_command_eq_dec.",
            self._expansion(
                "begin after now old request well_formed invariant precondition effect\n"
                "    the_protocol the_well_formed the_invariant the_precondition the_effect"
            ),
            _THEOREMS,
        ]

    def _precondition(self, action: Action) -> str:
        conditions = conjunction(self._conditions(action.checks, "(now e)"))
        if action.kind == "command":
            return conditions
        inputs = self._protocol.inputs.values()
        arms = [f"| {pattern(i)} => {conditions if action.name in i.replies else 'false'}" for i in inputs]
        return "\n      ".join(["match request e with", *arms, "end"])

    def _term(self, term: Term, indent: str) -> str:
        return f" ;;\n{indent}".join(self._step(step, indent) for step in term) or "Skip"

    def _step(self, step: syntax.Step, indent: str) -> str:
        if isinstance(step, syntax.Emit):
            arguments = (self._expr(argument, "(now e)") for argument in step.arguments)
            return f"Do (fun e => {' '.join([constructor(self._protocol.actions[step.name]), *arguments])})"
        assert not isinstance(step, syntax.Choice)
        test = f"(fun e => {self._expr(step.condition, '(now e)')})"
        if not isinstance(step, Branch):
            return f"(* {step.claim} *) Require {test}"
        sides = (f"\n{indent}  ({self._term(side, indent + '   ')})" for side in (step.then, step.otherwise))
        return f"If {test}{''.join(sides)}"
