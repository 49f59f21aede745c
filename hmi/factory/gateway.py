"""Turns the gripper's requests into attested ones, one at a time, and reports back as the warehouse."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from math import inf

from attestation.client import AttestorStatus, TurnView
from attestation.errors import Unreachable, UserError
from hmi.factory.backlog import Backlog, Request
from hmi.factory.desk import Desk
from hmi.factory.reports import state_of, stock_of
from hmi.hand import FACTORY_ORIGIN
from warehouse.client import POLL_SECONDS, RETRY_PAUSE_SECONDS, Status, Warehouse
from warehouse.driver_status import DriverStatus, Job
from warehouse.vendor.messages import HEARTBEAT_SECONDS, Ack, Acked, Broadcast, Message
from warehouse.vocabulary import Value

# A request that was saved before a long stop must not move the crane at the next start.
EXPIRY_SECONDS = 600.0
# Time-outs are looked at this often, however little else happens.
_TICK_SECONDS = 0.5
_REFUSALS = {"IsFull": "the rack is full", "DoesNotHaveColor": "no bay holds that color"}


class FactoryStatus(Value):
    # Why the broker cannot be reached, or None.
    problem: str | None
    # How far the gripper's clock is ahead of ours and the configured offset. None until it is heard.
    clock_error_seconds: float | None
    # Messages by the reason for which they were dropped.
    dropped: dict[str, int]
    open_requests: int


class Gateway:
    def __init__(self, warehouse: Warehouse, notify: Callable[[str], None]) -> None:
        self._warehouse = warehouse
        self._config = warehouse.site.config.factory
        self._backlog = Backlog(warehouse.site.folder("hmi"))
        self._desk = Desk(self._config, self._backlog, notify, self._wake)
        self._news = asyncio.Event()
        self._published: dict[str, tuple[Message, float]] = {}
        self._announced = False

    def status(self) -> FactoryStatus:
        return FactoryStatus(
            problem=self._desk.problem,
            clock_error_seconds=self._desk.clock_error,
            dropped={str(reason): count for reason, count in self._desk.inbox.dropped.items()},
            open_requests=len(self._backlog.requests),
        )

    async def run(self) -> None:
        """Until it is cancelled."""
        with self._desk.connected():
            try:
                async with asyncio.TaskGroup() as group:
                    group.create_task(self._follow(self._warehouse.attestor.status))
                    group.create_task(self._follow(self._warehouse.panel.status))
                    group.create_task(self._report())
                    group.create_task(self._serve())
            finally:
                if self._config.announce_exit:
                    self._desk.send(Ack(code=Acked.EXIT))

    def _wake(self) -> None:
        self._news.set()
        self._news = asyncio.Event()

    async def _follow(
        self, poll: Callable[[int | None, float], Awaitable[AttestorStatus | DriverStatus]]
    ) -> None:
        revision = None
        while True:
            try:
                revision = (await poll(revision, 0 if revision is None else POLL_SECONDS)).revision
            except UserError:
                revision = None
                await asyncio.sleep(RETRY_PAUSE_SECONDS)
            self._wake()

    async def _serve(self) -> None:
        requests = self._backlog.requests
        while True:
            while not requests:
                await self._news.wait()
            request = requests[0]
            try:
                failure = await self._carry_out(request)
            except UserError as error:
                failure = str(error)
            self._drop_overdue()
            if failure:
                self._desk.complain(f"could not {request}: {failure}")
            del requests[0]
            self._backlog.save()
            self._wake()

    async def _carry_out(self, request: Request) -> str | None:
        """Why it was not done, if it was not."""
        turn = await self._submit(request)
        if turn.reply and turn.reply.event in _REFUSALS:
            return _REFUSALS[turn.reply.event]
        waiting_since = inf
        while turn.outcome is None:
            news = self._news
            with contextlib.suppress(Unreachable):
                # In this order: if our turn is still open afterwards, then the job is ours.
                job = (await self._warehouse.panel.status()).job
                turn = await self._turn(request)
                if turn.outcome:
                    break
                if job and job.awaiting_handover:
                    waiting_since = min(waiting_since, time.monotonic())
                    if await self._hand_over(request, job):
                        waiting_since = time.monotonic()
                        self._drop_overdue()
                    elif not self._desk.overdue and (
                        request.abandoned or time.monotonic() - waiting_since > self._config.patience_seconds
                    ):
                        self._desk.complain_of_delay(request)
                else:
                    self._drop_overdue()
            await _within_a_tick(news)
        return turn.reason if turn.outcome == "failed" else None

    async def _submit(self, request: Request) -> TurnView:
        """Waits a while for an attestor that is being started."""
        give_up = time.monotonic() + self._config.patience_seconds
        while True:
            try:
                is_old = self._desk.now() - request.sent > EXPIRY_SECONDS
                if (is_old or request.abandoned) and await self._warehouse.attestor.turn(request.key) is None:
                    if request.abandoned:
                        raise UserError("the gripper's program has ended since it asked")
                    raise UserError(f"the request has waited for over {EXPIRY_SECONDS / 60:g} minutes")
                color = request.workpiece.color
                return await self._warehouse.request(request.operation, color, request.key, FACTORY_ORIGIN)
            except Unreachable:
                if time.monotonic() > give_up:
                    raise
                await asyncio.sleep(RETRY_PAUSE_SECONDS)

    async def _turn(self, request: Request) -> TurnView:
        turn = await self._warehouse.attestor.turn(request.key)
        if turn is None:
            raise UserError("the attestor no longer knows this request; see `hbw status`")
        return turn

    async def _hand_over(self, request: Request, job: Job) -> bool:
        """True if it took a step. Ack 2 is never sent: it would overwrite the gripper's next workpiece."""
        if request.handed_over:
            await self._warehouse.panel.confirm_handover(
                job.number, request.workpiece.id, request.workpiece.state
            )
            return True
        return self._desk.container_is_out(request, job.workpiece)

    def _drop_overdue(self) -> None:
        if self._desk.overdue:
            self._desk.overdue = self._desk.error = None
            self._wake()

    async def _report(self) -> None:
        desk, audience = self._desk, (False, 0)
        while True:
            news = self._news
            if desk.problem or (desk.gripper_listens, desk.gripper_starts) != audience:
                # Whoever has just joined has missed what we said.
                self._published.clear()
                audience = desk.gripper_listens, desk.gripper_starts
            if not desk.problem:
                status = await self._status()
                if status:
                    self._publish(stock_of(status.driver))
                self._publish(state_of(status, desk.error, has_requests=bool(self._backlog.requests)))
                self._announce()
            desk.tell_of_floods()
            desk.answer_calibration()
            await _within_a_tick(news)

    async def _status(self) -> Status | None:
        try:
            return Status.of(
                await self._warehouse.attestor.status(), await self._warehouse.panel.status(), None
            )
        except UserError:
            return None

    def _publish(self, message: Message) -> None:
        """On a change, and as a heartbeat."""
        last, at = self._published.get(message.topic, (None, -inf))
        if (message != last or time.monotonic() - at >= HEARTBEAT_SECONDS) and self._desk.send(message):
            self._published[message.topic] = message, time.monotonic()

    def _announce(self) -> None:
        """Waits until the clocks are seen to agree: the main TXT exits on a greeting whose time is off."""
        version, desk = self._config.announce_version, self._desk
        if version and not self._announced and desk.clock_error is not None and not desk.clock_problem:
            greeting = Broadcast(station="HBW", softwareName="hbw", softwareVersion=version)
            self._announced = desk.send(greeting) is not None


async def _within_a_tick(news: asyncio.Event) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_TICK_SECONDS):
            await news.wait()
