"""The emulated TXT on a thread of the test's own process."""

import contextlib
import tempfile
import threading
from pathlib import Path

from attestation.net.address import TcpAddress
from sim.persistence import saved_machine
from sim.shared import Pace, SharedMachine
from sim.txt_server import TxtServer
from warehouse.config.sim import SimConfig
from warehouse.txt.listeners import txt_listeners


@contextlib.contextmanager
def emulated_txt(**keys):
    """Yields its address and the shared machine."""
    config, stopping = SimConfig(**{"speed": "max"} | keys), threading.Event()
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
            yield TcpAddress(*listeners[0].getsockname()), shared
        finally:
            stopping.set()
            thread.join()
