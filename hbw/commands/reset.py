"""Clears the fail-safe, of the warehouse or of any attestor or guard.

Waits for a move that was authorised before the latch.
"""

import argparse

from attestation.errors import printable
from hbw import operating, options
from warehouse.client import Status, Warehouse
from warehouse.driver_status import HOLDS


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    operating.with_warehouse(args, _reset)
    return 0


async def _reset(warehouse: Warehouse) -> None:
    before = await operating.status(warehouse)
    if before.failsafe and before.attestor.moving:
        print("The machine is still moving. Waiting for its end; `hbw stop` stops it.", flush=True)
    if isinstance(before, Status):
        await warehouse.reset(operating.who())
    else:
        await warehouse.attestor.reset(operating.who())
    print(
        f"Cleared: {printable(before.failsafe, 1000)}"
        if before.failsafe
        else "The fail-safe was not latched."
    )
    fault = before.driver.fault if isinstance(before, Status) else None
    if fault and fault.code not in HOLDS and fault.message not in (before.failsafe or ""):
        print(f"Also cleared: {printable(fault.message, 1000)}")
    if (latch := before.attestor.latch) and latch.dropped:
        print(f"The latch dropped these requests, which have not run: {operating.requests(latch.dropped)}")
    if before.failsafe and not isinstance(before, Status):
        print("Commands reach the machine again, so it may move at once.")
