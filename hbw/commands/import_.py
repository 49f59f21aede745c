"""Reads a machine file, the vendor's Calib.HBW.json or Config.HBW.Storage.json, or an f/i/stock message."""

import argparse
import contextlib
import sys
from pathlib import Path
from typing import Any

from attestation.codec import record_from_json
from attestation.errors import BadInput, Refused
from attestation.journal import store
from attestation.journal.recorder import Journal
from attestation.locking import exclusively
from attestation.monitor import Monitor
from drivers.record import Record, State, content_of
from hbw import options
from hbw.supervisor.folder import adopt_model, build_simulator_like_the_record, machine_of
from hbw.supervisor.plan import needs_simulator
from sim.persistence import saved_machine
from warehouse import machine_file, planned, protocol
from warehouse.site import Site
from warehouse.vendor import files


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="a machine file must end in .toml")
    parser.add_argument("--dry-run", action="store_true", help="only print the reading")
    options.add_site(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    try:
        is_toml = args.file.suffix.lower() == ".toml"
        reading = (
            files.Reading(calibration=machine_file.read(args.file)) if is_toml else files.read(args.file)
        )
    except BadInput as error:
        raise BadInput(
            f"{error}\nNothing was imported; the stock and the calibration stay as they were."
        ) from None
    if not args.dry_run:
        _apply(reading, options.site(args))
    for warning in reading.warnings:
        print(f"hbw: warning: {warning}", file=sys.stderr)
    if args.json:
        options.print_json(_document(reading))
    else:
        print(*_lines(reading), sep="\n")
        what = "calibration" if reading.calibration else "stock"
        print("Nothing was changed (--dry-run)." if args.dry_run else f"Imported the {what}.")
    return 0


def _apply(reading: files.Reading, site: Site) -> None:
    """Opens everything before it writes anything, so that a refusal changes nothing."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(exclusively(site.state_dir, "a stack"))
        adopt_model(site, None)
        if reading.calibration and reading.calibration.wiring != machine_of(site, None).wiring:
            raise BadInput(
                f"the file is for another voltage than {site.state_dir}\n"
                'A 24 V machine has `model = "24v"` in its file, and its folder begins with --model.'
            )
        entries = simulator = None
        if reading.stock and (site.folder("attestor") / store.FILE_NAME).exists():
            folder = stack.enter_context(exclusively(site.folder("attestor"), "an attestor"))
            entries = stack.enter_context(store.Store(folder))
        if site.folder("sim").exists():
            simulator = stack.enter_context(saved_machine(site.folder("sim"), site.config.sim))
        record = stack.enter_context(Record.open(site.folder("driver")))

        if reading.stock and (bay := record.state.waiting):
            raise Refused(
                f"the container of {bay} waits at the conveyor, and the file has every container in its bay\n"
                "Nothing was imported. While the stack runs, `hbw reconcile --container belt` puts it back."
            )
        if reading.stock:
            record.replace_stock(reading.stock)
        if reading.calibration:
            record.replace_calibration(reading.calibration)
        if entries:
            _tell_the_attestor(entries, record.state)
        # The file describes the machine, so the simulated one is made to match.
        if simulator and reading.stock:
            simulator.machine.restock(list(reading.stock.values()))
        if simulator and reading.calibration:
            simulator.machine.rebuild(reading.calibration)
        if simulator:
            simulator.save()
    if needs_simulator(site.config) and not (site.state_dir / "machine.json").exists():
        build_simulator_like_the_record(site)


def _tell_the_attestor(entries: store.Store, state: State) -> None:
    """In the terms of the protocol that it last ran, or its next start would latch."""
    is_planned = entries.summary.get("protocol") == planned.protocol.digest
    last = planned.protocol if is_planned else protocol.protocol
    known = record_from_json(last, state.planned_variables if is_planned else {"bays": list(state.bays)})
    Journal(last, entries).adopted(
        Monitor(last).adopt(known).state.variables, "the operator imported a stock"
    )


def _document(reading: files.Reading) -> dict[str, Any]:
    document: dict[str, Any] = {}
    if reading.calibration:
        document["positions"] = reading.calibration.positions
    if reading.stock:
        document["bays"] = [content_of(workpiece) for workpiece in reading.stock.values()]
        document["workpieces"] = [
            workpiece and workpiece.model_dump() for workpiece in reading.stock.values()
        ]
    return document | {"warnings": reading.warnings}


def _lines(reading: files.Reading) -> list[str]:
    if reading.calibration:
        return [f"{place:<9} x = {x:<5} y = {y}" for place, (x, y) in reading.calibration.positions.items()]
    return [
        f"{bay}  {piece.color:<6} {piece.state:<10} {piece.id}".rstrip() if piece else f"{bay}  empty"
        for bay, piece in (reading.stock or {}).items()
    ]
