"""Puts a machine back into service between moves and between tests.

On hardware the rig clears only what it caused itself: its hold for a single move, and its own stop.
"""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence

from attestation.errors import BadInput, Refused
from hil.rig.line import STOP_REASON
from hil.rig.session import Session
from warehouse.client import Status, Warehouse
from warehouse.sim_client import SimClient
from warehouse.vocabulary import BAYS, Workpiece, workpiece_of

_PATIENCE_SECONDS = 20.0
_RETRY_SECONDS = 0.02


def simulator_of(warehouse: Warehouse) -> SimClient:
    assert warehouse.sim
    return warehouse.sim


def release(session: Session) -> None:
    """Ends the hold that a single move has left, so that a job can follow."""

    async def end_hold(warehouse: Warehouse) -> None:
        fault = (await warehouse.panel.status()).fault
        if fault and fault.code == "calibrating":
            await _reset(session, warehouse)

    session.line.call(end_hold)


def reset(session: Session) -> None:
    session.line.call(lambda warehouse: _reset(session, warehouse))


async def _reset(session: Session, warehouse: Warehouse) -> None:
    status = await warehouse.status()
    if session.target.is_hardware and (cause := _foreign_cause(status, session.line.stopped_at)):
        raise Refused(cause)
    await warehouse.reset()
    session.line.stopped_at = None


def _foreign_cause(status: Status, stopped_at: int | None) -> str | None:
    fault, latch = status.driver.fault, status.attestor.latch
    if fault and fault.code != "calibrating":
        if not fault.message.endswith(STOP_REASON):
            return fault.message
        if status.driver.revision != stopped_at:
            return "another stop, or a fault, has come on top of the rig's own"
    if latch and not (fault and latch.cause in ("driver", "operator")):
        return latch.reason
    return None


def restock(session: Session, bays: Sequence[Workpiece | str | None]) -> None:
    """The simulator's operator, who clears away any wreckage."""
    if len(bays) != len(BAYS):
        raise BadInput(f"give the contents of all {len(BAYS)} bays, in the order {' '.join(BAYS)}")
    workpieces = [workpiece_of(bay) if isinstance(bay, str) else bay for bay in bays]

    async def mend(warehouse: Warehouse) -> None:
        sim, panel = simulator_of(warehouse), warehouse.panel
        await sim.clear_faults()
        await _patiently(lambda: sim.restock(workpieces))
        await _patiently(lambda: panel.reconcile(dict(zip(BAYS, workpieces, strict=True)), "rack"))
        await _patiently(warehouse.reset)

    session.line.halt()
    session.line.call(mend)


async def _patiently(attempt: Callable[[], Awaitable[None]]) -> None:
    """An axis may still coast, or the link be on its way back."""
    give_up = time.monotonic() + _PATIENCE_SECONDS
    while True:
        try:
            return await attempt()
        except Refused:
            if time.monotonic() > give_up:
                raise
        await asyncio.sleep(_RETRY_SECONDS)
