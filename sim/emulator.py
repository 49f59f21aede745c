"""The simulator on a thread of your own process, for a test."""

import contextlib
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from attestation.net.address import TcpAddress
from sim.persistence import saved_machine
from sim.shared import Pace, SharedMachine
from sim.txt_server import TxtServer
from warehouse.config.sim import SimConfig
from warehouse.sim_status import PlantStatus
from warehouse.txt.listeners import txt_listeners
from warehouse.vocabulary import COLORS, Workpiece, choose


class Emulator:
    def __init__(self, address: TcpAddress, shared: SharedMachine) -> None:
        self.address, self.shared = address, shared

    def status(self) -> PlantStatus:
        with self.shared as machine:
            return machine.status()

    def place(self, color: str) -> None:
        with self.shared as machine:
            machine.plant.place(Workpiece(color=choose(color, COLORS, "color")))

    def take(self) -> Workpiece | None:
        with self.shared as machine:
            return machine.plant.take()

    def inject(self, fault: str, /, **parameters: Any) -> None:
        with self.shared as machine:
            machine.inject(fault, **parameters)

    def clear_faults(self) -> None:
        with self.shared as machine:
            machine.clear_faults()


@contextlib.contextmanager
def emulator(**keys: Any) -> Iterator[Emulator]:
    """Takes the keys of [sim]. It runs in real time unless `speed` is given."""
    config, stopping = SimConfig.model_validate({"speed": 1} | keys), threading.Event()
    with (
        tempfile.TemporaryDirectory() as folder,
        saved_machine(Path(folder), config) as saved,
        txt_listeners(TcpAddress("127.0.0.1", 0)) as listeners,
    ):
        shared = SharedMachine(saved)
        thread = threading.Thread(
            target=TxtServer(shared, Pace(config), listeners, "TXT").run, args=[stopping]
        )
        thread.start()
        try:
            yield Emulator(TcpAddress(*listeners[0].getsockname()), shared)
        finally:
            stopping.set()
            thread.join()
