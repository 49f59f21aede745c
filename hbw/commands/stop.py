"""The emergency stop: stops the motors at once and latches the fail-safe.

On a guard, or an attestor of another protocol, it latches and waits for the protocol's safe action.
"""

import argparse
import contextlib

from attestation.client import AttestorStatus
from attestation.errors import BadInput, Unreachable, printable
from hbw import operating, options
from warehouse.client import StopNotConfirmed, Warehouse
from warehouse.site import Site

# The protocols whose machine has a driver with a stop of its own. For them a latch is not enough.
WAREHOUSE_PROTOCOLS = ("Hbw", "Planned")
NEXT_STEP = "`hbw status` says what is needed to go on."


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    try:
        print(operating.at_site(_site(args), _stop))
    except BadInput as error:
        raise StopNotConfirmed(error, None) from None
    return 0


def _site(args: argparse.Namespace) -> Site:
    """A file that is being edited must not cost a stop: the state folder may know the way."""
    try:
        return options.site(args)
    except BadInput as error:
        operating.tell(
            f"hbw: warning: {error}\nThe stop goes to whatever runs in {args.state_dir}. "
            "If that file names another machine, its motors may still run."
        )
    with contextlib.suppress(BadInput):
        return Site.open(args.state_dir)
    return Site(args.state_dir.absolute())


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
