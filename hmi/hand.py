"""The simulated operator at the conveyor: brings the requested color, and takes what is delivered."""

import asyncio
import contextlib
import logging

from attestation.client import TurnView
from attestation.errors import Refused, Unreachable, UserError
from warehouse.client import Warehouse
from warehouse.driver_status import Job
from warehouse.sim_client import SimClient
from warehouse.vocabulary import COLORS, Workpiece, WorkpieceState, choose

log = logging.getLogger(__name__)

# The gripper does the hand-over of the requests that come from the factory.
FACTORY_ORIGIN = "factory"
POLL_SECONDS = 10.0
RETRY_SECONDS = 0.2


async def confirm_handover(warehouse: Warehouse, job: int, workpiece_id: str, state: WorkpieceState) -> None:
    """An operator says that the hand-over is done. On the simulator, this first makes it true."""
    if warehouse.sim:
        await Hand(warehouse, warehouse.sim).work_for(job)
    await warehouse.panel.confirm_handover(job, workpiece_id, state)


class Hand:
    def __init__(self, warehouse: Warehouse, sim: SimClient) -> None:
        self._warehouse = warehouse
        self._sim = sim

    async def run(self) -> None:
        revision = None
        while True:
            try:
                status = await self._warehouse.panel.status(revision, POLL_SECONDS)
                revision = status.revision
                if status.job and status.job.awaiting_handover:
                    await self._hand_over(status.job, status.unprotected)
            except UserError as error:
                log.debug("the simulated operator waits: %s", error)
                revision = None
                await asyncio.sleep(RETRY_SECONDS)

    async def work_for(self, number: int) -> None:
        """If that job waits for its hand-over."""
        status = await self._warehouse.panel.status()
        if status.job and status.job.number == number and status.job.awaiting_handover:
            turn = None
            # The hand-over goes on while the attestor is away.
            with contextlib.suppress(Unreachable):
                turn = await self._request()
            await self._move_workpiece(status.job, turn, status.unprotected)

    async def _request(self) -> TurnView | None:
        """The turn in which someone asked. Without protection, later commands have turns of their own."""
        status = await self._warehouse.attestor.status()
        asked = [turn for turn in status.recent if turn.input]
        return asked[-1] if status.unprotected and asked else status.turn

    async def _hand_over(self, job: Job, unprotected: bool) -> None:
        turn = await self._request()
        if turn is None or turn.origin != FACTORY_ORIGIN:
            await self._move_workpiece(job, turn, unprotected)
            await self._warehouse.panel.confirm_handover(job.number)

    async def _move_workpiece(self, job: Job, turn: TurnView | None, unprotected: bool) -> None:
        content = (await self._sim.status()).at_handover
        if content is None:
            raise Refused("no container is at the outer end of the belt")
        if job.operation == "retrieve":
            await self._sim.take()
        # A workpiece that is there already is our own, from before a restart. Without protection it
        # may be another, and the simulated operator, like a gripper, does not look.
        elif content == "empty" or unprotected:
            requested = turn.input.arguments["color"] if turn and turn.input else job.color or ""
            await self._sim.place(Workpiece(color=choose(requested, COLORS, "color")))
