"""Feeds the open pages over WebSockets. This protocol is the page's own, and no part of the HTTP API.

A page says "next" when it has taken a frame in, and only then gets another: the parts of the latest
snapshot that differ from what it has. So nothing piles up for a page that stalls, and it holds up
no other. A page may also say "stop", which needs no free HTTP connection.
"""

import asyncio
import contextlib
import json
from collections.abc import Callable
from typing import NoReturn

from pydantic_core import to_json
from starlette.websockets import WebSocket, WebSocketDisconnect

from attestation.errors import UserError
from hmi.console import Console
from hmi.logins import Identity
from hmi.watcher import FRAME_SECONDS

MAX_PAGES = 200
# A page that hears nothing for a few of these shows its values as stale.
HEARTBEAT_SECONDS = 1.0
# Between any two frames, so that a stop never finds a burst of them ahead of it.
GAP_SECONDS = 0.002
LOGGED_OUT = 4401
TOO_MANY_PAGES = 4429


class Live:
    def __init__(self, console: Console) -> None:
        self.page_count = 0
        self._console = console
        self._parts: dict[str, str] = {}
        self._next_frame = asyncio.Event()
        self._gap = asyncio.Lock()
        # Stops on their way. They outlive a page that closes, and hold up none of its frames.
        self._stopping: dict[WebSocket, asyncio.Task[None]] = {}

    async def run(self) -> NoReturn:
        """Encodes each snapshot once, for all pages."""
        changed = self._console.changed
        while True:
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(HEARTBEAT_SECONDS):
                    await changed.wait()
            changed.clear()
            if self.page_count:
                self._encode()
                self._next_frame.set()
                self._next_frame = asyncio.Event()
            await asyncio.sleep(FRAME_SECONDS / 2)

    async def serve(self, socket: WebSocket, identify: Callable[[], Identity | None]) -> None:
        await socket.accept()
        self.page_count += 1
        is_wanted = asyncio.Event()
        feeding = asyncio.create_task(self._feed(socket, identify, is_wanted))
        try:
            with contextlib.suppress(WebSocketDisconnect, RuntimeError):
                await self._listen(socket, identify, is_wanted)
        finally:
            self.page_count -= 1
            feeding.cancel()

    def _encode(self) -> None:
        self._parts = {name: to_json(part).decode() for name, part in self._console.snapshot()}

    async def _feed(
        self, socket: WebSocket, identify: Callable[[], Identity | None], is_wanted: asyncio.Event
    ) -> None:
        with contextlib.suppress(WebSocketDisconnect, RuntimeError):
            if self.page_count > MAX_PAGES:
                await socket.close(TOO_MANY_PAGES)
                return
            self._encode()
            sent: dict[str, str] = {}
            while who := identify():
                next_frame, parts = self._next_frame, self._parts | {"user": who.model_dump_json()}
                news = ",".join(f'"{name}":{part}' for name, part in parts.items() if part != sent.get(name))
                sent = parts
                is_wanted.clear()
                await socket.send_text(f"{{{news}}}")
                await is_wanted.wait()
                await next_frame.wait()
                async with self._gap:
                    await asyncio.sleep(GAP_SECONDS)
            await socket.close(LOGGED_OUT)

    async def _listen(
        self, socket: WebSocket, identify: Callable[[], Identity | None], is_wanted: asyncio.Event
    ) -> None:
        while True:
            word = (await socket.receive()).get("text")
            if word == "next" and not is_wanted.is_set():
                is_wanted.set()
            elif word == "stop" and (who := identify()):
                if socket not in self._stopping:
                    self._stopping[socket] = asyncio.create_task(self._stop(socket, who))
            else:
                return await socket.close()

    async def _stop(self, socket: WebSocket, who: Identity) -> None:
        error = None
        try:
            await self._console.stop(str(who))
        except UserError as failure:
            error = str(failure)
        finally:
            del self._stopping[socket]
        with contextlib.suppress(WebSocketDisconnect, RuntimeError):
            await socket.send_text(json.dumps({"stopped": {"error": error}}))
