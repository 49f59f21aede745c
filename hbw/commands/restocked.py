"""Tells a TXT guard that every container is back in its bay, and that the fork and the belt are empty.

It stops the crane if that is not stopped yet, and then resets the guard.
"""

import argparse

from attestation.errors import Refused
from hbw import operating, options
from warehouse.client import RESTOCKED, RESTOCKING, Warehouse


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    operating.with_warehouse(args, _restocked)
    print(
        "The guard now takes every container to be in its bay. A program's new outputs move the crane again."
    )
    return 0


async def _restocked(warehouse: Warehouse) -> None:
    if (await warehouse.attestor.status()).details.get("wire") != "txt":
        raise Refused("no TXT guard runs in this folder; for the warehouse's driver, use `hbw reconcile`")
    # Not `warehouse.stop`, which knows of a guard only if `hbw up` has started it.
    await warehouse.safe_action_taken(await warehouse.attestor.latch(RESTOCKING))
    await warehouse.attestor.reset(operating.who(), RESTOCKED)
