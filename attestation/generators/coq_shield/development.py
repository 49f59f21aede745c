"""A shield in the terms of shield.v, with a certificate for each of its steps."""

import sys
from collections.abc import Iterator, Sequence

from attestation.generators.coq_shield.facts import Certificate
from attestation.generators.coq_shield.search import Search
from attestation.generators.coq_shield.steps import Block, Lowering
from attestation.generators.coq_shield.terms import Node, Statement
from attestation.language.syntax import Expr, Protocol
from attestation.prover.induction.space import Space

# A longer expression or certificate gets a name, so that the file grows with the number of distinct ones.
_INLINE = 240
_DEEPEST = 20_000

_THEOREMS = """\
Theorem starts_well : good the_invariants initial.
Proof.
  repeat apply Forall_cons; [vm_compute; discriminate || fail "cannot prove the start" .. | apply Forall_nil].
Qed.

(** [monitor_sound] says the same of every state that a reset can adopt. That the controller always has
    something that it may send is not proved here. *)
Theorem accepted_never_wrong : forall trace, play the_invariants the_steps trace initial <> Wrong.
Proof. intros trace. exact (monitor_sound _ _ safety trace _ starts_well). Qed.

Print Assumptions safety.
Print Assumptions accepted_never_wrong."""


class ShieldDevelopment:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol, self.lowering = protocol, Lowering(protocol)
        self.steps = list(self.lowering.steps())
        self._lines: list[str] = []
        self._spellings: dict[Node, str] = {}
        self._names: dict[str, str] = {}
        self._tactic = ""

    def sections(self, lemmas: Sequence[Expr]) -> list[str]:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(max(limit, _DEEPEST))
        try:
            return list(self._sections(self.lowering.invariants(lemmas)))
        finally:
            sys.setrecursionlimit(limit)

    def _sections(self, invariants: list[Node]) -> Iterator[str]:
        protocol, lowering = self._protocol, self.lowering
        yield f"(** * The protocol {protocol.name} *)"
        yield "\n".join(
            f"Notation {cell_name(node)} := {number}%positive."
            for number, node in enumerate(lowering.values.names, 1)
        )
        initial = "; ".join(
            f"({cell_name(cell)}, {value})" for cell, value in lowering.cells(Space(protocol).initial)
        )
        yield f"Definition initial := given [{initial}]."
        listed = ";\n  ".join(map(self._expr, invariants))
        yield self._after_its_parts(f"Definition the_invariants : list expr := [\n  {listed}].")
        titles = [f"step'{step.name}".replace(".", "'") for step in self.steps]
        for title, step in zip(titles, self.steps, strict=True):
            yield self._after_its_parts(f"Definition {title} :=\n  {self._block(step.body, '  ')}.")
        yield f"Definition the_steps : list term := [{'; '.join(titles)}]."
        yield "(** * The certificates *)"
        search = Search(lowering.terms)
        for title, step in zip(titles, self.steps, strict=True):
            self._tactic = "certified"
            certificate = self._certificate(search.certificate(invariants, step.body))
            claim = f"Lemma {title}'safe : safe the_invariants {title}."
            yield self._after_its_parts(f"{claim}\nProof. {self._tactic} {certificate}. Qed.")
        each = "".join(f"apply (Forall_cons _ {title}'safe). " for title in titles)
        yield f"Theorem safety : Forall (safe the_invariants) the_steps.\nProof. {each}apply Forall_nil. Qed."
        yield _THEOREMS

    def _after_its_parts(self, text: str) -> str:
        lines, self._lines = [*self._lines, text], []
        return "\n".join(lines)

    def _named(self, text: str, longest: int = _INLINE) -> str:
        if len(text) > longest and text not in self._names:
            self._names[text] = f"part'{len(self._names)}"
            self._lines.append(f"Definition {self._names[text]} := {text}.")
        return self._names.get(text, text)

    def _expr(self, node: Node) -> str:
        if node not in self._spellings:
            if node.number is not None:
                return f"(Num ({node.number}))" if node.number < 0 else f"(Num {node.number})"
            if node.kind in ("Var", "Arg"):
                return f"({node.kind} {cell_name(node)})"
            constructor = node.kind if node.kind in ("Natural", "If") else f"Op {node.kind}"
            name, operands = node.spelling or (constructor, node.operands)
            self._spellings[node] = self._named(f"({name} {' '.join(map(self._expr, operands))})")
        return self._spellings[node]

    def _block(self, block: Block, indent: str) -> str:
        return f" ;;\n{indent}".join(self._statement(statement, indent) for statement in block) or "Skip"

    def _statement(self, statement: Statement, indent: str) -> str:
        if statement.condition is None:
            effects = (f"({cell_name(cell)}, {self._expr(value)})" for cell, value in statement.effects)
            return f"Assign [{'; '.join(effects)}]"
        claim = statement.claim.replace("*", "x").replace('"', "'")
        head = f"(* {claim} *) " * bool(claim) + f"{statement.kind} {self._expr(statement.condition)}"
        sides = (statement.then, statement.otherwise) if statement.kind == "When" else ()
        return head + "".join(f"\n{indent}  ({self._block(side, indent + '   ')})" for side in sides)

    def _certificate(self, certificate: Certificate) -> str:
        match certificate:
            case "Steps", passed, end:
                text = self._certificate(end)
                for refutation in reversed(passed):
                    text = self._named(
                        f"(Fork {self._certificate(refutation)} {text})" if refutation else f"(Next {text})"
                    )
                return text
            case "Split" | "Have" as kind, natural, *cases:
                first, second = map(self._certificate, cases)
                text = f"({kind} {self._named(self._expr(natural), 0)} {first} {second})"
            case "Cases", at, first, second:
                text = f"(Cases {at} {self._certificate(first)} {self._certificate(second)})"
            case "Fork", first, second:
                text = f"(Fork {self._certificate(first)} {self._certificate(second)})"
            case "Close", weights:
                sums = "".join(f"(Plus {at} {weight} " for at, weight in weights)
                text = f"(Close {sums}nil{')' * len(weights)})"
            case "Leave", facts:
                self._tactic = "certified_in_part"
                text = f"(Leave [{'; '.join(map(str, facts))}]%N)"
            case _:
                text = "Done"
        return self._named(text)


def cell_name(node: Node) -> str:
    return f"{node.kind.lower()}.{node.operands[0]}".replace(".", "'")
