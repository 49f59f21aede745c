"""Writes the calibration and the stock as the vendor's files, for the Data folder of the warehouse's TXT."""

import argparse
import contextlib
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from attestation.disk import write_whole
from attestation.errors import BadInput, Refused
from attestation.locking import exclusively
from attestation.net import rpc
from drivers.record import FILE_NAME, Record
from hbw import options
from warehouse.geometry import Calibration
from warehouse.panel_client import PanelClient
from warehouse.site import Site
from warehouse.vendor import files, recovery
from warehouse.vocabulary import BAYS, Bay, Content, Workpiece


class _Held(NamedTuple):
    stock: files.Rack
    calibration: Calibration
    # The bay whose container the planner has taken to the conveyor.
    waiting: Bay | None
    out_of_use: tuple[Bay, ...]


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", type=Path, default=Path(), metavar="FOLDER", help="default: here")
    parser.add_argument("--force", action="store_true", help="replace files that are there already")
    options.add_site(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    site = options.site(args)
    held = rpc.run(_ask(site)) if _is_running(site) else _read(site)
    calibration_text, off_grid = files.calibration_text(held.calibration)
    warnings = (*_unknown_to_the_vendor(held), *off_grid)
    texts = {
        args.output / files.CALIBRATION_FILE: calibration_text,
        args.output / files.STORAGE_FILE: files.storage_text(held.stock),
    }
    _write(texts, force=args.force)
    for warning in warnings:
        print(f"hbw: warning: {warning}", file=sys.stderr)
    if args.json:
        options.print_json({"files": list(map(str, texts)), "warnings": warnings})
    else:
        print(*(f"Wrote {path}" for path in texts), sep="\n")
        if site.config.driver.backend == "mqtt":
            print(f"To give the vendor's program this stock, stop it, {recovery.AFTER_EXPORT}.")
    return 0


def _unknown_to_the_vendor(held: _Held) -> Iterator[str]:
    """Its files cannot say either, and its program looks for a container in every bay."""
    if held.waiting:
        yield (
            f"the container of {held.waiting} is at the conveyor; "
            f"put it into {held.waiting} before the vendor's program starts"
        )
    for bay in held.out_of_use:
        yield f"{bay} is out of use, but the vendor's program will use it; it needs a container"


def _is_running(site: Site) -> bool:
    try:
        if (site.folder("driver") / FILE_NAME).exists():
            with exclusively(site.folder("driver"), "a driver"):
                return False
    except BadInput:
        return True
    return site.config.endpoints.panel is not None


def _read(site: Site) -> _Held:
    if not (site.folder("driver") / FILE_NAME).exists():
        raise BadInput(f"{site.state_dir} holds no stock to export; name the stack's folder with --state-dir")
    with Record.open(site.folder("driver")) as record:
        state = record.state
    _require_known(state.bays)
    stock = {bay: held if isinstance(held := state.stock[bay], Workpiece) else None for bay in BAYS}
    return _Held(stock, state.calibration, state.waiting, state.out_of_use)


async def _ask(site: Site) -> _Held:
    with contextlib.closing(PanelClient(site.dialler("panel"))) as panel:
        status, calibration = await panel.status(), await panel.calibration()
    # A move that nobody has asked for changes no content, and nobody would know when it ends.
    if status.job and not status.job.ahead:
        raise Refused("a job is running; export when it has ended")
    _require_known(status.bays)
    stock = dict(zip(BAYS, status.workpieces, strict=True))
    return _Held(stock, calibration, status.job.bay if status.job else status.waiting, status.out_of_use)


def _require_known(bays: tuple[Content, ...]) -> None:
    unknown: list[Bay] = [bay for bay, content in zip(BAYS, bays, strict=True) if content == "unknown"]
    if unknown:
        raise Refused(f"the content of {', '.join(unknown)} is unknown; run `hbw reconcile` first")


def _write(texts: Mapping[Path, str], *, force: bool) -> None:
    """Each file appears whole: the vendor's program takes a damaged one for an empty rack."""
    for path in texts:
        if path.exists() and not force:
            raise BadInput(f"{path} exists; add --force to replace it, or choose a folder with -o")
    for path, text in texts.items():
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            write_whole(path, text, durable=True)
        except OSError as error:
            raise BadInput(f"cannot write {path}: {error.strerror}") from None
