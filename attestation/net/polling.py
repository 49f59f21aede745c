"""An event loop's selector that stays awake for a moment when a message is about to come.

Waking a core that has gone to sleep can take longer than checking the message that woke it. So can
asyncio's way from a ready socket to its protocol, which is why the selector can also call a reader itself.
"""

import asyncio
import os
import selectors
import time
from collections.abc import Callable

# An honest controller on the same host answers well within this.
POLL_SECONDS = 0.001


class PollingSelector(selectors.DefaultSelector):
    def __init__(self) -> None:
        super().__init__()
        self.is_message_due: Callable[[], bool] = lambda: False
        # By descriptor: what reads it here and now, or returns False to leave that to the event loop.
        self.readers: dict[int, Callable[[], bool]] = {}

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        left = []
        for key, events in self._wait(timeout):
            read = self.readers.get(key.fd)
            if not (read and events == selectors.EVENT_READ and read()):
                left.append((key, events))
        return left

    def _wait(self, timeout: float | None) -> list[tuple[selectors.SelectorKey, int]]:
        select = super().select
        # A timer that is about to fire is not kept waiting.
        if (timeout is None or timeout > POLL_SECONDS) and self.is_message_due():
            started = time.monotonic()
            while (spent := time.monotonic() - started) < POLL_SECONDS:
                if ready := select(0):
                    return ready
                # The sender may be waiting for this very core.
                os.sched_yield()
            if timeout is not None:
                timeout -= spent
        return select(timeout)


class PollingLoop(asyncio.SelectorEventLoop):
    def __init__(self, selector: PollingSelector) -> None:
        super().__init__(selector)
        self.readers = selector.readers


def direct_readers() -> dict[int, Callable[[], bool]]:
    """Where to enter a reader for the running loop. Any other loop ignores it, and reads as usual."""
    loop = asyncio.get_running_loop()
    return loop.readers if isinstance(loop, PollingLoop) else {}
