"""The emulated vendor's program on a plant, stepped by the test."""

import re

from sim.factory.firmware import Firmware
from sim.machine import Machine
from warehouse.geometry import DEFAULT_CALIBRATION
from warehouse.vendor.messages import Piece, WarehouseState
from warehouse.vocabulary import BAYS

RED = Piece(id="in the bay", type="RED")
ANY_RED = Piece(type="RED")


class Bench:
    def __init__(self, reds=0):
        pieces = [RED] * reds + [None] * (9 - reds)
        self.machine = Machine(workpieces=[piece and piece.workpiece for piece in pieces])
        self.said = []
        self.start(dict(zip(BAYS, pieces, strict=True)))

    def start(self, storage):
        """Starts the program from this storage file, and returns what it says."""
        self.firmware = Firmware(DEFAULT_CALIBRATION, storage, self.said.append)
        self._reply = self.machine.txt.reply()
        return self.work()

    def run(self, seconds, *messages):
        self.said.clear()
        for message in messages:
            self.firmware.receive(message)
        for _ in range(round(seconds * 100)):
            self._reply = self.machine.exchange_locally(self.firmware.step(self._reply))
        return self.said

    def work(self, *messages):
        """What the program says until it stands still again."""
        said = list(self.run(0.05, *messages))
        while self.firmware.is_moving:
            said += self.run(0.01)
        self.said[:] = said
        return said

    def story(self):
        """Without the heartbeats that fall into a move."""
        words = [m.code if isinstance(m, WarehouseState) else type(m).__name__ for m in self.said]
        return re.sub(r"(2(?: Stock)?)(?: 2 Stock)+", r"\1", " ".join(map(str, words)))
