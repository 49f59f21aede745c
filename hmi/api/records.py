"""Routes for alarms, the journal and metrics."""

import time
from typing import Annotated, Literal

from fastapi import APIRouter, Depends, Query, Response
from fastapi.responses import PlainTextResponse, StreamingResponse
from pydantic import BaseModel, Field

from hmi.alarms import MAX_OPEN, Alarm
from hmi.api.common import Body, Hmi, Operator, viewer
from hmi.journal import Found

router = APIRouter(tags=["Records"], dependencies=[Depends(viewer)])

Words = Annotated[str, Query(max_length=200, description="Words that must all occur. `#12` is turn 12.")]
Before = Annotated[int, Query(ge=0, lt=2**63, description="Only entries with a lower `seq`. 0 is the end.")]


class AlarmList(BaseModel):
    open: list[Alarm] = Field(description="Active or unacknowledged, the most urgent first.")
    closed: list[Alarm] = Field(description="The latest that are over, newest first.")


class Acknowledgement(Body):
    ids: list[int] = Field(max_length=MAX_OPEN)


@router.get("/api/alarms")
async def alarms(hmi: Hmi) -> AlarmList:
    """The alarms, and their history."""
    await hmi.console.watcher.refresh()
    ledger = hmi.console.alarms.ledger
    return AlarmList(open=ledger.open, closed=ledger.closed)


@router.post("/api/alarms/acknowledge", status_code=204)
async def acknowledge(body: Acknowledgement, hmi: Hmi, who: Operator) -> None:
    """Says that these alarms have been seen. Resets nothing."""
    hmi.console.alarms.acknowledge(body.ids, str(who), time.time())


@router.get("/api/journal")
async def search_journal(
    hmi: Hmi, q: Words = "", before: Before = 0, limit: Annotated[int, Query(ge=1, le=500)] = 50
) -> Found:
    """Searches the attestor's journal, newest first."""
    return await hmi.console.journal.search(q, before, limit)


@router.get(
    "/api/journal.csv", response_class=PlainTextResponse, responses={200: {"content": {"text/csv": {}}}}
)
async def export_journal(
    hmi: Hmi,
    q: Words = "",
    before: Before = 0,
    sentences: bool = False,
    dates: bool = False,
    delimiter: Literal[",", ";"] = ",",
) -> Response:
    """The same search, as a file for a spreadsheet. With `sentences`, its column `text` holds those.

    With `dates`, the times are in UTC and in a form that a spreadsheet takes for dates.
    """
    # While an error can still be an answer. Later, it becomes the file's last row.
    await hmi.console.warehouse.attestor.status()
    headers = {"content-disposition": 'attachment; filename="hbw-journal.csv"'}
    rows = hmi.console.journal.export(q, before, sentences, as_dates=dates, delimiter=delimiter)
    return StreamingResponse(rows, media_type="text/csv", headers=headers)


@router.get("/metrics", response_class=PlainTextResponse)
async def metrics(hmi: Hmi) -> Response:
    """For Prometheus."""
    # Imported late: most stacks are never scraped, and all should start fast.
    from prometheus_client import generate_latest

    from hmi.metrics import Metrics

    await hmi.console.watcher.refresh()
    text = generate_latest(Metrics(hmi.console.snapshot(), hmi.live.page_count))
    return Response(text, media_type="text/plain; version=0.0.4")
