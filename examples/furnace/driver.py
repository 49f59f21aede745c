"""A stand-in for the furnace's driver, which prints what it would do: `python driver.py STATE_DIR`.

A real one would keep its record on disk. This one starts hot each time.
"""

import argparse
import asyncio
import json
from pathlib import Path

from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint

SCHEMA = rpc.load_schema(Path(__file__).with_name("furnace.capnp"))
HOT = {"temperature": 1100, "fuel": True, "blast": True, "purged": False, "gas_main": "open"}


class Driver(SCHEMA.FurnaceDriver.Server):
    def __init__(self, record):
        self.record = record

    async def observe(self, _context):
        _context.results.state = json.dumps(self.record)

    async def watch(self, _context):
        # A real driver returns from here, with a `problem`, when something goes wrong between commands.
        await asyncio.Event().wait()

    async def setTemperature(self, degrees, _context):
        await self.actuate("temperature", degrees, _context)

    async def stopFuel(self, _context):
        await self.actuate("fuel", False, _context)

    async def stopBlast(self, _context):
        await self.actuate("blast", False, _context)

    async def purge(self, _context):
        await self.actuate("purged", True, _context)

    async def closeGasMain(self, _context):
        await self.actuate("gas_main", "closed", _context)

    async def actuate(self, name, value, context):
        print(f"{name} = {value}", flush=True)
        self.record[name] = value
        await self.observe(context)


async def main(run):
    run.mkdir(parents=True, exist_ok=True)
    record = dict(HOT)
    async with rpc.serve(Endpoint(UnixAddress(run / "driver.sock")), lambda: Driver(record)):
        await rpc.until_signalled()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state_dir", type=Path)
    rpc.run(main(parser.parse_args().state_dir / "run"))
