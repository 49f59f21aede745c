"""The attestor's process: three endpoints that it listens on, two that it dials, and a clock."""

import asyncio
import contextlib
import functools
import logging
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, replace
from typing import Any

from attestation.journal.recorder import Recorder
from attestation.journal.records import Cause
from attestation.kernel.turns import Limits
from attestation.language import Protocol
from attestation.net.endpoint import Endpoint, why
from attestation.net.timing import Deadline, keep_time, milliseconds, wind_down
from attestation.proxy.core import Core
from attestation.proxy.links import Allowance, Door, Link, LinkLimits, keep_accepting
from attestation.proxy.messages import Call
from attestation.proxy.operator import Attested, Operator
from attestation.proxy.roles import Commands, Requests
from attestation.proxy.sessions import Answer, Callee, Caller, Channel, Session

__all__ = ["Attestor", "Deadline", "Endpoints", "serving_operator"]

log = logging.getLogger(__name__)

LINK_LIMITS: dict[Cause | None, LinkLimits] = {
    "controller": LinkLimits(links=8, frame_bytes=64 * 1024, unread_bytes=64 * 1024),
    # A report holds the whole state as JSON.
    "driver": LinkLimits(links=1, frame_bytes=2**20, unread_bytes=2**20),
    # Clients and operators.
    None: LinkLimits(links=128, frame_bytes=64 * 1024, unread_bytes=2 * 2**20),
}
# An honest turn takes a handful of messages.
CONTROLLER_MESSAGES_PER_SECOND = 1000
CONNECT_SECONDS = 5.0
REDIAL_SECONDS = 0.05
# The end of a turn waits this long for the next turn's write.
FLUSH_SECONDS = 0.02


@dataclass(frozen=True)
class Endpoints:
    requests: Endpoint
    operator: Endpoint
    commands: Endpoint
    controller: Endpoint
    driver: Endpoint


