"""One station's link to the factory: checked messages in, stamped messages out, on an asyncio loop."""

import asyncio
import contextlib
import logging
import threading
import time
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from paho.mqtt.client import MQTTMessage

from warehouse.config.factory import FactoryConfig
from warehouse.factory.connection import Connection
from warehouse.factory.inbox import Allowance, Delivery, Inbox, Received
from warehouse.factory.login import Login
from warehouse.vendor.messages import (
    FRESH_SECONDS,
    MAX_PAYLOAD_BYTES,
    GripperState,
    Joystick,
    Message,
    WarehouseState,
    encode,
)

log = logging.getLogger(__name__)

# Deliveries that wait for the event loop. With that many, the broker has to wait.
MAX_WAITING = 64
# A broker that starts or stops together with us is no news.
QUIET_SECONDS = 2.0
_HEARTBEATS = (GripperState, WarehouseState)
# These are soon out of date, so a copy that the broker kept for us would only mislead.
_FLEETING = (*_HEARTBEATS, Joystick)


class Link:
    """Subclasses override the hooks, which run on the event loop."""

    # No two messages get the same millisecond, so that a reader can tell their order.
    stamps_apart = True

    def __init__(
        self,
        config: FactoryConfig,
        name: str,
        kinds: Sequence[type[Message]],
        *,
        keep_session: bool = False,
        optional: Sequence[type[Message]] = (),
    ) -> None:
        """The link also works if the broker does not let us read the `optional` kinds."""
        kinds = [*kinds, *optional]
        self.config = config
        self.inbox = Inbox(kinds)
        # Why the broker cannot be reached, or None.
        self.problem: str | None = "not connected to the broker yet"
        # How far the factory's clock is ahead of ours and the configured offset, as last seen.
        self.clock_error: float | None = None
        self._allowances = {kind.topic: Allowance() for kind in kinds}
        self._has_connected = asyncio.Event()
        self._room = threading.Semaphore(MAX_WAITING)
        self._stamping = threading.Lock()
        self._last_millisecond = 0
        prefix = config.topic_prefix
        subscriptions = {prefix + kind.topic: int(not (keep_session and kind in _FLEETING)) for kind in kinds}
        self._connection = Connection(
            Login.of(config),
            # A broker throws out a client whose id another takes. Old ones allow 23 characters.
            f"hbw-{name}-{zlib.crc32(prefix.encode()):08x}" if prefix else f"hbw-{name}",
            subscriptions,
            self._arrived,
            lambda problem: self._post(self._changed, problem),
            keep_session=keep_session,
            optional=[prefix + kind.topic for kind in optional],
        )

    def on_message(self, received: Received) -> None:
        """A fresh, well-formed message that has not come before."""

    def on_stale(self, received: Received) -> None:
        self.inbox.drop("stale", received.message.topic, f"its ts is {age_text(received.age)}", self.now())

    def on_connection(self) -> None:
        """`problem` has changed."""

    def on_trouble(self, kind: str, text: str) -> None:
        """Something about the link or the clock that an operator should know."""
        self.inbox.log_seldom(kind, self.now(), text)

    def on_delivery(self, delivery: Delivery) -> None:
        received = self.inbox.open(delivery, self.now())
        if received is None:
            return
        if isinstance(received.message, _HEARTBEATS):
            self._note_clock(-received.age)
        if received.is_stale:
            self.on_stale(received)
        else:
            self.on_message(received)

    @contextlib.contextmanager
    def connected(self) -> Iterator[None]:
        self._loop = asyncio.get_running_loop()
        self._connection.start()
        try:
            yield
        finally:
            self._connection.stop()

    async def until_connected(self, seconds: float) -> None:
        """Returns after `seconds` at the latest."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._has_connected.wait()

    def now(self) -> float:
        """By the factory's clock."""
        return time.time() + self.config.clock_offset_seconds

    def send(self, message: Message) -> bytes | None:
        """From any thread. The payload, or None if it was certainly not sent."""
        with self._stamping:
            now = round(self.now() * 1000)
            self._last_millisecond = (
                self._last_millisecond + 1
                if self.stamps_apart and 0 <= self._last_millisecond - now < 1000
                else now
            )
            payload = encode(message, self._last_millisecond / 1000)
            return (
                payload
                if self._connection.publish(self.config.topic_prefix + message.topic, payload)
                else None
            )

    @property
    def unconfirmed_seconds(self) -> float:
        return self._connection.unconfirmed_seconds

    @property
    def clock_problem(self) -> str | None:
        """Set from half the error at which stations drop messages."""
        if self.clock_error is None or abs(self.clock_error) < FRESH_SECONDS / 2:
            return None
        offset = self.clock_error + self.config.clock_offset_seconds
        side = "ahead of" if offset > 0 else "behind"
        return (
            f"the factory's clock is {abs(offset):.0f} s {side} this machine's, and stations drop messages "
            f"that are {FRESH_SECONDS:g} s off; set the clocks, or set clock_offset_seconds = {offset:.0f} "
            "under [factory]"
        )

    def _note_clock(self, error: float) -> None:
        known = self.clock_problem
        self.clock_error = error
        if self.clock_problem and not known:
            self.on_trouble("clock", self.clock_problem)

    def _arrived(self, message: MQTTMessage) -> None:
        topic = message.topic.removeprefix(self.config.topic_prefix)
        allowance = self._allowances.get(topic)
        # An empty message is how a retained one is removed. It says nothing, to us or to a station.
        if allowance is None or not message.payload:
            return
        if not allowance.take(time.monotonic()):
            self.inbox.drop("flood", topic, "too many are coming", self.now())
            return
        payload = bytes(message.payload) if len(message.payload) <= MAX_PAYLOAD_BYTES else None
        self._post(self.on_delivery, Delivery(topic, payload, bool(message.retain), bool(message.dup)))

    def _post(self, handle: Callable[[Any], None], argument: Any) -> None:
        def run() -> None:
            self._room.release()
            handle(argument)

        self._room.acquire()
        # The loop may have closed while this was under way.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(run)

    def _changed(self, problem: str | None) -> None:
        if problem == self.problem:
            return
        self.problem = problem
        if problem is None:
            log.debug("connected to the broker at %s", self.config.broker)
            self._has_connected.set()
        else:
            self._loop.call_later(QUIET_SECONDS, self._tell_if_it_lasts, problem)
        self.on_connection()

    def _tell_if_it_lasts(self, problem: str) -> None:
        if problem == self.problem:
            self.on_trouble("link", problem)


def age_text(age: float) -> str:
    return f"{abs(age):.0f} s {'old' if age > 0 else 'in the future'}"
