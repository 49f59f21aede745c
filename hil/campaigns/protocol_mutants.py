"""Makes each single edit to the warehouse's protocol file, and sees that the prover is not fooled by any."""

import argparse
import ast
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from attestation.errors import BadInput
from attestation.language.syntax import Protocol
from attestation.loader import load_protocol
from attestation.monitor import Monitor
from attestation.prover.proof import prove
from hil.campaigns.monitor_exhaustive import all_racks, differences
from warehouse import PROTOCOL_FILE

# Each of these may be mistaken for any other in its group.
CONFUSABLE = (
    ("color", "'red'", "'white'", "'blue'", "'empty'"),
    ("full", "in_stock", "True", "False"),
    ("NotFull", "IsFull", "HasColor", "DoesNotHaveColor"),
    ("Store", "Retrieve"),
    ("StoreRequest", "RetrieveRequest"),
    ("first_empty", "first_match", "bays[0]", "bays[8]"),
    ("bays.any", "bays.all"),
    ("bays.find", "bays.count"),
    ("+1", "-1", "0"),
)


class Mutant(NamedTuple):
    edit: str
    source: str


def mutants() -> list[Mutant]:
    source = PROTOCOL_FILE.read_text()
    lines = source.splitlines(keepends=True)
    function = next(node for node in ast.parse(source).body if isinstance(node, ast.FunctionDef))
    found = []
    for node in ast.walk(function):
        if isinstance(node, ast.expr) and not isinstance(getattr(node, "ctx", None), ast.Store):
            start = len("".join(lines[: node.lineno - 1])) + node.col_offset
            end = start + len(ast.get_source_segment(source, node) or "")
            found += [
                Mutant(
                    f"line {node.lineno}: {ast.unparse(node)} => {new}",
                    f"{source[:start]}({new}){source[end:]}",
                )
                for new in _replacements(node)
            ]
    return found


def _replacements(node: ast.expr) -> Iterator[str]:
    text = ast.unparse(node)
    for group in CONFUSABLE:
        yield from (other for other in group if text in group and other != text)
    match node:
        case ast.Name("full" | "in_stock"):
            yield f"~{text}"
        case ast.UnaryOp(ast.Invert(), operand):
            yield from (ast.unparse(operand), "True")
        case ast.List([first, second]):
            a, b = ast.unparse(first), ast.unparse(second)
            yield from (f"[{b}, {a}]", f"[{a}]", f"[{b}]", f"[{a}, {b}, {b}]")
        case ast.Call(ast.Name("If"), arguments):
            guard, then, otherwise = map(ast.unparse, arguments)
            yield from (f"If({guard}, {otherwise}, {then})", f"If({guard}, {then})", then, otherwise)
        case ast.Call(ast.Attribute(attr="becomes")):
            yield "[]"
        case ast.Call(ast.Attribute(attr="find")):
            yield from (f"{text} + 1", f"{text} - 1", f"8 - {text}")
        case ast.Call(ast.Name("old"), [inner]):
            yield ast.unparse(inner)


def verdict(mutant: Mutant, original: Protocol) -> str:
    """Anything but SURVIVED is a pass."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "mutant.py")
        path.write_text(mutant.source)
        try:
            protocol = load_protocol(path)
        except BadInput:
            return "refused when it loads"
    status = prove(protocol, hurry=True).status
    if status != "proved":
        return "disproved" if status == "disproved" else "SURVIVED"
    # In a proved protocol no check ever fails, so only the turns and the effects decide what is accepted.
    if _behaviour(protocol) != _behaviour(original) and next(
        differences(Monitor(protocol), all_racks()), None
    ):
        return "SURVIVED"
    return (
        "equivalent"
        if protocol.initial == original.initial
        else "equivalent from each state, with another start"
    )


def _behaviour(protocol: Protocol) -> object:
    return (
        protocol.state,
        {name: (request.parameters, request.turn) for name, request in protocol.inputs.items()},
        {name: (action.parameters, action.effects) for name, action in protocol.actions.items()},
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--verbose", action="store_true", help="list every mutant")
    args = parser.parse_args()
    original, totals = load_protocol(PROTOCOL_FILE), Counter[str]()
    for mutant in mutants():
        result = verdict(mutant, original)
        totals[result] += 1
        if args.verbose or result == "SURVIVED":
            print(f"{result}: {mutant.edit}", flush=True)
    print(f"{totals.total()} mutants: " + "; ".join(f"{n} {result}" for result, n in totals.most_common()))
    return int("SURVIVED" in totals)


if __name__ == "__main__":
    sys.exit(main())
