"""The driver of the simulated tank: `python driver.py STATE_DIR`. It prints each command that it gets."""

import argparse
import asyncio
import json
import time
from pathlib import Path

from tank import Tank

from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint

SCHEMA = rpc.load_schema(Path(__file__).with_name("level.capnp"))


class Plant:
    """The tank in real time, and the record of what it was told."""

    def __init__(self, tank):
        self._tank, self._time = tank, time.monotonic()
        self.record = {"valve": False, "pump": False}

    @property
    def tank(self):
        before, self._time = self._time, time.monotonic()
        self._tank.step((self._time - before) * 1000)
        return self._tank

    def switch(self, name, on):
        tank = self.tank
        (tank.set_valve if name == "valve" else tank.set_pump)(on)
        self.record[name] = on
        print(f"{name} {'on' if on else 'off'} at {tank.level:.0f} mm", flush=True)


class Driver(SCHEMA.LevelDriver.Server):
    def __init__(self, plant):
        self.plant = plant

    async def observe(self, _context):
        _context.results.state = json.dumps(self.plant.record)

    async def watch(self, _context):
        try:
            await asyncio.Event().wait()
        finally:
            # The call ends with its connection. An attestor that has died sends no safe action, so we do.
            for name in [name for name, on in self.plant.record.items() if on]:
                self.plant.switch(name, False)

    async def sense(self, _context):
        _context.results.level = self.plant.tank.reading()

    async def setValve(self, on, _context):
        self.plant.switch("valve", on)
        await self.observe(_context)

    async def setPump(self, on, _context):
        self.plant.switch("pump", on)
        await self.observe(_context)


async def main(run, plant):
    run.mkdir(parents=True, exist_ok=True)
    async with rpc.serve(Endpoint(UnixAddress(run / "driver.sock")), lambda: Driver(plant)):
        await rpc.until_signalled()
    print(f"the level stayed between {plant.tank.lowest:.0f} and {plant.tank.highest:.0f} mm")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state_dir", type=Path)
    parser.add_argument("--level", type=int, default=600, metavar="MM", help="at the start; default: 600")
    parser.add_argument("--leak", type=float, default=0, metavar="MM_PER_S", help="default: none")
    args = parser.parse_args()
    rpc.run(main(args.state_dir / "run", Plant(Tank(args.level, leak=args.leak))))
