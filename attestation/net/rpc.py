"""pycapnp's RPC with time-outs, redialling and errors that a person can read.

A server method raises a `UserError`; `Remote.call` raises the same kind with the same text.
"""

import asyncio
import contextlib
import gc
import logging
import re
import signal
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

import capnp

from attestation.errors import BadInput, Refused, Unreachable, UserError, printable
from attestation.net.endpoint import Endpoint, notice_dead_peer, why

log = logging.getLogger(__name__)
T = TypeVar("T")

# pycapnp's default is 64 MiB a message. Our largest, a page of the journal, is far below 1 MiB.
MESSAGE_LIMIT_WORDS = 2**20 // 8
CONNECT_SECONDS = 3.0
ENDING_SIGNALS = (
    signal.SIGINT,
    signal.SIGTERM,
    signal.SIGHUP,
    signal.SIGQUIT,
    signal.SIGUSR1,
    signal.SIGUSR2,
)
_RAISED = re.compile(r"^attestation\.errors\.(\w+): (.*)", re.MULTILINE | re.DOTALL)
_KINDS: dict[str, type[UserError]] = {"BadInput": BadInput, "Unreachable": Unreachable}


def load_schema(path: Path) -> Any:
    return capnp.load(str(path))


def run(
    main: Coroutine[Any, Any, T],
    new_loop: Callable[[], asyncio.AbstractEventLoop] = asyncio.SelectorEventLoop,
) -> T:
    """Runs on the plain asyncio loop: pycapnp crashes under uvloop."""

    async def with_kj_loop() -> T:
        async with capnp.kj_loop():
            try:
                return await main
            finally:
                # A capability that outlives the KJ loop crashes the interpreter at exit.
                gc.collect()

    with asyncio.Runner(loop_factory=new_loop) as runner:
        return runner.run(with_kj_loop())


def on_any_signal() -> asyncio.Event:
    """A signal that would end the process now only sets this. Under `nohup`, SIGHUP stays ignored."""
    signalled = asyncio.Event()
    for number in ENDING_SIGNALS:
        handler = signal.getsignal(number)
        # A program that has a use of its own for one of these keeps it.
        is_taken = callable(handler) and not handler.__module__.startswith("asyncio")
        if number in (signal.SIGUSR1, signal.SIGUSR2) and is_taken:
            continue
        if number != signal.SIGHUP or handler != signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, signalled.set)
    return signalled


async def until_signalled() -> None:
    await on_any_signal().wait()


@contextlib.asynccontextmanager
async def serve(endpoint: Endpoint, bootstrap: Callable[[], Any]) -> AsyncIterator[None]:
    """Offers `bootstrap()` to each connection. pycapnp cancels a call whose caller disconnects."""
    streams: set[Any] = set()

    async def converse(stream: Any) -> None:
        transport = _transport(stream)
        if transport is None or not endpoint.admits(transport):
            log.warning("refused a connection to %s: its role is not one of %s", endpoint, endpoint.peers)
            return
        notice_dead_peer(transport)
        streams.add(stream)
        server = capnp.TwoPartyServer(stream, bootstrap(), traversal_limit_in_words=MESSAGE_LIMIT_WORDS)
        try:
            with contextlib.suppress(capnp.KjException):
                await server.on_disconnect()
        finally:
            streams.discard(stream)

    with endpoint.listening() as options:
        listener = await capnp.AsyncIoStream.create_server(converse, **options)
        try:
            yield
        finally:
            listener.close()
            for stream in list(streams):
                stream.close()
            # Lets each conversation see its disconnect while the KJ loop still runs.
            await asyncio.sleep(0.01)


class Remote:
    """A peer's bootstrap capability. Dials at the first call, and again after a lost connection."""

    def __init__(self, name: str, endpoint: Endpoint) -> None:
        self.name = name
        self.endpoint = endpoint
        self._dialling = asyncio.Lock()
        self._stream: Any = None
        self._socket: Any = None
        self._client: Any = None
        self._bootstrap: Any = None

    async def call(self, interface: Any, method: str, /, timeout: float | None = 5.0, **params: Any) -> Any:
        """Sends the call once. After `Unreachable` it may or may not have run."""
        if not self._is_open():
            await self._dial()
        stream = self._stream
        try:
            async with asyncio.timeout(timeout):
                return await getattr(self._bootstrap.cast_as(interface), method)(**params)
        except TimeoutError:
            failure: UserError = Unreachable(f"the {self.name} did not answer within {timeout:g} s")
        except capnp.KjException as error:
            if error.type == "DISCONNECTED":
                if self._stream is stream:
                    self.close()
                failure = Unreachable(f"lost the connection to the {self.name} at {self.endpoint}")
            else:
                failure = remote_error(error.description)
        raise failure

    def close(self) -> None:
        if self._stream is not None:
            self._stream.close()
        self._stream = self._socket = self._client = self._bootstrap = None

    def _is_open(self) -> bool:
        return self._socket is not None and not self._socket.is_closing()

    async def _dial(self) -> None:
        async with self._dialling:
            if self._is_open():
                return
            self.close()
            options = self.endpoint.dialling()
            streams = capnp.AsyncIoStream
            connect = streams.create_unix_connection if "path" in options else streams.create_connection
            try:
                async with asyncio.timeout(CONNECT_SECONDS):
                    stream = await connect(**options)
            except OSError as error:
                raise Unreachable(f"cannot reach the {self.name} at {self.endpoint}: {why(error)}") from None
            self._stream, self._socket = stream, _transport(stream)
            if self._socket is None:
                raise Unreachable(f"the {self.name} at {self.endpoint} hung up at once")
            notice_dead_peer(self._socket)
            self._client = capnp.TwoPartyClient(stream, traversal_limit_in_words=MESSAGE_LIMIT_WORDS)
            self._bootstrap = self._client.bootstrap()


def remote_error(description: str) -> UserError:
    """pycapnp sends a server's whole traceback as the reason; only its end is for people."""
    text = description.removeprefix("remote exception: ").strip()
    if raised := _RAISED.findall(text):
        kind, message = raised[-1]
        return _KINDS.get(kind, Refused)("\n".join(printable(line, 600) for line in message.splitlines()[:2]))
    return Refused(printable(text.rpartition("\n")[2], 600))


def _transport(stream: Any) -> Any:
    # pycapnp keeps a stream's asyncio protocol in a C field; the collector is the only way to it.
    return next(part.transport for part in gc.get_referents(stream) if hasattr(part, "transport"))
