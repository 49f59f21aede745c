"""What both of the guard's sides share on TCP."""

import asyncio
from typing import cast

# asyncio's plain reader allocates 256 kB for each read, which costs more than judging the frame.
READ_BYTES = 4096


class TcpStream(asyncio.BufferedProtocol):
    def __init__(self) -> None:
        self.unread = bytearray()
        self._landing = memoryview(bytearray(READ_BYTES))

    def on_bytes(self) -> None:
        """There is more in `unread`."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._landing

    def buffer_updated(self, nbytes: int) -> None:
        self.unread += self._landing[:nbytes]
        self.on_bytes()
