"""Routes for reconciling and calibrating. Each holds the machine until a reset."""

from typing import Annotated, Literal

from fastapi import APIRouter, Depends
from pydantic import Field

from hmi.activities import Activity
from hmi.api.common import STILL_RUNNING, Act, Body, operator, with_driver
from warehouse.driver_status import Part, Whereabouts
from warehouse.geometry import Place
from warehouse.maintenance import Direction
from warehouse.panel_client import ANY_STOP, MAX_JOG_PULSES, check_jog
from warehouse.vocabulary import Bay, Workpiece

router = APIRouter(
    tags=["Maintain"], dependencies=[Depends(operator), Depends(with_driver)], responses=STILL_RUNNING
)

StopSerial = Annotated[
    int,
    Field(
        ge=ANY_STOP,
        lt=2**63,
        description="`driver.stop_serial` as the operator saw it. After a later stop, the call is refused.",
    ),
]


class Reconciliation(Body):
    bays: dict[Bay, Workpiece | None] = Field(description="Null is an empty container. Other bays stay.")
    container_at: Whereabouts | Literal["missing"] | None = Field(
        default=None,
        description="Needed while a container is away or the fork is out. The machine then moves. "
        "Under `planned`, `missing` takes its bay out of use.",
    )
    reset: bool = Field(default=False, description="Also resets, unless a stop or a violation has come.")
    stop_serial: StopSerial = ANY_STOP


class Nudge(Body):
    direction: Direction
    stop_serial: StopSerial = ANY_STOP


class Use(Body):
    bay: Bay
    in_use: bool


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

    async def recover() -> None:
        await act.maintenance.reconcile(body.bays, body.container_at, stop_serial=body.stop_serial)
        if body.reset:
            await act.console.warehouse.resume(str(act.who))

    return await act.on("reconcile", recover)


@router.post("/api/reconcile/nudge")
async def nudge(body: Nudge, act: Act) -> Activity:
    """Moves a fork that is out up or down a little, so that it can be pulled straight back."""
    return await act.on(
        f"nudge the fork {body.direction}",
        lambda: act.maintenance.nudge(body.direction, stop_serial=body.stop_serial),
    )


@router.post("/api/bays")
async def set_in_use(body: Use, act: Act) -> Activity:
    """Takes a bay out of use or puts it back, under the protocol `planned`. Moves nothing."""
    name = f"put {body.bay} back into use" if body.in_use else f"take {body.bay} out of use"
    return await act.on(name, lambda: act.console.warehouse.set_in_use(body.bay, body.in_use, str(act.who)))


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
    return await act.on(f"teach {body.place}", lambda: act.maintenance.teach(body.place))


@router.post("/api/calibration/undo")
async def undo_teach(body: Target, act: Act) -> Activity:
    """Puts back the position that a place had before it was last taught. Moves nothing."""
    return await act.on(f"undo the teaching of {body.place}", lambda: act.maintenance.undo_teach(body.place))
