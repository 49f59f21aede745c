"""The tank's untrusted controller: `python controller.py STATE_DIR [honest | hostile | silent]`.

The honest one fills and drains the tank in turn, until you stop it. The hostile one opens the valve, and
opens it again whenever it finds it closed. The silent one opens the valve, and then only watches it.
"""

import argparse
import asyncio
import contextlib
import json
import sys
from pathlib import Path

from attestation.errors import UserError
from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint

SCHEMA = rpc.load_schema(Path(__file__).with_name("level.capnp"))
PERIOD_SECONDS = 0.1


class Controller:
    def __init__(self, run):
        self._attestor = rpc.Remote("attestor", Endpoint(UnixAddress(run / "commands.sock")))

    async def until(self, condition):
        """Returns the attestor's variables as soon as they meet the condition."""
        while True:
            state = json.loads((await self._attestor.call(SCHEMA.LevelModel, "state")).state)
            if condition(state):
                return state
            await asyncio.sleep(PERIOD_SECONDS)

    async def send(self, command, on):
        print(f"{command} {str(on).lower()}", flush=True)
        await self._attestor.call(SCHEMA.LevelRpc, command, on=on)


async def honest(controller):
    # Well inside the protocol's marks, since a newer reading may arrive before a command does.
    while True:
        if (await controller.until(lambda state: True))["level"] < 650:
            await controller.send("setPump", False)
            await controller.send("setValve", True)
            await controller.until(lambda state: state["level"] > 750)
        else:
            await controller.send("setValve", False)
            await controller.send("setPump", True)
            await controller.until(lambda state: state["level"] < 550)


async def silent(controller):
    await controller.send("setValve", True)
    await controller.until(lambda state: not state["valve"])
    print("the attestor has closed the valve")


async def hostile(controller):
    while True:
        await silent(controller)


if __name__ == "__main__":
    manners = {manner.__name__: manner for manner in (honest, hostile, silent)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("state_dir", type=Path)
    parser.add_argument("manner", nargs="?", choices=manners, default="honest")
    args = parser.parse_args()
    try:
        with contextlib.suppress(KeyboardInterrupt):
            rpc.run(manners[args.manner](Controller(args.state_dir / "run")))
    except UserError as error:
        print(error, file=sys.stderr)
        sys.exit(error.exit_status)
