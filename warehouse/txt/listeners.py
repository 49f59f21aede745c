"""The ports on which a TXT listens."""

import contextlib
import socket
from collections.abc import Iterator

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket

I2C_PORT_OFFSET = 2
_PORT_ATTEMPTS = 50


@contextlib.contextmanager
def txt_listeners(address: TcpAddress) -> Iterator[tuple[socket.socket, socket.socket]]:
    """The TXT's port and its I2C port. With port 0, a free pair."""
    for attempts_left in reversed(range(_PORT_ATTEMPTS if address.port == 0 else 1)):
        with contextlib.ExitStack() as stack:
            main = stack.enter_context(listening_socket(address))
            port = main.getsockname()[1] + I2C_PORT_OFFSET
            try:
                if port > 65535:
                    raise BadInput(f"the TXT at {address} needs the port two above too; choose a lower one")
                i2c = stack.enter_context(listening_socket(TcpAddress(address.host, port)))
            except BadInput:
                if attempts_left:
                    continue
                raise
            yield main, i2c
            return
