"""Blocking calls on a stack, and the stop that follows Ctrl-C.

Each call has an event loop and connections of its own, so the stop never depends on what was interrupted.
"""

import asyncio
import contextlib
import signal
import threading
from collections.abc import Awaitable, Callable, Iterator
from typing import TypeVar

from attestation.errors import Unreachable, UserError
from attestation.net import rpc
from warehouse.client import Warehouse
from warehouse.site import Site

T = TypeVar("T")

STOP_REASON = "by the test rig"
_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Time for a driver that has died to come back. Its first exchange switches the motors off.
_HALT_SECONDS = 10.0
_POLL_SECONDS = 0.01


class Line:
    def __init__(self, site: Site, warn: Callable[[str], None]) -> None:
        self.site = site
        self.interrupted = False
        self.warn = warn
        # The driver's revision after the rig's own stop. Another means that more has happened since, such
        # as a person's stop, which the driver's message does not show.
        self.stopped_at: int | None = None
        self._calling = False
        self._shielded = False
        self._cancel: Callable[[], object] | None = None

    def call(self, action: Callable[[Warehouse], Awaitable[T]]) -> T:
        """After an interruption nothing more is sent, not even by a test's `finally`."""
        try:
            if not self.interrupted:
                return self._run(action)
        except asyncio.CancelledError:
            if not self.interrupted:
                raise
        finally:
            if self.interrupted:
                self._give_up()
        raise KeyboardInterrupt

    def halt(self) -> None:
        """Stops whatever moves or is about to. A machine at rest is not latched."""
        with self.shielded():
            self._run(self._halt)

    async def stop(self, warehouse: Warehouse) -> None:
        await warehouse.stop(STOP_REASON)
        if self.stopped_at is None:
            self.stopped_at = (await warehouse.panel.status()).revision
        else:
            self.stopped_at += 1

    @contextlib.contextmanager
    def shielded(self) -> Iterator[None]:
        """A second Ctrl-C must not cut short the stop that the first began."""
        before, self._shielded = self._shielded, True
        try:
            yield
        finally:
            self._shielded = before

    @contextlib.contextmanager
    def catching_signals(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if threading.current_thread() is threading.main_thread():
                for number in _SIGNALS:
                    # A run under nohup means to outlive its terminal.
                    if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:
                        stack.callback(signal.signal, number, signal.signal(number, self._signalled))
            yield

    def _signalled(self, *_: object) -> None:
        self.interrupted = True
        if self._shielded:
            return
        if self._cancel:
            self._cancel()
        elif not self._calling:
            self._give_up()

    def _give_up(self) -> None:
        try:
            asyncio.get_running_loop()
        except RuntimeError:
            self.halt()
        # Inside a test's own event loop, the stop has to wait for the fixture's teardown.
        raise KeyboardInterrupt

    def _run(self, action: Callable[[Warehouse], Awaitable[T]]) -> T:
        async def act() -> T:
            loop, task = asyncio.get_running_loop(), asyncio.current_task()
            assert task
            self._cancel = lambda: loop.call_soon_threadsafe(task.cancel)
            try:
                if self.interrupted and not self._shielded:
                    raise asyncio.CancelledError
                with Warehouse(self.site) as warehouse:
                    return await action(warehouse)
            finally:
                self._cancel = None

        self._calling = True
        try:
            return rpc.run(act())
        finally:
            self._calling = False

    async def _halt(self, warehouse: Warehouse) -> None:
        stopped = False
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_HALT_SECONDS):
                while True:
                    with contextlib.suppress(Unreachable):
                        if not stopped and await _may_move(warehouse):
                            await self.stop(warehouse)
                            stopped = True
                            self._warn_of_vendor_program()
                        driver = await warehouse.panel.status()
                        if driver.connected and not (driver.busy or any(driver.telemetry.motors)):
                            return
                        if self.site.is_simulated and not driver.busy:
                            return
                    await asyncio.sleep(_POLL_SECONDS)
        self.warn("the machine does not answer, so its MOTORS MAY STILL RUN; switch it off")

    def _warn_of_vendor_program(self) -> None:
        driver = self.site.config.driver
        if driver.backend == "mqtt" and not driver.safety_line:
            self.warn("no message stops the vendor's program: without a stop line it FINISHES ITS MOVE")


async def _may_move(warehouse: Warehouse) -> bool:
    driver = await warehouse.panel.status()
    if driver.busy or any(driver.telemetry.motors):
        return True
    try:
        attestor = await warehouse.attestor.status()
    except UserError:
        return True
    return bool(attestor.turn or attestor.queue)
