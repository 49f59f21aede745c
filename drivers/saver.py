"""Writes the record on a thread of its own, so that a slow disk never keeps a stop from being read.

A change shows in memory at once. Whoever is about to act on it, or to vouch for it, awaits `saved` first.
"""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from drivers.backend import Failure
from drivers.record import Record, WriteFailed


class Saver:
    def __init__(self, record: Record, failed: Callable[[Failure], None]) -> None:
        """After a write has `failed`, the record in memory is the one on disk again."""
        self._record = record
        self._failed = failed
        self._disk = ThreadPoolExecutor(1, "record")
        self._saving: asyncio.Task[Failure | None] | None = None

    def change(self, **changes: Any) -> None:
        self._record.state = self._record.state.model_copy(update=changes)
        self._saving = self._saving or asyncio.create_task(self._catch_up())

    async def saved(self) -> None:
        """Returns when every change so far is on disk, or raises `Failure`."""
        if self._saving and (failure := await asyncio.shield(self._saving)):
            raise failure

    def wait(self) -> None:
        """As `saved`, but it holds up the event loop."""
        try:
            self._disk.submit(self._record.save, self._record.state).result()
        except WriteFailed as error:
            raise self._undo(error) from None

    async def close(self) -> None:
        while self._saving:
            await asyncio.wait([self._saving])
        self._disk.shutdown()

    async def _catch_up(self) -> Failure | None:
        record, loop = self._record, asyncio.get_running_loop()
        try:
            while record.state is not record.on_disk:
                await loop.run_in_executor(self._disk, record.save, record.state)
        except WriteFailed as error:
            failure = self._undo(error)
        else:
            return None
        finally:
            self._saving = None
        self._failed(failure)
        return failure

    def _undo(self, error: WriteFailed) -> Failure:
        self._record.state = self._record.on_disk
        return Failure("disk", str(error))
