"""The one poller. However many pages are open, attestor, driver and simulator each have one reader."""

import asyncio
import contextlib
import time
from collections.abc import Awaitable, Callable
from typing import Any, Generic, NoReturn, TypeVar

from attestation.client import AttestorStatus
from attestation.errors import UserError
from warehouse.client import Warehouse
from warehouse.driver_status import DriverStatus
from warehouse.geometry import Calibration
from warehouse.sim_status import PlantStatus

T = TypeVar("T")

# No part is read more often than this, however fast it changes.
FRAME_SECONDS = 0.08
IDLE_SECONDS = 0.5
# A part that hangs must look as dead as one that has gone.
SILENT_SECONDS = 3.0
REFRESH_SECONDS = 0.5


class Feed(Generic[T]):
    """The latest status of one process, or None and the reason. Never an old one."""

    def __init__(
        self, name: str, read: Callable[[T | None], Awaitable[T]], on_change: Callable[[], None]
    ) -> None:
        """`read` answers at once if given None. Given the last status, it may wait for a change."""
        self.name = name
        self.status: T | None = None
        self.problem = f"the {name} has not answered yet"
        self.has_answered = False
        self._read = read
        self._on_change = on_change

    async def run(self) -> NoReturn:
        try:
            while True:
                started = time.monotonic()
                await self.update(self.status)
                period = FRAME_SECONDS if self.status else 3 * FRAME_SECONDS
                await asyncio.sleep(started + period - time.monotonic())
        finally:
            self.status, self.problem = None, f"the HMI cannot read the {self.name}'s status"

    async def update(self, last: T | None = None) -> None:
        try:
            async with asyncio.timeout(SILENT_SECONDS):
                status = await self._read(last)
        except TimeoutError:
            self.status, self.problem = None, f"the {self.name} does not answer"
        except UserError as error:
            self.status, self.problem = None, str(error)
        else:
            self.status, self.problem = self.status if status == self.status else status, ""
            self.has_answered = True
        self._on_change()


class Watcher:
    def __init__(self, warehouse: Warehouse, on_change: Callable[[], None]) -> None:
        self._warehouse = warehouse
        self.attestor = Feed("attestor", self._read_attestor, on_change)
        self.driver = Feed("driver", self._read_driver, on_change)
        self.plant = Feed("simulator", self._read_plant, on_change)
        self.feeds: list[Feed[Any]] = [self.attestor]
        if not warehouse.site.is_guarded:
            self.feeds.append(self.driver)
        if warehouse.sim:
            self.feeds.append(self.plant)
        self.calibration: Calibration | None = None

    @property
    def unreachable(self) -> dict[str, str]:
        return {feed.name: feed.problem for feed in self.feeds if feed.problem}

    async def refresh(self) -> None:
        """So that a caller sees what it has just done. A part that hangs keeps nobody waiting long."""
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(REFRESH_SECONDS):
                await asyncio.gather(*(feed.update() for feed in self.feeds))

    async def _read_attestor(self, last: AttestorStatus | None) -> AttestorStatus:
        return await self._warehouse.attestor.status(*((last.revision, IDLE_SECONDS) if last else ()))

    async def _read_driver(self, last: DriverStatus | None) -> DriverStatus:
        panel, known = self._warehouse.panel, self.driver.status
        # Telemetry changes without a new revision.
        status = await (
            panel.status(last.revision, IDLE_SECONDS) if last and not last.busy else panel.status()
        )
        if known is None or (known.revision != status.revision and not status.job):
            self.calibration = await panel.calibration()
        return status

    async def _read_plant(self, last: PlantStatus | None) -> PlantStatus:
        assert self._warehouse.sim
        if last:
            await asyncio.sleep(IDLE_SECONDS / 2)
        return await self._warehouse.sim.status()
