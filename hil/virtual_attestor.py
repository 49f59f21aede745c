"""A whole attestor, with its journal, sockets and stock pycapnp peers, in one process on virtual time.

What is written to a Unix socket can be read at once. So when the loop has nothing to do, everyone is
waiting, and the clock can jump to the next timer. An hour of a machine's life then takes seconds.
"""

import asyncio
import contextlib
import json
import selectors
from collections.abc import AsyncIterator, Callable, Coroutine
from pathlib import Path
from typing import Any, TypeVar

from attestation.client import AttestorClient
from attestation.journal.recorder import Flush, Journal
from attestation.journal.store import Store
from attestation.kernel.turns import Limits
from attestation.language import Protocol
from attestation.monitor import Event
from attestation.net import rpc
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint
from attestation.proxy.server import Attestor, Endpoints
from attestation.proxy.wire import Method, Wire

T = TypeVar("T")
LIMITS = Limits(deadline_seconds=2.0, queue_length=8)


class _Selector(selectors.DefaultSelector):
    now = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        events = super().select(0)
        if not events:
            if timeout is None:
                raise RuntimeError("everyone waits, and no timer is set")
            # A little more, as on a real clock: a timer that is due in a rounding error must still fall due.
            self.now += timeout and timeout + 1e-9
        return events


class VirtualLoop(asyncio.SelectorEventLoop):
    def __init__(self) -> None:
        self._clock = _Selector()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now

    def stall(self, seconds: float) -> None:
        """Time passes while nothing runs, as on a host that is busy or asleep."""
        self._clock.now += seconds


def run(main: Coroutine[Any, Any, T]) -> T:
    return rpc.run(main, VirtualLoop)


def endpoints_in(folder: Path) -> Endpoints:
    names = ("requests", "operator", "commands", "controller", "driver")
    return Endpoints(*(Endpoint(UnixAddress(folder / name)) for name in names))


@contextlib.asynccontextmanager
async def attesting(
    protocol: Protocol, folder: Path, flush: Flush = "grouped", **options: Any
) -> AsyncIterator[AttestorClient]:
    endpoints = endpoints_in(folder)
    with Store(folder, **options) as store, Journal(protocol, store, flush=flush) as journal:
        async with Attestor(protocol, journal, LIMITS).serving(endpoints):
            with contextlib.closing(AttestorClient(endpoints.requests, endpoints.operator)) as client:
                yield client


class Driver:
    """Serves any protocol's driver interface. A subclass is the machine."""

    def __init__(self, wire: Wire) -> None:
        self.schema = wire.driver.schema
        self._sense = wire.sense
        for method in wire.methods.values():
            setattr(self, method.name, self._serving(method))

    def record(self) -> dict[str, Any]:
        raise NotImplementedError

    async def perform(self, command: Event) -> str:
        """Returns a problem, or nothing."""
        raise NotImplementedError

    async def reading(self) -> tuple[Any, ...]:
        raise NotImplementedError

    async def observe(self, _context: Any) -> None:
        _context.results.state = json.dumps(self.record())

    async def watch(self, _context: Any) -> None:
        await asyncio.Event().wait()

    async def sense(self, _context: Any) -> None:
        assert self._sense
        self._sense.write_reply(_context.results, Event("Reading", await self.reading()))

    def _serving(self, method: Method) -> Callable[..., Coroutine[Any, Any, None]]:
        async def serve(_context: Any, **_: Any) -> None:
            _context.results.problem = await self.perform(method.read_params(_context.params))
            _context.results.state = json.dumps(self.record())

        return serve


class Commander:
    """A controller's way to the attestor."""

    def __init__(self, wire: Wire, folder: Path) -> None:
        self._wire = wire
        self.remote = rpc.Remote("attestor", endpoints_in(folder).commands)

    async def send(self, method: str, **params: Any) -> None:
        await self.remote.call(self._wire.rpc, method, timeout=60, **params)

    async def state(self) -> Any:
        return json.loads((await self.remote.call(self._wire.model, "state")).state)

    def close(self) -> None:
        self.remote.close()
