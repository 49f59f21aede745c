"""Runs the vendor's gripper program beside the simulated machine, and connects it to the broker."""

import asyncio
import contextlib
import logging
import time
from collections import deque

from sim.factory.gripper_program import GripperProgram, Kind
from sim.factory.station import Station
from sim.shared import SharedMachine
from warehouse.config import Config
from warehouse.vendor.messages import Ack, Joystick, Lamp, Message, Order, WarehouseState
from warehouse.vocabulary import Workpiece

log = logging.getLogger(__name__)

_FASTEST = 20
_TICK_SECONDS = 0.025
_MAX_DELIVERIES = 32


class Arrival(Message):
    """Someone lays a workpiece into the factory's input. Only the emulator knows the topics under sim/."""

    topic = "sim/delivery"
    type: Kind


class Restart(Message):
    """Someone starts the gripper's program again."""

    topic = "sim/restart"


class Card(Message):
    """Someone shows the gripper its calibration card."""

    topic = "sim/card"


class Gripper(Station):
    def __init__(self, shared: SharedMachine, config: Config) -> None:
        super().__init__(
            config.factory, "sim-vgr", [Order, Ack, Joystick, WarehouseState, Arrival, Restart, Card]
        )
        self._shared = shared
        self._speed = _FASTEST if config.sim.speed == "max" else min(config.sim.speed, _FASTEST)
        self._news = asyncio.Event()
        self._deliveries: deque[Kind] = deque(maxlen=_MAX_DELIVERIES)
        self._program = GripperProgram(self.send, self, self._deliveries)
        self._has_greeted = self._warehouse_heard = self._warehouse_failed = self._exit_logged = False

    def place(self, workpiece: Workpiece) -> None:
        with self._shared as machine:
            machine.plant.place(workpiece)

    def take(self) -> None:
        with self._shared as machine:
            taken = machine.plant.take()
        log.info("the gripper took %s", f"a {taken.color} workpiece" if taken else "nothing")

    def hear(self, message: Message) -> None:
        match message:
            case Arrival():
                self._deliveries.append(message.type)
            case Restart():
                self._restart()
            case Card():
                self._program.card_shown = True
            case WarehouseState():
                self._mind_the_warehouse(message.code)
            case _:
                self._program.receive(message)
        self._news.set()

    def on_connection(self) -> None:
        if not (self.problem or self._has_greeted):
            self._has_greeted = True
            self._program.advance(0)

    async def run(self) -> None:
        last = time.monotonic()
        while True:
            self._news.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(_TICK_SECONDS):
                    await self._news.wait()
            program, now = self._program, time.monotonic()
            program.exited = program.exited or self.reason_to_exit
            # The stations start together here, and a command to one that is not up yet would be lost.
            if self._warehouse_heard:
                program.advance((now - last) * self._speed)
            last = now
            if program.exited and not self._exit_logged:
                self._exit_logged = True
                log.warning("the gripper's program has exited: %s", program.exited)

    def _mind_the_warehouse(self, lamp: int) -> None:
        """Stands for the operator, who restarts a gripper that still waits once an error is cleared."""
        self._warehouse_heard |= lamp != Lamp.OFF
        if lamp == Lamp.READY and self._warehouse_failed and self._program.wants_container:
            order = self._program.order
            self._restart()
            self._program.order = order
        self._warehouse_failed = self._program.wants_container and (
            self._warehouse_failed or lamp == Lamp.ERROR
        )

    def _restart(self) -> None:
        log.info("the gripper's program starts again")
        self._program = GripperProgram(self.send, self, self._deliveries)
        self._exit_logged = False
