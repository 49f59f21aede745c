"""Stock pycapnp with the released schemas, and nothing of hbw. The argument is the state folder."""

import asyncio
import json
import sys
from pathlib import Path

import capnp

SCHEMAS = Path(__file__).parents[1] / "schemas"
hbw, attestor, panel = (capnp.load(str(SCHEMAS / f"{n}.capnp")) for n in ("hbw", "attestor", "panel"))


async def main():
    endpoints = json.loads(Path(sys.argv[1], "endpoints.json").read_text())
    folder = Path(endpoints["requests"].removeprefix("unix:")).parent
    links = {
        name: capnp.TwoPartyClient(await capnp.AsyncIoStream.create_unix_connection(f"{folder}/{name}.sock"))
        for name in ("requests", "operator", "panel")
    }
    warehouse = links["requests"].bootstrap().cast_as(hbw.HbwRpc)
    operator = links["operator"].bootstrap().cast_as(attestor.Operator)
    print((await warehouse.retrieveRequest({"v": "white"})).v)
    status = json.loads((await operator.status(0, 0)).json)
    while status["turn"]:
        status = json.loads((await operator.status(status["revision"], 1000)).json)
    print(status["latch"])
    await links["panel"].bootstrap().cast_as(panel.Panel).stop("a program")
    print(json.loads((await operator.latch("a program")).json)["latch"] is not None)


asyncio.run(capnp.run(main()))
