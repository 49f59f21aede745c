"""Plays a history on a rig, and judges it by the device's true state."""

import asyncio
import contextlib
import sqlite3
from collections.abc import Mapping, Sequence
from enum import StrEnum
from random import Random
from typing import Any, NamedTuple, cast

from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch
from attestation.kernel.enforcer import Enforcer
from attestation.kernel.failsafe import Phase
from attestation.monitor import Event, Verdict
from hil.contract.rigs import REFLEX_SECONDS, RIGS, Fault, Rig
from hil.virtual_attestor import VirtualLoop

# Once nothing fails any more, the longest that a safe action or the answer to a reset may take.
PATIENCE_SECONDS = 60.0


class Step(StrEnum):
    SWITCH_ON = "switch on"
    STOP = "stop"
    RESET = "reset"
    SIGNAL = "end by a signal, and start again"
    KILL = "kill, and start again"
    PAUSE = "pause the computer"
    FILL_DISK = "fill the disk"
    FREE_DISK = "free the disk"


class History(NamedTuple):
    device: str
    # Each comes after so many seconds.
    steps: Sequence[tuple[float, Step]]
    faults: Mapping[int, Fault]
    seed: int = 0


class Outcome(NamedTuple):
    breaches: list[str]
    confirmed_stops: int
    # Those that a delivery really met.
    faults_met: int
    latch: str | None


def at_random(seed: int) -> History:
    random = Random(seed)
    waits = (0, 0.001, 0.005, 0.02, 0.11, REFLEX_SECONDS + 0.1)
    choices = [*Step, Step.STOP, Step.STOP, Step.RESET, Step.SWITCH_ON, Step.SIGNAL]
    steps = [(random.choice(waits), random.choice(choices)) for _ in range(random.randint(1, 5))]
    first = random.randrange(3)
    faults = {
        first + n: random.choice(list(Fault)) for n in range(random.randint(1, 4)) if random.random() < 0.85
    }
    return History(
        list(RIGS)[seed % len(RIGS)], [(0.15, Step.SWITCH_ON), (0.06, steps[0][1]), *steps[1:]], faults, seed
    )


class _Disk(Recorder):
    """Keeps what a journal keeps for the next start."""

    def __init__(self, rig: Rig) -> None:
        super().__init__(rig.protocol)
        self.latch: Latch | None = None
        self.is_full = False

    def resume(self) -> tuple[Any, Latch | None]:
        return None, self.latch

    def stepped(self, event: Event, verdict: Verdict, origin: str = "") -> None:
        self._require_room()
        self.on_change()

    def noted(self, who: str, text: str) -> None:
        self._require_room()

    def adopted(self, variables: Any, reason: str, **facts: Any) -> None:
        self._require_room()
        self.latch = None

    def latched(self, latch: Latch) -> None:
        """On a full disk, an empty file stands for it."""
        self.latch = latch

    def _require_room(self) -> None:
        if self.is_full:
            raise sqlite3.OperationalError("disk full")


class _Play:
    enforcer: Enforcer

    def __init__(self, history: History) -> None:
        self.rig = RIGS[history.device](history.faults, Random(history.seed))
        self.disk = _Disk(self.rig)
        self.process = contextlib.AsyncExitStack()
        self.breaches: list[str] = []
        self.confirmed_stops = self.open_resets = 0
        self._was_confirmed = False
        self.rig.on_change = self.disk.on_change = self.judge

    async def start(self) -> None:
        self.disk.is_full = False
        self.enforcer = await self.process.enter_async_context(self.rig.running(self.disk))

    def judge(self) -> None:
        is_confirmed = self.enforcer.safe_action == "done"
        self.confirmed_stops += is_confirmed and not self._was_confirmed
        self._was_confirmed = is_confirmed
        self.require(not (is_confirmed and self.rig.is_on), "a stop was confirmed, but not delivered")

    def require(self, holds: object, breach: str) -> None:
        if not holds and breach not in self.breaches:
            self.breaches.append(breach)

    async def take(self, step: Step) -> None:
        match step:
            case Step.SWITCH_ON:
                self.rig.switch_on()
            case Step.STOP:
                self.enforcer.stop("a person")
                self.require(self.disk.latch, "a stop was not journalled")
            case Step.RESET:
                self._reset()
            case Step.SIGNAL:
                await self.process.aclose()
                self.require(
                    self.disk.latch or not self.rig.is_on, "it ended with the device on, and no latch"
                )
                self.require(not self.open_resets, "it ended without answering a reset")
                await self.start()
            case Step.KILL:
                self.rig.kill()
                await self.process.aclose()
                self.disk.latch, self.open_resets = self.disk.latch or Latch("attestor", "it was killed"), 0
                await self.start()
            case Step.PAUSE:
                cast(VirtualLoop, asyncio.get_running_loop()).stall(10)
            case Step.FILL_DISK | Step.FREE_DISK:
                self.disk.is_full = step is Step.FILL_DISK
        self.judge()

    async def settle(self) -> None:
        """No program acts any more, and the faults run out."""
        for _ in range(round(PATIENCE_SECONDS / 0.05)):
            await asyncio.sleep(0.05)
            if self.rig.is_quiet and not (
                self.rig.is_on or self.open_resets or self.enforcer.owes_safe_action
            ):
                break
        self.require(not (self.rig.is_on or self.enforcer.owes_safe_action), "a safe action was given up")
        self.require(not self.open_resets, "a reset got no answer")
        self.require(bool(self.enforcer.latch) == bool(self.disk.latch), "a latch was not journalled")
        self.require(
            self.enforcer.latch or self.enforcer.phase is not Phase.SAFE, "it is safe without a latch"
        )

    def _reset(self) -> None:
        enforcer, was_latched = self.enforcer, self.enforcer.latch is not None

        def done(problem: str | None) -> None:
            self.open_resets -= enforcer is self.enforcer
            self.require(problem or not (was_latched and self.rig.is_on), "a reset passed with the device on")

        self.open_resets += 1
        enforcer.reset(lambda: True, done)


async def play(history: History) -> Outcome:
    """On a `VirtualLoop`."""
    scene = _Play(history)
    async with scene.process:
        await scene.start()
        for seconds, step in history.steps:
            await asyncio.sleep(seconds)
            await scene.take(step)
        await scene.settle()
        latch = scene.enforcer.latch
        scene.rig.kill()
    met = sum(number < scene.rig.deliveries for number in history.faults)
    return Outcome(scene.breaches, scene.confirmed_stops, met, latch.reason if latch else None)
