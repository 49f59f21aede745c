"""Clears the fail-safe. Waits for a move that was authorised before the latch."""

import argparse

from hbw import operating, options
from warehouse.client import Warehouse


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)


def run(args: argparse.Namespace) -> int:
    operating.with_warehouse(args, _reset)
    return 0


async def _reset(warehouse: Warehouse) -> None:
    before = await warehouse.status()
    if before.failsafe and before.attestor.moving:
        print("Waiting for the running move to end.", flush=True)
    await warehouse.reset()
    print(f"Cleared: {before.failsafe}" if before.failsafe else "The fail-safe was not latched.")
