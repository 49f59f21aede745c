"""One emergency stop. The judge is the plant's count of the cycles in which a motor was driven."""

import asyncio
import contextlib
import random
import signal
import time
from collections.abc import Awaitable, Callable, Collection
from dataclasses import dataclass
from typing import Literal, TypeVar

from attestation.errors import Refused, UserError
from attestation.proxy import messages
from hil.hostile import frames
from hil.hostile.peer import Peer
from hil.stops.stresses import Stress, StressedStack
from warehouse.client import Warehouse, new_key
from warehouse.panel_client import Panel, PanelClient
from warehouse.sim_status import PlantStatus
from warehouse.vocabulary import BAYS, COLORS, workpiece_of

T = TypeVar("T")
# With the request; with the command authorised, and unread by the driver; or somewhere in the job.
Moment = Literal["asking", "authorised", "moving"]
STOCK = [workpiece_of(content) for content in (*COLORS, *["empty"] * 6)]
# A job on the quick machine drives a motor for about this many cycles.
JOB_CYCLES = 1400
# For how many of the plant's cycles nothing may move, after all stresses have ended.
QUIET_SECONDS = 0.2
# The outputs of a stop that nobody confirms are on their way for two exchanges.
UNCONFIRMED_SECONDS = 0.03
POLL_SECONDS = 0.005
# Lets a flood get going before it is timed against.
RAMP_SECONDS = 0.05
_STOP_ORDINAL = Panel.schema.method_names.index("stop")


class Lost(Exception):
    """A stop that did not hold."""


@dataclass(frozen=True)
class Trial:
    stresses: tuple[Stress, ...]
    # The call is followed at once by its Finish, and perhaps by a hang-up.
    is_cancelled: bool
    moment: Moment
    seed: int


class Bench:
    def __init__(self, stack: StressedStack, warehouse: Warehouse) -> None:
        assert warehouse.sim
        self._stack = stack
        self._warehouse = warehouse
        self._sim = warehouse.sim

    async def judge(self, trial: Trial) -> bool:
        """Raises `Lost`. Returns whether the stop cut a job short."""
        choices, stack, warehouse = random.Random(trial.seed), self._stack, self._warehouse
        await self._recover()
        jobs_before, start = (await warehouse.panel.status()).last_job, await self._sim.status()
        raw = await Peer.dial(stack.site.address("panel"))
        raw.send(messages.bootstrap())
        await raw.answer_to(messages.BOOTSTRAP_QUESTION)
        with contextlib.closing(raw.writer), contextlib.ExitStack() as stresses:
            with contextlib.ExitStack() as frozen:
                if trial.moment == "authorised":
                    frozen.enter_context(stack.signalled("driver", signal.SIGSTOP, signal.SIGCONT))
                if trial.moment == "asking":
                    stresses.enter_context(stack.under(trial.stresses))
                job = asyncio.create_task(self._job(choices))
                await self._reach(trial.moment, start, job, choices)
                if trial.moment != "asking":
                    stresses.enter_context(stack.under(trial.stresses))
                stopping = asyncio.create_task(self._stop(trial, raw, choices))
                await asyncio.sleep(POLL_SECONDS * (trial.moment == "authorised"))
            await stopping
            stopped = start if trial.moment == "authorised" else await self._sim.status()
        await job
        await _until(warehouse.status, lambda status: status.attestor.latch and not status.busy)
        after = await self._plant_after(QUIET_SECONDS)
        if moved := after.motor_cycles - stopped.motor_cycles:
            raise Lost(f"a motor was driven for {moved} cycles after the stop")
        last_job = (await warehouse.panel.status()).last_job
        return last_job is not None and last_job != jobs_before and last_job.outcome == "failed"

    async def time(self, stresses: Collection[Stress], choices: random.Random) -> float:
        """The seconds from dialling the driver to its word that the TXT has the running motor off."""
        await self._warehouse.panel.reset()
        start = await self._sim.status()
        jog = asyncio.create_task(self._warehouse.panel.jog("belt", 1))
        await _until(self._sim.status, lambda plant: plant.motor_cycles > start.motor_cycles)
        with (
            self._stack.under(stresses),
            contextlib.closing(PanelClient(self._stack.site.dialler("panel"))) as panel,
        ):
            await asyncio.sleep(RAMP_SECONDS + choices.uniform(0, 0.01))
            started = time.monotonic()
            await panel.stop("benchmark")
            seconds = time.monotonic() - started
        with contextlib.suppress(Refused):
            await jog
        await _until(self._warehouse.status, lambda status: not status.driver.busy)
        return seconds

    async def _job(self, choices: random.Random) -> None:
        key = new_key()
        with contextlib.suppress(Refused):
            await self._warehouse.request(
                choices.choice(("store", "retrieve")), choices.choice(COLORS), key, "stops"
            )
            await self._warehouse.finished(key)

    async def _reach(
        self, moment: Moment, start: PlantStatus, job: asyncio.Task[None], choices: random.Random
    ) -> None:
        if moment == "asking":
            await asyncio.sleep(choices.uniform(0, 0.005))
        elif moment == "authorised":
            await _until(self._warehouse.attestor.status, lambda status: status.moving or job.done())
        else:
            goal = start.motor_cycles + choices.randrange(JOB_CYCLES)
            await _until(self._sim.status, lambda plant: plant.motor_cycles > goal or job.done())

    async def _stop(self, trial: Trial, raw: Peer, choices: random.Random) -> None:
        if not trial.is_cancelled:
            # The attestor may be waiting for the disk, and the motors do not depend on it.
            await self._warehouse.stop("campaign", latch_seconds=0)
            return
        raw.send(frames.call(1, Panel.schema.node.id, _STOP_ORDINAL), messages.finish(1))
        if choices.random() < 0.5:
            raw.writer.close()
        await _until(self._warehouse.panel.status, lambda driver: driver.fault and not driver.busy)
        await self._plant_after(UNCONFIRMED_SECONDS)

    async def _plant_after(self, seconds: float) -> PlantStatus:
        """In the plant's time, which passes only while the driver exchanges with it."""
        until = (await self._sim.status()).seconds + seconds
        return await _until(self._sim.status, lambda plant: plant.seconds >= until)

    async def _recover(self) -> None:
        warehouse = self._warehouse
        await warehouse.attestor.latch("restocking")
        await self._sim.restock(STOCK)
        await warehouse.panel.reconcile(dict(zip(BAYS, STOCK, strict=True)), "rack")
        while (await warehouse.status()).failsafe:
            # The end of a flood can latch once more.
            with contextlib.suppress(UserError):
                await warehouse.reset()


async def _until(look: Callable[[], Awaitable[T]], condition: Callable[[T], object]) -> T:
    while not condition(seen := await look()):
        await asyncio.sleep(POLL_SECONDS)
    return seen
