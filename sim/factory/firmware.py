"""The vendor's warehouse program, quirks included, without I/O.

A command only sets a flag, which is looked at when the program gets to the state that wants it. So a
command that comes twice runs twice, and one that comes at the wrong time strikes later.
"""

from collections.abc import Callable, Mapping

from sim.txt import Reply, Request
from sim.vendor_motion import MoveTimedOut, Steps, VendorMotion
from warehouse.geometry import Calibration
from warehouse.vendor.messages import (
    HEARTBEAT_SECONDS,
    Ack,
    Acked,
    Broadcast,
    Command,
    Do,
    FaultAck,
    Joystick,
    Lamp,
    Message,
    Piece,
    Stock,
    WarehouseState,
)
from warehouse.vocabulary import BAYS, Bay
from warehouse.wiring import CYCLE_SECONDS

VERSION = "0.8.1"
_HEARTBEAT_CYCLES = round(HEARTBEAT_SECONDS / CYCLE_SECONDS)


class Firmware:
    def __init__(
        self,
        calibration: Calibration,
        saved: Mapping[Bay, Piece | None],
        publish: Callable[[Message], object],
    ) -> None:
        # Its storage file, which lags behind what it has published.
        self.saved = dict(saved)
        # Why the program has ended, or None.
        self.exited: str | None = None
        self._storage = dict(saved)
        self._publish = publish
        self._motion = VendorMotion(calibration)
        self._state = WarehouseState(code=0)
        self._flags: set[int] = set()
        self._acknowledged = False
        self._stick = Joystick()
        self._requested: Piece | None = None
        self._cycles = 0
        self._steps = self._program()

    @property
    def is_moving(self) -> bool:
        return not self.exited and self._state.code == Lamp.BUSY

    def receive(self, message: Message) -> None:
        if isinstance(message, FaultAck):
            self._acknowledged = True
        elif isinstance(message, Joystick):
            self._stick = message
        elif isinstance(message, Command):
            self._flags.add(message.code)
            if message.code == Do.EXIT:
                self.exited = "it was sent code 0"
            elif message.code <= Do.STORE_CONTAINER:
                self._requested = message.workpiece

    def step(self, reply: Reply) -> Request:
        if self.exited:
            return Request()
        self._cycles += 1
        if self._cycles % _HEARTBEAT_CYCLES == 0:
            self._publish(self._state)
            self._publish_stock()
        try:
            self._motion.step(self._steps, reply)
        except MoveTimedOut as error:
            self.exited = str(error)
        return self._motion.request()

    def _program(self) -> Steps:
        self._publish(Broadcast(station="HBW", softwareName="TxtFactoryHBW", softwareVersion=VERSION))
        yield from self._home()
        while True:
            yield from self._home()
            self._report(Lamp.READY)
            self._publish_stock()
            yield from self._idle()

    def _idle(self) -> Steps:
        """Ends after one job or fault."""
        while True:
            yield
            if self._take(Do.FETCH_CONTAINER):
                yield from self._store()
                return
            if self._take(Do.FETCH_WORKPIECE):
                yield from self._retrieve()
                return
            if self._take(Do.CALIBRATE):
                yield from self._calibrate()
                return
            if self._take(Do.RESET_STORAGE):
                self._storage = dict.fromkeys(BAYS)
                self.saved = dict(self._storage)
                self._publish_stock()

    def _store(self) -> Steps:
        self._report(Lamp.BUSY)
        bay = next((bay for bay in BAYS if self._storage[bay] is None), None)
        if bay is None:
            yield from self._fault()
            return
        yield from self._fetch(bay)
        while Do.STORE_WORKPIECE not in self._flags:
            yield
        if self._requested is None:
            self._flags.discard(Do.STORE_WORKPIECE)
            yield from self._fault()
            return
        yield from self._put_back(bay, self._requested)
        self._flags.discard(Do.STORE_WORKPIECE)

    def _retrieve(self) -> Steps:
        self._report(Lamp.BUSY)
        wanted = self._requested.color if self._requested else None
        bay = next((bay for bay in BAYS if (piece := self._storage[bay]) and piece.color == wanted), None)
        if bay is None or wanted is None:
            yield from self._fault()
            return
        yield from self._fetch(bay)
        self.saved = dict(self._storage)
        while not self._take(Do.STORE_CONTAINER):
            yield
        yield from self._put_back(bay, None)

    def _calibrate(self) -> Steps:
        """Of the joystick, only the button that ends it is emulated."""
        yield from self._home()
        self._report(Lamp.CALIBRATING)
        self._publish(Ack(code=Acked.CALIBRATING))
        while not self._stick.b2:
            yield
        self._publish(Ack(code=Acked.CALIBRATION_ENDED))

    def _fetch(self, bay: Bay) -> Steps:
        self._storage[bay] = None
        self._publish_stock()
        yield from self._motion.fetch(bay)
        self._report(Lamp.READY)
        self._publish(Ack(code=Acked.FETCHED, workpiece=self._requested))

    def _put_back(self, bay: Bay, piece: Piece | None) -> Steps:
        self._report(Lamp.BUSY)
        self._storage[bay] = piece
        self._publish_stock()
        yield from self._motion.put_back(bay)
        self._report(Lamp.READY)
        self.saved = dict(self._storage)
        yield from self._home()

    def _home(self) -> Steps:
        self._report(Lamp.BUSY)
        yield from self._motion.home()
        self._report(Lamp.READY)

    def _fault(self) -> Steps:
        self._report(Lamp.ERROR)
        while not self._acknowledged:
            yield
        self._acknowledged = False
        self._report(Lamp.READY)

    def _take(self, code: Do) -> bool:
        raised = code in self._flags
        self._flags.discard(code)
        return raised

    def _report(self, lamp: Lamp) -> None:
        self._state = WarehouseState(code=lamp, active=int(lamp == Lamp.BUSY))
        self._publish(self._state)

    def _publish_stock(self) -> None:
        self._publish(Stock.of(self._storage))
