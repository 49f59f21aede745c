"""What the routes share: who may call them, and how a longer action answers."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Query, Request, Response
from fastapi.security import HTTPBearer
from pydantic import BaseModel, ConfigDict
from starlette.requests import HTTPConnection

from attestation.errors import Refused
from hmi.activities import Activity
from hmi.console import Console
from hmi.guards import Buckets, Rejected
from hmi.live import Live
from hmi.logins import Identity, Logins
from warehouse.config.hmi import HmiConfig
from warehouse.maintenance import Maintenance

MAX_WAIT_SECONDS = 300


@dataclass(frozen=True)
class Parts:
    settings: HmiConfig
    console: Console
    logins: Logins
    live: Live
    login_attempts: Buckets

    @property
    def cookie_name(self) -> str:
        """Browsers share cookies between the ports of a host, and one host may run two warehouses."""
        return f"hbw_session_{self.settings.port}"

    def identify(self, connection: HTTPConnection) -> Identity | None:
        scheme, _, token = connection.headers.get("authorization", "").partition(" ")
        cookie = connection.cookies.get(self.cookie_name)
        return self.logins.identify(cookie, token.strip() if scheme.lower() == "bearer" else None)


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False)


class Problem(BaseModel):
    error: str


async def _parts(connection: HTTPConnection) -> Parts:
    parts: Parts = connection.app.state.parts
    return parts


Hmi = Annotated[Parts, Depends(_parts)]
_TOKEN = HTTPBearer(auto_error=False, description="From `hbw user token NAME`. Not needed without users.")


async def viewer(request: Request, hmi: Hmi, _: Annotated[object, Depends(_TOKEN)]) -> Identity:
    if who := hmi.identify(request):
        return who
    message = "log in, or send a token from `hbw user token NAME` as Authorization: Bearer"
    raise Rejected(401, message, {"www-authenticate": "Bearer"})


Viewer = Annotated[Identity, Depends(viewer)]


async def operator(who: Viewer) -> Identity:
    if who.role != "operator":
        raise Rejected(403, f"{who.name} is a viewer, and this needs an operator")
    return who


async def with_driver(hmi: Hmi) -> None:
    if hmi.console.warehouse.site.is_guarded:
        raise Refused("a guard runs here in place of the driver, so only its program can work the machine")


Operator = Annotated[Identity, Depends(operator)]
Wait = Annotated[
    float, Query(ge=0, le=MAX_WAIT_SECONDS, description="Seconds to wait for the end before answering 202.")
]


@dataclass
class _Acting:
    console: Console
    who: Identity
    response: Response
    wait: float

    @property
    def maintenance(self) -> Maintenance:
        warehouse = self.console.warehouse
        return Maintenance(warehouse.panel, warehouse.attestor, str(self.who))

    async def on(self, name: str, work: Callable[[], Awaitable[object]]) -> Activity:
        activity = await self.console.act(str(self.who), name, work, self.wait)
        self.response.status_code = 202 if activity.state == "running" else 200
        return activity


async def _acting(hmi: Hmi, who: Operator, response: Response, wait: Wait = 60) -> _Acting:
    return _Acting(hmi.console, who, response, wait)


Act = Annotated[_Acting, Depends(_acting)]
STILL_RUNNING: dict[int | str, dict[str, Any]] = {
    202: {"model": Activity, "description": "Still running. `activity` in the status tells the end."}
}
