"""The `Panel` RPC interface: what reaches the driver from an operator, and in which order it counts."""

import contextlib
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, get_args

from pydantic import ValidationError

from attestation.errors import BadInput, Refused
from drivers.jobs import Jobs
from drivers.panel import Panel
from drivers.service import Service
from warehouse import panel_client
from warehouse.driver_status import Findings, Measurable, Part, Purpose
from warehouse.geometry import PLACES
from warehouse.vocabulary import BAYS, WorkpieceState, choose

_Dispatch = Callable[["PanelServer", Any], Coroutine[Any, Any, None]]


def _at_once(act: Callable[["PanelServer", Any], Callable[[], Awaitable[None]]]) -> _Dispatch:
    """For a call that must not be lost. `act` returns what its answer has to wait for."""

    def dispatch(server: "PanelServer", context: Any) -> Coroutine[Any, Any, None]:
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


def _yielding_to_stops(act: Callable[["PanelServer", Any], Awaitable[None]]) -> _Dispatch:
    """For a call that moves the machine or clears its latch. A stop that was read after it comes first."""

    def dispatch(server: "PanelServer", context: Any) -> Coroutine[Any, Any, None]:
        stops = server.service.stops

        async def answer() -> None:
            server.panel.require_no_stop_since(stops)
            await act(server, context)

        return answer()

    return dispatch


class PanelServer(panel_client.Panel.Server):  # type: ignore[misc]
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
        self._require_stops_seen(context.params.stopSerial)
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
        self._require_stops_seen(context.params.stopSerial)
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

    def _require_stops_seen(self, stop_serial: int) -> None:
        """A hold acknowledges a stop, which nobody can mean who has not heard of it."""
        if stop_serial not in (panel_client.ANY_STOP, self.service.stop_serial):
            raise Refused(
                "an emergency stop or a restart of the driver has come in between, so this was not done; "
                "find out why before you try again"
            )


def _part(text: str) -> Part:
    parts: tuple[Part, ...] = get_args(Part)
    return choose(text, parts, "part")
