"""What every request passes before any route sees it: Host, Origin, rate and size. Also the headers."""

import asyncio
import ipaddress
import math
import time
from collections.abc import Callable
from urllib.parse import urlsplit

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from attestation.errors import printable
from attestation.net.address import is_loopback
from warehouse.config.hmi import HmiConfig

STOP_PATH = "/api/stop"
MAX_BODY_BYTES = 16 * 1024
BODY_SECONDS = 10.0
BURST_SECONDS = 5
# A page is some twenty files, and a class behind one address opens it all at once.
STATIC_COST = 0.05
MAX_CLIENTS = 4096

_HEADERS = {
    "content-security-policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "x-content-type-options": "nosniff",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-store",
}


class Rejected(Exception):
    def __init__(self, status: int, message: str, headers: dict[str, str] | None = None) -> None:
        self.response = JSONResponse({"error": message}, status, headers)


class Buckets:
    """A token bucket for each client address."""

    def __init__(self, per_second: float, burst: float, clock: Callable[[], float] = time.monotonic) -> None:
        self._per_second = per_second
        self._burst = burst
        self._clock = clock
        self._levels: dict[str, tuple[float, float]] = {}

    def take(self, client: str, cost: float, what: str) -> None:
        now = self._clock()
        level, then = self._levels.pop(client, (self._burst, now))
        level = min(self._burst, level + (now - then) * self._per_second)
        self._levels[client] = level - cost if level >= cost else level, now
        if len(self._levels) > MAX_CLIENTS:
            del self._levels[next(iter(self._levels))]
        if level < cost:
            seconds = math.ceil((cost - level) / self._per_second)
            raise Rejected(429, f"too many {what}; try again in {seconds} s", {"retry-after": str(seconds)})

    def refund(self, client: str, cost: float) -> None:
        self.take(client, -cost, "")


def client_of(scope: Scope) -> str:
    return str(scope["client"][0]) if scope.get("client") else ""


class Guard:
    def __init__(self, app: ASGIApp, settings: HmiConfig) -> None:
        self._app = app
        self._settings = settings
        self._names = {name.lower() for name in (settings.host, *settings.names)}
        rate = settings.requests_per_second
        self._buckets = Buckets(rate, rate * BURST_SECONDS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        headers = Headers(scope=scope)
        try:
            self._check_host(headers.get("host", ""))
            self._check_origin(scope, headers)
            # The stop is never counted, and waits for no body.
            if (scope.get("method"), scope["path"]) != ("POST", STOP_PATH):
                self._check_rate(scope)
                receive = await _with_whole_body(receive) if scope["type"] == "http" else receive
        except Rejected as rejected:
            if scope["type"] == "http":
                await rejected.response(scope, receive, send_with_headers)
            else:
                await send({"type": "websocket.close"})
        else:
            await self._app(scope, receive, send_with_headers)

    def _check_host(self, header: str) -> None:
        """Another site can point a name of its own at this address, and would then pass for this origin."""
        try:
            host = urlsplit(f"//{header}").hostname or ""
        except ValueError:
            host = ""
        if not (
            is_loopback(host) or host in self._names or (self._settings.is_exposed and _is_address(host))
        ):
            raise Rejected(421, f"this HMI does not answer to '{printable(header, 80)}'; add it to hmi.names")

    def _check_origin(self, scope: Scope, headers: Headers) -> None:
        # A proxy in front may add TLS. None takes it away.
        own = {f"{scheme}://{headers['host']}".lower() for scheme in ("https", self._settings.scheme)}
        is_foreign = "origin" in headers and headers["origin"].lower() not in own
        # Browsers send no Origin with a plain GET. A link from elsewhere may open the page, and no more.
        is_embedded = headers.get("sec-fetch-site") in ("cross-site", "same-site") and scope["path"] != "/"
        if is_foreign or is_embedded:
            raise Rejected(403, "requests from other sites are refused")

    def _check_rate(self, scope: Scope) -> None:
        is_static = scope["path"] == "/" or scope["path"].startswith("/static/")
        self._buckets.take(client_of(scope), STATIC_COST if is_static else 1, "requests")


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


async def _with_whole_body(receive: Receive) -> Receive:
    """Counts what arrives, since a length that is declared need not be true, nor be there."""
    closing = {"connection": "close"}
    body, is_whole = b"", False
    try:
        async with asyncio.timeout(BODY_SECONDS):
            while not is_whole:
                message = await receive()
                if message["type"] != "http.request":
                    raise Rejected(400, "the request was cut off", closing)
                body, is_whole = body + message.get("body", b""), not message.get("more_body")
                if len(body) > MAX_BODY_BYTES:
                    raise Rejected(413, f"a body has at most {MAX_BODY_BYTES // 1024} kB", closing)
    except TimeoutError:
        raise Rejected(408, f"the body did not arrive within {BODY_SECONDS:g} s", closing) from None
    unread: list[Message] = [{"type": "http.request", "body": body}]

    async def replay() -> Message:
        return unread.pop() if unread else await receive()

    return replay
