"""The link to the device, over TCP or a serial line. It carries one exchange at a time, and redials."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Protocol

from attestation.net.address import TcpAddress
from attestation.net.endpoint import why
from guards.modbus import pdus
from guards.modbus.answers import Owed
from guards.modbus.frames import Frame, NotModbus, RtuReader, take_tcp
from guards.modbus.pdus import ANSWERS, Request
from guards.modbus.serial_line import SerialLine, SerialPort
from guards.modbus.tcp import TcpStream

DIAL_SECONDS = 3.0
REDIAL_SECONDS = 0.25
# So many requests that were given up may still be answered over TCP.
_REMEMBERED = 1024


class Listener(Protocol):
    def link_up(self) -> None: ...

    def link_down(self, reason: str) -> None: ...

    def answered(self, pdu: bytes) -> None:
        """Only ever with the answer to the request that waits."""


class Line(Protocol):
    def send(self, frame: Frame) -> None: ...

    def close(self) -> None: ...


class Device:
    def __init__(self, address: TcpAddress | SerialPort, listener: Listener) -> None:
        self.address = address
        self.line: Line | None = None
        self._listener = listener
        self._loop = asyncio.get_running_loop()
        self._waiting: Request | None = None
        self._transaction = 0
        self._given_up: deque[int] = deque(maxlen=_REMEMBERED)
        # It outlasts a redial, which a unit on a serial line knows nothing of.
        self._owed = Owed() if isinstance(address, SerialPort) else None
        self._is_probing = False
        self._ended = asyncio.Event()

    async def run(self, dial: Callable[[], Awaitable[Line]] | None = None) -> None:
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

    def ask(self, request: Request) -> None:
        assert self.line
        self._waiting = request
        if self._owed:
            probe = self._owed.probe_before(request, self._loop.time())
            request, self._is_probing = probe or request, probe is not None
            self._owed.asked(request, self._loop.time())
        else:
            self._transaction = self._transaction % 0xFFFF + 1
        self.line.send(Frame(request.unit, pdus.encode(request), self._transaction))

    def give_up(self) -> None:
        """If its answer still comes, that is not used."""
        self._waiting = None
        self._given_up.append(self._transaction)

    def hang_up(self, cause: str) -> None:
        line, self.line, self._waiting = self.line, None, None
        if line:
            line.close()
            self._ended.set()
            self._listener.link_down(f"lost the device at {self.address}: {cause}")

    def heard(self, frame: Frame) -> None:
        request = self._waiting
        if self._owed:
            is_latest = self._owed.answers_the_latest(frame.unit, frame.pdu)
            if not (request and frame.unit == request.unit and is_latest is not None):
                return
            if self._is_probing and (is_latest or not self._owed.probe_before(request, self._loop.time())):
                self.ask(request)
            elif is_latest:
                self._answered(frame.pdu)
        elif request and (frame.transaction, frame.unit) == (self._transaction, request.unit):
            if pdus.is_answer(frame.pdu, request):
                self._answered(frame.pdu)
            else:
                self.hang_up(f"its answer to function {request.function} is damaged")
        elif frame.transaction not in self._given_up:
            self.hang_up("it answered a request that the guard had not made")

    def _answered(self, pdu: bytes) -> None:
        self._waiting = None
        self._listener.answered(pdu)

    async def _dial(self) -> Line:
        if isinstance(self.address, SerialPort):
            return SerialLine(
                self.address, RtuReader(self.address.gap_seconds, ANSWERS), self.heard, self.hang_up
            )
        async with asyncio.timeout(DIAL_SECONDS):
            _, line = await self._loop.create_connection(
                lambda: _TcpLine(self.heard, self.hang_up), self.address.host, self.address.port
            )
        return line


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
