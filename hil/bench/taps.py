"""Relays that count the RPC messages and bytes on a link."""

import asyncio
import contextlib
from collections.abc import AsyncIterator
from pathlib import Path

from attestation.proxy.framing import FrameReader

MAX_FRAME_BYTES = 2**20


class Taps:
    def __init__(self) -> None:
        self.messages = 0
        self.bytes = 0

    @contextlib.asynccontextmanager
    async def relay(self, target: Path) -> AsyncIterator[Path]:
        """Yields the socket to dial in place of `target`."""

        async def connect(near_in: asyncio.StreamReader, near_out: asyncio.StreamWriter) -> None:
            with contextlib.closing(near_out), contextlib.suppress(OSError, asyncio.CancelledError):
                far_in, far_out = await asyncio.open_unix_connection(target)
                await asyncio.gather(self._copy(near_in, far_out), self._copy(far_in, near_out))

        path = target.with_suffix(".tap")
        with contextlib.closing(await asyncio.start_unix_server(connect, path)):
            yield path

    async def _copy(self, source: asyncio.StreamReader, sink: asyncio.StreamWriter) -> None:
        frames = FrameReader(MAX_FRAME_BYTES)
        with contextlib.closing(sink):
            while data := await source.read(MAX_FRAME_BYTES):
                self.bytes += len(data)
                frames.feed(data)
                self.messages += len(list(iter(frames.next_frame, None)))
                sink.write(data)
