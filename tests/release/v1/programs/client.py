"""Stores a workpiece through the Python client. The argument is the state folder."""

import sys
from pathlib import Path

from attestation.net import rpc
from warehouse.client import Warehouse, new_key
from warehouse.site import Site


async def main():
    with Warehouse(Site.open(Path(sys.argv[1])), role="operator") as warehouse:
        key = new_key()
        reply = await warehouse.request("store", "red", key=key, origin="a program")
        turn = await warehouse.finished(key)
        status = await warehouse.status()
        print(reply.reply, *turn.commands, turn.outcome, status.bays[2], status.plant.collisions)


rpc.run(main())
