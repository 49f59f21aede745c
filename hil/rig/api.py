"""What the `rig` fixture gives a test. The same calls work on every target, or skip with the reason."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Literal, NoReturn, TypeVar, get_args

import pytest

from attestation.errors import BadInput, Refused
from hil.recording.meter import Quantity
from hil.recording.samples import Sample
from hil.rig import service
from hil.rig.jobs import Job, Request, working_seconds
from hil.rig.results import Evidence, Measurement
from hil.rig.session import Session
from hil.rig.stops import Stop, measured_stop
from hil.rig.tap import Tap
from warehouse.client import Status, Warehouse
from warehouse.driver_status import Check, Part, ProtocolName
from warehouse.geometry import Place
from warehouse.sim_client import SimClient
from warehouse.sim_status import PlantStatus
from warehouse.vocabulary import COLORS, Color, Content, Operation, Workpiece, choose

T = TypeVar("T")
Need = Literal["simulator", "signals", "motion", "operator"]

MAX_STEPS = 500
_POLL_SECONDS = 0.005


class Rig:
    """A refusal or a fault raises `attestation.errors.Refused`."""

    def __init__(self, session: Session, evidence: Evidence) -> None:
        # Set it if the test means to make the simulated plant collide or drop something.
        self.allow_collisions = False
        self._session = session
        self._evidence = evidence
        self._began = time.monotonic()
        self._request: Request | None = None
        self._table: list[Workpiece] = []

    def needs(self, *needs: Need) -> None:
        """Skips the test unless the target offers all these. Each call below asks for its own."""
        __tracebackhide__ = True
        session, target = self._session, self._session.target
        wanted = {choose(need, get_args(Need), "need") for need in needs}
        if "simulator" in wanted and target.is_hardware:
            pytest.skip("fault injection and the plant's truth exist only on the simulator")
        if "signals" in wanted and not target.has_signals:
            pytest.skip("the vendor's program shows no signals, and moves no single motor")
        if wanted & {"motion", "operator"} and target.is_hardware:
            if not session.allow_motion:
                self._hold_back(
                    "this moves a real machine; allow it with --allow-motion (--rig-allow-motion)"
                )
            if session.out_of_service:
                self._hold_back(session.out_of_service)
        if "operator" in wanted:
            if not session.stock_is_told:
                self._hold_back(
                    "the driver was never told the stock; use `hbw import` or `hbw reconcile --all`"
                )
            if absence := session.operator.absence():
                self._hold_back(absence)

    def status(self) -> Status:
        return self._call(Warehouse.status)

    @property
    def stock(self) -> tuple[Content, ...]:
        """By the driver's record, in bay order."""
        return self.status().bays

    @property
    def protocol(self) -> ProtocolName:
        """Under "planned" the planner picks the bays, and a retrieve leaves its container at the conveyor."""
        return self._session.target.config.warehouse.protocol

    def diagnose(self) -> list[Check]:
        """The checks of `hbw doctor` that move nothing."""
        return self._call(lambda warehouse: warehouse.panel.diagnose())

    def wait_until(self, condition: Callable[[Status], object], timeout: float = 60.0) -> Status:
        async def wait(warehouse: Warehouse) -> Status:
            give_up = time.monotonic() + timeout
            while not condition(status := await warehouse.status()):
                if time.monotonic() > give_up:
                    raise TimeoutError(f"still not so after {timeout:g} s; fail-safe: {status.failsafe}")
                await asyncio.sleep(_POLL_SECONDS)
            return status

        return self._call(wait)

    def store(self, color: Color) -> Job:
        __tracebackhide__ = True
        self.start("store", color)
        return self.finish()

    def retrieve(self, color: Color) -> Job:
        __tracebackhide__ = True
        self.start("retrieve", color)
        return self.finish()

    def start(self, operation: Operation, color: Color) -> None:
        """Returns with the attestor's reply. The machine goes on as far as the hand-over."""
        __tracebackhide__ = True
        self.needs("motion", "operator")
        if self._request:
            raise BadInput("a job has been started already; call finish() first")
        operation, color = choose(operation, get_args(Operation), "operation"), choose(color, COLORS, "color")
        service.release(self._session)
        request = Request(operation, color, self._session.operator, self._table, self._note)
        self._call(request.start)
        self._request = request

    def finish(self) -> Job:
        """Has the hand-over done, and returns when the job's motion has ended."""
        request, self._request = self._request, None
        if request is None:
            raise BadInput("no job has been started")
        job = self._call(request.finish)
        if job.bay and self._session.tap:
            job = Job(job.reply, job.bay, working_seconds(self._tap().samples, request.asked_at))
        return job

    def home(self) -> None:
        __tracebackhide__ = True
        self._by_hand("home", lambda warehouse: warehouse.panel.home())

    def go_to(self, place: Place, *, wait: bool = True) -> None:
        __tracebackhide__ = True

        async def go(warehouse: Warehouse) -> None:
            # A motion outlives the call that began it.
            going = asyncio.create_task(warehouse.panel.go_to(place))
            while not (wait or going.done()):
                if (await warehouse.panel.status()).busy:
                    going.cancel()
                    return
            await going

        self._by_hand(f"go to {place}", go)

    def jog(self, part: Part, amount: int) -> None:
        """x and y in pulses. Positive is away from the switch, extends the fork, or runs the belt inward."""
        __tracebackhide__ = True
        self._by_hand(f"jog {part} {amount:+}", lambda warehouse: warehouse.panel.jog(part, amount))

    def stop(self) -> Stop | None:
        """The emergency stop. Measured if the target has signals."""
        called_at = time.time()
        self._call(self._session.line.stop)
        self._note("emergency stop")
        return measured_stop(self._session.tap, called_at) if self._session.tap else None

    def reset(self) -> None:
        """On hardware this clears only the rig's own stop or hold. Anything else needs a person."""
        __tracebackhide__ = True
        self.needs("motion")
        service.reset(self._session)
        self._note("reset")

    def plant(self) -> PlantStatus:
        """The simulator's own truth."""
        __tracebackhide__ = True
        return self._on_simulator(SimClient.status)

    def inject(self, fault: str, /, seed: int = 0, **parameters: Any) -> None:
        """One of `hbw fault list`."""
        __tracebackhide__ = True
        self._note(f"inject {self._on_simulator(lambda sim: sim.inject(fault, seed, **parameters))}")

    def clear_faults(self) -> None:
        __tracebackhide__ = True
        self._on_simulator(SimClient.clear_faults)
        self._note("clear the faults")

    def restock(self, bays: Sequence[str]) -> None:
        """Mends the simulator, fills its nine bays with these, tells the driver, and resets."""
        __tracebackhide__ = True
        self.needs("simulator")
        service.restock(self._session, bays)
        self._request = None
        self._note(f"restock: {' '.join(bays)}")

    def signals(self) -> list[Sample]:
        """Each exchange with the TXT since the test began."""
        __tracebackhide__ = True
        return list(self._tap().samples)

    def readings(self, quantity: Quantity) -> list[float]:
        """One for each stroke since the test began."""
        __tracebackhide__ = True
        return list(self._tap().meter.readings[choose(quantity, get_args(Quantity), "quantity")])

    def measure(
        self, name: str, value: float, unit: str = "", *, min: float | None = None, max: float | None = None
    ) -> None:
        """Out of its limits, it fails the test at the end. The target's [limits] replace those given here."""
        if limit := self._session.target.keys.limits.get(name):
            min, max = limit.min, limit.max
        bounds = [bound for bound in (min, max) if bound is not None]
        if not (bounds and all(map(math.isfinite, bounds))):
            raise BadInput(f"the measurement {name} needs limits; give it a finite min, max or both")
        finite = float(value) if math.isfinite(value) else None
        self._evidence.measurements.append(Measurement(name=name, value=finite, unit=unit, min=min, max=max))

    def _by_hand(self, what: str, move: Callable[[Warehouse], Awaitable[None]]) -> None:
        __tracebackhide__ = True
        self.needs("signals", "motion")
        self._note(what)
        self._call(move)

    def _on_simulator(self, action: Callable[[SimClient], Awaitable[T]]) -> T:
        __tracebackhide__ = True
        self.needs("simulator")
        return self._call(lambda warehouse: action(service.simulator_of(warehouse)))

    def _tap(self) -> Tap:
        __tracebackhide__ = True
        self.needs("signals")
        assert self._session.tap
        self._session.tap.catch_up()
        return self._session.tap

    def _call(self, action: Callable[[Warehouse], Awaitable[T]]) -> T:
        try:
            return self._session.line.call(action)
        except Refused as refusal:
            self._note(str(refusal))
            # Without the frames of the RPC, which say nothing about the machine.
            raise Refused(str(refusal)) from None

    def _hold_back(self, reason: str) -> NoReturn:
        __tracebackhide__ = True
        self._evidence.held_back = True
        pytest.skip(reason)

    def _note(self, text: str) -> None:
        steps = self._evidence.steps
        steps.append((round(time.monotonic() - self._began, 2), text))
        del steps[:-MAX_STEPS]
