"""Listens to the vendor's program, and to everyone else who talks to it."""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from typing import Protocol

from attestation.errors import BadInput
from drivers.mqtt.picture import Picture
from warehouse.config.factory import FactoryConfig
from warehouse.factory.inbox import Delivery, Received
from warehouse.factory.link import Link
from warehouse.vendor.messages import (
    FRESH_SECONDS,
    Ack,
    Acked,
    Broadcast,
    Command,
    Lamp,
    Message,
    Stock,
    WarehouseState,
    decode,
)

SILENT = "the warehouse's TXT does not report; check that its program runs"
_REMEMBERED_COMMANDS = 8


class Listener(Protocol):
    def heard(self, received: Received) -> None:
        """News from the vendor's program, which the picture already shows."""

    def intruded(self, what: str) -> None: ...

    def link_changed(self) -> None: ...


class Watch(Link):
    def __init__(self, config: FactoryConfig, listener: Listener) -> None:
        super().__init__(config, "driver", [Command, Ack, WarehouseState, Stock, Broadcast])
        self.picture = Picture()
        self._listener = listener
        self._heard_at = dict.fromkeys([WarehouseState.topic, Stock.topic], time.monotonic())
        self._news = asyncio.Event()
        self._awaited: deque[bytes] = deque(maxlen=_REMEMBERED_COMMANDS)
        self._echoed: deque[bytes] = deque(maxlen=_REMEMBERED_COMMANDS)

    @property
    def is_lost(self) -> bool:
        return time.monotonic() - min(self._heard_at.values()) > self.config.patience_seconds

    @property
    def trouble(self) -> str | None:
        """Why the vendor's program cannot be commanded."""
        if self.problem:
            return self.problem
        if self.picture.lamp is not None and self.picture.pieces and not self.is_lost:
            return None
        if abs(self.clock_error or 0) >= FRESH_SECONDS:
            return self.clock_problem
        for topic in self._heard_at:
            if cause := self.inbox.unreadable.get(topic):
                return f"the warehouse's report on {topic} cannot be read: {cause}"
        return SILENT

    def command(self, message: Command) -> bool:
        if payload := self.send(message):
            self._awaited.append(payload)
        return payload is not None

    async def until(self, condition: Callable[[], object]) -> None:
        while not condition():
            await self._news.wait()

    def on_connection(self) -> None:
        self.picture.lamp = None
        self._listener.link_changed()

    def on_delivery(self, delivery: Delivery) -> None:
        if delivery.topic != Command.topic:
            super().on_delivery(delivery)
        elif delivery.payload and delivery.payload in self._awaited:
            self._awaited.remove(delivery.payload)
            self._echoed.append(delivery.payload)
        elif delivery.redelivered and delivery.payload in self._echoed:
            self.inbox.drop("duplicate", delivery.topic, "the broker sent our own command again", self.now())
        else:
            self._judge_foreign(delivery)

    def on_message(self, received: Received) -> None:
        message = received.message
        if _is_from_another_station(message):
            if isinstance(message, Broadcast) and message.station == "VGR":
                self.on_trouble(
                    "gripper", "the gripper's program has started; stop it before it sends a command"
                )
            return
        at, is_news = self.picture.time_of(received.sent), True
        match message:
            case WarehouseState():
                is_news = self.picture.hear_state(message.code, at)
            case Stock():
                is_news = self.picture.hear_stock(message.pieces, at)
            case Ack(code=Acked.FETCHED):
                self.picture.hear_fetched(at)
            case Broadcast():
                self.picture.restart(at)
        if message.topic in self._heard_at:
            self._heard_at[message.topic] = time.monotonic()
        if is_news:
            self._listener.heard(received._replace(sent=at))
        self._listener.link_changed()
        self._news.set()
        self._news = asyncio.Event()

    def _judge_foreign(self, delivery: Delivery) -> None:
        """Even what we cannot read counts: the vendor's parser takes more than ours, at any size."""
        self.inbox.open(delivery, self.now())
        message: Message | None
        try:
            message, sent = decode(Command, delivery.payload or b"")
        except BadInput:
            message, sent = None, self.now()
        if delivery.retained and self.now() - sent >= 2 * FRESH_SECONDS:
            # Too old for any station whose clock lets it talk to us.
            return
        what = f"code {message.code}" if isinstance(message, Command) else "a message that cannot be read"
        if delivery.payload in self._echoed:
            what = f"a copy of our {what}"
        self._listener.intruded(f"{what}, retained by the broker" if delivery.retained else what)


def _is_from_another_station(message: Message) -> bool:
    """The gripper also publishes on the warehouse's state topic, when it starts."""
    if isinstance(message, Broadcast):
        return message.station != "HBW"
    return isinstance(message, WarehouseState) and message.code == Lamp.OFF
