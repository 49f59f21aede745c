"""Derives a schema, a proof for another checker, a C monitor or a diagram from a protocol."""

import argparse
import importlib
import sys
from pathlib import Path

from attestation.errors import BadInput
from attestation.generators import c
from attestation.language import release
from attestation.language.syntax import Protocol
from attestation.loader import load_protocol
from warehouse import PROTOCOL_FILE, protocol_file

TARGETS = {
    "capnp": "the Cap'n Proto schema",
    "smt2": "the prover's queries, for cvc5 or another SMT solver",
    "coq": "a Coq development that proves the protocol safe",
    "c": "the monitor as a C99 header",
    "diagram": "a Mermaid flowchart",
}


def add_protocol(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "protocol",
        nargs="?",
        type=protocol_file,
        default=PROTOCOL_FILE,
        metavar="PROTOCOL.py",
        help="a file, or `planned`; default: the paper's warehouse protocol",
    )


def configure(parser: argparse.ArgumentParser) -> None:
    targets = parser.add_subparsers(dest="target", required=True)
    for name, summary in TARGETS.items():
        target = targets.add_parser(name, help=summary, description=f"Writes {summary}.", allow_abbrev=False)
        add_protocol(target)
        target.add_argument("-o", "--output", type=Path, metavar="FILE", help="default: standard output")
    targets.choices["capnp"].add_argument(
        "--release",
        action="store_true",
        help="record the wire numbers in PROTOCOL.lock, so that no later edit can change them",
    )


def run(args: argparse.Namespace) -> int:
    lock = release.lock_of(args.protocol)
    if args.output and args.output.resolve() in (args.protocol.resolve(), lock.resolve()):
        raise BadInput(f"{args.output} is the protocol or its lock; choose another --output")
    protocol = load_protocol(args.protocol)
    if args.target == "c" and protocol.is_shield:
        text = _shield_in_c(args.protocol, protocol)
    else:
        text = importlib.import_module(f"attestation.generators.{args.target}").generate(protocol)
    if args.output:
        _write(args.output, text)
    else:
        sys.stdout.write(text)
    if args.target == "capnp" and not release.is_released(protocol, args.protocol):
        if args.release:
            _write(lock, release.lock_text(protocol))
            print(f"Released. Keep {lock} with the protocol.", file=sys.stderr)
        else:
            print(
                "Not all of this is released, so an edit may renumber it. Pin it with --release.",
                file=sys.stderr,
            )
    return 0


def _shield_in_c(path: Path, shield: Protocol) -> str:
    """It adopts the state that it finds, so it must know which states the proof covers."""
    # Not at the top: other commands import this module, and must not load Z3.
    from attestation.prover.proof import prove

    proof = prove(shield, hurry=True)
    if proof.status == "proved":
        return c.generate(proof.protocol, is_proved=True)
    print(
        f"{path} is not proved, so this monitor may not keep the machine safe.\n"
        f"Run `hbw prove {path}` to see why.",
        file=sys.stderr,
    )
    return c.generate(shield)


def _write(path: Path, text: str) -> None:
    try:
        path.write_text(text, encoding="utf-8")
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None
