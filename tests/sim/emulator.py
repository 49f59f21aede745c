"""The emulated TXT in lock step."""

import contextlib

from sim.emulator import emulator


@contextlib.contextmanager
def emulated_txt(**keys):
    """Yields its address and the shared machine."""
    with emulator(**{"speed": "max"} | keys) as running:
        yield running.address, running.shared
