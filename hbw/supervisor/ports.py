"""Checking and choosing TCP ports before anything is started."""

import contextlib
import random

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import listening_socket

# Below the range of outgoing connections, so that none takes a port while its process restarts.
FREE_PORTS = range(15000, 30000)
ATTEMPTS = 100


def claim(address: str, offsets: tuple[int, ...] = (0,)) -> str:
    """The address if its port is free, along with those at `offsets`. Port 0 becomes a free one."""
    wanted = parse_host_and_port(address)
    for _ in range(0 if wanted.port else ATTEMPTS):
        with contextlib.suppress(BadInput):
            return _check(TcpAddress(wanted.host, random.choice(FREE_PORTS)), offsets)
    return _check(wanted, offsets)


def _check(address: TcpAddress, offsets: tuple[int, ...]) -> str:
    for offset in offsets:
        if address.port + offset > 65535:
            raise BadInput(f"{address} also needs port {address.port + offset}; choose a lower one")
        with listening_socket(TcpAddress(address.host, address.port + offset)):
            pass
    return str(address)
