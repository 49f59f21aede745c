"""An embedded MQTT broker, so that the factory can be tried with nothing to install."""

import asyncio
import contextlib
import logging
import socket
from collections.abc import AsyncIterator

from amqtt.broker import Broker

from attestation.errors import BadInput
from attestation.net.address import TcpAddress, is_loopback
from attestation.net.endpoint import listening_socket

_CONFIG = {
    "listeners": {"default": {"type": "external"}},
    "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
}


@contextlib.asynccontextmanager
async def embedded_broker(address: TcpAddress) -> AsyncIterator[socket.socket]:
    if not is_loopback(address.host):
        raise BadInput(
            f"the embedded broker takes any login, so it cannot listen on {address}; use Mosquitto"
        )
    # It reports each client that comes and goes, some with a traceback.
    for name in ("amqtt", "transitions"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    broker = Broker(_CONFIG)
    conversations: set[asyncio.Task[None]] = set()

    async def converse(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.closing(writer), contextlib.suppress(ConnectionError):
            await broker.stream_connected(reader, writer, "default")

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(converse(reader, writer))
        conversations.add(task)
        task.add_done_callback(conversations.discard)

    with listening_socket(address) as sock:
        await broker.start()
        listener = await asyncio.start_server(accept, sock=sock)
        try:
            yield sock
        finally:
            listener.close()
            await broker.shutdown()
            for task in conversations:
                task.cancel()
