"""At shutdown, a call that still waits gets an answer in place of a broken connection."""

import asyncio

from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Enough for a call that waits for no motor, such as the stop.
GRACE_SECONDS = 0.6


class Draining:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._end: float | None = None
        self._limits: set[asyncio.Timeout] = set()

    def drain(self) -> None:
        self._end = asyncio.get_running_loop().time() + GRACE_SECONDS
        for limit in self._limits:
            limit.reschedule(self._end)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_answered = scope["type"] != "http"

        async def note_and_send(message: Message) -> None:
            nonlocal has_answered
            has_answered = True
            await send(message)

        limit = asyncio.timeout_at(self._end)
        try:
            async with limit:
                self._limits.add(limit)
                await self._app(scope, receive, note_and_send)
        except TimeoutError:
            if not limit.expired():
                raise
            if not has_answered:
                error = "the HMI is shutting down; this may or may not have run"
                await JSONResponse({"error": error}, 503)(scope, receive, send)
        finally:
            self._limits.discard(limit)
