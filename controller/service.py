"""The controller's process: answers requests, and sends the commands that go with them."""

import asyncio
import json
import logging
from typing import Any

from attestation.errors import UserError
from attestation.net import rpc
from controller.decisions import Decision, Stock
from warehouse import SCHEMA_FILE
from warehouse.vocabulary import Color, Operation

log = logging.getLogger(__name__)
SCHEMA = rpc.load_schema(SCHEMA_FILE)


class Commander:
    """The way to the `commands` endpoint."""

    def __init__(self, remote: rpc.Remote) -> None:
        self._remote = remote
        self._sending: set[asyncio.Task[None]] = set()

    async def read_stock(self) -> Stock:
        answer = await self._remote.call(SCHEMA.HbwModel, "state")
        return Stock(json.loads(answer.state)["bays"])

    def send(self, operation: Operation, color: Color) -> None:
        """Returns at once: a command is answered when its motion ends, and the reply cannot wait for that."""
        task = asyncio.create_task(self._call(operation, color))
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)

    async def _call(self, operation: Operation, color: Color) -> None:
        try:
            await self._remote.call(SCHEMA.HbwRpc, operation, timeout=None, color={"v": color})
        except UserError as error:
            log.info("%s %s failed: %s", operation, color, error)


class Controller(SCHEMA.HbwRpc.Server):  # type: ignore[name-defined,misc]
    """One per connection. The attestor dials anew whenever the stock may have changed behind our back."""

    def __init__(self, commander: Commander) -> None:
        self._commander = commander
        self._stock: Stock | None = None

    async def storeRequest(self, color: Any, _context: Any) -> None:
        _context.results.v = await self._turn("store", color.v._as_str())

    async def retrieveRequest(self, color: Any, _context: Any) -> None:
        _context.results.v = await self._turn("retrieve", color.v._as_str())

    async def _turn(self, operation: Operation, color: Color) -> str:
        reply, command = await self._decide(operation, color)
        if command:
            self._commander.send(*command)
        return reply

    async def _decide(self, operation: Operation, color: Color) -> Decision:
        if self._stock is None:
            self._stock = await self._commander.read_stock()
        return self._stock.decide(operation, color)
