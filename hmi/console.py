"""The operator's console without its web server: everything that the pages and the API see and do."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from pydantic import Field

from attestation.client import AttestorStatus, WaitingView
from hmi import files
from hmi.activities import Activities, Activity
from hmi.alarms import Alarm, Alarms, Condition, Ledger
from hmi.bookkeeper import Bookkeeper
from hmi.conditions import conditions, incidents
from hmi.cycles import Cycles, Tally
from hmi.journal import Journal
from hmi.lab.runner import Lab, Run
from hmi.orders import Orders
from hmi.watcher import Watcher
from warehouse.accounts import Account
from warehouse.client import GuardedCrane, Warehouse
from warehouse.driver_status import DriverStatus
from warehouse.geometry import Calibration, Position
from warehouse.sim_status import PlantStatus
from warehouse.vocabulary import BAYS, Content, Operation, Value

log = logging.getLogger(__name__)
LATCH_SECONDS = 0.5
_NOT_KNOWN: tuple[Content, ...] = tuple("unknown" for _ in BAYS)


class Factory(Value):
    problem: str | None = Field(description="Why the broker cannot be reached.")
    clock_error_seconds: float | None = Field(description="How far the gripper's clock is ahead.")
    dropped: dict[str, int] = Field(description="Messages, by the reason for which they were dropped.")


class Snapshot(Value):
    bays: tuple[Content, ...] = Field(description="By the driver's record, in the order " + " ".join(BAYS))
    failsafe: str | None = Field(description="Why the fail-safe is latched.")
    busy: bool
    unprotected: bool
    unreachable: dict[str, str] = Field(description="Why a part does not answer. Its status is null then.")
    attestor: AttestorStatus | None
    driver: DriverStatus | None
    plant: PlantStatus | None = Field(description="The simulator's own truth.")
    calibration: Calibration | None
    alarms: list[Alarm]
    cycles: dict[Operation, Cycles]
    activity: Activity | None = Field(description="The latest reset, move by hand or run of the lab.")
    lab: Run | None
    factory: Factory | None = Field(description="The MQTT gateway, where one runs.")
    last_position: Position | None = Field(default=None, description="Where this HMI last saw the crane.")
    dropped: list[WaitingView] = Field(default=[], description="By the last latch, until the next turn.")
    learned: dict[str, str] = Field(default={}, description="`driver.learned` in words, by direction.")
    guarded: str | None = Field(default=None, description="Where a guard listens. There is no driver then.")
    crane: GuardedCrane | None = Field(default=None, description="The machine, as that guard knows it.")
    requests: list[Account] = Field(
        default=[], description="Those that are open, and the last that was done."
    )
    lab_holds_stock: bool = Field(default=False, description="Whether Clean up has a stock to bring back.")

    @property
    def is_ready(self) -> bool:
        attestor, driver = self.attestor, self.driver
        if self.guarded:
            return bool(attestor and attestor.driver_connected and not self.failsafe)
        is_linked = attestor and attestor.controller_connected and attestor.driver_connected
        return bool(is_linked and driver and driver.ready and not self.failsafe)


class Console:
    def __init__(self, warehouse: Warehouse, has_lab: bool) -> None:
        self.warehouse = warehouse
        # Set at each change, for whoever feeds the pages.
        self.changed = asyncio.Event()
        self.watcher = Watcher(warehouse, self._observe)
        self.bookkeeper = Bookkeeper(warehouse.attestor, self.changed.set)
        self.orders = Orders(warehouse, self.bookkeeper)
        self.activities = Activities(self.changed.set)
        self.journal = Journal(warehouse.attestor)
        moves_the_motors = warehouse.site.config.driver.moves_motors and not warehouse.site.is_guarded
        self.has_gateway = moves_the_motors and warehouse.site.config.factory.broker is not None
        # The vendor's program keeps a stock of its own, which the lab cannot replace.
        has_lab = has_lab and warehouse.site.is_simulated and moves_the_motors
        self.lab = Lab(warehouse, self.watcher.refresh) if has_lab else None
        alarms_file = warehouse.site.folder("hmi") / "alarms.json"
        self.alarms: Alarms = Alarms(files.load(alarms_file, Ledger), self._alarms_changed)
        self.alarm_saver = files.Saver(alarms_file, lambda: self.alarms.ledger)
        self._factory: Callable[[], Value] | None = None
        self._tally = Tally()
        self._last_plant: PlantStatus | None = None
        self._last_position: Position | None = None
        # With the number of turns at that latch.
        self._dropped: tuple[list[WaitingView], int] = [], 0

    def snapshot(self) -> Snapshot:
        watcher = self.watcher
        attestor, driver = watcher.attestor.status, watcher.driver.status
        latch, fault = attestor.latch if attestor else None, driver.fault if driver else None
        dropped, turn_count = self._dropped
        return Snapshot(
            bays=driver.bays if driver else _NOT_KNOWN,
            failsafe=latch.reason if latch else fault.message if fault else None,
            busy=bool((attestor and (attestor.turn or attestor.queue)) or (driver and driver.busy)),
            unprotected=any(part.unprotected for part in (attestor, driver) if part),
            unreachable=watcher.unreachable,
            attestor=attestor,
            driver=driver,
            plant=watcher.plant.status,
            calibration=watcher.calibration,
            alarms=self.alarms.open,
            cycles=self._tally.cycles,
            activity=self.activities.latest,
            lab=self.lab.run if self.lab else None,
            factory=self.factory(),
            last_position=self._last_position,
            learned=dict(driver.learned.lines()) if driver else {},
            guarded=self.warehouse.site.config.endpoints.guard,
            crane=GuardedCrane.of(attestor) if attestor else None,
            dropped=dropped if attestor and attestor.turn_count == turn_count else [],
            requests=self.bookkeeper.listed,
            lab_holds_stock=bool(self.lab and self.lab.holds_stock),
        )

    async def refresh(self) -> None:
        """So that a caller sees what it has just done."""
        await self.watcher.refresh()
        if not self.warehouse.site.is_guarded:
            await self.bookkeeper.catch_up(self.watcher.attestor.status)

    def factory(self) -> Factory | None:
        return Factory.model_validate(self._factory(), from_attributes=True) if self._factory else None

    async def stop(self, who: str) -> None:
        """Takes no lock and waits in no queue. The driver's word is what the operator waits for."""
        self.activities.cancel()
        await self.warehouse.stop(f"requested by {who}", LATCH_SECONDS)

    async def act(self, who: str, name: str, work: Callable[[], Awaitable[object]], wait: float) -> Activity:
        log.info("%s: %s", who, name)
        return await self.activities.run(name, work, wait)

    async def run_gateway(self) -> None:
        # Imported late: most stacks have no factory.
        from hmi.factory.gateway import Gateway

        gateway = Gateway(self.warehouse, self.notify)
        self._factory = gateway.status
        await gateway.run()

    def notify(self, text: str) -> None:
        log.warning("%s", text)
        self.alarms.event(Condition("hmi", "notice", "medium", text), time.time())

    def acknowledge_past(self) -> None:
        """The lab has cleared their causes away, and the next run should start with an empty list."""
        past = [alarm.id for alarm in self.alarms.open if alarm.source != "hmi"]
        self.alarms.acknowledge(past, "the attack lab", time.time())

    def close(self) -> None:
        self.activities.cancel()
        self.orders.close()

    def _observe(self) -> None:
        watcher, now = self.watcher, time.time()
        attestor, driver, plant = watcher.attestor.status, watcher.driver.status, watcher.plant.status
        if driver:
            self._tally.observe(driver, attestor, now)
            if (x := driver.telemetry.x) is not None and (y := driver.telemetry.y) is not None:
                self._last_position = Position(x, y)
        if attestor and attestor.latch and attestor.latch.dropped:
            self._dropped = attestor.latch.dropped, attestor.turn_count
        if self.lab and self.lab.is_rearranging:
            attestor = driver = None
        unreachable = watcher.unreachable
        starting = [feed.name for feed in watcher.feeds if not feed.has_answered]
        self.alarms.observe(conditions(attestor, driver, unreachable, starting), unreachable, now)
        if plant and self._last_plant:
            for text in incidents(self._last_plant, plant):
                self.alarms.event(Condition("simulator", "incident", "high", text), now)
        self._last_plant = plant or self._last_plant
        self.changed.set()

    def _alarms_changed(self) -> None:
        self.alarm_saver.soon()
        self.changed.set()
