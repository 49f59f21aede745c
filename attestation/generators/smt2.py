"""The very queries that `hbw prove` gives to Z3, as an SMT-LIB script for any other solver."""

from attestation.errors import printable
from attestation.language.spelling import spell
from attestation.language.syntax import Protocol
from attestation.prover.induction.obligations import Induction
from attestation.prover.proof import prove


def generate(protocol: Protocol) -> str:
    """It proves the protocol first, for the invariants that need inferring. The script checks those too."""
    lemmas = prove(protocol, hurry=True).lemmas
    induction = Induction(protocol, lemmas)
    lines = [
        f"; Generated from the protocol {protocol.name} by `hbw generate smt2`.",
        "; The first answer must be sat, and the protocol is proved if every other is unsat.",
        "; Check it with `cvc5 --incremental FILE`.",
        *(f"; Inferred: {printable(spell(lemma), 1000)}" for lemma in lemmas),
        "(set-logic ALL)",
        *induction.script.lines,
        *_query("expect sat: some state satisfies the invariants", induction.hypothesis),
    ]
    for obligation in induction.obligations:
        lines += _query(
            f"expect unsat: {obligation.subject} breaks {obligation.check.claim}", obligation.violation
        )
    return "\n".join(lines) + "\n"


def _query(title: str, formula: str) -> list[str]:
    return ["", f'(echo "{title}")', "(push 1)", f"(assert {formula})", "(check-sat)", "(pop 1)"]
