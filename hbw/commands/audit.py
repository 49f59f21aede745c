"""Verifies the journal's hash chain and replays it through the decider. Works while the stack runs."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

from attestation.errors import BadInput, Refused, printable
from attestation.journal.audit import Audit, audit, trace
from attestation.journal.store import Store
from attestation.loader import load_protocol
from hbw import options
from warehouse import PROTOCOL_FILE


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_json(parser)
    parser.add_argument("--protocol", type=Path, default=PROTOCOL_FILE, help="default: the warehouse's")
    parser.add_argument(
        "--export", metavar="FILE", help="write a trace for `hbw check`; - is standard output"
    )
    parser.add_argument(
        "--trace",
        type=int,
        metavar="N",
        help="which trace to export (default: the last). A violation or an interrupted turn ends one.",
    )


def run(args: argparse.Namespace) -> int:
    protocol = load_protocol(args.protocol)
    with Store(options.site(args).folder("attestor"), read_only=True) as store:
        result = audit(store, protocol)
        if args.export and not result.problem:
            _export(store, result, args.trace, args.export)
    if args.json:
        options.print_json({"intact": not result.problem} | dataclasses.asdict(result))
    if result.problem:
        raise Refused(f"the journal is not intact at {printable(result.problem)}")
    if not args.json and args.export != "-":
        _describe(result)
    return 0


def _export(store: Store, result: Audit, number: int | None, target: str) -> None:
    count = len(result.stretches)
    number = count if number is None else number
    if not 1 <= number <= count:
        raise BadInput(f"the journal holds traces 1 to {count}" if count else "the journal holds no turn yet")
    lines = (json.dumps(line) + "\n" for line in trace(store, result.stretches[number - 1]))
    if target == "-":
        sys.stdout.writelines(lines)
        return
    if Path(target).resolve().parent == store.path.resolve().parent:
        raise BadInput("that is the journal's own folder; export to another")
    with Path(target).open("w") as file:
        file.writelines(lines)


def _describe(result: Audit) -> None:
    print("Intact, and the decider accepts all that was forwarded.")
    print(f"Entries: {result.entries}. Turns: {result.turns}. Latches: {result.latches}.")
    print(f"Traces to export: {len(result.stretches)}.")
    if result.not_replayed:
        print(
            f"Not replayed: {result.not_replayed} events (unprotected, another protocol, or a pruned turn)."
        )
    if result.pruned:
        print(f"Pruned: the {result.pruned} oldest entries.")
    print(f"Head: {result.head_hash}")
