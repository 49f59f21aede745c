"""An enforcer's clock, its alarm and its last wait, on asyncio's loop."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from attestation.kernel.enforcer import Enforcer

# How long a process that ends waits for the device to confirm the safe action.
WIND_DOWN_SECONDS = 2.0
_LOOK_SECONDS = 0.01


class Deadline:
    """Moving it is a store: the one timer is armed again only when it fires too early."""

    def __init__(self, on_passed: Callable[[], None]) -> None:
        self._loop = asyncio.get_running_loop()
        self._on_passed = on_passed
        self._due: float | None = None
        self._timer: asyncio.TimerHandle | None = None

    def set(self, seconds: float | None) -> None:
        if seconds is None:
            self._due = None
            return
        self._due = self._loop.time() + seconds
        if self._timer is None or self._timer.when() > self._due:
            self._arm(self._due)

    def _arm(self, due: float) -> None:
        if self._timer:
            self._timer.cancel()
        self._timer = self._loop.call_at(due, self._fire, due)

    def _fire(self, armed_for: float) -> None:
        self._timer = None
        if self._due == armed_for:
            self._on_passed()
        elif self._due is not None:
            self._arm(self._due)


def milliseconds() -> Callable[[], int]:
    """A clock that begins now."""
    seconds = asyncio.get_running_loop().time
    start = seconds()
    return lambda: round((seconds() - start) * 1000)


@contextlib.contextmanager
def keep_time(enforcer: Enforcer) -> Iterator[None]:
    alarm = Deadline(enforcer.tick)
    enforcer.set_deadline = lambda wait_ms: alarm.set(None if wait_ms is None else wait_ms / 1000)
    try:
        yield
    finally:
        enforcer.set_deadline = lambda _: None
        alarm.set(None)


async def wind_down(enforcer: Enforcer, process: str, device: str) -> None:
    """Leaves the machine safe. If that is not certain, the next run starts latched and tries again."""
    enforcer.leave(f"the {process} is stopping")
    try:
        # In steps, so that a pause of the whole computer does not use up the device's time.
        for _ in range(round(WIND_DOWN_SECONDS / _LOOK_SECONDS)):
            if enforcer.owes_safe_action:
                await asyncio.sleep(_LOOK_SECONDS)
    finally:
        if enforcer.owes_safe_action:
            reason = f"the {process} was shut down, and the {device} did not confirm the safe action"
            enforcer.trip("attestor", reason)
