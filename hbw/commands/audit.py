"""Verifies the journal's hash chain and replays it through the monitor. Works while the stack runs."""

import argparse
import dataclasses
import json
import sys
from pathlib import Path

from attestation.errors import BadInput, Refused, printable
from attestation.journal.audit import Audit, audit, trace
from attestation.journal.store import Anchor, Store
from attestation.loader import load_protocol
from hbw import options


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_json(parser)
    parser.add_argument("--protocol", type=Path, help="the protocol's file (default: the journal's own copy)")
    parser.add_argument(
        "--expect",
        metavar="ANCHOR",
        help="exit with status 1 unless the journal continues this anchor from an earlier audit or status",
    )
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
    expect = None if args.expect is None else Anchor.parse(args.expect)
    site = options.site(args)
    protocol = load_protocol(args.protocol or site.config.warehouse.protocol_file)
    with _opened(site.folder("attestor"), expect, args.json) as store:
        result = audit(store, protocol, expect=expect)
        if args.export and not result.problem:
            _export(store, result, args.trace, args.export)
    if args.json:
        verdict = {"intact": not result.problem, "complete": result.is_complete}
        options.print_json(verdict | dataclasses.asdict(result))
    if result.problem:
        raise Refused(f"the journal is not intact at {printable(result.problem)}")
    if not args.json and args.export != "-":
        _describe(result, expect)
    return 0


def _opened(folder: Path, expect: Anchor | None, as_json: bool) -> Store:
    try:
        return Store(folder, read_only=True)
    except BadInput as error:
        if expect is None:
            raise
        # A journal that is gone or unreadable does not continue the anchor either.
        if as_json:
            options.print_json({"intact": False, "complete": False, "anchor": None, "problem": str(error)})
        raise Refused(str(error)) from None


def _export(store: Store, result: Audit, number: int | None, target: str) -> None:
    count = len(result.stretches)
    number = count if number is None else number
    if not 1 <= number <= count:
        raise BadInput(
            f"the journal holds traces 1 to {count}" if count else "the journal holds no trace yet"
        )
    lines = (json.dumps(line) + "\n" for line in trace(store, result.stretches[number - 1]))
    if target == "-":
        sys.stdout.writelines(lines)
        return
    if Path(target).resolve().parent == store.path.resolve().parent:
        raise BadInput("that is the journal's own folder; export to another")
    with Path(target).open("w") as file:
        file.writelines(lines)


def _describe(result: Audit, expect: Anchor | None) -> None:
    if result.not_replayed:
        events = result.replayed + result.not_replayed
        print(f"Not fully checked: {result.not_replayed} of {events} events could not be replayed.")
        print(
            "They ran without protection, their turn was partly pruned, or the journal has no copy of their "
            "protocol (give its file with --protocol). The hash chain is unbroken."
        )
    elif not result.is_complete:
        print("Not fully checked: the journal has format 1, whose chain covers neither prunes nor keys.")
        print("The attestor migrates it at its next start. The monitor accepts all that was forwarded.")
    elif result.pruned:
        print(f"From entry {result.pruned + 1} on: intact, and the monitor accepts all that was forwarded.")
    else:
        print("Intact, and the monitor accepts all that was forwarded.")
    if expect:
        print(f"It continues the anchor of entry {expect.seq}.")
    print(f"Entries: {result.entries}. Turns: {result.turns}. Latches: {result.latches}.")
    for reason in result.latch_reasons:
        print(f"  Latched: {printable(reason)}")
    print(f"Traces to export: {len(result.stretches)}.")
    if result.pruned:
        print(f"Pruned: the {result.pruned} oldest entries.")
        print(f"Kept from those: {result.kept} violations, latches and resets.")
    print(f"Head: {result.head_hash}")
    print(f"Anchor: {result.anchor}")