class Attestor:
    def __init__(
        self,
        protocol: Protocol,
        recorder: Recorder,
        limits: Limits,
        *,
        allow_unprotected: bool = False,
        accept_foreign_ids: bool = True,
        messages_per_second: int = CONTROLLER_MESSAGES_PER_SECOND,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        deadline = Deadline(self._deadline_passed)
        self._is_closed = False
        self.core = Core(
            protocol,
            recorder,
            limits,
            deadline.set,
            allow_unprotected=allow_unprotected,
            call_later=self._later,
            clock_ms=milliseconds(),
        )
        self._flush = Deadline(lambda: self._on_time(recorder.flush))
        recorder.flush_soon = functools.partial(self._flush.set, FLUSH_SECONDS)
        self._operator = Operator(self.core, self._loop.call_later)
        self._requests = Requests(self.core, accept_foreign_ids=accept_foreign_ids)
        self._allowance = Allowance(messages_per_second, lambda: (recorder.turn_count, self.core.referee))

    @contextlib.asynccontextmanager
    async def serving(self, endpoints: Endpoints) -> AsyncIterator[None]:
        core = self.core
        listening = [
            self._listening(endpoints.requests, self._request, None),
            self._listening(endpoints.operator, self._operator.serve, None, hears_out=True),
            self._listening(endpoints.commands, Commands(core).serve, "controller"),
        ]
        dialled = {
            "controller": self._dialled(endpoints.controller, core.controller_changed, "controller"),
            "driver": self._dialled(endpoints.driver, core.driver_changed, "driver"),
        }
        if not core.protocol.inputs:
            # There is nothing to ask such a controller, so it need not listen.
            core.has_controller = lambda: bool(listening[-1].links)
            del dialled["controller"]
        with keep_time(core.enforcer), contextlib.ExitStack() as sockets:
            incoming = [(door, sockets.enter_context(door.endpoint.listening())) for door in listening]
            outgoing = [(name, door, door.endpoint.dialling()) for name, door in dialled.items()]
            tasks = [asyncio.create_task(keep_accepting(door, **options)) for door, options in incoming]
            tasks += [asyncio.create_task(self._keep_dialling(*arguments)) for arguments in outgoing]
            try:
                yield
            finally:
                driver = dialled.pop("driver")
                _hang_up([*listening, *dialled.values()])
                for task in tasks:
                    task.cancel()
                try:
                    await wind_down(core.enforcer, "attestor", "driver")
                finally:
                    self._is_closed = True
                    _hang_up([driver])
                    await asyncio.wait(tasks)
                    core.recorder.catch_up()

    def _request(self, call: Call, answer: Answer) -> None:
        self._requests.serve(call, answer)
        if self.core.referee.queue:
            self._operator.changed()

    def _listening(
        self,
        endpoint: Endpoint,
        serve: Callable[[Call, Answer], None],
        peer: Cause | None,
        *,
        hears_out: bool = False,
    ) -> Door:
        def open_session(channel: Channel) -> Session:
            return Callee(channel, LINK_LIMITS[peer].frame_bytes, serve, is_strict=peer is not None)

        return replace(self._door(endpoint, open_session, peer), hears_out=hears_out)

    def _dialled(self, endpoint: Endpoint, on_change: Callable[[Caller], None], peer: Cause) -> Door:
        return self._door(
            endpoint, lambda channel: Caller(channel, LINK_LIMITS[peer].frame_bytes, on_change), peer
        )

    def _door(
        self, endpoint: Endpoint, open_session: Callable[[Channel], Session], peer: Cause | None
    ) -> Door:
        def on_abuse(what: str) -> None:
            if peer:
                self.core.referee.trip(peer, f"the {peer} sent {what}")
            else:
                _log_dropped_client(endpoint, what)

        allowance = self._allowance if peer == "controller" else None
        return Door(endpoint, open_session, on_abuse, self.core.enforcer.fail, LINK_LIMITS[peer], allowance)

    def _deadline_passed(self) -> None:
        self._on_time(self.core.referee.deadline_passed)
        self._operator.changed()

    def _later(self, seconds: float, act: Callable[[], None]) -> None:
        self._loop.call_later(seconds, self._on_time, act)

    def _on_time(self, act: Callable[[], None]) -> None:
        try:
            if not self._is_closed:
                act()
        except Exception as error:
            self.core.enforcer.fail(error)

    async def _keep_dialling(self, name: str, door: Door, options: dict[str, Any]) -> None:
        connect: Any = (
            self._loop.create_unix_connection if "path" in options else self._loop.create_connection
        )
        last_problem = None
        while True:
            referee = self.core.referee
            try:
                async with asyncio.timeout(CONNECT_SECONDS):
                    _, link = await connect(lambda: Link(door), **options)
            except OSError as error:
                if last_problem != why(error):
                    last_problem = why(error)
                    log.info("waiting for the %s at %s: %s", name, door.endpoint, last_problem)
            else:
                last_problem = None
                await link.closed.wait()
            # A reset hangs up on the controller, and the next request should not have to wait for that.
            if self.core.referee is referee:
                await asyncio.sleep(REDIAL_SECONDS)


@contextlib.asynccontextmanager
async def serving_operator(
    attested: Attested, endpoint: Endpoint, on_error: Callable[[Exception], None]
) -> AsyncIterator[None]:
    """The operator's endpoint alone, for a guard. `on_error` must latch."""
    operator, limits = Operator(attested, asyncio.get_running_loop().call_later), LINK_LIMITS[None]
    door = Door(
        endpoint,
        lambda channel: Callee(channel, limits.frame_bytes, operator.serve, is_strict=False),
        functools.partial(_log_dropped_client, endpoint),
        on_error,
        limits,
        hears_out=True,
    )
    with endpoint.listening() as options:
        task = asyncio.create_task(keep_accepting(door, **options))
        try:
            yield
        finally:
            _hang_up([door])
            task.cancel()
            await asyncio.wait([task])


def _log_dropped_client(endpoint: Endpoint, what: str) -> None:
    log.warning("dropped a client at %s, which sent %s", endpoint, what)


def _hang_up(doors: list[Door]) -> None:
    """Without telling the sessions: a peer that we leave has done nothing that should latch."""
    for door in doors:
        for link in list(door.links):
            link.session = None
            link.close()
