"""Routes for reconciling and calibrating. Each holds the machine until a reset."""

from fastapi import APIRouter, Depends
from pydantic import Field

from hmi.activities import Activity
from hmi.api.common import STILL_RUNNING, Act, Body, operator
from warehouse.driver_status import Part, Whereabouts
from warehouse.geometry import Place
from warehouse.panel_client import MAX_JOG_PULSES, check_jog
from warehouse.vocabulary import Bay, Workpiece

router = APIRouter(tags=["Maintain"], dependencies=[Depends(operator)], responses=STILL_RUNNING)


class Reconciliation(Body):
    bays: dict[Bay, Workpiece | None] = Field(description="Null is an empty container. Other bays stay.")
    container_at: Whereabouts | None = Field(
        default=None,
        description="Needed while a container is away or the fork is out. The machine then moves.",
    )


class Target(Body):
    place: Place


class Jog(Body):
    part: Part
    amount: int = Field(
        ge=-MAX_JOG_PULSES,
        le=MAX_JOG_PULSES,
        description="Pulses away from the switch for x and y. Positive extends the fork or runs the belt in.",
    )


@router.post("/api/reconcile")
async def reconcile(body: Reconciliation, act: Act) -> Activity:
    """Records what an operator sees, and brings a stray container back to its bay."""
    panel = act.console.warehouse.panel
    return await act.on("reconcile", lambda: panel.reconcile(body.bays, body.container_at))


@router.post("/api/calibration/home")
async def home(act: Act) -> Activity:
    """Drives both axes to their reference switches."""
    return await act.on("go home", act.console.warehouse.panel.home)


@router.post("/api/calibration/go")
async def go(body: Target, act: Act) -> Activity:
    """Travels to a bay or to the conveyor."""
    return await act.on(f"go to {body.place}", lambda: act.console.warehouse.panel.go_to(body.place))


@router.post("/api/calibration/jog")
async def jog(body: Jog, act: Act) -> Activity:
    """Moves one part a little."""
    check_jog(body.amount)
    panel = act.console.warehouse.panel
    return await act.on(f"jog {body.part} by {body.amount}", lambda: panel.jog(body.part, body.amount))


@router.post("/api/calibration/teach")
async def teach(body: Target, act: Act) -> Activity:
    """Saves where the crane stands as the position of a place."""
    return await act.on(f"teach {body.place}", lambda: act.console.warehouse.panel.teach(body.place))
