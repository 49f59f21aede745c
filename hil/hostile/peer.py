"""One raw connection with the attestor."""

import asyncio
import contextlib
import itertools

from attestation.proxy import messages
from attestation.proxy.framing import FrameReader

MAX_FRAME_BYTES = 2**20


class Peer:
    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self.writer = writer
        self.questions = itertools.count(1)
        self._reader = reader
        self._frames = FrameReader(MAX_FRAME_BYTES)

    @classmethod
    async def dial(cls, address: str) -> "Peer":
        return cls(*await asyncio.open_unix_connection(address.removeprefix("unix:")))

    def send(self, *frames: bytes) -> None:
        if not self.writer.is_closing():
            self.writer.write(b"".join(frames))

    async def receive(self) -> messages.Message:
        """Raises `ConnectionError` if the attestor has hung up."""
        return messages.parse(await self.next_frame())

    async def next_frame(self) -> bytes:
        while (frame := self._frames.next_frame()) is None:
            data = await self._reader.read(MAX_FRAME_BYTES)
            if not data:
                raise ConnectionResetError("the attestor hung up")
            self._frames.feed(data)
        return frame

    async def next_call(self) -> messages.Call:
        while not isinstance(message := await self.receive(), messages.Call):
            pass
        return message

    async def answer_to(self, question: int) -> messages.Payload | str:
        while True:
            message = await self.receive()
            if isinstance(message, messages.Return) and message.question == question:
                return message.outcome

    def stop_reading(self) -> None:
        self.writer.transport.pause_reading()  # type: ignore[attr-defined]

    async def hang_up(self) -> None:
        """Returns when the attestor has handled all that was sent, so that nothing arrives later."""
        with contextlib.suppress(OSError):
            if not self.writer.is_closing():
                self.writer.transport.resume_reading()  # type: ignore[attr-defined]
                self.writer.write_eof()
                while await self._reader.read(MAX_FRAME_BYTES):
                    pass
        self.writer.close()
