"""Where programs connect. Each has one request open at a time, so none can crowd out the rest."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator, Container
from typing import Protocol

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket, why
from guards.modbus.frames import Frame, NotModbus, RtuReader, take_tcp
from guards.modbus.pdus import ANSWERS, REQUESTS
from guards.modbus.rules import BROADCAST
from guards.modbus.serial_line import SerialLine, SerialPort
from guards.modbus.tcp import TcpStream

log = logging.getLogger(__name__)

MAX_CONNECTIONS = 32
# With more than this unread, in either direction, the program has to wait.
_BACKLOG_BYTES = 4096
_REOPEN_SECONDS = 1.0


class Program(Protocol):
    origin: str
    shares_its_line: bool

    def waits_for(self, request: Frame) -> bool: ...

    def answer(self, request: Frame, pdu: bytes) -> None: ...


class Host(Protocol):
    def requested(self, program: Program, request: Frame) -> None:
        """Must lead to one call of `program.answer`, unless the program no longer waits."""

    def garbled(self, reason: str, origin: str) -> None: ...

    def programs_changed(self, count: int) -> None: ...


@contextlib.asynccontextmanager
async def listening(
    address: TcpAddress | SerialPort, units: Container[int], host: Host
) -> AsyncIterator[TcpAddress | SerialPort]:
    """Yields the address, with the port that was given if 0 was asked for."""
    if isinstance(address, SerialPort):
        with contextlib.closing(_SerialProgram(address, units, host)):
            yield address
        return
    connections: set[_TcpProgram] = set()
    with listening_socket(address) as sock:
        server = await asyncio.get_running_loop().create_server(
            lambda: _TcpProgram(host, connections), sock=sock, backlog=MAX_CONNECTIONS
        )
        try:
            yield TcpAddress(*sock.getsockname()[:2])
        finally:
            server.close()
            for connection in list(connections):
                connection.drop()


class _TcpProgram(TcpStream):
    shares_its_line = False

    def __init__(self, host: Host, connections: set["_TcpProgram"]) -> None:
        super().__init__()
        self._host, self._connections = host, connections
        self._loop = asyncio.get_running_loop()
        self._is_served = self._is_clogged = self._has_ended = False
        # One that has never asked for anything is the first to give way.
        self._rank = False, self._loop.time()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        super().connection_made(transport)
        self.transport.set_write_buffer_limits(_BACKLOG_BYTES)
        self.origin = str(TcpAddress(*(transport.get_extra_info("peername") or ("", 0))[:2]))
        if len(self._connections) >= MAX_CONNECTIONS:
            # A master that has crashed leaves its connection behind, so the idlest gives way.
            min(self._connections, key=lambda connection: connection._rank).drop()
        self._connections.add(self)
        self._host.programs_changed(len(self._connections))

    def connection_lost(self, error: Exception | None) -> None:
        self._connections.discard(self)
        self._host.programs_changed(len(self._connections))

    def on_bytes(self) -> None:
        if len(self.unread) > _BACKLOG_BYTES:
            self.transport.pause_reading()
        self._take_next()

    def eof_received(self) -> bool:
        """A program may close its side at once, and still wait for its answers."""
        self._has_ended = True
        self._take_next()
        return True

    def pause_writing(self) -> None:
        self._is_clogged = True

    def resume_writing(self) -> None:
        self._is_clogged = False
        self._take_next()

    def drop(self) -> None:
        self._connections.discard(self)
        self.transport.abort()

    def waits_for(self, request: Frame) -> bool:
        return not self.transport.is_closing()

    def answer(self, request: Frame, pdu: bytes) -> None:
        if self.transport.is_closing():
            return
        self.transport.write(Frame(request.unit, pdu, request.transaction).for_tcp())
        if self.unread or self._has_ended or not self.transport.is_reading():
            # Not at once: the device and the clock get their turn between any two requests.
            self._loop.call_soon(self._go_on)
        else:
            self._is_served = False

    def _go_on(self) -> None:
        self._is_served = False
        self._take_next()

    def _take_next(self) -> None:
        if self._is_served or self._is_clogged or self.transport.is_closing():
            return
        try:
            request = take_tcp(self.unread)
        except NotModbus as error:
            self.transport.close()
            self._host.garbled(str(error), self.origin)
            return
        if request:
            self._is_served, self._rank = True, (True, self._loop.time())
            self._host.requested(self, request)
        elif self._has_ended:
            self.transport.close()
        else:
            self.transport.resume_reading()


class _SerialProgram:
    """The one master of a serial line. Other units may share the line; we keep silent for them."""

    shares_its_line = True

    def __init__(self, port: SerialPort, units: Container[int], host: Host) -> None:
        self.origin = port.path
        self._port, self._units, self._host = port, units, host
        self._request: Frame | None = None
        self._reopening: asyncio.TimerHandle | None = None
        try:
            self._open()
        except OSError as error:
            raise BadInput(f"cannot listen on {port}: {why(error)}") from None

    def close(self) -> None:
        self._line.close()
        if self._reopening:
            self._reopening.cancel()

    def waits_for(self, request: Frame) -> bool:
        return request is self._request

    def answer(self, request: Frame, pdu: bytes) -> None:
        if self.waits_for(request) and request.unit != BROADCAST:
            self._line.send(request._replace(pdu=pdu))

    def _open(self) -> None:
        # It also hears the answers of the other units.
        reader = RtuReader(self._port.gap_seconds, REQUESTS, ANSWERS)
        self._line = SerialLine(self._port, reader, self._heard, self._lost)
        self._host.programs_changed(1)

    def _heard(self, frame: Frame) -> None:
        # A master that speaks again has given up on its last request.
        self._request = frame
        if frame.unit in self._units or frame.unit == BROADCAST:
            self._host.requested(self, frame)

    def _lost(self, cause: str) -> None:
        log.warning("lost the program's port %s: %s", self._port, cause)
        self._host.programs_changed(0)
        self._reopen_later()

    def _reopen_later(self) -> None:
        self._reopening = asyncio.get_running_loop().call_later(_REOPEN_SECONDS, self._reopen)

    def _reopen(self) -> None:
        try:
            self._open()
        except OSError:
            self._reopen_later()
