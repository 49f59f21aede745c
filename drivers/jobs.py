"""Stores and retrieves: the second line of defence, the hand-over, and what a running job looks like."""

import contextlib
import logging
import time

from attestation.errors import BadInput, Refused
from drivers.backend import Failure, Phase
from drivers.record import Holding, content_of
from drivers.service import Service
from warehouse.driver_status import DriverStatus, Job, ProtocolName, Step
from warehouse.vocabulary import (
    BAYS,
    MAX_WORKPIECE_ID_LENGTH,
    Bay,
    Color,
    Operation,
    Workpiece,
    WorkpieceState,
)

log = logging.getLogger(__name__)

_STOPPED = "the machine was stopped before this command began"
_ALL = list(Phase)
_AT = _ALL.index(Phase.HANDOVER)
_PHASES: dict[Step, list[Phase]] = {
    "whole": _ALL,
    "fetch": _ALL[:_AT],
    "handover": [Phase.HANDOVER],
    "put_back": _ALL[_AT + 1 :],
}


class Jobs:
    def __init__(self, service: Service, protocol: ProtocolName = "paper") -> None:
        self._service = service
        self._protocol = protocol
        # What the running job's bay held at its start.
        self._held: Holding = None
        self._started = 0.0
        self._confirmed: int | None = None
        self._handover_ends = 0.0

    async def run(self, operation: Operation, color: Color) -> str:
        """Returns when the motion has ended, with the reason if it did not run or did not end well."""
        service, refusal = self._service, f"the driver refused to {operation} {color}"
        if obstacle := await self.obstacle():
            return obstacle
        bay, stops = self._choose_bay(operation, color), service.stops
        if bay is None:
            lack = "no bay is empty" if operation == "store" else f"no bay holds a {color} workpiece"
            return f"{refusal}: {lack}"
        # One that `planned` has left at the conveyor goes home first.
        if service.waiting and (await self.step("put_back", service.waiting) or service.stops != stops):
            return service.problem or _STOPPED
        return await self.step("whole", bay, (operation, color))

    async def obstacle(self) -> str:
        """Waits for the link, and returns why no command can begin, or nothing."""
        service, stops = self._service, self._service.stops
        await service.until(lambda: service.problem or service.stops != stops or not service.backend.offline)
        if service.problem or service.stops != stops:
            return service.problem or _STOPPED
        return "the driver is busy with another job" if service.busy else ""

    async def step(
        self, step: Step, bay: Bay, request: tuple[Operation, Color] | None = None, *, ahead: bool = False
    ) -> str:
        """Runs a job that has been checked. Without a `request`, the container's content tells its use."""
        service = self._service
        self._held, self._started = service.record.state.stock[bay], time.monotonic()
        held = self._held if isinstance(self._held, Workpiece) else None
        inferred: Operation = "retrieve" if bool(held) == (step == "fetch") else "store"
        operation, color = request or (inferred, held.color if held else None)
        service.job = job = Job(
            number=service.last_job.number + 1 if service.last_job else 1,
            operation=operation,
            color=color,
            bay=bay,
            phase=_PHASES[step][0].value,
            workpiece=None if request and operation == "store" else held,
            step=step,
            ahead=ahead,
        )
        log.info("job %d: %s, bay %s", job.number, job.task, bay)
        # A failure is latched by now, and so is part of the problem.
        with contextlib.suppress(Refused):
            await service.perform(self._work(step))
        return service.problem

    def confirm_handover(self, number: int, workpiece_id: str, state: WorkpieceState) -> None:
        service, job = self._service, self._service.job
        if len(workpiece_id) > MAX_WORKPIECE_ID_LENGTH:
            raise BadInput(f"a workpiece's id has at most {MAX_WORKPIECE_ID_LENGTH} characters")
        if number == self._confirmed:
            return
        if job is None or job.number != number or not job.awaiting_handover or service.fault:
            raise Refused(f"job {number} is not waiting for a hand-over")
        color = job.color if job.operation == "store" else None
        stored = Workpiece(color=color, id=workpiece_id, state=state) if color else None
        job = job.model_copy(update={"awaiting_handover": False, "workpiece": stored or job.workpiece})
        service.write(job=job, stock=service.record.state.stock | {job.bay: stored})
        service.job, self._confirmed = job, number

    def status(self) -> DriverStatus:
        service = self._service
        state, job = service.record.state, service.job
        stock, bays = state.stock, state.bays
        if job:
            # While the driver has the container in hand, its bay is in no doubt.
            stock = stock if job.number == self._confirmed else stock | {job.bay: self._held}
            bays = tuple(content_of(stock[bay]) for bay in BAYS)
            phases = _PHASES[job.step]
            done = phases.index(Phase(job.phase)) + service.backend.progress() if job.phase in phases else 0
            progress = done / len(phases)
            job = job.model_copy(update={"progress": round(progress, 3), "seconds": self._seconds()})
        return DriverStatus(
            revision=service.revision,
            connected=not service.backend.offline,
            ready=not (service.backend.offline or service.problem),
            busy=service.busy,
            fault=service.fault,
            problem=service.problem,
            bays=bays,
            workpieces=tuple(held if isinstance(held := stock[bay], Workpiece) else None for bay in BAYS),
            container_of=state.away,
            container_at=state.container_at,
            container_held=content_of(stock[state.away]) if state.away else "unknown",
            job=job,
            last_job=service.last_job,
            telemetry=service.backend.telemetry(),
            unprotected=service.unprotected,
            manual_control=service.backend.manual_control,
            taught_over=state.taught_over,
            learned=state.learned,
            protocol=self._protocol,
            waiting=state.waiting,
            out_of_use=state.out_of_use,
            stop_serial=service.stop_serial,
            stopped_at=service.stopped_at,
            handover_seconds_left=self._handover_seconds_left() if job and job.awaiting_handover else None,
        )

    def _choose_bay(self, operation: Operation, color: Color) -> Bay | None:
        wanted = "empty" if operation == "store" else color
        bays = self._service.record.state.bays
        if wanted in bays:
            return BAYS[bays.index(wanted)]
        return BAYS[0] if self._service.unprotected else None

    async def _work(self, step: Step) -> None:
        service = self._service
        if service.waiting and service.waits_at == "fork":
            await self._end_fetch()
        if step in ("whole", "fetch"):
            await self._fetch()
        if step == "whole":
            await self._hand_over()
        if step == "handover":
            await self._present()
            await self._hand_over()
            # It may have been lifted off together with its workpiece.
            await self._present()
        waiting = self._job().bay if step in ("fetch", "handover") else None
        if waiting:
            service.backend.leave_waiting()
        else:
            await service.backend.put_back(self._job())
        done = self._job().model_copy(update={"outcome": "done", "progress": 1.0, "seconds": self._seconds()})
        service.write(job=done, away=None, waiting=waiting, container_at="rack", stock_told=True)
        await service.saved()
        service.job, service.last_job = None, done
        log.info("job %d is done", done.number)

    async def _fetch(self) -> None:
        await self._service.announce(Phase.APPROACH)
        try:
            await self._service.backend.fetch(self._job())
        except Failure as failure:
            if failure.fault.code != "no_container":
                raise
            bay = self._job().bay
            advice = f"If {bay} has no container, put one there"
            if self._protocol == "planned":
                advice += ", or answer `missing` in `hbw reconcile`, which takes the bay out of use"
            raise Failure("no_container", f"{failure}. {advice}", failure.fault.port) from None

    async def _end_fetch(self) -> None:
        """A shutdown has cut it short. The container goes on to where the protocol takes it to be."""
        service, job = self._service, self._job()
        await service.backend.carry_to_conveyor()
        service.job = job
        service.write(job=job, away=None, waiting=job.bay, container_at="rack")

    async def _present(self) -> None:
        try:
            await self._service.backend.present()
        except Failure:
            self._service.write(away=self._job().bay, waiting=None, container_at="unknown")
            raise

    async def _hand_over(self) -> None:
        service = self._service
        seconds = service.config.handover_seconds
        self._handover_ends = time.monotonic() + seconds
        await service.announce(Phase.HANDOVER)
        if not await service.until(lambda: not self._job().awaiting_handover, seconds):
            # A hand may be at the belt, so nothing moves, and nobody has said what is in the container.
            message = f"nobody confirmed the hand-over within {seconds:g} s (driver.handover_seconds)"
            raise Failure("handover_timeout", message)
        await service.saved()

    def _job(self) -> Job:
        assert self._service.job
        return self._service.job

    def _handover_seconds_left(self) -> int:
        return max(0, int(self._handover_ends - time.monotonic()))

    def _seconds(self) -> float:
        return round(time.monotonic() - self._started, 2)
