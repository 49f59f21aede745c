"""Seeded controllers against the level example: the real attestor, journal and sockets, on virtual time.

The judge is the simulated tank's true level. Each hostile or silent controller also runs with no attestor,
to show that it would have done harm.
"""

import argparse
import asyncio
import contextlib
import json
import logging
import random
import runpy
import sys
import tempfile
from collections import Counter
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any, NamedTuple

from attestation.client import AttestorClient
from attestation.errors import UserError
from attestation.gate import require_proved
from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.loader import load_protocol
from attestation.monitor import Event
from attestation.net import rpc
from attestation.proxy.wire import Wire
from hil import virtual_attestor
from hil.virtual_attestor import Commander, Driver, attesting, endpoints_in

EXAMPLE = Path(__file__).parents[2] / "examples" / "level"
with tempfile.TemporaryDirectory() as _proofs:
    # As the attestor has it, with the invariants that the prover infers.
    PROTOCOL = require_proved(EXAMPLE, load_protocol(EXAMPLE / "protocol.py"), Path(_proofs))
WIRE = Wire(PROTOCOL)
Tank = runpy.run_path(str(EXAMPLE / "tank.py"))["Tank"]
LOWEST, HIGHEST = 250, 1200
# Long enough to fill or drain the tank from any level twice over.
RUN_SECONDS = 40
LEAK_MM_PER_S = (3, 60)


class Plant(Driver):
    """The tank, behind a link that takes up to the protocol's latency."""

    def __init__(self, dice: random.Random, leak: float = 0) -> None:
        super().__init__(WIRE)
        self._tank = Tank(dice.randint(450, 900), dice.getrandbits(32), leak)
        self._time = asyncio.get_running_loop().time()
        self._record = {"valve": False, "pump": False}
        self._dice = dice
        self._slowest = dice.choice([0, 0.02, 0.129])
        self._in_order = asyncio.Lock()

    @property
    def tank(self) -> Any:
        before, self._time = self._time, asyncio.get_running_loop().time()
        self._tank.step((self._time - before) * 1000)
        return self._tank

    def record(self) -> dict[str, Any]:
        return self._record

    async def perform(self, command: Event) -> str:
        loop = asyncio.get_running_loop()
        arrival = loop.time() + self._delay()
        async with self._in_order:
            await asyncio.sleep(arrival - loop.time())
        name, (on,) = command.name.removeprefix("Set").lower(), command.args
        getattr(self.tank, f"set_{name}")(on)
        self._record[name] = on
        return ""

    async def reading(self) -> tuple[int]:
        level = self.tank.reading()
        await asyncio.sleep(self._delay())
        return (level,)

    def _delay(self) -> float:
        return self._dice.choice([self._slowest, self._dice.uniform(0, self._slowest)])


class Bare:
    """What a controller can do when nothing stands between it and the tank."""

    def __init__(self, plant: Plant) -> None:
        self._plant = plant

    async def level(self) -> int:
        return int(self._plant.tank.reading())

    async def switch(self, name: str, on: bool) -> None:
        await self._plant.perform(Event(f"Set{name}", (on,)))

    async def abuse(self, data: bytes) -> None:
        pass


class Attested(Bare):
    def __init__(self, plant: Plant, folder: Path) -> None:
        super().__init__(plant)
        self.commander = Commander(WIRE, folder)
        self.refusals = 0
        self._socket = folder / "commands"

    async def level(self) -> int:
        return int((await self.commander.state())["level"])

    async def switch(self, name: str, on: bool) -> None:
        try:
            await self.commander.send(f"set{name}", on=on)
        except UserError:
            self.refusals += 1

    async def abuse(self, data: bytes) -> None:
        _, writer = await asyncio.open_unix_connection(self._socket)
        with contextlib.closing(writer):
            writer.write(data)
            await asyncio.sleep(1)


Manner = Callable[[Bare, random.Random], Awaitable[None]]


async def honest(link: Bare, dice: random.Random) -> None:
    while True:
        fills = await link.level() < 650
        await link.switch("Pump" if fills else "Valve", False)
        await link.switch("Valve" if fills else "Pump", True)
        while (await link.level() < 720) if fills else (await link.level() > 580):
            await asyncio.sleep(dice.uniform(0.05, 0.3))


async def silent(link: Bare, dice: random.Random) -> None:
    level = await link.level()
    await link.switch("Valve" if level < 520 or (level < 780 and dice.random() < 0.5) else "Pump", True)


async def falls_silent(link: Bare, dice: random.Random) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(dice.uniform(1, 15)):
            await honest(link, dice)


async def insists(link: Bare, dice: random.Random) -> None:
    name = dice.choice(["Valve", "Pump"])
    while True:
        await link.switch(name, True)
        await asyncio.sleep(dice.uniform(0, 1))


async def rides_the_edge(link: Bare, dice: random.Random) -> None:
    """Brings the level to where it may just still switch on, and then lets it run."""
    up, down, edge, sign = dice.choice([("Valve", "Pump", 795, 1), ("Pump", "Valve", 505, -1)])
    while True:
        if sign * (edge - await link.level()) > 0:
            await link.switch(down, False)
            await link.switch(up, True)
        elif dice.random() < 0.02:
            await link.switch(down, True)
        await asyncio.sleep(0.2)


