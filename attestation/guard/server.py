"""Gives a guard its clock and its operator's endpoint, and runs its adapter."""

import contextlib
import logging
from collections.abc import AsyncIterator

from attestation.guard.core import AnyAdapter, Guard, OnViolation
from attestation.journal.recorder import Recorder
from attestation.language import Protocol
from attestation.net.endpoint import Endpoint
from attestation.net.timing import keep_time, milliseconds, wind_down
from attestation.proxy.server import serving_operator

log = logging.getLogger(__name__)


@contextlib.asynccontextmanager
async def guarding(
    protocol: Protocol,
    recorder: Recorder,
    adapter: AnyAdapter,
    operator: Endpoint | None = None,
    on_violation: OnViolation = "refuse",
    *,
    watching: bool = False,
) -> AsyncIterator[Guard]:
    """`protocol` is the one that `require_proved` returned."""
    guard = Guard(protocol, recorder, adapter, milliseconds(), on_violation, watching=watching)
    if watching:
        log.warning("only watching: this guard passes everything on, and protects nothing")
    async with contextlib.AsyncExitStack() as stack:
        stack.enter_context(keep_time(guard))
        if operator:
            await stack.enter_async_context(serving_operator(guard, operator, guard.fail))
        await stack.enter_async_context(adapter.serving(guard))
        stack.push_async_callback(wind_down, guard, "guard", "device")
        yield guard
