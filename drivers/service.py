"""The driver without its RPC and its motors: the record, the latch, and one activity at a time.

Nothing moves before the record says that it may have. So whenever the driver is stopped or killed, the
record is either right or has a container away, and then that bay is unknown until an operator says.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import AsyncIterator, Callable, Coroutine, Mapping
from typing import Any, Literal, TypeVar

from attestation.errors import Refused
from drivers.backend import Backend, Failure, Phase
from drivers.record import Record, content_of
from drivers.saver import Saver
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import HOLDS, Fault, Job, ProtocolName, Whereabouts
from warehouse.geometry import Calibration
from warehouse.learned import Learned
from warehouse.vocabulary import BAYS, Bay, Workpiece

log = logging.getLogger(__name__)
T = TypeVar("T")

# Where the container is if a phase is cut short.
_CONTAINER_AT: dict[Phase, Whereabouts | Literal["unknown"]] = {
    Phase.APPROACH: "rack",
    Phase.CARRY_OUT: "fork",
    Phase.HANDOVER: "belt",
    Phase.CARRY_BACK: "fork",
}
# Even when the link has long been down, an operator's call gives a redial this long.
_REDIAL_SECONDS = 3.0


class Service:
    def __init__(
        self,
        record: Record,
        backend: Backend,
        config: DriverConfig,
        lab_token: str | None,
        protocol: ProtocolName = "paper",
    ) -> None:
        self.record = record
        self.backend = backend
        self.config = config
        self.fault = record.state.fault
        self.job: Job | None = None
        self.last_job = record.state.job
        self.unprotected = False
        # Starts from the clock, so that a client never takes a restarted driver's revision for its own.
        self.revision = time.time_ns() // 1_000_000
        # Rises when the record or the protection changes other than by a command.
        self.edits = 0
        # Rises with each stop or fault, even one that comes on top of another.
        self.stops = 0
        # Rises with each emergency stop. From the clock too, since a restart must not hide one.
        self.stop_serial = self.revision
        self.stopped_at = 0.0
        # The bays in which the machine's own stock differs from what an operator has just reconciled.
        self.disputed: list[Bay] = []
        self._lab_token, self._protocol = lab_token, protocol
        self._saver = Saver(record, self._write_failed)
        self._activity: asyncio.Task[Any] | None = None
        self._changed = asyncio.Event()
        self._grace: asyncio.TimerHandle | None = None
        self._link_overdue = False
        if self.last_job and self.last_job.outcome is None:
            self.last_job = self.last_job.model_copy(update={"outcome": "failed"})
            self.fault = self.fault or _interrupted("died", self.last_job)

    @contextlib.asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Keeps the back end's link up. At the end, stops the motors and records the job's phase."""
        self.link_changed()
        if self.waiting and not self.backend.manual_control:
            # Only a person can return it then.
            self.write(away=self.waiting, waiting=None, container_at=self.waits_at)
        link = asyncio.create_task(self.backend.run(self))
        link.add_done_callback(self._fail_unless_well)
        try:
            # Lets the back end meet its owner before anyone can call.
            await asyncio.sleep(0)
            yield
        finally:
            job, was_stopped = self.job, self.fault is not None
            if job:
                self.fail(_interrupted("was shut down", job))
            elif self._activity:
                self.fail(Fault(code="interrupted", message="the driver was shut down during a move"))
            await self.until(lambda: not self.busy)
            if job and job.ahead and job.phase == Phase.CARRY_OUT and not was_stopped:
                # The fork is in, and carries a container that the protocol knows to be empty.
                self.write(away=None, waiting=job.bay)
            if self.record.state.away:
                log.warning("at the next start, run `hbw reconcile`: a container is away from its bay")
            link.cancel()
            await asyncio.wait([link])
            await self._saver.close()

    @property
    def busy(self) -> bool:
        return self._activity is not None

    @property
    def calibration(self) -> Calibration:
        return self.record.state.calibration

    @property
    def waiting(self) -> Bay | None:
        return self.record.state.waiting

    @property
    def waits_at(self) -> Whereabouts:
        return "fork" if self.record.state.container_at == "fork" else "belt"

    @property
    def learned(self) -> Learned:
        return self.record.state.learned

    def learn(self, learned: Learned) -> None:
        if learned != self.learned:
            self.write(learned=learned)

    @property
    def on_own_simulator(self) -> bool:
        return bool(self._lab_token) and self.backend.device == f"SIM-{self._lab_token}"

    @property
    def doubt(self) -> str:
        """What an operator has to clear up, or nothing."""
        bays = zip(BAYS, self.record.state.bays, strict=True)
        unknown = [] if self.job else [bay for bay, content in bays if content == "unknown"]
        if unknown:
            return f"the content of {', '.join(unknown)} is unknown; run `hbw reconcile`"
        if self._protocol == "paper" and (unused := self.record.state.out_of_use):
            return (
                f"{unused[0]} is out of use, and the paper's protocol cannot pass a bay over; "
                f"put a container there and run `hbw bay {unused[0]} in-use`, or use the protocol planned"
            )
        return ""

    @property
    def problem(self) -> str:
        """Why no command can be taken. A link that has only just gone is none: a command waits for it."""
        if self.fault:
            held = self.fault.code in HOLDS
            return self.fault.message + (f" ({self.doubt})" if self.doubt and not held else "")
        return self.doubt or (self._link_overdue and self.backend.offline) or ""

    def notify(self) -> None:
        self.revision += 1
        self._changed.set()
        self._changed = asyncio.Event()

    async def until(self, condition: Callable[[], object], timeout: float | None = None) -> bool:
        """`condition` is tried again after each `notify`. False if the time ran out."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(timeout):
                while not condition():
                    await self._changed.wait()
        return bool(condition())

    async def settled(self) -> None:
        """Returns when no job runs, and the link is up or there is a problem to report."""
        await self.until(lambda: not self.job and (self.problem or not (self.busy or self.backend.offline)))

    async def link_up(self) -> bool:
        await self.until(lambda: not self.backend.offline or self._link_overdue)
        return await self.until(lambda: not self.backend.offline, _REDIAL_SECONDS)

    async def perform(self, work: Coroutine[Any, Any, T]) -> T:
        """Runs `work` as the one activity. It outlives its caller, and only `fail` cuts it short.

        Raises `Refused`: the work's own, or one with the fault that is latched by then.
        """
        assert not self.busy
        task = asyncio.create_task(work)
        self._activity = task
        task.add_done_callback(self._activity_ended)
        self.notify()
        await asyncio.wait([task])
        if task.cancelled() or not isinstance(task.exception(), Refused | None):
            raise Refused(self.problem)
        return task.result()

    def write(self, **changes: Any) -> None:
        """Await `saved` before acting on it. If the disk fails, it is undone and the driver latches."""
        self._saver.change(**changes)
        self.notify()

    async def saved(self) -> None:
        """Raises `Failure`."""
        await self._saver.saved()

    async def announce(self, phase: Phase) -> None:
        job = self._write_phase(phase)
        await self.saved()
        self.job = job
        self.notify()

    def enter(self, phase: Phase) -> None:
        job = self._write_phase(phase)
        self._saver.wait()
        self.job = job

    def fail(self, fault: Fault) -> None:
        self.backend.stop()
        self.stops += 1
        if fault.code != "emergency_stop":
            port = fault.port and self.config.worded(fault.port)
            fault = Fault(code=fault.code, message=self.config.worded(fault.message), port=port)
        if fault.code == "emergency_stop":
            self.stop_serial += 1
            self.stopped_at = time.time()
        if self._activity:
            self._activity.cancel()
        # The first cause is the one to look at; what follows from it would hide it.
        if self.fault is None or self.fault.code in HOLDS:
            self.fault = fault
            self.write(fault=fault)
            log.warning("%s", fault.message)
        self.notify()

    def set_unprotected(self, unprotected: bool) -> bool:
        """Whether that changed anything."""
        if self.unprotected == unprotected:
            return False
        self.unprotected = unprotected
        self.edits += 1
        self.notify()
        return True

    def link_changed(self) -> None:
        if self.backend.offline is None:
            if self._grace:
                self._grace.cancel()
            self._grace, self._link_overdue = None, False
            if not self.on_own_simulator and self.set_unprotected(False):
                log.warning("the protection is back on: this TXT is not the stack's own simulator")
        elif self._grace is None:
            seconds = max(self.config.reconnect_seconds, self.backend.patience)
            self._grace = asyncio.get_running_loop().call_later(seconds, self._grace_ended)
        self.notify()

    def stock_reported(self, stock: Mapping[Bay, Workpiece | None]) -> None:
        state = self.record.state
        if self.busy or state.away:
            return
        differing = [
            bay for bay in stock if content_of(state.stock[bay]) not in ("unknown", content_of(stock[bay]))
        ]
        # The operator has seen the rack. A program that starts from an old file must not undo that.
        self.disputed = differing if self.fault and self.fault.code == "reconciling" else []
        if not state.stock_told:
            self.write(stock=state.stock | dict(stock), stock_told=True)
            self.edits += 1
        elif differing and not self.disputed:
            self.write(stock=state.stock | dict.fromkeys(differing, "unknown"))
            message = f"the machine reports another stock in {', '.join(differing)}"
            self.fail(Fault(code="foreign_stock", message=message))

    def _write_phase(self, phase: Phase) -> Job | None:
        """Returns the job as it is in that phase."""
        changes: dict[str, Any] = {"container_at": _CONTAINER_AT.get(phase, "unknown")}
        if job := self.job:
            if job.phase == phase and self.record.state.job == job:
                return job
            job = job.model_copy(update={"phase": phase.value, "awaiting_handover": phase is Phase.HANDOVER})
            changes |= {"job": job, "away": None if phase is Phase.APPROACH else job.bay, "waiting": None}
            if phase is Phase.HANDOVER:
                changes["stock"] = self.record.state.stock | {job.bay: "unknown"}
        self.write(**changes)
        return job

    def _write_failed(self, failure: Failure) -> None:
        self.fail(failure.fault)
        if self.fault != failure.fault:
            log.error("%s", failure)

    def _grace_ended(self) -> None:
        self._link_overdue = True
        log.warning("%s", self.backend.offline)
        self.notify()

    def _fail_unless_well(self, task: asyncio.Task[Any]) -> None:
        error = None if task.cancelled() else task.exception()
        if isinstance(error, Failure):
            self.fail(error.fault)
        elif error and not isinstance(error, Refused):
            log.error("the driver failed", exc_info=error)
            self.fail(Fault(code="internal", message=f"an error inside the driver: {error!r}"))

    def _activity_ended(self, task: asyncio.Task[Any]) -> None:
        self._activity = None
        self._fail_unless_well(task)
        if self.job:
            if not self.fault:
                self.fail(_interrupted("gave up", self.job))
            update = {"outcome": "failed", "awaiting_handover": False}
            self.last_job, self.job = self.job.model_copy(update=update), None
            self.write(job=self.last_job, fault=self.fault)
        self.notify()


def _interrupted(how: str, job: Job) -> Fault:
    message = f"the driver {how} in job {job.number} ({job.task}, {job.bay}) while {job.phase}"
    return Fault(code="interrupted", message=message)
