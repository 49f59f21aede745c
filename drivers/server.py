"""The driver's two RPC interfaces: its protocol's for the attestor, and `Panel` for the operator."""

import contextlib
import json
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from functools import partial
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
from drivers.steps import Steps
from drivers.txt.backend import TxtBackend
from warehouse import SCHEMA_FILES, panel_client
from warehouse.driver_status import Findings, Measurable, Part, Purpose
from warehouse.geometry import PLACES
from warehouse.site import Site
from warehouse.vocabulary import BAYS, COLORS, Color, WorkpieceState, choose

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
        service = Service(record, backend, site.config.driver, lab_token)
        protocol = site.config.warehouse.protocol
        jobs, panel = Jobs(service, protocol), Panel(service, protocol)
        offered = _PlannedServer if protocol == "planned" else _PaperServer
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


_Dispatch = Callable[["_PanelServer", Any], Coroutine[Any, Any, None]]


def _at_once(act: Callable[["_PanelServer", Any], Callable[[], Awaitable[None]]]) -> _Dispatch:
    """For a call that must not be lost. `act` returns what its answer has to wait for."""

    def dispatch(server: "_PanelServer", context: Any) -> Coroutine[Any, Any, None]:
        outcome: Exception | Callable[[], Awaitable[None]]
        try:
            outcome = act(server, context)
        except Exception as error:
            outcome = error

        async def answer() -> None:
            if isinstance(outcome, Exception):
                raise outcome
            await outcome()

        return answer()

    return dispatch


def _yielding_to_stops(act: Callable[["_PanelServer", Any], Awaitable[None]]) -> _Dispatch:
    """For a call that moves the machine or clears its latch. A stop that was read after it comes first."""

    def dispatch(server: "_PanelServer", context: Any) -> Coroutine[Any, Any, None]:
        stops = server.service.stops

        async def answer() -> None:
            server.panel.require_no_stop_since(stops)
            await act(server, context)

        return answer()

    return dispatch


class _PanelServer(panel_client.Panel.Server):  # type: ignore[misc]
    """pycapnp calls `name_context` as it reads the call, but runs `name` later, or never if cancelled."""

    def __init__(self, service: Service, jobs: Jobs, panel: Panel) -> None:
        self.service = service
        self.panel = panel
        self._jobs = jobs

    async def status(self, after: int, wait: float, **_: Any) -> str:
        if wait > 0:
            seconds = min(wait, panel_client.MAX_WAIT_SECONDS)
            await self.service.until(lambda: self.service.revision != after, seconds)
        return self._jobs.status().model_dump_json()

    @_at_once
    def stop_context(self, context: Any) -> Callable[[], Awaitable[None]]:
        reason = ""
        # A reason that cannot be read is no reason to run on.
        with contextlib.suppress(Exception):
            reason = context.params.reason
        self.panel.cut(reason)
        return self.panel.stopped

    @_at_once
    def confirmHandover_context(self, context: Any) -> Callable[[], Awaitable[None]]:
        call = context.params
        state = choose(call.state, get_args(WorkpieceState), "state")
        self._jobs.confirm_handover(call.job, call.workpieceId, state)
        return self.panel.saved

    @_at_once
    def setProtection_context(self, context: Any) -> Callable[[], Awaitable[None]]:
        if not context.params.on:
            return lambda: self.panel.set_protection(False)
        self.panel.protect()
        return self.panel.saved

    @_at_once
    def hold_context(self, context: Any) -> Callable[[], Awaitable[None]]:
        self.panel.hold(choose(context.params.purpose, get_args(Purpose), "purpose"))
        return self.panel.saved

    @_yielding_to_stops
    async def reset_context(self, _: Any) -> None:
        await self.panel.reset()

    @_yielding_to_stops
    async def endHold_context(self, _: Any) -> None:
        await self.panel.reset(hold_only=True)

    @_yielding_to_stops
    async def reconcile_context(self, context: Any) -> None:
        try:
            findings = Findings.model_validate_json(context.params.findings)
        except ValidationError as error:
            raise BadInput(f"the findings make no sense: {error.errors()[0]['msg']}") from None
        await self.panel.reconcile(findings)

    @_yielding_to_stops
    async def home_context(self, _: Any) -> None:
        await self.panel.home()

    @_yielding_to_stops
    async def goTo_context(self, context: Any) -> None:
        await self.panel.go_to(choose(context.params.place, PLACES, "place"))

    @_yielding_to_stops
    async def jog_context(self, context: Any) -> None:
        panel_client.check_jog(context.params.amount)
        await self.panel.jog(_part(context.params.part), context.params.amount)

    @_yielding_to_stops
    async def testMotor_context(self, context: Any) -> None:
        context.results.check = (await self.panel.test_motor(_part(context.params.part))).model_dump_json()

    @_yielding_to_stops
    async def measure_context(self, context: Any) -> None:
        await self.panel.measure(choose(context.params.what, get_args(Measurable), "part"))

    async def forget(self, **_: Any) -> None:
        self.panel.forget()
        await self.panel.saved()

    async def setInUse(self, bay: str, inUse: bool, **_: Any) -> None:
        self.panel.set_in_use(choose(bay, BAYS, "bay"), inUse)
        await self.panel.saved()

    async def teach(self, place: str, **_: Any) -> tuple[int, ...]:
        position = self.panel.teach(choose(place, PLACES, "place"))
        await self.panel.saved()
        return tuple(position)

    async def undoTeach(self, place: str, **_: Any) -> tuple[int, ...]:
        position = self.panel.undo_teach(choose(place, PLACES, "place"))
        await self.panel.saved()
        return tuple(position)

    async def calibration(self, **_: Any) -> str:
        return self.service.calibration.model_dump_json()

    async def diagnose(self, **_: Any) -> list[str]:
        return [check.model_dump_json() for check in await self.panel.diagnose()]


def _part(text: str) -> Part:
    parts: tuple[Part, ...] = get_args(Part)
    return choose(text, parts, "part")
