"""The vendor's gripper program as the warehouse sees it, quirks included, without I/O.

It checks neither room nor stock, and waits for ack 1 without a limit. An ack only sets a flag, which does not
say what it answers: one that comes too early, or twice, is taken for the next job's. Each move is reported as
busy and then ready, and the target stays as it was, so idle after a store looks just like waiting for an ack.
"""

import secrets
from collections import deque
from collections.abc import Callable, Iterator
from typing import Literal, Protocol

from sim.factory.firmware import VERSION
from warehouse.vendor.messages import (
    HEARTBEAT_SECONDS,
    Ack,
    Acked,
    Broadcast,
    Command,
    Do,
    GripperState,
    Joystick,
    Lamp,
    Message,
    Order,
    OrderState,
    Piece,
    WarehouseState,
)
from warehouse.vocabulary import Workpiece

# Plant seconds for a swing between two stations, and for a short move at one. Estimates.
SWING_SECONDS = 4.0
REACH_SECONDS = 1.0

Kind = Literal["WHITE", "RED", "BLUE"]
Steps = Iterator[None]


class Conveyor(Protocol):
    def place(self, workpiece: Workpiece) -> None: ...

    def take(self) -> object: ...


class GripperProgram:
    """One run of the program. `deliveries` are the workpieces at the factory's input."""

    def __init__(
        self, publish: Callable[[Message], object], conveyor: Conveyor, deliveries: deque[Kind]
    ) -> None:
        # Why the program has ended, or None.
        self.exited: str | None = None
        # It has room for one order. A later one takes its place.
        self.order: Kind | None = None
        # It has asked for a container, and has not acted on an ack yet.
        self.wants_container = False
        # Its calibration card lies on the tag reader.
        self.card_shown = False
        self._publish = publish
        self._conveyor = conveyor
        self._deliveries = deliveries
        self._state = GripperState(code=Lamp.OFF)
        self._stick = Joystick()
        self._piece: Piece | None = None
        self._fetched = self._calibrated = False
        self._now = self._reported_at = 0.0
        self._steps = self._program()

    def receive(self, message: Message) -> None:
        match message:
            case Order():
                self.order = message.type
            case Joystick():
                self._stick = message
            case Ack(code=Acked.FETCHED):
                self._piece, self._fetched = message.workpiece, True
            case Ack(code=Acked.CALIBRATION_ENDED):
                # The original never clears this, so only its first calibration waits for the warehouse.
                self._calibrated = True
            case Ack(code=Acked.EXIT):
                self.exited = "it was sent ack 0"

    def advance(self, seconds: float) -> None:
        if self.exited:
            return
        self._now += seconds
        next(self._steps)
        if self._now - self._reported_at >= HEARTBEAT_SECONDS:
            self._reported_at = self._now
            self._publish(self._state)

    def _program(self) -> Steps:
        self._publish(Broadcast(station="VGR", softwareName="TxtFactoryVGR", softwareVersion=VERSION))
        # It blanks the dashboard, other stations' states too.
        self._publish(WarehouseState(code=Lamp.OFF))
        for target in ("hbw", "mpo", "dso"):
            self._publish(GripperState(code=Lamp.OFF, target=target))
        while True:
            yield from self._move(0)
            self._report(Lamp.READY)
            yield from self._idle()

    def _idle(self) -> Steps:
        """Ends after one job."""
        while True:
            yield
            if kind := self.order:
                self.order = None
                return (yield from self._retrieve(kind))
            if self._deliveries:
                return (yield from self._store(self._deliveries.popleft()))
            if kind := self._stick.order:
                self.order = kind
            elif self.card_shown:
                return (yield from self._calibrate())

    def _retrieve(self, kind: Kind) -> Steps:
        self._publish(OrderState(state="ORDERED", type=kind))
        self._publish(Command(code=Do.FETCH_WORKPIECE, workpiece=Piece(type=kind)))
        self._head_for("hbw")
        yield from self._approach()
        yield from self._move(REACH_SECONDS)
        self._conveyor.take()
        yield from self._move(REACH_SECONDS)
        # It goes on with the workpiece that the ack names, and does not look at it.
        piece = self._piece
        self._publish(Command(code=Do.STORE_CONTAINER, workpiece=piece))
        self._fetched = False
        self._head_for("mpo")
        yield from self._move(SWING_SECONDS)
        self._publish(OrderState(state="IN_PROCESS", type=piece.type if piece else "NONE"))
        self._publish(Command(code=Do.PRODUCE, workpiece=piece))
        # The other stations are not emulated, so the order ends here.
        self._publish(OrderState(state="WAITING_FOR_ORDER", type=kind))

    def _store(self, kind: Kind) -> Steps:
        self._head_for("hbw")
        yield from self._move(REACH_SECONDS)
        self._piece = held = Piece(id=secrets.token_hex(7), type=kind)
        self._publish(Command(code=Do.FETCH_CONTAINER, workpiece=held))
        yield from self._approach()
        assert held.workpiece
        self._conveyor.place(held.workpiece)
        self._publish(Command(code=Do.STORE_WORKPIECE, workpiece=self._piece))
        yield from self._move(SWING_SECONDS)
        self._fetched = False

    def _approach(self) -> Steps:
        self.wants_container = True
        yield from self._move(SWING_SECONDS)
        while not self._fetched:
            yield
        self.wants_container = False

    def _calibrate(self) -> Steps:
        """Only the warehouse's calibration is emulated. The stick that picks it orders white when idle."""
        self.card_shown = False
        self._report(Lamp.CALIBRATING)
        while self._stick.order != "WHITE":
            if self._stick.b1 or self._stick.b2:
                return
            yield
        self._publish(Command(code=Do.CALIBRATE))
        while not self._calibrated:
            yield

    def _move(self, seconds: float) -> Steps:
        self._report(Lamp.BUSY)
        arrival = self._now + seconds
        while self._now < arrival:
            yield
        self._report(Lamp.READY)

    def _head_for(self, target: str) -> None:
        self._state = self._state.model_copy(update={"target": target})
        self._publish(self._state)

    def _report(self, lamp: Lamp) -> None:
        self._state = GripperState(code=lamp, active=int(lamp == Lamp.BUSY), target=self._state.target)
        self._publish(self._state)
