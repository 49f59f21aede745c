"""The real driver against the pure simulator, cycle by cycle, with no socket, thread or clock.

Service, record, motion and interlocks are those that run on a machine. Only the link is replaced.
"""

import asyncio
import contextlib
import tempfile
from collections.abc import AsyncIterator, Callable, Coroutine, Sequence
from pathlib import Path
from random import Random
from typing import Any

from drivers.backend import Failure, Owner
from drivers.crane_backend import CraneBackend
from drivers.jobs import Jobs
from drivers.motion.core import Motion
from drivers.motion.signals import Inputs, Observer, Order, Outputs, cycles
from drivers.panel import Panel
from drivers.record import Record
from drivers.service import Service
from drivers.steps import Steps
from hil.bridged import BridgedMachine, calibration_of, config_for
from sim.machine import Machine
from sim.txt import Request
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Check, DriverStatus, Findings, Job, ProtocolName, Whereabouts
from warehouse.learned import NOTHING, Learned
from warehouse.vocabulary import BAYS, COLORS, Color, Operation, Workpiece
from warehouse.wiring import CYCLE_SECONDS

# Far more than the longest order takes.
_MAX_ORDER_CYCLES = 50_000


class LockStepBackend(CraneBackend):
    def __init__(self, machine: Machine, config: DriverConfig, observer: Observer | None) -> None:
        self.machine = machine
        # Called before each exchange.
        self.each_cycle: Callable[[], None] | None = None
        # Gives the cycles that each exchange takes beyond the first.
        self.delay: Callable[[], int] | None = None
        self._config = config
        self._observer = observer
        self.connect()

    def connect(self, learned: Learned = NOTHING) -> None:
        self.machine.start_online()
        self.motion = Motion(self._config, self._observer, learned)
        self.offline = None
        self._outputs, self._request = Outputs(), Request()
        self._last_exchange = self.machine.plant.cycles
        self._reply: object = None
        self._elapsed = 0
        self.idle(3)

    def idle(self, exchanges: int) -> None:
        for _ in range(exchanges):
            self._exchange()

    async def run(self, owner: Owner) -> None:
        self.owner = owner
        if owner.learned != NOTHING:
            self.recall(owner.learned)
        await asyncio.Future()

    async def execute(self, order: Order) -> None:
        self.motion.order(order)
        for _ in range(_MAX_ORDER_CYCLES):
            self._exchange()
            if not self.motion.busy:
                break
        assert not self.motion.busy, f"{order} does not end"
        self._exchange()
        # Lets a stop that came from `each_cycle` cancel the job.
        await asyncio.sleep(0)
        if self.motion.failure:
            raise self.motion.failure

    def stop(self) -> None:
        self.motion.order(Order("halt"))

    def diagnose(self) -> list[Check]:
        return []

    def _exchange(self) -> None:
        if self.each_cycle:
            self.each_cycle()
        machine = self.machine
        start = machine.plant.cycles
        reply = machine.exchange(self._request)
        if reply is None:
            self._lose_link()
            raise Failure("link", "lost the link to the TXT")
        if self.delay:
            for _ in range(self.delay()):
                machine.run_on()
        elapsed, self._last_exchange = start - self._last_exchange or 1, start
        # Most replies are the one before, and campaigns spend their time here.
        if reply is not self._reply or elapsed != self._elapsed:
            self._reply, self._elapsed = reply, elapsed
            self._inputs = Inputs(reply.inputs, reply.counters, reply.motor_ids, elapsed * CYCLE_SECONDS)
        if isinstance(machine, BridgedMachine) and (failure := machine.bridge.failure):
            machine.bridge.failure = None
            self.motion.abort(failure)
        outputs = self.motion.step(self._inputs)
        if outputs is not self._outputs:
            self._outputs = outputs
            self._request = outputs.request

    def _lose_link(self) -> None:
        """The plant runs on until the time-out, and then the stop line drops, if there is one."""
        for _ in range(cycles(self._config.link_timeout_seconds)):
            self.machine.run_on()
        self.machine.dtr = False
        self.offline = "lost the link to the TXT"
        self.owner.link_changed()


