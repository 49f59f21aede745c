"""The side on which the guard looks like a TXT. Like one, it serves a single program at a time.

A program is answered from the latest reading, and once for each reading. So it has a TXT's pace, and however
fast it sends, it cannot crowd a reading out.
"""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Callable
from functools import partial
from typing import Any

from attestation.net.address import TcpAddress
from guards.txt.mediator import Mediator
from warehouse.txt.extras import Extras
from warehouse.txt.listeners import txt_listeners
from warehouse.txt.wire import EXCHANGES, ProtocolError, Session, kind_of, take_request

NAME = "TXT guard"
_READ_BYTES = 4096
# From connecting to the first exchange.
_GREETING_SECONDS = 2.0
# A program may connect again before we have seen its last connection close.
_HANDOVER_SECONDS = 0.1
_EXTENSION = "an extension is not guarded, so it stays off; driver.unguarded_extension lets the first one run"
_I2C = "the guard does not pass I2C on"


class Programs:
    def __init__(
        self, mediator: Mediator, lock_step: Callable[[], None] | None, extras: Extras, extensions: int
    ) -> None:
        """`lock_step` is called after each exchange, and brings about the next cycle."""
        self.mediator = mediator
        self.lock_step = lock_step
        self.extras, self.extensions = extras, extensions
        self.current: _Program | None = None
        self.i2c: asyncio.BaseTransport | None = None

    @contextlib.asynccontextmanager
    async def serving(self, address: TcpAddress, dialled: asyncio.Event) -> AsyncIterator[TcpAddress]:
        """Until `dialled`, a program waits in the kernel, so that an early one is not turned away."""

        async def open_when_dialled() -> None:
            await dialled.wait()
            for server in servers:
                await server.start_serving()

        loop, servers = asyncio.get_running_loop(), list[asyncio.Server]()
        with txt_listeners(address) as (main, i2c), contextlib.ExitStack() as stack:
            for factory, sock in ((partial(_Program, self), main), (partial(_I2c, self), i2c)):
                servers.append(await loop.create_server(factory, sock=sock, start_serving=False))
                stack.callback(servers[-1].close)
            stack.callback(loop.create_task(open_when_dialled()).cancel)
            yield TcpAddress(*main.getsockname()[:2])

    def next_cycle(self) -> None:
        if self.current:
            self.current.next_cycle()

    def hang_up(self) -> None:
        if self.current:
            self.current.leave()
        if self.i2c:
            self.i2c.close()


class _Program(asyncio.BufferedProtocol):
    _transport: asyncio.Transport

    def __init__(self, programs: Programs) -> None:
        self._programs = programs
        self._session = Session(programs.mediator, NAME, programs.extras)
        self._chunk, self._buffer = bytearray(_READ_BYTES), bytearray()
        self._may_exchange = True
        self._next_turn: asyncio.Handle | None = None
        self._connected_at = time.monotonic()
        self._has_begun = False

    @property
    def is_idle(self) -> bool:
        """ftrobopy leaves its socket open after stop-online, and a program on Wi-Fi may just vanish."""
        is_greeting = not self._has_begun and time.monotonic() - self._connected_at < _GREETING_SECONDS
        return not (is_greeting or self._programs.mediator.has_program)

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        if self._programs.current:
            asyncio.get_running_loop().call_later(_HANDOVER_SECONDS, self._take_over)
        else:
            self._take_over()

    def _take_over(self) -> None:
        programs = self._programs
        if programs.current and programs.current.is_idle:
            programs.current.leave()
        if programs.current or not programs.mediator.has_machine or self._transport.is_closing():
            self._transport.abort()
        else:
            programs.current = self
            self._serve()

    def get_buffer(self, sizehint: int) -> bytearray:
        return self._chunk

    def buffer_updated(self, nbytes: int) -> None:
        self._buffer += self._chunk[:nbytes]
        if len(self._buffer) > _READ_BYTES:
            self._transport.pause_reading()
        # What comes before its turn waits here. Early Python 3.11 reads on after a pause at connecting.
        if self._programs.current is self and not self._next_turn:
            self._serve()

    def next_cycle(self) -> None:
        was_waiting, self._may_exchange = not self._may_exchange, True
        if was_waiting and not self._next_turn:
            self._serve()

    def pause_writing(self) -> None:
        """The program has stopped reading."""
        self.leave()

    def connection_lost(self, exc: Exception | None) -> None:
        self.leave()

    def leave(self) -> None:
        self._transport.abort()
        self._buffer.clear()
        if self._programs.current is self:
            self._programs.current = None
            self._programs.extras.switch_off()
            self._programs.mediator.stop_online()

    def _serve(self) -> None:
        guard = self._programs.mediator.guard
        self._next_turn = None
        try:
            is_due = self._may_exchange or kind_of(self._buffer) not in EXCHANGES
            if is_due and (request := take_request(self._buffer)):
                self._answer(request)
                if self._buffer:
                    self._next_turn = asyncio.get_running_loop().call_soon(self._serve)
        except ProtocolError as error:
            guard.refuse(f"the program was disconnected: {error}")
            self.leave()
        except Exception as error:
            guard.fail(error)
            self.leave()
        if len(self._buffer) <= _READ_BYTES:
            self._transport.resume_reading()

    def _answer(self, request: bytes) -> None:
        session, kind = self._session, kind_of(request)
        drove_extension = session.drives_extension
        self._has_begun |= kind in EXCHANGES
        self._transport.write(session.answer(request))
        if session.drives_extension > self._programs.extensions >= drove_extension:
            self._programs.mediator.guard.refuse(_EXTENSION)
        self._may_exchange &= kind not in EXCHANGES
        if self._programs.lock_step and kind in EXCHANGES:
            self._programs.lock_step()


class _I2c(asyncio.Protocol):
    """ftrobopy insists on connecting here."""

    def __init__(self, programs: Programs) -> None:
        self._programs = programs

    def connection_made(self, transport: Any) -> None:
        self._transport = transport
        if self._programs.i2c:
            self._programs.i2c.close()
        self._programs.i2c = transport

    def data_received(self, data: bytes) -> None:
        self._programs.mediator.guard.refuse(_I2C)
        self._transport.close()
