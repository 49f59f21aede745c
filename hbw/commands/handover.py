"""Confirms that the workpiece is in the container at the end of the belt, or has been taken out of it.

The belt starts at once. On the simulator, this command also puts the workpiece in or takes it out.
"""

import argparse
from typing import get_args

from attestation.errors import BadInput, Refused
from hbw import operating, options
from hmi.hand import confirm_handover
from warehouse.client import Warehouse
from warehouse.vocabulary import MAX_WORKPIECE_ID_LENGTH, WorkpieceState


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--id", default="", metavar="TAG", help="the stored workpiece's NFC tag")
    parser.add_argument("--state", choices=get_args(WorkpieceState), default="raw", help="default: raw")
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    if len(args.id) > MAX_WORKPIECE_ID_LENGTH or not args.id.isprintable():
        raise BadInput(f"--id takes at most {MAX_WORKPIECE_ID_LENGTH} printable characters")
    print(operating.with_warehouse(args, lambda warehouse: _confirm(warehouse, args.id, args.state)))
    return 0


async def _confirm(warehouse: Warehouse, workpiece_id: str, state: WorkpieceState) -> str:
    job = (await warehouse.panel.status()).job
    if job is None or not job.awaiting_handover:
        raise Refused(
            "no container is waiting for a hand-over" + (f"; the job is at: {job.phase}" if job else "")
        )
    await confirm_handover(warehouse, job.number, workpiece_id, state)
    content = f"holds a {job.color} workpiece" if job.operation == "store" else "is empty"
    return f"The container of {job.bay} {content}. {operating.after_handover(job)}"
