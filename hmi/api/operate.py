"""Routes for running the warehouse."""

from typing import Annotated, Any
from urllib.parse import quote

from fastapi import APIRouter, Depends, Header, Path, Response
from pydantic import Field

from attestation.errors import Refused
from hmi import hand
from hmi.activities import Activity
from hmi.api.common import (
    STILL_RUNNING,
    Act,
    Body,
    Hmi,
    Operator,
    Viewer,
    Wait,
    operator,
    viewer,
    with_driver,
)
from hmi.console import Snapshot
from hmi.guards import STOP_PATH, Rejected
from hmi.orders import Order, Orders
from warehouse.accounts import Account
from warehouse.client import new_key
from warehouse.vocabulary import MAX_WORKPIECE_ID_LENGTH, Color, Operation, WorkpieceState

router = APIRouter(tags=["Operate"], dependencies=[Depends(viewer)])

KEY_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._:+=-]{0,127}$"
Key = Annotated[str, Path(pattern=KEY_PATTERN)]
QUEUED: dict[int | str, dict[str, Any]] = {202: {"model": Order, "description": "Queued or running."}}


class Unserved(Body):
    key: str = Field(max_length=200, description="From `requests` in the status.")


class NewRequest(Body):
    operation: Operation
    color: Color


class HandOver(Body):
    job: int = Field(ge=0, lt=2**63, description="`driver.job.number`, so that it confirms no later job.")
    workpiece_id: str = Field(default="", max_length=MAX_WORKPIECE_ID_LENGTH)
    state: WorkpieceState = "raw"


@router.get("/api/status")
async def status(hmi: Hmi) -> Snapshot:
    """Everything that the page shows."""
    await hmi.console.refresh()
    return hmi.console.snapshot()


@router.post("/api/requests", dependencies=[Depends(with_driver)], responses=QUEUED)
async def place_request(
    body: NewRequest,
    hmi: Hmi,
    who: Operator,
    response: Response,
    idempotency_key: Annotated[str | None, Header(pattern=KEY_PATTERN)] = None,
    wait: Wait = 1,
) -> Order:
    """Stores or retrieves, which moves the machine. With an `Idempotency-Key` it runs only once."""
    key = idempotency_key or new_key()
    return _answer(await _orders(hmi).place(body.operation, body.color, key, str(who), wait), response)


@router.post("/api/requests/again", dependencies=[Depends(with_driver)], responses=QUEUED)
async def ask_again(body: Unserved, hmi: Hmi, who: Operator, response: Response, wait: Wait = 1) -> Order:
    """Asks once more for what was refused or not done, which moves the machine. Twice counts as once."""
    return _answer(await _orders(hmi).ask_again(body.key, str(who), wait), response)


@router.post("/api/requests/dismiss", status_code=204, dependencies=[Depends(with_driver)])
async def dismiss(body: Unserved, hmi: Hmi, who: Operator) -> None:
    """Takes what was refused or not done out of view. The journal keeps it."""
    await hmi.console.orders.dismiss(body.key, str(who))


@router.get("/api/requests/{key}")
async def follow_request(key: Key, hmi: Hmi, wait: Wait = 0) -> Order:
    """How a request stands."""
    if order := await hmi.console.orders.follow(key, wait):
        return order
    raise Rejected(404, "no request with this key is known")


@router.get("/api/requests/{key}/account")
async def account(key: Key, hmi: Hmi) -> Account:
    """What became of a request, whoever sent it and whatever has restarted since."""
    if found := await hmi.console.bookkeeper.find(key):
        return found
    raise Rejected(404, "the latest part of the journal has no request with this key")


@router.delete("/api/requests/{key}", status_code=204)
async def withdraw_request(key: Key, hmi: Hmi, who: Annotated[object, Depends(operator)] = "") -> None:
    """Takes a request out of the queue."""
    await hmi.console.orders.withdraw(key, str(who))


@router.post("/api/handover", status_code=204, dependencies=[Depends(operator), Depends(with_driver)])
async def confirm_handover(body: HandOver, hmi: Hmi) -> None:
    """Says that the workpiece is in the container, or out of it. The belt starts at once."""
    await hand.confirm_handover(hmi.console.warehouse, body.job, body.workpiece_id, body.state)


@router.post(STOP_PATH, status_code=204)
async def stop(hmi: Hmi, who: Viewer) -> None:
    """The emergency stop. Any role may send it, at any rate. It takes no body, so none can be wrong."""
    await hmi.console.stop(str(who))


@router.post("/api/reset", responses=STILL_RUNNING)
async def reset(act: Act) -> Activity:
    """Clears the fail-safe, after any move that was authorised before it latched."""
    return await act.on("reset", lambda: act.console.warehouse.reset(str(act.who)))


@router.post("/api/restocked", responses=STILL_RUNNING)
async def restocked(act: Act) -> Activity:
    """Behind a guard: says that every container is in its bay, and resets. A simulator is restocked too."""
    warehouse = act.console.warehouse
    return await act.on("get ready", lambda: warehouse.restocked(str(act.who), also_the_simulator=True))


def _orders(hmi: Hmi) -> Orders:
    if hmi.console.lab and hmi.console.lab.is_playing:
        raise Refused("the attack lab is running; wait for its end")
    return hmi.console.orders


def _answer(order: Order, response: Response) -> Order:
    response.status_code = 202 if order.state in ("queued", "running") else 200
    response.headers["location"] = f"/api/requests/{quote(order.key, safe=':+=')}"
    return order
