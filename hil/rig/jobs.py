"""One request, from the attestor's reply through the hand-over to the end of the motion."""

import asyncio
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from attestation.errors import Refused
from hil.recording.samples import Sample
from hil.rig.operators import Operator
from warehouse.client import Warehouse, new_key
from warehouse.driver_status import DriverStatus
from warehouse.vocabulary import Bay, Color, Operation, Workpiece

_POLL_SECONDS = 0.02


@dataclass(frozen=True)
class Job:
    # "NotFull", "IsFull", "HasColor" or "DoesNotHaveColor".
    reply: str
    # None if the reply was no, and so nothing moved.
    bay: Bay | None
    # Without the hand-over.
    seconds: float


class Request:
    def __init__(
        self,
        operation: Operation,
        color: Color,
        operator: Operator,
        table: list[Workpiece],
        note: Callable[[str], None],
    ) -> None:
        """`table` holds what has been taken out of the rack. It goes back in with its id and its state."""
        self._operation, self._color = operation, color
        self._operator, self._table, self._note = operator, table, note
        self._key = new_key()
        self.asked_at, self._started = time.time(), time.monotonic()
        self._waited = 0.0

    async def start(self, warehouse: Warehouse) -> None:
        turn = await warehouse.request(self._operation, self._color, self._key, "rig")
        self._note(f"{self._operation} {self._color}: {turn.reply}")

    async def finish(self, warehouse: Warehouse) -> Job:
        revision = None
        while not ((turn := await warehouse.attestor.turn(self._key)) and turn.outcome):
            status = await warehouse.panel.status(revision, _POLL_SECONDS)
            revision = status.revision
            if status.job and status.job.awaiting_handover:
                await self._hand_over(warehouse, status)
        if turn.outcome == "failed":
            raise Refused(f"{self._operation} {self._color} failed: {turn.reason}")
        done = (await warehouse.panel.status()).last_job
        bay = done.bay if done and turn.commands else None
        return Job(str(turn.reply), bay, time.monotonic() - self._started - self._waited)

    async def _hand_over(self, warehouse: Warehouse, status: DriverStatus) -> None:
        job, began = status.job, time.monotonic()
        assert job
        taken_earlier = (piece for piece in self._table if piece.color == self._color)
        piece = job.workpiece or next(taken_earlier, Workpiece(color=self._color))
        self._note(f"hand-over for {job.bay}")
        working = asyncio.create_task(self._operator.hand_over(self._operation, piece))
        # Someone may stop the machine, or confirm on the page, or the driver may tire of waiting.
        overtaken = asyncio.create_task(_until_no_longer_waiting(warehouse, status))
        try:
            await asyncio.wait([working, overtaken], return_when=asyncio.FIRST_COMPLETED)
        finally:
            working.cancel()
            overtaken.cancel()
            await asyncio.gather(working, overtaken, return_exceptions=True)
        self._waited += time.monotonic() - began
        if not working.cancelled():
            working.result()
            await warehouse.panel.confirm_handover(job.number, piece.id, piece.state)
        if self._operation == "retrieve":
            self._table.append(piece)
        elif piece in self._table:
            self._table.remove(piece)


def working_seconds(samples: Iterable[Sample], since: float) -> float:
    """From each order since that Unix time to its last driven cycle, so the hand-over is left out."""
    spans: list[float] = []
    began = 0.0
    for sample in samples:
        if any(at >= round(since, 4) for _, at in sample.given):
            spans, began = [*spans, 0.0], sample.seconds
        if spans and any(sample.outputs.speeds):
            spans[-1] = sample.seconds - began
    return sum(spans)


async def _until_no_longer_waiting(warehouse: Warehouse, status: DriverStatus) -> None:
    while status.job and status.job.awaiting_handover:
        status = await warehouse.panel.status(status.revision, 10)
