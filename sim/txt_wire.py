"""Single requests of the TXT's protocol, answered by the simulated machine."""

from sim.machine import Machine
from warehouse.txt.wire import FIRMWARE_VERSION, ProtocolError, Session, take_request

__all__ = ["FIRMWARE_VERSION", "ProtocolError", "answer", "take_request"]


def answer(request: bytes, machine: Machine, device_name: str) -> bytes:
    """Compressed exchanges build on each other, so they need a `Session` that lasts."""
    return Session(machine, device_name).answer(request)
