"""One socket with a session behind it, and the limits that keep a peer from starving the attestor."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, cast

from attestation.net.endpoint import Endpoint, notice_dead_peer
from attestation.proxy.framing import Malformed
from attestation.proxy.sessions import Channel, Session

log = logging.getLogger(__name__)

# Bounds the work for one peer before the others, and the deadline, get their turn.
READ_BYTES = 8192
# Anyone who reaches a port can begin a TLS handshake, and asyncio sets 256 kB aside for each.
MAX_HANDSHAKES = 16
ACCEPT_RETRY_SECONDS = 0.5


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

    def spend(self, messages: int) -> None:
        self._left -= messages
        if self._left >= 0:
            return
        now, occasion = asyncio.get_running_loop().time(), self._occasion()
        if now - self._granted_at < 1 and occasion == self._granted_on:
            raise Malformed(f"a flood of over {self._messages} messages a second")
        self._left, self._granted_at, self._granted_on = self._messages, now, occasion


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


class Link(asyncio.BufferedProtocol):
    def __init__(self, door: Door) -> None:
        self.closed = asyncio.Event()
        self.session: Session | None = None
        self._door = door
        self._buffer = memoryview(bytearray(READ_BYTES))

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        door = self._door
        self._transport = cast(asyncio.Transport, transport)
        self.write = self._transport.write
        if not door.endpoint.admits(transport):
            log.warning(
                "refused a connection at %s: its role is not one of %s", door.endpoint, door.endpoint.peers
            )
            self._transport.abort()
            return
        notice_dead_peer(transport)
        self._transport.set_write_buffer_limits(door.limits.unread_bytes)
        door.links.add(self)
        self.session = door.open_session(self)
        if len(door.links) > door.limits.links:
            self._drop(f"over {door.limits.links} connections at once")

    def get_buffer(self, sizehint: int) -> memoryview:
        return self._buffer

    def buffer_updated(self, nbytes: int) -> None:
        if self.session is None:
            return
        try:
            count = self.session.receive(bytes(self._buffer[:nbytes]))
            if self._door.allowance:
                # A read that completes nothing costs a wake-up all the same.
                self._door.allowance.spend(count or 1)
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
        self.closed.set()
        session = self.session
        if session and session.is_open:
            self._drop(None if session.is_between_frames else "a frame that was cut off")

    def close(self) -> None:
        if self._transport.get_write_buffer_size():
            self._transport.abort()
        else:
            self._transport.close()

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
            await asyncio.sleep(0)
