"""Checking and choosing TCP ports before anything is started."""

import contextlib
import random
import socket

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import listening_socket

# Below the range of outgoing connections, so that none takes a port while its process restarts.
FREE_PORTS = range(15000, 30000)
ATTEMPTS = 100
RESERVE_SECONDS = 5


def claim(address: str, offsets: tuple[int, ...] = (0,)) -> str:
    """The address if its port is free, along with those at `offsets`. Port 0 becomes a free one."""
    wanted = parse_host_and_port(address)
    for _ in range(0 if wanted.port else ATTEMPTS):
        port = random.choice(FREE_PORTS)
        with contextlib.suppress(OSError):
            for offset in offsets:
                _reserve(TcpAddress(wanted.host, port + offset))
            return str(TcpAddress(wanted.host, port))
    return _check(wanted, offsets)


def _reserve(address: TcpAddress) -> None:
    """Leaves the port in TIME_WAIT. For a minute a server can take it, and another reservation cannot."""
    with socket.socket(address.family) as server:
        server.bind((address.host, address.port))
        server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        server.listen()
        server.settimeout(RESERVE_SECONDS)
        with socket.create_connection(server.getsockname()[:2], RESERVE_SECONDS):
            # The end that closes first is the one that waits.
            server.accept()[0].close()


def _check(address: TcpAddress, offsets: tuple[int, ...]) -> str:
    for offset in offsets:
        if address.port + offset > 65535:
            raise BadInput(f"{address} also needs port {address.port + offset}; choose a lower one")
        with listening_socket(TcpAddress(address.host, address.port + offset)):
            pass
    return str(address)
