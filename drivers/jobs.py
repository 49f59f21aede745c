"""Stores and retrieves: the second line of defence, the hand-over, and what a running job looks like."""

import contextlib
import logging
import time

from attestation.errors import BadInput, Refused
from drivers.backend import Failure, Phase
from drivers.record import Holding, content_of
from drivers.service import Service
from warehouse.driver_status import DriverStatus, Job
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

_PHASES = [phase.value for phase in Phase]


class Jobs:
    def __init__(self, service: Service) -> None:
        self._service = service
        # What the running job's bay held at its start.
        self._held: Holding = None
        self._started = 0.0
        self._confirmed: int | None = None

    async def run(self, operation: Operation, color: Color) -> str:
        """Returns when the motion has ended, with the reason if it did not run or did not end well."""
        service, stops = self._service, self._service.stops
        await service.until(lambda: service.problem or service.stops != stops or not service.backend.offline)
        if service.problem or service.stops != stops:
            return service.problem or "the machine was stopped before this command began"
        if service.busy:
            return "the driver is busy with another job"
        bay = self._choose_bay(operation, color)
        if bay is None:
            lack = "no bay is empty" if operation == "store" else f"no bay holds a {color} workpiece"
            return f"the driver refused to {operation} {color}: {lack}"
        self._held, self._started = service.record.state.stock[bay], time.monotonic()
        service.job = job = Job(
            number=service.last_job.number + 1 if service.last_job else 1,
            operation=operation,
            color=color,
            bay=bay,
            phase=Phase.APPROACH.value,
            workpiece=self._held if operation == "retrieve" and isinstance(self._held, Workpiece) else None,
        )
        log.info("job %d: %s %s, bay %s", job.number, operation, color, bay)
        # A failure is latched by now, and so is part of the problem.
        with contextlib.suppress(Refused):
            await service.perform(self._work())
        return service.problem

    def confirm_handover(self, number: int, workpiece_id: str, state: WorkpieceState) -> None:
        service, job = self._service, self._service.job
        if len(workpiece_id) > MAX_WORKPIECE_ID_LENGTH:
            raise BadInput(f"a workpiece's id has at most {MAX_WORKPIECE_ID_LENGTH} characters")
        if number == self._confirmed:
            return
        if job is None or job.number != number or not job.awaiting_handover or service.fault:
            raise Refused(f"job {number} is not waiting for a hand-over")
        stored = (
            Workpiece(color=job.color, id=workpiece_id, state=state) if job.operation == "store" else None
        )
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
            progress = (_PHASES.index(job.phase) + service.backend.progress()) / len(_PHASES)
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
        )

    def _choose_bay(self, operation: Operation, color: Color) -> Bay | None:
        wanted = "empty" if operation == "store" else color
        bays = self._service.record.state.bays
        if wanted in bays:
            return BAYS[bays.index(wanted)]
        return BAYS[0] if self._service.unprotected else None

    async def _work(self) -> None:
        service = self._service
        await service.announce(Phase.APPROACH)
        await service.backend.fetch(self._job())
        await service.announce(Phase.HANDOVER)
        seconds = service.config.handover_seconds
        if not await service.until(lambda: not self._job().awaiting_handover, seconds):
            # A hand may be at the belt, so nothing moves, and nobody has said what is in the container.
            raise Failure("handover_timeout", f"nobody confirmed the hand-over within {seconds:g} s")
        await service.saved()
        await service.backend.put_back(self._job())
        done = self._job().model_copy(update={"outcome": "done", "progress": 1.0, "seconds": self._seconds()})
        service.write(job=done, away=None, container_at="rack", stock_told=True)
        await service.saved()
        service.job, service.last_job = None, done
        log.info("job %d is done", done.number)

    def _job(self) -> Job:
        assert self._service.job
        return self._service.job

    def _seconds(self) -> float:
        return round(time.monotonic() - self._started, 2)
