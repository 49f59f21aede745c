"""Gives a guard its clock and its operator's endpoint, and runs its adapter."""

import asyncio
import contextlib
from collections.abc import AsyncIterator

from attestation.guard.core import Adapter, Guard, OnViolation
from attestation.journal.recorder import Recorder
from attestation.language import Protocol
from attestation.net.endpoint import Endpoint
from attestation.proxy.server import Deadline, serving_operator


@contextlib.asynccontextmanager
async def guarding(
    protocol: Protocol,
    recorder: Recorder,
    adapter: Adapter,
    operator: Endpoint | None = None,
    on_violation: OnViolation = "refuse",
) -> AsyncIterator[Guard]:
    """`protocol` is the one that `require_proved` returned."""
    loop = asyncio.get_running_loop()
    start = loop.time()
    guard = Guard(protocol, recorder, adapter, lambda: int((loop.time() - start) * 1000), on_violation)
    deadline = Deadline(guard.tick)
    guard.set_deadline = lambda wait_ms: deadline.set(None if wait_ms is None else wait_ms / 1000)
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(deadline.set, None)
        if operator:
            await stack.enter_async_context(serving_operator(guard, operator, guard.fail))
        await stack.enter_async_context(adapter.serving(guard))
        stack.callback(guard.leave)
        yield guard
