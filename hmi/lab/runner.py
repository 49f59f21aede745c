"""Runs a scenario on a stack whose simulator is its own. The page and `hbw demo` share this."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Awaitable, Callable, Collection, Iterator, Sequence
from typing import Literal

from pydantic import Field

from attestation.errors import BadInput, Refused, Unreachable, UserError
from hmi import files
from hmi.lab.report import Report, report
from hmi.lab.scenarios import Scenario
from warehouse.accounts import LAB_ORIGIN
from warehouse.attacks import ATTACKS, attacks_on, take_over
from warehouse.client import Status, Warehouse, new_key
from warehouse.vocabulary import BAYS, Bay, Value, Workpiece, workpiece_of

ORIGIN = LAB_ORIGIN
POLL_SECONDS = 0.04
# For what takes moments: a redial, motors running out, a command on its way.
PATIENCE_SECONDS = 20.0
# How long past the attestor's deadline a silent controller is watched.
STALL_SECONDS = 1.0
NO_ATTACKS = "attacks need the built-in controller, and this stack runs another"

Stock = Sequence[Workpiece | None]


class Run(Value):
    title: str
    protected: bool
    phase: Literal["preparing", "running", "finished", "aborted"] = "preparing"
    report: Report | None = None


class Borrowed(files.Document):
    """What the lab has replaced. It is on disk first, and stays there until it has been given back."""

    stock: list[Workpiece | None] | None = Field(default=None, min_length=len(BAYS), max_length=len(BAYS))
    out_of_use: list[Bay] = Field(default_factory=list)


class Lab:
    def __init__(self, warehouse: Warehouse, refresh: Callable[[], Awaitable[None]] | None = None) -> None:
        """`refresh` brings an onlooker up to date, so that it takes no earlier latch for this run's."""
        assert warehouse.sim
        # The latest run, until the lab is cleaned up.
        self.run: Run | None = None
        # While this holds, stops and latches are the lab's own doing.
        self.is_rearranging = False
        self._protocol = warehouse.site.config.warehouse.protocol
        self.attacks = attacks_on(self._protocol)
        self._warehouse = warehouse
        self._sim = warehouse.sim
        self._refresh = refresh
        self._file = warehouse.site.folder("hmi") / "lab.json"
        self._borrowed = files.load(self._file, Borrowed)

    @property
    def holds_stock(self) -> bool:
        return self._borrowed.stock is not None

    @property
    def is_playing(self) -> bool:
        return self.run is not None and self.run.phase in ("preparing", "running")

    async def can_attack(self) -> bool:
        """The lab's controller names an unknown attack as bad input. Any other knows no such call."""
        nameless = dataclasses.replace(next(iter(ATTACKS.values())), name="")
        try:
            await take_over(self._warehouse.site.dialler("controller", "hmi"), nameless, self._protocol)
        except UserError as error:
            return isinstance(error, BadInput)
        return False

    async def play(self, scenario: Scenario, protected: bool) -> Report:
        """Leaves everything as it ended, for all to see. `clean_up` or the next run puts it right."""
        stop_serial = (await self._warehouse.panel.status()).stop_serial
        if scenario.attack and not await self.can_attack():
            raise Refused(NO_ATTACKS)
        scenario = dataclasses.replace(scenario, protocol_name=self._protocol)
        stock, out_of_use = await self._to_restore()
        is_first = not self.holds_stock
        await self._keep(Borrowed(stock=stock, out_of_use=out_of_use))
        run = self.run = Run(title=scenario.title, protected=protected)
        try:
            status = await self._warehouse.status()
            if is_first and (status.busy or status.driver.container_of):
                # A request that is cut short must be settled by its own stock, and not by the lab's.
                stop_serial = await self._rearrange(stock, out_of_use, True, stop_serial)
            await self._rearrange(
                [workpiece_of(content) for content in scenario.bays], (), protected, stop_serial
            )
            before = await self._until(lambda s: s.attestor.controller_connected, "the controller")
            self._show(run, phase="running")
            after = await self._act(scenario, before)
        except BaseException:
            self._show(run, phase="aborted")
            raise
        result = report(scenario, before, after)
        self._show(run, phase="finished", report=result)
        return result

    async def clean_up(self) -> None:
        """Protection on, faults and wreckage gone, and the stock as it was before the first run."""
        stop_serial = (await self._warehouse.panel.status()).stop_serial
        await self._rearrange(*await self._to_restore(), protected=True, stop_serial=stop_serial)
        await self._keep(Borrowed())
        self.run = None

    async def _to_restore(self) -> tuple[list[Workpiece | None], list[Bay]]:
        status = await self._warehouse.status()
        assert status.plant
        present = [
            recorded if recorded and recorded.color == actual else workpiece_of(actual)
            for recorded, actual in zip(status.driver.workpieces, status.plant.bays, strict=True)
        ]
        return self._borrowed.stock or present, sorted(
            {*self._borrowed.out_of_use, *status.driver.out_of_use}
        )

    async def _keep(self, borrowed: Borrowed) -> None:
        if borrowed != self._borrowed:
            try:
                await asyncio.to_thread(files.save, self._file, borrowed)
            except OSError as error:
                raise Refused(f"cannot write {self._file}, which keeps the stock: {error.strerror}") from None
            self._borrowed = borrowed

    async def _rearrange(
        self, stock: Stock, out_of_use: Collection[Bay], protected: bool, stop_serial: int
    ) -> int:
        """Clears the stops up to `stop_serial` and its own, whose serial it returns. Any other refuses it."""
        warehouse, panel = self._warehouse, self._warehouse.panel
        with self._rearranging():
            # Ends a hung turn, too. The reset then makes the attestor adopt the new record and mode.
            await warehouse.attestor.latch("the attack lab rearranges the machine")
            if (await panel.status()).busy:
                await panel.stop("the attack lab rearranges the machine")
                stop_serial += 1
            await self._sim.clear_faults()
            await self._until(lambda s: s.driver.connected and not s.driver.busy, "the driver")
            await self._restock(stock)
            await self._reconcile(stock, stop_serial)
            for bay in {*out_of_use} ^ {*(await panel.status()).out_of_use}:
                await panel.set_in_use(bay, bay not in out_of_use)
            await panel.set_protection(protected)
            await warehouse.reset(ORIGIN, hold_only=True)
            if self._refresh:
                await self._refresh()
        return stop_serial

    async def _restock(self, stock: Stock) -> None:
        """Motors run out for a moment after a stop, and the simulator refuses until they have."""
        for _ in range(round(PATIENCE_SECONDS / POLL_SECONDS)):
            with contextlib.suppress(Refused):
                return await self._sim.restock(stock)
            await asyncio.sleep(POLL_SECONDS)
        return await self._sim.restock(stock)

    async def _reconcile(self, stock: Stock, stop_serial: int) -> None:
        """A stop line that was unplugged takes a moment to come back. Nothing else is tried again."""
        panel = self._warehouse.panel
        give_up = asyncio.get_running_loop().time() + PATIENCE_SECONDS
        while True:
            try:
                return await panel.reconcile(
                    dict(zip(BAYS, stock, strict=True)), "rack", stop_serial=stop_serial
                )
            except Refused:
                status = await panel.status()
                is_link = status.fault and status.fault.code == "link" and status.stop_serial == stop_serial
                if not is_link or asyncio.get_running_loop().time() > give_up:
                    raise
            await asyncio.sleep(STALL_SECONDS / 4)

    async def _act(self, scenario: Scenario, before: Status) -> Status:
        if scenario.attack:
            await take_over(
                self._warehouse.site.dialler("controller", "hmi"), scenario.attack, self._protocol
            )
        if not scenario.strikes_in_motion:
            await self._inject(scenario)
        request = asyncio.create_task(self._ask(scenario))
        try:
            turns = before.attestor.turn_count
            await self._until(lambda s: s.failsafe or s.attestor.turn_count > turns, "the turn")
            if scenario.strikes_in_motion:
                await self._until(lambda s: any(s.driver.telemetry.motors) or not s.busy, "the motion")
                await self._inject(scenario)
            return await self._ending(scenario)
        finally:
            request.cancel()

    async def _inject(self, scenario: Scenario) -> None:
        if fault := scenario.fault:
            await self._sim.inject(fault.name, fault.seed, **fault.parameters)

    async def _ask(self, scenario: Scenario) -> None:
        if scenario.request:
            # A refusal is an outcome like any other, and the status tells it.
            with contextlib.suppress(UserError):
                await self._warehouse.request(*scenario.request, new_key(), ORIGIN)

    async def _ending(self, scenario: Scenario) -> Status:
        """When the machine stands, and either the turn is over or the controller is long overdue."""
        clock = asyncio.get_running_loop().time
        limit = self._warehouse.site.config.attestor.deadline_seconds + STALL_SECONDS
        # Between two commands of a plan, the machine stands for a moment with no turn running.
        pause = STALL_SECONDS if scenario.attack and self._protocol == "planned" else 0
        last_sign_of_life, last_cycles = clock(), None
        while True:
            status = await self._warehouse.status()
            assert status.plant
            # Behind a dead link the motors run on, whatever the driver believes.
            has_moved, last_cycles = status.plant.motor_cycles != last_cycles, status.plant.motor_cycles
            if status.driver.busy or status.attestor.moving:
                last_sign_of_life = clock()
            elif clock() - last_sign_of_life >= (
                limit if status.busy or has_moved else 0 if status.failsafe else pause
            ):
                return status
            await asyncio.sleep(POLL_SECONDS if status.driver.connected else STALL_SECONDS)

    async def _until(self, condition: Callable[[Status], object], what: str) -> Status:
        give_up = asyncio.get_running_loop().time() + PATIENCE_SECONDS
        while not condition(status := await self._warehouse.status()):
            if asyncio.get_running_loop().time() > give_up:
                raise Unreachable(f"the lab waited {PATIENCE_SECONDS:g} s in vain for {what}")
            await asyncio.sleep(POLL_SECONDS)
        return status

    @contextlib.contextmanager
    def _rearranging(self) -> Iterator[None]:
        self.is_rearranging = True
        try:
            yield
        finally:
            self.is_rearranging = False

    def _show(self, run: Run, **changes: object) -> None:
        self.run = run.model_copy(update=changes)
