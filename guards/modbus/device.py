"""The link to the device, over TCP or a serial line. It carries frames, and keeps redialling."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import Protocol

from attestation.net.address import TcpAddress
from attestation.net.endpoint import why
from guards.modbus.frames import Frame, NotModbus, take_tcp
from guards.modbus.pdus import ANSWERS
from guards.modbus.serial_line import SerialLine, SerialPort
from guards.modbus.tcp import TcpStream

DIAL_SECONDS = 3.0
# Also lets a late answer on a serial line go by, which could be taken for the next request's.
REDIAL_SECONDS = 0.25


class Listener(Protocol):
    def link_up(self) -> None: ...

    def link_down(self, reason: str) -> None: ...

    def answered(self, pdu: bytes | None) -> None:
        """None if it was damaged on the line."""


class Device:
    def __init__(self, address: TcpAddress | SerialPort, unit: int, listener: Listener) -> None:
        self.address = address
        self.line: SerialLine | _TcpLine | None = None
        self._unit = unit
        self._listener = listener
        self._transaction = 0
        self._ended = asyncio.Event()

    async def run(self, dial: Callable[[], Awaitable["SerialLine | _TcpLine"]] | None = None) -> None:
        try:
            while True:
                self._ended.clear()
                try:
                    self.line = await (dial or self._dial)()
                except OSError as error:
                    self._listener.link_down(f"cannot reach the device at {self.address}: {why(error)}")
                else:
                    self._listener.link_up()
                    await self._ended.wait()
                await asyncio.sleep(REDIAL_SECONDS)
        finally:
            if self.line:
                self.line.close()
                self.line = None

    def ask(self, pdu: bytes) -> None:
        assert self.line
        if isinstance(self.line, _TcpLine):
            self._transaction = self._transaction % 0xFFFF + 1
        self.line.send(Frame(self._unit, pdu, self._transaction))

    def hang_up(self, cause: str) -> None:
        line, self.line = self.line, None
        if line:
            line.close()
            self._ended.set()
            self._listener.link_down(f"lost the device at {self.address}: {cause}")

    async def _dial(self) -> "SerialLine | _TcpLine":
        if isinstance(self.address, SerialPort):
            return SerialLine(self.address, ANSWERS, self.heard, self.hang_up)
        async with asyncio.timeout(DIAL_SECONDS):
            _, line = await asyncio.get_running_loop().create_connection(
                lambda: _TcpLine(self.heard, self.hang_up), self.address.host, self.address.port
            )
        return line

    def heard(self, frame: Frame | None) -> None:
        if frame and (frame.unit != self._unit or frame.transaction != self._transaction):
            self.hang_up("it answered a request that the guard had not made")
        elif self.line:
            self._listener.answered(frame.pdu if frame else None)


class _TcpLine(TcpStream):
    def __init__(self, on_frame: Callable[[Frame], None], on_lost: Callable[[str], None]) -> None:
        super().__init__()
        self._on_frame, self._on_lost = on_frame, on_lost
        self._is_open = True

    def on_bytes(self) -> None:
        try:
            while self._is_open and (frame := take_tcp(self.unread)):
                self._on_frame(frame)
        except NotModbus as error:
            self.transport.abort()
            self._on_lost(f"it does not speak Modbus TCP: {error}")

    def connection_lost(self, error: Exception | None) -> None:
        if self._is_open:
            self._on_lost(why(error) if isinstance(error, OSError) else "it closed the connection")

    def send(self, frame: Frame) -> None:
        self.transport.write(frame.for_tcp())

    def close(self) -> None:
        self._is_open = False
        self.transport.abort()
