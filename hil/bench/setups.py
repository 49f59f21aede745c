"""One configuration of the benchmark: its processes, and a stock pycapnp client that times requests."""

import asyncio
import contextlib
import os
import random
import socket
import sys
import time
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, Literal

import capnp
import psutil

from attestation.errors import Refused, Unreachable
from attestation.net.rpc import load_schema
from hil.bench.driver import TIMESTAMP
from hil.bench.taps import Taps
from hil.instant_driver import Rack
from hil.processes import running
from warehouse import SCHEMA_FILE
from warehouse.launching import HBW
from warehouse.vocabulary import COLORS

Kind = Literal["direct", "attested", "durable", "grouped"]
KINDS: tuple[Kind, ...] = ("direct", "attested", "durable", "grouped")
_JOURNAL_FLAGS = {"attested": ["--no-journal"], "durable": [], "grouped": ["--flush", "grouped"]}
START_SECONDS = 60
_REPLIES = {"store": ("isFull", "notFull"), "retrieve": ("doesNotHaveColor", "hasColor")}


class Setup:
    def __init__(self, warehouse: Any, completions: int, attestor: psutil.Process | None, seed: int) -> None:
        self.attestor = attestor
        self._methods = {"store": warehouse.storeRequest, "retrieve": warehouse.retrieveRequest}
        self._completions = completions
        self._completed: asyncio.Future[int] | None = None
        self._random = random.Random(seed)
        self._rack = Rack()

    def read_completion(self) -> None:
        data = os.read(self._completions, TIMESTAMP.size)
        if self._completed and not self._completed.done():
            self._completed.set_result(TIMESTAMP.unpack(data)[0])

    async def request(self) -> int:
        """Nanoseconds until both the reply is here and the driver, if it had a command, has completed it."""
        operation, color = self._random.choice(("store", "retrieve")), self._random.choice(COLORS)
        moves = self._rack.allows(operation, color)
        self._completed = asyncio.get_running_loop().create_future()
        start = time.monotonic_ns()
        response = await self._methods[operation]({"v": color})
        end = time.monotonic_ns()
        if response.v != _REPLIES[operation][moves]:
            raise Refused(f"the benchmark got the wrong reply {response.v} to {operation} {color}")
        if moves:
            end = max(end, await self._completed)
            self._rack.apply(operation, color)
        return end - start


@contextlib.asynccontextmanager
async def started(
    kind: Kind, folder: Path, sockets: Path, seed: int, taps: Taps | None = None
) -> AsyncIterator[Setup]:
    """With `taps`, every link runs through a counting relay. That is for counting, never for timing."""
    for path in (folder, sockets):
        path.mkdir()
    async with contextlib.AsyncExitStack() as stack:

        def listen(name: str) -> str:
            return f"unix:{sockets / name}"

        async def dial(name: str) -> str:
            await _listens(sockets / name, folder / "log")
            return (
                f"unix:{await stack.enter_async_context(taps.relay(sockets / name))}"
                if taps
                else listen(name)
            )

        def start(*command: str | Path, **options: Any) -> psutil.Process:
            return stack.enter_context(running(command, folder / "log", **options))

        completions, driver_end = os.pipe()
        stack.callback(os.close, completions)
        stack.callback(os.close, driver_end)
        driver_kind = "direct" if kind == "direct" else "attested"
        start(
            sys.executable,
            "-P",
            "-m",
            "hil.bench.driver",
            listen("driver"),
            driver_kind,
            str(driver_end),
            pass_fds=[driver_end],
        )
        attestor = None
        if kind != "direct":
            flags = [
                "--requests",
                listen("requests"),
                "--commands",
                listen("commands"),
                "--operator",
                listen("operator"),
            ]
            controller = (
                f"unix:{await stack.enter_async_context(taps.relay(sockets / 'controller'))}"
                if taps
                else listen("controller")
            )
            flags += [
                "--controller",
                controller,
                "--driver",
                await dial("driver"),
                "--state-dir",
                str(folder),
            ]
            attestor = start(*HBW, "attestor", *flags, *_JOURNAL_FLAGS[kind])
        commands = await dial("commands" if attestor else "driver")
        start(
            *HBW,
            "controller",
            "--controller",
            listen("controller"),
            "--commands",
            commands,
            "--state-dir",
            folder,
        )
        address = await dial("requests" if attestor else "controller")
        stream = await capnp.AsyncIoStream.create_unix_connection(address.removeprefix("unix:"))
        stack.callback(stream.close)
        warehouse = capnp.TwoPartyClient(stream).bootstrap().cast_as(load_schema(SCHEMA_FILE).HbwRpc)
        setup = Setup(warehouse, completions, attestor, seed)
        loop = asyncio.get_running_loop()
        loop.add_reader(completions, setup.read_completion)
        stack.callback(loop.remove_reader, completions)
        yield setup


async def _listens(socket_file: Path, log_file: Path) -> None:
    give_up = time.monotonic() + START_SECONDS
    while True:
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(socket_file)) == 0:
                return
        if time.monotonic() > give_up:
            raise Unreachable(f"a process of the benchmark did not start: {log_file.read_text()[-300:]}")
        await asyncio.sleep(0.02)
