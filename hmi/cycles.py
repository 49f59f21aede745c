"""Counts and cycle times of the jobs that ended while this HMI ran."""

from typing import get_args

from pydantic import Field

from attestation.client import AttestorStatus
from warehouse.driver_status import DriverStatus, Job
from warehouse.vocabulary import Operation, Value

RECENT_JOBS = 20


class Cycles(Value):
    done: int = 0
    failed: int = 0
    total_seconds: float = Field(default=0.0, description="Of the jobs that were done, by the wall clock.")
    recent_seconds: tuple[float, ...] = Field(default=(), description="The latest of them, oldest first.")

    def including(self, job: Job) -> "Cycles":
        return self.counting(job.outcome == "done", job.seconds)

    def counting(self, is_done: bool, seconds: float) -> "Cycles":
        if not is_done:
            return self.model_copy(update={"failed": self.failed + 1})
        return Cycles(
            done=self.done + 1,
            failed=self.failed,
            total_seconds=round(self.total_seconds + seconds, 2),
            recent_seconds=(*self.recent_seconds, seconds)[-RECENT_JOBS:],
        )


class Tally:
    def __init__(self) -> None:
        self.cycles: dict[Operation, Cycles] = dict.fromkeys(get_args(Operation), Cycles())
        self._last_number: int | None = None

    def observe(self, driver: DriverStatus, attestor: AttestorStatus | None = None, now: float = 0) -> None:
        if driver.protocol == "paper":
            self._count_the_job(driver)
        elif attestor:
            self._count_the_turns(attestor, now)

    def _count_the_turns(self, attestor: AttestorStatus, now: float) -> None:
        """Under `planned` a request takes several of the driver's jobs, and some serve no request."""
        ended = [turn for turn in attestor.recent if turn.outcome]
        for turn in ended:
            is_new = self._last_number is not None and turn.number > self._last_number
            if is_new and turn.input and turn.commands:
                operation: Operation = "store" if turn.input.event == "StoreRequest" else "retrieve"
                counted = self.cycles[operation].counting(turn.outcome == "done", round(now - turn.time, 2))
                self.cycles = self.cycles | {operation: counted}
        self._last_number = ended[-1].number if ended else self._last_number or 0

    def _count_the_job(self, driver: DriverStatus) -> None:
        job = driver.last_job
        if job and self._last_number is not None and job.number > self._last_number:
            self.cycles = self.cycles | {job.operation: self.cycles[job.operation].including(job)}
        self._last_number = max(self._last_number or 0, job.number if job else 0)
