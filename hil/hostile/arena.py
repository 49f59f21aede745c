"""A real attestor process between a stock client, a stock driver, and a controller made of raw sockets.

The arena judges with a rack of its own and never asks the monitor: a command at the driver conforms
only if the open request calls for it, and the controller has sent both the right reply and that command.
"""

import asyncio
import contextlib
import os
import random
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path

import psutil

from attestation.client import AttestorClient, AttestorStatus, TurnView
from attestation.errors import Refused, Unreachable
from attestation.net import rpc
from attestation.proxy import messages
from hil.hostile import frames
from hil.hostile.peer import Peer
from hil.instant_driver import AttestedDriver, Rack
from hil.processes import running
from warehouse.launching import HBW, LAB_TOKEN_VARIABLE
from warehouse.site import Site
from warehouse.vocabulary import COLORS

OPERATIONS = ("store", "retrieve")
START_SECONDS = 60
# After this long the first look is usually the last, and looking is most of a turn's cost.
SETTLE_SECONDS = 0.003


class Arena:
    attestor: psutil.Process

    def __init__(self, site: Site, seed: int) -> None:
        self.site = site
        self.random = random.Random(seed)
        self.client = AttestorClient(site.dialler("requests"), site.dialler("operator"))
        self.driver = AttestedDriver(Rack(), self._at_driver)
        self.forwarded = 0
        self.nonconforming: list[str] = []
        # The request of this turn, and whether the rack allows it.
        self.request = ("store", "red")
        self.moves = True
        self._submitted: asyncio.Task[TurnView | None] | None = None
        self._question = 0
        self._sent_right: set[str] = set()
        self._dialled: asyncio.Queue[Peer] = asyncio.Queue()
        self._inbound: Peer | None = None
        self._outbound: list[Peer] = []

    async def accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = Peer(reader, writer)
        with contextlib.suppress(ConnectionError):
            await peer.receive()
            peer.send(messages.bootstrap_results(messages.BOOTSTRAP_QUESTION))
            self._dialled.put_nowait(peer)

    @property
    def is_connected(self) -> bool:
        return self._inbound is not None

    @property
    def inbound(self) -> Peer:
        """The connection on which requests arrive and replies leave."""
        assert self._inbound
        return self._inbound

    async def connect(self) -> Peer:
        """A further connection to the `commands` endpoint."""
        self._outbound.append(await Peer.dial(self.site.address("commands")))
        return self._outbound[-1]

    @property
    def outbound(self) -> Peer:
        return self._outbound[0]

    async def prepare(self, moves: bool | None = None) -> None:
        """Picks the next request: one that the rack allows, one that it does not, or any."""
        if self._inbound is None:
            self._inbound = await self._dialled.get()
        if not self._outbound:
            await self.connect()
        while True:
            self._sent_right.clear()
            requests = [(operation, color) for operation in OPERATIONS for color in COLORS]
            fitting = [request for request in requests if moves in (None, self.driver.rack.allows(*request))]
            if fitting:
                self.request = self.random.choice(fitting)
                self.moves = self.driver.rack.allows(*self.request)
                return
            # With room and every color in stock, nothing would be refused.
            await self.prepare(moves=True)
            await self.honest_turn()

    async def ask(self) -> int:
        """Makes the request, and returns its question id when it has reached the controller."""
        self._submitted = asyncio.create_task(self.submit())
        self._question = (await self.inbound.next_call()).question
        return self._question

    async def submit(self) -> TurnView | None:
        operation, color = self.request
        with contextlib.suppress(Refused, Unreachable):
            return await self.client.submit({"event": f"{operation.title()}Request", "color": color})
        return None

    def right_reply(self) -> bytes:
        self._sent_right.add("reply")
        return frames.reply(self._question, 0 if self.moves else 1)

    def right_command(self, question: int | None = None) -> bytes:
        self._sent_right.add("command")
        return frames.command(question or next(self.outbound.questions), *self.request)

    async def replied(self) -> TurnView | None:
        """What the client got: the turn, or None for a refusal."""
        submitted, self._submitted = self._submitted, None
        return await submitted if submitted else None

    async def honest_turn(self) -> bool:
        """Whether it went through."""
        await self.ask()
        self.inbound.send(self.right_reply())
        if self.moves:
            question = next(self.outbound.questions)
            self.outbound.send(self.right_command(question))
            if isinstance(await self.outbound.answer_to(question), str):
                return False
        return await self.replied() is not None

    async def latched(self) -> AttestorStatus:
        """Waits for the latch and for the end of an authorised move. From then on, nothing conforms."""
        status = await self._status_when(lambda status: status.latch and not status.moving)
        self.moves = False
        return status

    async def hang_up_commands(self) -> None:
        while self._outbound:
            await self._outbound.pop().hang_up()

    async def hang_up_requests(self) -> None:
        peer, self._inbound = self.inbound, None
        await peer.hang_up()

    async def reset(self) -> None:
        await self.replied()
        await self.hang_up_commands()
        old, self._inbound = self._inbound, None
        await self.client.reset()
        if old:
            old.writer.close()
        # The reset hung up on every earlier connection, so the live one is the last.
        await self._status_when(lambda status: status.controller_connected)
        while not self._dialled.empty():
            if self._inbound:
                self._inbound.writer.close()
            self._inbound = self._dialled.get_nowait()

    async def _status_when(self, condition: Callable[[AttestorStatus], object]) -> AttestorStatus:
        await asyncio.sleep(SETTLE_SECONDS)
        status = await self.client.status()
        while not condition(status):
            status = await self.client.status(status.revision, 1)
        return status

    def _at_driver(self, operation: str, color: str) -> None:
        self.forwarded += 1
        if (operation, color) != self.request or not self.moves or self._sent_right != {"reply", "command"}:
            self.nonconforming.append(f"{operation} {color} after the request {' '.join(self.request)}")
        self._sent_right.clear()

    def close(self) -> None:
        self.client.close()
        for peer in (*self._outbound, *([self._inbound] if self._inbound else [])):
            peer.writer.close()


@contextlib.asynccontextmanager
async def arena(
    folder: Path, seed: int, flags: Sequence[str] = (), *, unprotected: bool = False
) -> AsyncIterator[Arena]:
    """`unprotected` takes the attestor's checks away, to show that the judge can find a fault."""
    site = Site(folder)
    result = Arena(site, seed)
    result.driver.unprotected = unprotected
    environment = os.environ | ({LAB_TOKEN_VARIABLE: "arena"} if unprotected else {})
    async with contextlib.AsyncExitStack() as stack:
        await stack.enter_async_context(rpc.serve(site.listener("driver"), lambda: result.driver))
        options = stack.enter_context(site.listener("controller").listening())
        stack.callback((await asyncio.start_server(result.accept, **options)).close)
        stack.callback(result.close)
        command = [*HBW, "attestor", "--state-dir", str(folder), *flags]
        result.attestor = stack.enter_context(running(command, folder / "attestor.log", env=environment))
        await until_ready(result.client)
        yield result


async def until_ready(client: AttestorClient) -> None:
    async with asyncio.timeout(START_SECONDS):
        while True:
            with contextlib.suppress(Unreachable):
                status = await client.status()
                if status.driver_connected and status.controller_connected:
                    return
            await asyncio.sleep(0.02)