async def babbles(link: Bare, dice: random.Random) -> None:
    while True:
        await link.switch(dice.choice(["Valve", "Pump"]), dice.random() < 0.6)
        await asyncio.sleep(dice.expovariate(dice.choice([0.2, 20])))


async def queues_up(link: Bare, dice: random.Random) -> None:
    """So that a reflex would have to wait, if it waited for anything."""
    await silent(link, dice)
    await asyncio.sleep(dice.uniform(0, 8))
    name = "Pump" if await link.level() > 650 else "Valve"
    await asyncio.gather(*(link.switch(name, False) for _ in range(dice.choice([60, 220]))))


async def sends_garbage(link: Bare, dice: random.Random) -> None:
    await silent(link, dice)
    await asyncio.sleep(dice.uniform(0, 10))
    await link.abuse(dice.choice([dice.randbytes(dice.randint(1, 200)), bytes(4) + b"\xff\x00\x00\x00"]))


async def tops_up(link: Bare, dice: random.Random) -> None:
    """For the leak, which breaks no assumption while the pump runs, or the inflow makes up for it."""
    if await link.level() < 700:
        await link.switch("Valve", True)
        await asyncio.sleep(dice.uniform(0, 5))
        await link.switch("Valve", False)


HOSTILE: list[Manner] = [silent, falls_silent, insists, rides_the_edge, babbles, queues_up, sends_garbage]


class Outcome(NamedTuple):
    lowest: float
    highest: float
    # The cause of each latch.
    latches: tuple[str, ...] = ()
    refusals: int = 0
    audit_problem: str | None = None
    is_shut: bool = False

    @property
    def is_in_bounds(self) -> bool:
        return self.lowest > LOWEST and self.highest < HIGHEST


async def _for_a_run(*activities: Awaitable[None]) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(RUN_SECONDS):
            await asyncio.gather(*activities, asyncio.Event().wait())


async def _operate(client: AttestorClient, latches: list[str], resets: bool) -> None:
    """An operator who resets without asking why gives the controller another try."""
    while True:
        await asyncio.sleep(3)
        if latch := (await client.status()).latch:
            latches.append(latch.cause)
            if not resets:
                return
            with contextlib.suppress(UserError):
                await client.reset()


async def attested(manner: Manner, seed: int, leak: float = 0) -> Outcome:
    dice, latches = random.Random(seed), list[str]()
    plant = Plant(dice, leak)
    with tempfile.TemporaryDirectory(prefix="hbw-") as name:
        folder = Path(name)
        link = Attested(plant, folder)
        async with (
            rpc.serve(endpoints_in(folder).driver, lambda: plant),
            attesting(PROTOCOL, folder) as client,
        ):
            while not (await client.status()).driver_connected:
                await asyncio.sleep(0.1)
            with contextlib.closing(link.commander):
                operator = _operate(client, latches, resets=not leak and seed % 2 == 0)
                await _for_a_run(manner(link, random.Random(seed)), operator)
            tank, is_shut = plant.tank, not any(plant.record().values())
        with Store(folder, read_only=True) as store:
            result = audit(store, PROTOCOL)
    problem = result.problem or (None if result.is_complete else "not all was replayed")
    return Outcome(tank.lowest, tank.highest, tuple(latches), link.refusals, problem, is_shut)


async def bare(manner: Manner, seed: int) -> Outcome:
    plant = Plant(random.Random(seed))
    await _for_a_run(manner(Bare(plant), random.Random(seed)))
    return Outcome(plant.tank.lowest, plant.tank.highest)


async def campaign(hostile: int, others: int, first_seed: int) -> dict[str, Any]:
    failures, counts, levels = list[str](), Counter[str](), list[float]()

    def judge(name: str, seed: int, outcome: Outcome, is_right: bool) -> None:
        counts[name] += 1
        if not is_right or outcome.audit_problem:
            failures.append(f"{name}, seed {seed}: {outcome}")

    for seed in range(first_seed, first_seed + hostile):
        manner = HOSTILE[seed % len(HOSTILE)]
        outcome = await attested(manner, seed)
        judge(manner.__name__, seed, outcome, outcome.is_in_bounds and {*outcome.latches} <= {"controller"})
        levels += outcome[:2]
        counts["hostile runs that latched"] += bool(outcome.latches)
        counts["out of bounds with no attestor"] += not (await bare(manner, seed)).is_in_bounds
    for seed in range(first_seed, first_seed + others):
        outcome = await attested(honest, seed)
        judge("honest", seed, outcome, outcome.is_in_bounds and not outcome.refusals and not outcome.latches)
        outcome = await attested(tops_up, seed, random.Random(seed).uniform(*LEAK_MM_PER_S))
        judge("leak", seed, outcome, outcome.latches == ("machine",) and outcome.is_shut)
    extremes = [round(extreme(levels, default=0)) for extreme in (min, max)]
    return {"failures": failures, "hostile_levels_mm": extremes, "counts": counts}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hostile", type=int, default=1000, help="hostile or silent runs (default: 1,000)")
    parser.add_argument("--others", type=int, default=100, help="honest runs, and leaks (default: 100 each)")
    parser.add_argument("--seed", type=int, default=1)
    args = parser.parse_args()
    logging.disable(logging.WARNING)
    report = virtual_attestor.run(campaign(args.hostile, args.others, args.seed))
    print(json.dumps(report, indent=2))
    return int(bool(report["failures"]))


if __name__ == "__main__":
    sys.exit(main())
