"""The vacuum gripper, as the warehouse sees it. Like the original it checks neither room nor stock."""

import asyncio
import contextlib
import logging
import secrets
from collections import deque
from collections.abc import Callable
from typing import Literal

from sim.shared import SharedMachine
from warehouse.config import Config
from warehouse.factory.inbox import Received
from warehouse.factory.link import Link
from warehouse.vendor.messages import (
    HEARTBEAT_SECONDS,
    Ack,
    Acked,
    Command,
    Do,
    GripperState,
    Lamp,
    Message,
    Order,
    OrderState,
    Piece,
    WarehouseState,
)

log = logging.getLogger(__name__)

# Plant seconds to put a workpiece down or to pick it up. An estimate.
HANDLING_SECONDS = 3.0
_FASTEST = 20
_MAX_DELIVERIES = 32


class Arrival(Message):
    """Someone lays a workpiece into the factory's input. Only the emulator knows this topic."""

    topic = "sim/delivery"
    type: Literal["WHITE", "RED", "BLUE"]


class _GivenUp(Exception):
    """The warehouse has refused, and is ready again."""


class Gripper(Link):
    def __init__(self, shared: SharedMachine, config: Config) -> None:
        super().__init__(config.factory, "sim-vgr", [Order, Arrival, Ack, WarehouseState])
        self._shared = shared
        self._speed = _FASTEST if config.sim.speed == "max" else min(config.sim.speed, _FASTEST)
        self._news = asyncio.Event()
        self._arrivals: deque[Arrival] = deque(maxlen=_MAX_DELIVERIES)
        # The original has room for one order and one ack. A second ack is taken for the next job's.
        self._order: Order | None = None
        self._ack: Ack | None = None
        self._state = GripperState(code=Lamp.READY)
        self._warehouse_heard = self._warehouse_failed = False
        self._give_up = False
        self._exited = False

    def on_message(self, received: Received) -> None:
        match message := received.message:
            case Order():
                self._order = message
            case Arrival():
                self._arrivals.append(message)
            case Ack(code=Acked.FETCHED):
                self._ack = message
            case Ack(code=Acked.EXIT):
                log.warning("the gripper's program has exited: it was sent ack 0")
                self._exited = True
            case WarehouseState():
                self._warehouse_heard = True
                self._warehouse_failed |= message.code == Lamp.ERROR
                self._give_up = self._warehouse_failed and message.code == Lamp.READY
        self._news.set()

    async def run(self) -> None:
        work = asyncio.create_task(self._work())
        try:
            while not self._exited and not work.done():
                self.send(self._state)
                await asyncio.sleep(HEARTBEAT_SECONDS / self._speed)
        finally:
            work.cancel()

    def on_connection(self) -> None:
        self.send(self._state)

    async def _work(self) -> None:
        # The factory's stations start together here, and a command to one that is not up yet would be lost.
        await self._until(lambda: self._warehouse_heard)
        while True:
            await self._until(lambda: bool(self._order or self._arrivals))
            self._warehouse_failed = self._give_up = False
            self._report(Lamp.READY, "hbw")
            with contextlib.suppress(_GivenUp):
                if order := self._order:
                    self._order = None
                    await self._retrieve(order)
                else:
                    await self._store(Piece(id=secrets.token_hex(7), type=self._arrivals.popleft().type))
            self._report(Lamp.READY, "")

    async def _retrieve(self, order: Order) -> None:
        self.send(OrderState(state="ORDERED", type=order.type))
        try:
            piece = await self._container(Command(code=Do.FETCH_WORKPIECE, workpiece=Piece(type=order.type)))
            with self._shared as machine:
                taken = machine.plant.take()
            log.info("the gripper took %s", f"a {taken.color} workpiece" if taken else "nothing")
            self.send(Command(code=Do.STORE_CONTAINER, workpiece=piece))
            self._report(Lamp.BUSY, "mpo")
            self.send(OrderState(state="IN_PROCESS", type=order.type))
            self.send(Command(code=Do.PRODUCE, workpiece=piece))
        finally:
            self.send(OrderState(state="WAITING_FOR_ORDER", type="NONE"))

    async def _store(self, held: Piece) -> None:
        # The original goes on with the workpiece that the ack names.
        piece = await self._container(Command(code=Do.FETCH_CONTAINER, workpiece=held))
        assert held.workpiece
        with self._shared as machine:
            machine.plant.place(held.workpiece)
        self.send(Command(code=Do.STORE_WORKPIECE, workpiece=piece))

    async def _container(self, command: Command) -> Piece | None:
        """The original waits for ever. Giving up stands for the operator who restarts it."""
        self.send(command)
        await self._until(lambda: bool(self._ack or self._give_up))
        if self._ack is None:
            raise _GivenUp
        self._report(Lamp.BUSY, "hbw")
        await asyncio.sleep(HANDLING_SECONDS / self._speed)
        ack, self._ack = self._ack, None
        return ack.workpiece

    async def _until(self, condition: Callable[[], bool]) -> None:
        while self._exited or not condition():
            self._news.clear()
            await self._news.wait()

    def _report(self, lamp: Lamp, target: str) -> None:
        self._state = GripperState(code=lamp, active=int(lamp == Lamp.BUSY), target=target)
        self.send(self._state)
