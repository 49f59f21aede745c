"""An operator's longer actions, one at a time: a reset, a move by hand, a run of the lab.

They run beside the HTTP request that started them, so that no browser connection waits for a motor.
"""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable
from typing import Literal

from attestation.errors import Refused, UserError
from warehouse.vocabulary import Value

log = logging.getLogger(__name__)


class Activity(Value):
    id: int
    name: str
    state: Literal["running", "done", "failed"] = "running"
    error: str | None = None


class Activities:
    def __init__(self, on_change: Callable[[], None]) -> None:
        self.latest: Activity | None = None
        self._on_change = on_change
        self._task: asyncio.Task[object] | None = None

    async def run(self, name: str, work: Callable[[], Awaitable[object]], wait: float) -> Activity:
        """Returns when the work has ended or after `wait` seconds. Raises what it has raised by then."""
        if self.latest and self.latest.state == "running":
            raise Refused(f"wait for the end of this first: {self.latest.name}")
        # From the clock, so that a page never takes one from after a restart for its own.
        activity = self.latest = Activity(id=time.time_ns() // 1000, name=name)
        task = self._task = asyncio.ensure_future(work())
        task.add_done_callback(lambda _: self._ended(activity, task))
        self._on_change()
        await asyncio.wait([task], timeout=wait)
        if not task.done():
            return activity
        if error := _error_of(task):
            raise error
        return activity.model_copy(update={"state": "done"})

    def cancel(self) -> None:
        """After an emergency stop, nothing that was started before it may go on to reset or to move."""
        if self._task:
            self._task.cancel()

    async def abort(self) -> None:
        """Cancels, and returns when the next activity can start."""
        self.cancel()
        if self._task:
            await asyncio.wait([self._task])

    def _ended(self, activity: Activity, task: asyncio.Task[object]) -> None:
        error = _error_of(task)
        if error and not task.cancelled() and error is not task.exception():
            log.error("%s failed", activity.name, exc_info=task.exception())
        outcome = {"state": "failed", "error": str(error)} if error else {"state": "done"}
        self.latest = activity.model_copy(update=outcome)
        self._on_change()


def _error_of(task: asyncio.Task[object]) -> UserError | None:
    if task.cancelled():
        return Refused("it was cut short")
    error = task.exception()
    return error if isinstance(error, UserError | None) else Refused(f"an error inside the HMI: {error!r}")
