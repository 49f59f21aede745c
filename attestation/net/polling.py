"""An event loop's selector that stays awake for a moment when a message is about to come.

Waking a core that has gone to sleep can take longer than checking the message that woke it.
"""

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

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        # A timer that is about to fire is not kept waiting.
        if (timeout is None or timeout > POLL_SECONDS) and self.is_message_due():
            started = time.monotonic()
            while (spent := time.monotonic() - started) < POLL_SECONDS:
                if ready := super().select(0):
                    return ready
                # The sender may be waiting for this very core.
                os.sched_yield()
            if timeout is not None:
                timeout -= spent
        return super().select(timeout)
