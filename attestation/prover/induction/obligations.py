"""What has to be proved.

The proof is by induction over the monitor's steps. The invariants and the lemmas hold at the start. From any
state that satisfies the types, the invariants and the lemmas, no check of any step can be the first to fail,
and the lemmas hold afterwards. However the lemmas were found, nothing but this argument is trusted.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

from attestation.language.syntax import Check, Expr, Protocol
from attestation.language.types import Int
from attestation.prover.induction.execution import Fork, Site, Step, Variables, same
from attestation.prover.induction.smt import Script, bind
from attestation.prover.induction.space import TRUE, Space
from attestation.prover.induction.steps import Turn, all_steps
from attestation.prover.receipt import INFERRED_AT

__all__ = [
    "INFERRED",
    "Fork",
    "Induction",
    "Obligation",
    "Site",
    "Turn",
    "distinct",
    "initial",
    "merged",
    "same",
]

INFERRED = Check("invariant", "the inferred invariants", TRUE, INFERRED_AT)


class Obligation(NamedTuple):
    turn: Step
    check: Check
    # The obligation holds if this is unsatisfiable.
    violation: str

    @property
    def subject(self) -> str:
        return self.turn.subject


class Induction:
    """Everything to prove about a protocol, over one script."""

    def __init__(self, protocol: Protocol, lemmas: Sequence[Expr] = ()) -> None:
        self.protocol, self.space, self.script = protocol, Space(protocol), Script(protocol)
        self.lemmas = lemmas
        script, space = self.script, self.space
        self.state, well_typed = script.declare_all("state", space.fields)
        conditions = [*(check.condition for check in protocol.invariants), *lemmas]
        self.hypothesis = script.all([well_typed, self.holds(conditions, self.state)])
        self.turns = all_steps(script, space, self.state, self.hypothesis)
        self.obligations = []
        for step in Turn(script, protocol, None, initial(script, protocol), "true", "start"), *self.turns:
            # The others are the controller's and the machine's to keep.
            checks = [
                site.check for site in step.sites if site.check.kind not in ("permission", "assumption")
            ]
            self.obligations += [Obligation(step, check, step.violation(check)) for check in distinct(checks)]
            if lemmas:
                lost = script.all([step.completed, script.negate(self.holds(lemmas, step.new))])
                self.obligations.append(Obligation(step, INFERRED, lost))

    @cached_property
    def transition(self) -> tuple[str, Variables, str]:
        """The unknown that numbers a step, the state after it, and that the step leads there."""
        script, kinds = self.script, [kind for _, kind in self.space.fields]
        which, _ = script.declare("next.Step", Int(0, 0))
        after, _ = script.declare_all("next", self.space.fields)

        def taken(index: int, step: Step) -> str:
            pairs = zip(script.scalars(kinds, after), script.scalars(kinds, step.new), strict=True)
            return script.all([f"(= {which} {index})", step.completed, *(f"(= {a} {b})" for a, b in pairs)])

        return which, after, script.any(taken(*numbered) for numbered in enumerate(self.turns))

    def holds(self, conditions: Sequence[Expr], state: Variables) -> str:
        bindings = bind("new", self.space.fields, state)
        return self.script.all(self.script.encode(condition, bindings) for condition in conditions)


def initial(script: Script, protocol: Protocol) -> Variables:
    space = Space(protocol)
    return tuple(
        script.constant(kind, value) for (_, kind), value in zip(space.fields, space.initial, strict=True)
    )


def merged(
    script: Script, protocol: Protocol, condition: str, then: Variables, otherwise: Variables
) -> Variables:
    sides = zip(Space(protocol).fields, then, otherwise, strict=True)
    return tuple(script.choose(field.type, condition, left, right) for field, left, right in sides)


def distinct(checks: list[Check]) -> list[Check]:
    return list({(check, check.location): check for check in checks}.values())
