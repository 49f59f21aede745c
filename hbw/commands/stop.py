"""The emergency stop: stops the motors at once and latches the fail-safe.

On a guard, or an attestor of another protocol, it latches and waits for the protocol's safe action.
"""

import argparse

from attestation.client import AttestorStatus
from attestation.errors import Unreachable, printable
from hbw import operating, options
from warehouse.client import StopNotConfirmed, Warehouse

# The protocols whose machine has a driver with a stop of its own. For them a latch is not enough.
WAREHOUSE_PROTOCOLS = ("Hbw", "Planned")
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
        if (
            error.latched is None
            or warehouse.site.is_guarded
            or error.latched.protocol in WAREHOUSE_PROTOCOLS
        ):
            raise
        return await _after_latch(warehouse, error.latched)
    return f"Stopped. {NEXT_STEP}"


async def _after_latch(warehouse: Warehouse, status: AttestorStatus) -> str:
    protocol = printable(status.protocol)
    if status.safe_action == "none":
        return (
            f"Latched: no further command reaches the machine. {NEXT_STEP}\n"
            f"The protocol {protocol} has no safe action, so whatever is running now runs on."
        )
    try:
        await warehouse.safe_action_taken(status)
    except Unreachable as error:
        raise StopNotConfirmed(error, status) from None
    return f"Stopped: the machine has taken the safe action of {protocol}. {NEXT_STEP}"
