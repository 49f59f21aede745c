"""What an operator can do: stop, reset, reconcile, and move the machine by hand while holding it."""

import logging
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

from pydantic import ValidationError

from attestation.errors import Refused, printable
from drivers.backend import Failure
from drivers.crane_backend import CraneBackend
from drivers.motion.signals import MOTOR_OF
from drivers.service import Service
from warehouse.driver_status import (
    HOLDS,
    Check,
    Fault,
    Findings,
    Measurable,
    Part,
    ProtocolName,
    Purpose,
    Whereabouts,
)
from warehouse.geometry import LIFT, Place, Position
from warehouse.learned import NOTHING
from warehouse.vendor import recovery
from warehouse.vocabulary import BAYS, Bay

log = logging.getLogger(__name__)
T = TypeVar("T")

# Two places closer than this in both directions cannot both be right: a container would not fit between.
_MIN_SPACING = 4 * LIFT


class Panel:
    def __init__(self, service: Service, protocol: ProtocolName = "paper") -> None:
        self._service = service
        self._protocol = protocol

    async def stop(self, reason: str) -> None:
        self.cut(reason)
        await self.stopped()

    def cut(self, reason: str) -> None:
        """The emergency stop. It waits for nothing."""
        message = f"emergency stop: {printable(reason, 200)}" if reason else "emergency stop"
        self._service.fail(Fault(code="emergency_stop", message=message))

    async def stopped(self) -> None:
        service = self._service
        await service.until(lambda: not service.busy)
        await service.backend.stopped()

    async def reset(self, hold_only: bool = False) -> None:
        """With `hold_only` it ends a hold, but never a stop or a fault."""
        service = self._service
        if service.job or not (service.fault or service.doubt):
            return
        self._require_idle()
        if hold_only and service.fault and service.fault.code not in HOLDS:
            raise Refused(service.problem)
        if service.doubt:
            raise Refused(service.doubt)
        stops, fault = service.stops, service.fault
        await self._require_link()
        await service.backend.reset()
        if bays := ", ".join(service.disputed):
            raise Refused(f"the machine reports another stock in {bays}; {recovery.AFTER_RECONCILING}")
        self._require_idle()
        if service.stops == stops:
            service.write(fault=None, job=service.last_job)
            await self.saved()
        if service.stops != stops or service.busy or service.fault != fault:
            service.write(fault=service.fault)
            raise Refused(f"stopped again during the reset: {service.problem}")
        service.fault = None
        service.notify()
        log.info("reset by the operator")

    async def saved(self) -> None:
        """Returns when all that was done here is on disk."""
        try:
            await self._service.saved()
        except Failure as failure:
            raise Refused(str(failure)) from None

    async def set_protection(self, on: bool) -> None:
        if on:
            self.protect()
            return
        await self._require_link()
        if not self._service.on_own_simulator:
            raise Refused("the unprotected mode exists only on the simulator that `hbw up` started")
        if self._service.set_unprotected(True):
            log.warning("UNPROTECTED: the driver obeys commands that its record shows to be impossible")

    def protect(self) -> None:
        if self._service.set_unprotected(False):
            log.info("the protection is back on")

    def hold(self, purpose: Purpose) -> None:
        self._require_idle()
        fault = Fault(code=purpose, message=f"held for {purpose}; run `hbw reset` when that is done")
        if self._service.fault != fault:
            self._service.write(fault=fault)
            self._service.fault = fault

    async def reconcile(self, findings: Findings) -> None:
        """A waiting container is left alone, unless the findings say where it is."""
        service = self._service
        self._require_idle()
        where, waited = findings.container_at, service.waiting
        away = service.record.state.away
        if away and (where is None or away not in findings.bays):
            raise Refused(f"say both where the container of {away} is and what it holds")
        if not (away or waited) and where in ("fork", "belt"):
            raise Refused("no container is away by the record; put it into its bay by hand")
        if (others := service.record.state.also_away) and where != "rack":
            raise Refused(
                f"the containers of {away}, {', '.join(others)} may all be out; "
                "put each into its bay by hand, and say that it is in the rack"
            )
        if where in ("fork", "belt") and not service.backend.manual_control:
            raise Refused("this back end cannot fetch a container; put it into its bay by hand")
        self.hold("reconciling")
        stock = service.record.state.stock | dict.fromkeys(others, "unknown") | findings.bays
        service.write(stock=stock, stock_told=True, also_away=())
        service.edits += 1
        log.info("the operator reconciled %s", ", ".join(findings.bays) or "the crane")
        if where and service.backend.manual_control:
            await self._move(lambda crane: self._bring_back(crane, where))
        else:
            service.write(away=None, container_at="rack")
        await self.saved()

    def set_in_use(self, bay: Bay, in_use: bool) -> None:
        """Holds the machine, so that the attestor takes the change over at the reset."""
        service, state = self._service, self._service.record.state
        self._require_idle()
        if (bay not in state.out_of_use) == in_use:
            return
        if not in_use and self._protocol == "paper":
            raise Refused(
                f"the paper's protocol cannot pass a bay over; put a container into {bay}, "
                "or start the stack with --protocol planned"
            )
        if bay in (state.away, state.waiting):
            raise Refused(f"the container of {bay} is away from its bay; run `hbw reconcile` first")
        if not service.fault:
            self.hold("reconciling")
        changed = set(state.out_of_use) ^ {bay}
        service.write(out_of_use=tuple(other for other in BAYS if other in changed))
        service.edits += 1
        log.info("the operator took %s %s use", bay, "into" if in_use else "out of")

    async def home(self) -> None:
        await self._return_waiting_container()
        await self._move(lambda crane: crane.home())

    async def go_to(self, place: Place) -> None:
        await self._return_waiting_container()
        await self._move(lambda crane: crane.go_to(place))

    async def jog(self, part: Part, amount: int) -> None:
        """While a container is away, only what helps to free it."""
        if part == "x" or (part == "fork" and amount > 0) or self._service.waiting:
            self._require_container_in_rack()
        await self._move(lambda crane: crane.jog(part, amount))

    async def test_motor(self, part: Part) -> Check:
        async def test(crane: CraneBackend) -> Check:
            try:
                return await crane.test_motor(part)
            except Failure as failure:
                if failure.fault.code in ("link", "emergency_stop"):
                    raise
                port = failure.fault.port or MOTOR_OF[part].port
                return Check(name=f"{part} motor", ok=False, message=str(failure), port=port)

        self._require_container_in_rack()
        return self._worded(await self._move(test))

    async def measure(self, what: Measurable) -> None:
        self._require_container_in_rack()
        await self._move(lambda crane: crane.measure(what))

    def forget(self) -> None:
        self._require_idle()
        self._crane().recall(NOTHING)
        self._service.learn(NOTHING)
        log.info("the operator had the driver forget its measurements")

    def teach(self, place: Place) -> Position:
        here = self._crane().position()
        self._hold_unless_stopped()
        if here is None or self._service.backend.offline:
            raise Refused("the crane's position is not known; home it first")
        positions = self._service.calibration.positions
        for other, there in positions.items():
            if other != place and max(abs(here.x - there.x), abs(here.y - there.y)) < _MIN_SPACING:
                raise Refused(f"the crane stands at {other}, not at {place}")
        try:
            offset = self._service.calibration.station(place).y - positions[place].y
            calibration = self._service.calibration.moved({place: Position(here.x, here.y - offset)})
        except ValidationError as error:
            raise Refused(error.errors()[0]["msg"].removeprefix("Value error, ")) from None
        if calibration == self._service.calibration:
            # Saving twice must not make Undo forget the position before.
            return here
        taught_over = self._service.record.state.taught_over | {place: positions[place]}
        self._service.write(calibration=calibration, taught_over=taught_over)
        log.info("%s is now at x = %d, y = %d", place, *here)
        return here

    def undo_teach(self, place: Place) -> Position:
        state = self._service.record.state
        if place not in state.taught_over:
            raise Refused(f"{place} has no earlier position: it has not been taught, or that was undone")
        self._hold_unless_stopped()
        taught_over = dict(state.taught_over)
        before = taught_over.pop(place)
        calibration = state.calibration.moved({place: before})
        self._service.write(calibration=calibration, taught_over=taught_over)
        log.info("%s is back at x = %d, y = %d", place, *before)
        return before

    async def diagnose(self) -> list[Check]:
        backend = self._service.backend
        await self._service.until(lambda: not backend.offline, 3.0)
        if backend.offline:
            return [Check(name="link", ok=False, message=backend.offline)]
        return [self._worded(check) for check in backend.diagnose()]

    def require_no_stop_since(self, stops: int) -> None:
        if self._service.stops != stops:
            raise Refused(f"stopped before this could begin: {self._service.problem}")

    def _worded(self, check: Check) -> Check:
        worded = self._service.config.worded
        return check.model_copy(
            update={"message": worded(check.message), "port": check.port and worded(check.port)}
        )

    async def _move(self, move: Callable[[CraneBackend], Coroutine[Any, Any, T]]) -> T:
        crane, stops = self._crane(), self._service.stops
        await self._require_link()
        self._hold_unless_stopped()
        self.require_no_stop_since(stops)

        async def held_on_disk_first() -> T:
            await self._service.saved()
            return await move(crane)

        return await self._service.perform(held_on_disk_first())

    async def _bring_back(self, crane: CraneBackend, where: Whereabouts) -> None:
        service = self._service
        if service.waiting:
            if where == "rack":
                await crane.require_empty_belt()
            service.write(away=service.waiting, waiting=None, container_at=where)
            await service.saved()
        await crane.recover(service.record.state.away, where)
        service.write(away=None, container_at="rack")

    async def _return_waiting_container(self) -> None:
        if self._service.waiting:
            stops = self._service.stops
            await self._move(lambda crane: self._bring_back(crane, self._service.waits_at))
            self.require_no_stop_since(stops)
        self._require_container_in_rack()

    def _require_container_in_rack(self) -> None:
        self._require_idle()
        if waiting := self._service.waiting:
            raise Refused(f"the container of {waiting} waits at the conveyor; homing puts it back first")
        if away := self._service.record.state.away:
            raise Refused(f"the container of {away} is away from its bay; run `hbw reconcile` first")

    def _crane(self) -> CraneBackend:
        if not isinstance(self._service.backend, CraneBackend):
            raise Refused("this back end commands the vendor's program, and cannot move single motors")
        return self._service.backend

    def _hold_unless_stopped(self) -> None:
        self._require_idle()
        fault = self._service.fault
        if fault is None:
            self.hold("calibrating")
        elif fault.code not in HOLDS:
            raise Refused(f"{fault.message}\nNothing moves until that is reset or acknowledged.")

    def _require_idle(self) -> None:
        if self._service.busy:
            raise Refused("the machine is moving; wait for it, or run `hbw stop`")

    async def _require_link(self) -> None:
        if not await self._service.link_up():
            raise Refused(self._service.backend.offline)