class Bench:
    """A driver, a machine, and a simulated operator who sees the plant as it is."""

    def __init__(self, service: Service, backend: LockStepBackend, protocol: ProtocolName = "paper") -> None:
        self.service = service
        self.backend = backend
        self.machine = backend.machine
        self.plant = backend.machine.plant
        self.jobs = Jobs(service, protocol)
        self.steps = Steps(service, self.jobs)
        self.panel = Panel(service, protocol)
        # The cycle at which the latest hand-over began, and what the latest retrieve really gave.
        self.offered_at = 0
        self.taken: Workpiece | None = None

    @property
    def status(self) -> DriverStatus:
        return self.jobs.status()

    @property
    def silent_errors(self) -> list[str]:
        """The bays of which the driver says something that is not true."""
        claims = zip(BAYS, self.status.bays, self.plant.bays, strict=True)
        return [bay for bay, claimed, true in claims if claimed not in ("unknown", true)]

    @property
    def harm(self) -> list[str]:
        """Collisions, drops and silent stock errors."""
        return [*self.plant.incidents.latest, *(f"wrong stock in {bay}" for bay in self.silent_errors)]

    async def job(self, operation: Operation, color: Color, handover_seconds: float = 0.02) -> str:
        """Returns the driver's problem, if any."""
        return await self.attend(self.jobs.run(operation, color), handover_seconds)

    async def attend(self, command: Coroutine[Any, Any, str], handover_seconds: float = 0.02) -> str:
        """Runs a command, and does its hand-over if it comes to one."""
        service = self.service
        running = asyncio.create_task(command)
        running.add_done_callback(lambda _: service.notify())
        await service.until(lambda: running.done() or (service.job and service.job.awaiting_handover))
        if job := service.job:
            self.offered_at = self.plant.cycles
            try:
                self.backend.idle(cycles(handover_seconds))
            except Failure as failure:
                service.fail(failure.fault)
            if not service.fault:
                self._hand_over(job)
                self.jobs.confirm_handover(job.number, "", "raw")
        return await running

    def coast(self, seconds: float = 3.0) -> None:
        """Lets whatever still moves come to its end."""
        if self.backend.offline:
            for _ in range(cycles(seconds)):
                self.machine.run_on()
        else:
            with contextlib.suppress(Failure):
                self.backend.idle(cycles(seconds))

    async def recover(self) -> None:
        """Mends the machine, reconciles by what is really where, and resets."""
        self.machine.clear_faults()
        self.machine.dtr = True
        if self.backend.offline:
            self.backend.connect(self.service.learned)
            self.service.link_changed()
        self.coast(1.0)
        load, away = self.plant.load, self.status.container_of
        where: Whereabouts = "fork" if load.on_fork else "belt" if load.on_belt else "rack"
        container = load.container_of(away) if away else None
        seen = {away: container.workpiece if container else None} if away else {}
        # A container that only waits needs no word, and the machine should go on from there.
        if not self.status.waiting:
            await self.panel.reconcile(Findings(bays=seen, container_at=where))
        await self.panel.reset()

    async def measure(self) -> Learned:
        """As `hbw doctor` does."""
        await self.panel.measure("axes")
        await self.panel.measure("fork")
        await self.panel.reset()
        return self.service.learned

    def _hand_over(self, job: Job) -> None:
        if job.operation == "retrieve":
            self.taken = self.plant.take()
        elif job.color and self.plant.load.on_belt:
            self.plant.place(Workpiece(color=job.color))


@contextlib.asynccontextmanager
async def bench(
    machine: Machine | None = None,
    config: DriverConfig | None = None,
    observer: Observer | None = None,
    folder: Path | None = None,
    learned: Learned = NOTHING,
    protocol: ProtocolName = "paper",
) -> AsyncIterator[Bench]:
    """Without `folder` the record is a new one, which starts with the machine's stock and `learned`."""
    machine = machine or Machine()
    config = config_for(machine, config)
    machine.dtr = True
    with tempfile.TemporaryDirectory() as scratch, Record.open(folder or Path(scratch)) as record:
        if folder is None:
            stock = {bay: box.workpiece for bay, box in machine.plant.load.rack.items()}
            record.write(stock=record.state.stock | stock, stock_told=True, learned=learned)
            record.replace_calibration(calibration_of(machine))
        backend = LockStepBackend(machine, config, observer)
        service = Service(record, backend, config, None, protocol)
        async with service.running():
            yield Bench(service, backend, protocol)


def mixed_jobs(count: int, seed: int, shortest_run: int = 1) -> Sequence[tuple[Operation, Color]]:
    """From an empty rack: stores and retrieves at even odds, of which each is possible when it comes.

    With `shortest_run`, an operation comes at least so often in a row.
    """
    random = Random(seed)
    stock: list[Color] = []
    jobs: list[tuple[Operation, Color]] = []
    run, was_store = 0, True
    for _ in range(count):
        may_store = len(BAYS) - len(stock) >= (1 if was_store else shortest_run)
        may_retrieve = len(stock) >= (shortest_run if was_store else 1)
        if run < shortest_run:
            is_store = was_store
        else:
            is_store = not may_retrieve or (may_store and random.random() < 0.5)
        run, was_store = run + 1 if is_store == was_store else 1, is_store
        if is_store:
            stock.append(random.choice(COLORS))
            jobs.append(("store", stock[-1]))
        else:
            jobs.append(("retrieve", stock.pop(random.randrange(len(stock)))))
    return jobs
