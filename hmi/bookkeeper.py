"""Keeps the accounts of the requests up to date, and spells their outcomes out in the journal."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from typing import NoReturn

from attestation.client import AttestorClient, AttestorStatus
from attestation.errors import UserError
from warehouse.accounts import Account, Accounts

PAUSE_SECONDS = 0.05
# Only time shows that a request which was noted has never joined the queue.
RECHECK_SECONDS = 1.0
PATIENCE_SECONDS = 3.0


class Bookkeeper:
    def __init__(self, attestor: AttestorClient, on_change: Callable[[], None]) -> None:
        self.listed: list[Account] = []
        self._attestor = attestor
        self._on_change = on_change
        self._accounts = Accounts()
        self._reading = asyncio.Lock()
        self._read_at: tuple[int, float] = 0, 0.0

    async def run(self, status: Callable[[], AttestorStatus | None]) -> NoReturn:
        while True:
            await asyncio.sleep(PAUSE_SECONDS)
            await self.catch_up(status())

    async def catch_up(self, status: AttestorStatus | None) -> None:
        """While the attestor is away, the accounts stay as they were last read."""
        revision, read_at = self._read_at
        waits = any(account.state == "waiting" for account in self.listed)
        if status and (
            status.revision > revision or (waits and time.monotonic() > read_at + RECHECK_SECONDS)
        ):
            with contextlib.suppress(UserError, TimeoutError):
                async with asyncio.timeout(PATIENCE_SECONDS):
                    await self._read()

    async def find(self, key: str) -> Account | None:
        await self._read()
        return self._accounts.find(key)

    async def _read(self) -> None:
        async with self._reading:
            status = await self._accounts.follow(self._attestor)
            self._read_at, self.listed = (status.revision, time.monotonic()), self._accounts.listed()
            self._on_change()
            for note in self._accounts.unwritten():
                await note.write(self._attestor, "")
