"""The emergency stop: stops the motors at once and latches the fail-safe.

On a guard, or an attestor of another protocol, it latches and waits for the protocol's safe action.
"""

import argparse
import asyncio
import contextlib

from attestation.client import AttestorClient, AttestorStatus
from attestation.errors import Unreachable, printable
from hbw import operating, options
from warehouse.client import MOTORS_MAY_RUN, StopNotConfirmed, Warehouse

# The protocols whose machine has a driver with a stop of its own. For them a latch is not enough.
WAREHOUSE_PROTOCOLS = ("Hbw", "Planned")
SAFE_ACTION_SECONDS = 5.0
NEXT_STEP = "`hbw status` says what is needed to go on."


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    print(operating.with_warehouse(args, _stop))
    return 0


async def _stop(warehouse: Warehouse) -> str:
    try:
        await warehouse.stop("hbw stop")
    except StopNotConfirmed as error:
        if error.latched is None or error.latched.protocol in WAREHOUSE_PROTOCOLS:
            raise
        return await _after_latch(warehouse.attestor, error.latched)
    return f"Stopped. {NEXT_STEP}"


async def _after_latch(attestor: AttestorClient, status: AttestorStatus) -> str:
    protocol = printable(status.protocol)
    if status.safe_action == "none":
        return (
            f"Latched: no further command reaches the machine. {NEXT_STEP}\n"
            f"The protocol {protocol} has no safe action, so whatever is running now runs on."
        )
    with contextlib.suppress(TimeoutError, Unreachable):
        async with asyncio.timeout(SAFE_ACTION_SECONDS):
            while status.safe_action == "pending":
                status = await attestor.status(status.revision, SAFE_ACTION_SECONDS)
    if status.safe_action != "done":
        raise Unreachable(
            f"the fail-safe is latched, but the machine has not confirmed the safe action of {protocol}\n"
            + MOTORS_MAY_RUN
        )
    return f"Stopped: the machine has taken the safe action of {protocol}. {NEXT_STEP}"
