"""Decides which of the broker's deliveries are believed. No I/O: the caller says what time it is."""

import hashlib
import logging
from collections.abc import Iterable
from typing import Literal, NamedTuple, get_args

from attestation.errors import BadInput
from warehouse.vendor.messages import (
    FRESH_SECONDS,
    MAX_PAYLOAD_BYTES,
    GripperState,
    Joystick,
    Message,
    Stock,
    WarehouseState,
    decode,
)

log = logging.getLogger(__name__)

Reason = Literal["flood", "oversized", "malformed", "retained", "duplicate", "stale"]

# For each topic, so that a flood on one starves no other. A station sends a few messages a second.
MESSAGES_PER_SECOND = 100
BURST_MESSAGES = 200
# More than pass the flood limit while a message is fresh: twice FRESH_SECONDS, as a clock may be ahead.
REMEMBERED_MESSAGES = 4096
LOG_EVERY_SECONDS = 10.0
# These say how things stand. A healthy station sends equal ones within a millisecond, and may go from one
# state to another and back in that time, so only the broker's own mark shows a duplicate.
_REPORTS = (GripperState, WarehouseState, Stock, Joystick)


class Delivery(NamedTuple):
    topic: str
    # None if it was over the limit.
    payload: bytes | None
    retained: bool = False
    # The broker's own mark on a second attempt.
    redelivered: bool = False


class Received(NamedTuple):
    message: Message
    # By the sender's clock, in seconds since 1970.
    sent: float
    # By ours, with the configured offset. Negative if it seems to come from the future.
    age: float
    # The same for each copy of a message, and for no other.
    digest: str

    @property
    def is_stale(self) -> bool:
        return abs(self.age) >= FRESH_SECONDS


class Allowance:
    """A token bucket."""

    def __init__(self) -> None:
        self._tokens = float(BURST_MESSAGES)
        self._counted_at = 0.0

    def take(self, now: float) -> bool:
        self._tokens = min(self._tokens + (now - self._counted_at) * MESSAGES_PER_SECOND, BURST_MESSAGES)
        self._counted_at = now
        if self._tokens < 1:
            return False
        self._tokens -= 1
        return True


class Inbox:
    def __init__(self, kinds: Iterable[type[Message]]) -> None:
        self.dropped: dict[Reason, int] = dict.fromkeys(get_args(Reason), 0)
        self.kinds = {kind.topic: kind for kind in kinds}
        # For each topic whose latest message could not be read, why not.
        self.unreadable: dict[str, str] = {}
        self._seen: dict[str, dict[str, None]] = {topic: {} for topic in self.kinds}
        self._logged_at: dict[str, float] = {}

    def open(self, delivery: Delivery, now: float) -> Received | None:
        """None if it is dropped. A stale message is returned: its age says something about the clocks."""
        topic = delivery.topic
        if delivery.payload is None:
            self.unreadable[topic] = f"it is over {MAX_PAYLOAD_BYTES // 1024} kB"
            self.drop("oversized", topic, self.unreadable[topic], now)
            return None
        if delivery.retained:
            self.drop("retained", topic, "the broker kept it from an earlier time", now)
            return None
        try:
            message, sent = decode(self.kinds[topic], delivery.payload)
        except BadInput as error:
            self.unreadable[topic] = str(error)
            self.drop("malformed", topic, str(error), now)
            return None
        self.unreadable.pop(topic, None)
        digest = hashlib.sha256(f"{sent} {message!r}".encode()).hexdigest()[:32]
        seen = self._seen[topic]
        if digest in seen and (delivery.redelivered or not isinstance(message, _REPORTS)):
            self.drop("duplicate", topic, "it came before", now)
            return None
        seen[digest] = None
        if len(seen) > REMEMBERED_MESSAGES:
            del seen[next(iter(seen))]
        return Received(message, sent, now - sent, digest)

    def drop(self, reason: Reason, topic: str, detail: str, now: float) -> None:
        self.dropped[reason] += 1
        text = f"dropped a message on {topic} ({reason}, {self.dropped[reason]} so far): {detail}"
        self.log_seldom(reason, now, text)

    def log_seldom(self, kind: str, now: float, text: str) -> None:
        """A sender must not be able to fill the log."""
        last = self._logged_at.get(kind)
        if last is None or abs(now - last) >= LOG_EVERY_SECONDS:
            self._logged_at[kind] = now
            log.warning("%s", text)
