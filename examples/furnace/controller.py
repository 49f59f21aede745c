"""The furnace's untrusted controller: `python controller.py STATE_DIR [--hasty]`.

With --hasty it stops the blast while the fuel is still on, as a controller that was taken over might.
"""

import argparse
import asyncio
import contextlib
import json
from pathlib import Path

from attestation.errors import UserError
from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint

SCHEMA = rpc.load_schema(Path(__file__).with_name("furnace.capnp"))


class Controller(SCHEMA.FurnaceRpc.Server):
    def __init__(self, attestor, commands, hasty):
        self.attestor, self.commands, self.hasty = attestor, commands, hasty

    async def temperatureRequest(self, degrees, _context):
        state = await self.state()
        too_cold = state["fuel"] and degrees < 900
        if not state["blast"] or too_cold or abs(degrees - state["temperature"]) > 200:
            return "declined"
        self.send("setTemperature", degrees=degrees)
        return "accepted"

    async def shutdownRequest(self, _context):
        state = await self.state()
        if state["gas_main"] == "closed":
            return "declined"
        if self.hasty:
            self.send("stopBlast")
            return "accepted"
        if state["fuel"]:
            self.send("stopFuel")
        degrees = state["temperature"]
        while degrees > 700:
            degrees = max(degrees - 200, 700)
            self.send("setTemperature", degrees=degrees)
        for command in ("stopBlast", "purge", "closeGasMain"):
            self.send(command)
        return "accepted"

    async def state(self):
        return json.loads((await self.attestor.call(SCHEMA.FurnaceModel, "state")).state)

    def send(self, command, **arguments):
        # Queued, since the reply must not wait for a command.
        self.commands.put_nowait((command, arguments))


async def main(run, hasty):
    run.mkdir(parents=True, exist_ok=True)
    attestor = rpc.Remote("attestor", Endpoint(UnixAddress(run / "commands.sock")))
    commands = asyncio.Queue()
    endpoint = Endpoint(UnixAddress(run / "controller.sock"))
    async with rpc.serve(endpoint, lambda: Controller(attestor, commands, hasty)):
        while True:
            command, arguments = await commands.get()
            try:
                await attestor.call(SCHEMA.FurnaceRpc, command, timeout=None, **arguments)
            except UserError as error:
                print(f"{command} failed: {error}", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state_dir", type=Path)
    parser.add_argument("--hasty", action="store_true")
    args = parser.parse_args()
    with contextlib.suppress(KeyboardInterrupt):
        rpc.run(main(args.state_dir / "run", args.hasty))
