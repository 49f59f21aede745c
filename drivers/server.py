"""A running driver: it offers its protocol's interface to the attestor, and the panel to the operator."""

import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable
from functools import partial
from typing import Any

from attestation.errors import BadInput
from attestation.net import rpc
from drivers.backend import Backend
from drivers.jobs import Jobs
from drivers.motion.signals import Observer
from drivers.panel import Panel
from drivers.panel_server import PanelServer
from drivers.record import Record
from drivers.service import Service
from drivers.steps import Steps
from drivers.txt.backend import TxtBackend
from warehouse import SCHEMA_FILES
from warehouse.site import Site
from warehouse.vocabulary import BAYS, COLORS, Color

HbwDriver = rpc.load_schema(SCHEMA_FILES["paper"]).HbwDriver
PlannedDriver = rpc.load_schema(SCHEMA_FILES["planned"]).PlannedDriver


def open_backend(site: Site, observer: Observer | None = None) -> Backend:
    if site.config.driver.backend == "mqtt":
        if site.config.warehouse.protocol == "planned":
            raise BadInput(
                "the protocol planned cannot be used while the vendor's program moves the motors: it picks "
                'its own bays and returns each container\nUse --protocol paper, or driver.backend = "txt".'
            )
        # Imported late, so that a driver on a TXT holds no MQTT client.
        from drivers.mqtt.backend import MqttBackend

        return MqttBackend(site)
    return TxtBackend(site.config.driver, observer)


@contextlib.asynccontextmanager
async def running(
    site: Site,
    backend: Backend,
    lab_token: str | None = None,
    *,
    unprotected: bool = False,
    for_attestor: bool = True,
) -> AsyncIterator[None]:
    """A driver on the site's record. Without `for_attestor` it offers only the panel."""
    async with contextlib.AsyncExitStack() as stack:
        record = stack.enter_context(Record.open(site.folder("driver")))
        record.require_wiring(is_24v=site.config.driver.is_24v)
        protocol = site.config.warehouse.protocol
        service = Service(record, backend, site.config.driver, lab_token, protocol)
        jobs, panel = Jobs(service, protocol), Panel(service, protocol)
        offered = _PlannedServer if protocol == "planned" else _PaperServer
        # Entered before the motors' side and so left after it: callers hear how their job ended.
        listeners = await stack.enter_async_context(contextlib.AsyncExitStack())
        await stack.enter_async_context(service.running())
        await listeners.enter_async_context(
            rpc.serve(site.listener("panel"), lambda: PanelServer(service, jobs, panel))
        )
        if unprotected:
            await panel.set_protection(False)
        if for_attestor:
            await listeners.enter_async_context(
                rpc.serve(site.listener("driver"), lambda: offered(service, jobs))
            )
        yield


class _Reporter:
    """What the attestor can ask under either protocol."""

    def __init__(self, service: Service, jobs: Jobs) -> None:
        self._service = service
        self._jobs = jobs
        # Per connection, so that a change between two calls is not lost.
        self._edits_reported = service.edits

    async def observe(self, _context: Any) -> None:
        await self._service.settled()
        self._edits_reported = self._service.edits
        self._report(_context, self._service.problem)

    async def watch(self, _context: Any) -> None:
        service = self._service
        await service.until(
            lambda: service.problem or (service.edits != self._edits_reported and not service.job)
        )
        self._edits_reported = service.edits
        self._report(_context, service.problem)

    def _variables(self) -> dict[str, Any]:
        return {"bays": self._service.record.state.bays}

    async def _with_color(self, color: Any, context: Any, act: Callable[[Color], Awaitable[str]]) -> None:
        number = color.v.raw
        known = number < len(COLORS)
        self._report(context, await act(COLORS[number]) if known else f"there is no color number {number}")

    def _report(self, context: Any, problem: str) -> None:
        context.results.state = json.dumps(self._variables())
        context.results.problem = problem
        context.results.unprotected = self._service.unprotected


class _PaperServer(_Reporter, HbwDriver.Server):  # type: ignore[misc, name-defined]
    async def store(self, color: Any, _context: Any) -> None:
        await self._with_color(color, _context, partial(self._jobs.run, "store"))

    async def retrieve(self, color: Any, _context: Any) -> None:
        await self._with_color(color, _context, partial(self._jobs.run, "retrieve"))


class _PlannedServer(_Reporter, PlannedDriver.Server):  # type: ignore[misc, name-defined]
    def __init__(self, service: Service, jobs: Jobs) -> None:
        super().__init__(service, jobs)
        self._steps = Steps(service, jobs)

    async def fetch(self, bay: int, _context: Any) -> None:
        await self._fetch(bay, _context, ahead=False)

    async def fetchAhead(self, bay: int, _context: Any) -> None:
        await self._fetch(bay, _context, ahead=True)

    async def load(self, color: Any, _context: Any) -> None:
        await self._with_color(color, _context, partial(self._steps.hand_over, "store"))

    async def unload(self, color: Any, _context: Any) -> None:
        await self._with_color(color, _context, partial(self._steps.hand_over, "retrieve"))

    async def putBack(self, _context: Any) -> None:
        self._report(_context, await self._steps.put_back())

    async def putAway(self, _context: Any) -> None:
        self._report(_context, await self._steps.put_back(ahead=True))

    async def _fetch(self, bay: int, context: Any, *, ahead: bool) -> None:
        if bay < len(BAYS):
            self._report(context, await self._steps.fetch(BAYS[bay], ahead=ahead))
        else:
            self._report(context, f"there is no bay number {bay}")

    def _variables(self) -> dict[str, Any]:
        return self._service.record.state.planned_variables
