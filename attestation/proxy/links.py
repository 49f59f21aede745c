"""One socket with a session behind it, and the limits that keep a peer from starving the attestor."""

import asyncio
import contextlib
import logging
import os
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from attestation.net.endpoint import Endpoint, notice_dead_peer
from attestation.net.polling import direct_readers
from attestation.proxy.framing import Malformed
from attestation.proxy.sessions import Channel, Session

log = logging.getLogger(__name__)

READ_BYTES = 8192
# How far a read goes past the frame that has begun. That is some forty messages at most, and so bounds the
# work for one peer before the others, a stop and a reflex get their turn.
AHEAD_BYTES = 1024
# Anyone who reaches a port can begin a TLS handshake, and asyncio sets 256 kB aside for each.
MAX_HANDSHAKES = 16
ACCEPT_RETRY_SECONDS = 0.5
# A connection costs the attestor as much as this many messages do, even if nothing is sent on it.
CONNECTION_MESSAGES = 10
# Between two connections: for each TLS handshake, and while a peer has used up its allowance.
HANDSHAKE_PAUSE_SECONDS = 0.005
FLOOD_PAUSE_SECONDS = 0.02


class LinkLimits(NamedTuple):
    links: int
    frame_bytes: int
    # Answers that wait for the peer to read them.
    unread_bytes: int


class Allowance:
    """How many messages a peer may send in a second, or until `occasion()` changes if that comes first."""

    def __init__(self, messages: int, occasion: Callable[[], object]) -> None:
        self._messages = messages
        self._occasion = occasion
        self._left = 0
        self._granted_at = float("-inf")
        self._granted_on: object = None

    @property
    def is_used_up(self) -> bool:
        is_recent = self._left < 0 and asyncio.get_running_loop().time() - self._granted_at < 1
        return is_recent and self._occasion() == self._granted_on

    def spend(self, messages: int) -> None:
        self._left -= messages
        if self._left >= 0:
            return
        if self.is_used_up:
            raise Malformed(f"a flood of over {self._messages} messages a second")
        self._left, self._granted_on = self._messages, self._occasion()
        self._granted_at = asyncio.get_running_loop().time()


@dataclass
class Door:
    """An endpoint, with what is the same for all its connections."""

    endpoint: Endpoint
    open_session: Callable[[Channel], Session]
    # Gets what the peer did wrong, worded to follow "sent".
    on_abuse: Callable[[str], None]
    on_error: Callable[[Exception], None]
    limits: LinkLimits
    allowance: Allowance | None = None
    links: set["Link"] = field(default_factory=set)
    # Whether all that a peer sent before it left is still handled, as a stop must be.
    hears_out: bool = False


class Link(asyncio.BufferedProtocol):
    def __init__(self, door: Door) -> None:
        self.closed = asyncio.Event()
        self.session: Session | None = None
        self._door = door
        self._buffer = memoryview(bytearray(READ_BYTES))
        self._readers = direct_readers()

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        door = self._door
        self._transport = cast(asyncio.Transport, transport)
        self.write = self._transport.write
        self._descriptor = transport.get_extra_info("socket").fileno()
        self._is_plain = transport.get_extra_info("ssl_object") is None
        if not door.endpoint.admits(transport):
            log.warning(
                "refused a connection at %s: its role is not one of %s", door.endpoint, door.endpoint.peers
            )
            self._transport.abort()
            return
        notice_dead_peer(transport)
        self._transport.set_write_buffer_limits(door.limits.unread_bytes)
        door.links.add(self)
        if self._is_plain:
            self._readers[self._descriptor] = self._read
        self.session = door.open_session(self)
        self._receive(b"", CONNECTION_MESSAGES)
        if len(door.links) > door.limits.links:
            self._drop(f"over {door.limits.links} connections at once")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer[: self._next_read_bytes()]

    def _next_read_bytes(self) -> int:
        return min(AHEAD_BYTES + (self.session.missing_bytes if self.session else 0), READ_BYTES)

    def buffer_updated(self, nbytes: int) -> None:
        # A read that completes nothing costs a wake-up all the same.
        self._receive(bytes(self._buffer[:nbytes]), 1)

    def _read(self) -> bool:
        """False at the end of the stream or at an error, which the transport then finds and reports."""
        try:
            data = os.read(self._descriptor, self._next_read_bytes())
        except OSError:
            return False
        if data:
            self._receive(data, 1)
        return bool(data)

    def _receive(self, data: bytes, least_cost: int) -> None:
        if self.session is None:
            return
        try:
            count = self.session.receive(data)
            if self._door.allowance:
                self._door.allowance.spend(count or least_cost)
        except Malformed as error:
            self._drop(str(error))
        except Exception as error:
            self._door.on_error(error)
            self._drop(None, "an error inside the attestor")

    def pause_writing(self) -> None:
        # Not from inside the write, which would re-enter the referee half-way through a step.
        asyncio.get_running_loop().call_soon(self._drop, "calls but does not read the answers")

    def connection_lost(self, exc: Exception | None) -> None:
        self._door.links.discard(self)
        self._readers.pop(self._descriptor, None)
        self.closed.set()
        session = self.session
        if session and session.is_open:
            if self._door.hears_out and self._is_plain:
                self._read_the_rest()
            self._drop(None if session.is_between_frames else "a frame that was cut off")

    def close(self) -> None:
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        else:
            self._transport.close()

    def _read_the_rest(self) -> None:
        """When an answer cannot be written, asyncio gives the socket up with what is still unread in it."""
        while self._read():
            pass

    def _drop(self, abuse: str | None, reason: str | None = None) -> None:
        if self.session is None:
            return
        try:
            try:
                if abuse:
                    self._door.on_abuse(abuse)
            finally:
                self.session.close(None if self.closed.is_set() else abuse or reason)
        except Exception as error:
            self._door.on_error(error)


async def keep_accepting(door: Door, sock: socket.socket, **tls: Any) -> None:
    """Like asyncio's server, but with few handshakes: the oldest gives way, since an honest one is quick."""
    loop = asyncio.get_running_loop()
    handshakes: list[asyncio.Task[None]] = []

    async def shake_hands(connection: socket.socket) -> None:
        with contextlib.suppress(OSError):
            await loop.connect_accepted_socket(lambda: Link(door), connection, **tls)

    sock.setblocking(False)
    async with asyncio.TaskGroup() as group:
        while True:
            try:
                connection, _ = await loop.sock_accept(sock)
            except OSError as error:
                log.warning("cannot accept a connection at %s: %s", door.endpoint, error)
                await asyncio.sleep(ACCEPT_RETRY_SECONDS)
                continue
            handshakes = [task for task in handshakes if not task.done()]
            if len(handshakes) == MAX_HANDSHAKES:
                handshakes.pop(0).cancel()
            handshakes.append(group.create_task(shake_hands(connection)))
            # Accepting does not give way to anyone while more connections wait.
            is_flooded = door.allowance and door.allowance.is_used_up
            await asyncio.sleep(FLOOD_PAUSE_SECONDS if is_flooded else HANDSHAKE_PAUSE_SECONDS if tls else 0)
