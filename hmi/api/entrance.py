"""The routes that need no login: the page's files, the health check, and logging in and out."""

import logging
from pathlib import Path
from typing import Literal

from fastapi import APIRouter, Request, Response, WebSocket
from pydantic import BaseModel, Field

from attestation.errors import printable
from hmi.api.common import Body, Hmi, Viewer
from hmi.guards import Rejected, client_of
from hmi.users import MAX_PASSWORD_LENGTH
from warehouse.vendor.recovery import AFTER_RECONCILING

log = logging.getLogger(__name__)
# The page's own routes are no part of the API.
page = APIRouter(include_in_schema=False)
router = APIRouter(tags=["Records"])

_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
# In memory and by name, so that no request reaches the file system.
_FILES = {
    path.name: (path.read_bytes(), _TYPES[path.suffix])
    for path in (Path(__file__).parent.parent / "static").iterdir()
    if path.suffix in _TYPES
}


class Health(BaseModel):
    status: Literal["ok", "degraded"]
    unreachable: list[str]
    ready: bool = Field(
        description="Whether a request would be served. False while the fail-safe is latched."
    )


class Credentials(Body):
    name: str = Field(max_length=100)
    password: str = Field(max_length=MAX_PASSWORD_LENGTH)


@router.get("/healthz", responses={503: {"model": Health, "description": "A process does not answer."}})
async def health(hmi: Hmi, response: Response) -> Health:
    """Whether the processes answer. Needs no login."""
    await hmi.console.watcher.refresh()
    snapshot = hmi.console.snapshot()
    response.status_code = 503 if snapshot.unreachable else 200
    return Health(
        status="degraded" if snapshot.unreachable else "ok",
        unreachable=list(snapshot.unreachable),
        ready=snapshot.is_ready,
    )


@page.get("/")
async def index() -> Response:
    return await static("index.html")


@page.get("/static/{name}")
async def static(name: str) -> Response:
    if name not in _FILES:
        raise Rejected(404, "there is no such file")
    content, media_type = _FILES[name]
    return Response(content, media_type=media_type)


@page.get("/page/setup")
async def setup(hmi: Hmi, _: Viewer) -> dict[str, object]:
    site = hmi.console.warehouse.site
    return {
        "speed": site.config.sim.speed if site.is_simulated else None,
        "lab": hmi.console.lab is not None,
        "automatic_handover": site.is_simulated and hmi.settings.automatic_handover,
        "after_reconciling": AFTER_RECONCILING if site.config.driver.backend == "mqtt" else None,
    }


@page.post("/page/login", status_code=204)
async def log_in(body: Credentials, hmi: Hmi, request: Request, response: Response) -> None:
    client = client_of(request.scope)
    # Counted only when its turn has come, so that a class behind one address is not taken for a guesser.
    async with hmi.logins.one_at_a_time:
        hmi.login_attempts.take(client, 1, "failed logins")
        cookie = await hmi.logins.log_in(body.name.strip(), body.password)
        if cookie is None:
            log.warning("a login as '%s' from %s failed", printable(body.name, 40), client)
            raise Rejected(401, "wrong name or password")
        hmi.login_attempts.refund(client, 1)
    log.info("%s logged in from %s", body.name.strip(), client)
    is_secure = hmi.settings.scheme == "https" or request.headers.get("origin", "").startswith("https:")
    response.set_cookie(hmi.cookie_name, cookie, httponly=True, samesite="strict", secure=is_secure)


@page.post("/page/logout", status_code=204)
async def log_out(hmi: Hmi, request: Request, response: Response) -> None:
    hmi.logins.log_out(request.cookies.get(hmi.cookie_name, ""))
    response.delete_cookie(hmi.cookie_name)


@page.websocket("/page/live")
async def live(socket: WebSocket, hmi: Hmi) -> None:
    await hmi.live.serve(socket, lambda: hmi.identify(socket))
