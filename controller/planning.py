"""The controller's process under `planned`: asks a planner, and sends its commands one by one."""

import asyncio
import json
import logging
from collections.abc import Sequence
from typing import Any

from attestation.errors import UserError
from attestation.language.layout import camel
from attestation.net import rpc
from controller.planner import Command, Plan, Planner, Rack
from warehouse import SCHEMA_FILES
from warehouse.vocabulary import Color, Operation

log = logging.getLogger(__name__)
SCHEMA = rpc.load_schema(SCHEMA_FILES["planned"])


class Dispatcher:
    """The way to the `commands` endpoint."""

    def __init__(self, remote: rpc.Remote) -> None:
        self._remote = remote
        self._sending: set[asyncio.Task[bool]] = set()

    async def read_rack(self) -> Rack:
        return Rack.from_state(json.loads((await self._remote.call(SCHEMA.PlannedModel, "state")).state))

    def send(self, commands: Sequence[Command]) -> asyncio.Task[bool]:
        """Returns at once: a command is answered when its motion ends, and a reply cannot wait for that."""
        task = asyncio.create_task(self._call_each(commands))
        self._sending.add(task)
        task.add_done_callback(self._sending.discard)
        return task

    async def _call_each(self, commands: Sequence[Command]) -> bool:
        try:
            for name, argument in commands:
                params: dict[str, Any] = {"bay": argument} if isinstance(argument, int) else {}
                params |= {"color": {"v": argument}} if isinstance(argument, str) else {}
                await self._remote.call(SCHEMA.PlannedRpc, camel(name), timeout=None, **params)
        except UserError as error:
            # Also when an idle move has crossed a request on its way, and was declined.
            log.info("%s failed: %s", name, error)
            return False
        return True


class PlanningController(SCHEMA.PlannedRpc.Server):  # type: ignore[name-defined,misc]
    """One per connection. It reads the rack for each decision, so a declined move cannot mislead it."""

    def __init__(self, dispatcher: Dispatcher, planner: Planner, idle_seconds: float) -> None:
        self._dispatcher = dispatcher
        self._planner = planner
        self._idle_seconds = idle_seconds
        self._idling: asyncio.Task[None] | None = None

    async def storeRequest(self, color: Any, _context: Any) -> None:
        _context.results.v = await self._turn("store", color.v._as_str())

    async def retrieveRequest(self, color: Any, _context: Any) -> None:
        _context.results.v = await self._turn("retrieve", color.v._as_str())

    async def _turn(self, operation: Operation, color: Color) -> str:
        if self._idling:
            self._idling.cancel()
        reply, commands = await self._plan(operation, color)
        self._idling = asyncio.create_task(self._idle_after(self._dispatcher.send(commands)))
        return camel(reply)

    async def _plan(self, operation: Operation, color: Color) -> Plan:
        return self._planner.answer(await self._dispatcher.read_rack(), operation, color)

    async def _idle_after(self, work: asyncio.Task[bool]) -> None:
        try:
            while await asyncio.shield(work):
                await asyncio.sleep(self._idle_seconds)
                if not (command := self._planner.while_idle(await self._dispatcher.read_rack())):
                    return
                work = self._dispatcher.send([command])
        except UserError as error:
            log.info("cannot work ahead: %s", error)
