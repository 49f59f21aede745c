"""The driver's two RPC interfaces: `HbwDriver` for the attestor, and `Panel` for the operator."""

import contextlib
import json
from collections.abc import AsyncIterator
from typing import Any, get_args

from pydantic import ValidationError

from attestation.errors import BadInput
from attestation.net import rpc
from drivers.backend import Backend
from drivers.jobs import Jobs
from drivers.motion.signals import Observer
from drivers.panel import Panel
from drivers.record import Record
from drivers.service import Service
from drivers.txt.backend import TxtBackend
from warehouse import SCHEMA_FILE, panel_client
from warehouse.driver_status import Findings, Part, Purpose
from warehouse.geometry import PLACES
from warehouse.site import Site
from warehouse.vocabulary import COLORS, Operation, WorkpieceState, choose

HbwDriver = rpc.load_schema(SCHEMA_FILE).HbwDriver


def open_backend(site: Site, observer: Observer | None = None) -> Backend:
    if site.config.driver.backend == "mqtt":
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
        service = Service(record, backend, site.config.driver, lab_token)
        jobs, panel = Jobs(service), Panel(service)
        # Entered before the motors' side and so left after it: callers hear how their job ended.
        listeners = await stack.enter_async_context(contextlib.AsyncExitStack())
        await stack.enter_async_context(service.running())
        await listeners.enter_async_context(
            rpc.serve(site.listener("panel"), lambda: _PanelServer(service, jobs, panel))
        )
        if unprotected:
            await panel.set_protection(False)
        if for_attestor:
            await listeners.enter_async_context(
                rpc.serve(site.listener("driver"), lambda: _DriverServer(service, jobs))
            )
        yield


class _DriverServer(HbwDriver.Server):  # type: ignore[misc, name-defined]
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

    async def store(self, color: Any, _context: Any) -> None:
        await self._command("store", color, _context)

    async def retrieve(self, color: Any, _context: Any) -> None:
        await self._command("retrieve", color, _context)

    async def _command(self, operation: Operation, color: Any, context: Any) -> None:
        if color.v.raw >= len(COLORS):
            self._report(context, f"there is no color number {color.v.raw}")
        else:
            self._report(context, await self._jobs.run(operation, COLORS[color.v.raw]))

    def _report(self, context: Any, problem: str) -> None:
        context.results.state = json.dumps({"bays": self._service.record.state.bays})
        context.results.problem = problem
        context.results.unprotected = self._service.unprotected


class _PanelServer(panel_client.Panel.Server):  # type: ignore[misc]
    def __init__(self, service: Service, jobs: Jobs, panel: Panel) -> None:
        self._service = service
        self._jobs = jobs
        self._panel = panel

    async def status(self, after: int, wait: float, **_: Any) -> str:
        if wait > 0:
            seconds = min(wait, panel_client.MAX_WAIT_SECONDS)
            await self._service.until(lambda: self._service.revision != after, seconds)
        return self._jobs.status().model_dump_json()

    async def stop(self, reason: str, **_: Any) -> None:
        await self._panel.stop(reason)

    async def reset(self, **_: Any) -> None:
        await self._panel.reset()

    async def confirmHandover(self, job: int, workpieceId: str, state: str, **_: Any) -> None:
        self._jobs.confirm_handover(job, workpieceId, choose(state, get_args(WorkpieceState), "state"))

    async def setProtection(self, on: bool, **_: Any) -> None:
        await self._panel.set_protection(on)

    async def hold(self, purpose: str, **_: Any) -> None:
        self._panel.hold(choose(purpose, get_args(Purpose), "purpose"))

    async def reconcile(self, findings: str, **_: Any) -> None:
        try:
            checked = Findings.model_validate_json(findings)
        except ValidationError as error:
            raise BadInput(f"the findings make no sense: {error.errors()[0]['msg']}") from None
        await self._panel.reconcile(checked)

    async def home(self, **_: Any) -> None:
        await self._panel.home()

    async def goTo(self, place: str, **_: Any) -> None:
        await self._panel.go_to(choose(place, PLACES, "place"))

    async def jog(self, part: str, amount: int, **_: Any) -> None:
        panel_client.check_jog(amount)
        await self._panel.jog(_part(part), amount)

    async def teach(self, place: str, **_: Any) -> tuple[int, ...]:
        return tuple(self._panel.teach(choose(place, PLACES, "place")))

    async def calibration(self, **_: Any) -> str:
        return self._service.calibration.model_dump_json()

    async def diagnose(self, **_: Any) -> list[str]:
        return [check.model_dump_json() for check in await self._panel.diagnose()]

    async def testMotor(self, part: str, **_: Any) -> str:
        return (await self._panel.test_motor(_part(part))).model_dump_json()


def _part(text: str) -> Part:
    parts: tuple[Part, ...] = get_args(Part)
    return choose(text, parts, "part")
