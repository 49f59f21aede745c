"""The attestor's event loop, which stays awake for a moment after each message.

Within a turn the next message is due in a fraction of a millisecond. Going to sleep and being woken
for it costs the attestor, and the peer that wakes it, more than all the checks do.
"""

import asyncio
import contextlib
import os
import selectors
import time

# About what a Python peer needs to answer. Each wake-up costs at most this much CPU time for nothing.
AWAKE_SECONDS = 0.0006


class LingeringSelector(selectors.DefaultSelector):
    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None or timeout > AWAKE_SECONDS:
            end = time.monotonic() + AWAKE_SECONDS
            while time.monotonic() < end:
                if ready := super().select(0):
                    return ready
                # The peer that we wait for may need this very core.
                os.sched_yield()
        return super().select(timeout)


def new_event_loop() -> asyncio.AbstractEventLoop:
    # pycapnp writes a frame in two parts. A batch task does not push the writer aside after the first.
    # It is Linux's alone, and only a matter of speed.
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    return asyncio.SelectorEventLoop(LingeringSelector())
