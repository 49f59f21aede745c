"""Small protocols with all that a shield can have, and a scene with a machine that obeys them."""

import asyncio
import contextlib
import functools
import inspect
import json
import sqlite3
import tempfile
from pathlib import Path

from attestation.errors import Refused
from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.language import Bool, Builder, If, Int, Maybe, Parameter, Pick, Rate
from attestation.net import rpc
from attestation.proxy.wire import Wire
from hil import virtual_attestor
from hil.virtual_attestor import Commander, Driver, attesting, endpoints_in


def heater():
    """Sensors, a timer, reflexes and a safe action, and a turn that they can interrupt."""
    p = Builder("Heater", latency_ms=100)
    heat = p.variable("heat", Bool(), initial=False)
    warmth = p.sensor("warmth", Int(0, 200), initial=20, max_age_ms=500)
    burning = p.timer("burning", limit_ms=5000)
    p.assume_rates(warmth, noise=0, rises=Rate(20, only_if=heat, lag_ms=0), falls=Rate(20))
    p.invariant("never boils", warmth < 100)
    On = p.command("On", effect=[heat.becomes(True), burning.restart()])
    Off = p.command("Off", effect=heat.becomes(False))
    Fine = p.reply("Fine")
    p.turn(p.input("Cool", replies=[Fine]), Fine, Off)
    p.turn(p.input("Warm", replies=[Fine]), Fine, On)
    p.allow(On, {"it may heat only below 70 degrees": warmth < 70})
    p.reflex("too warm", heat & (warmth >= 60), Off)
    p.reflex("too long", heat & (burning >= 5000), Off)
    p.safe_action(If(heat, Off))
    return p.build()


def lamp():
    """Only standing commands and a safe action: no clock, no sensor and no input."""
    p = Builder("Lamp")
    heat = p.variable("heat", Bool(), initial=False)
    p.allow(p.command("On", effect=heat.becomes(True)), ~heat)
    # Not provable: it is allowed where it goes wrong.
    p.allow(p.command("Dim", requires=heat), heat | ~heat)
    p.safe_action(p.command("Off", effect=heat.becomes(False)))
    return p.build()


def egg_timer():
    """A clock and a reflex, but no sensor and no safe action."""
    p = Builder("EggTimer")
    heat = p.variable("heat", Bool(), initial=False)
    boiling = p.timer("boiling", limit_ms=1000)
    p.allow(p.command("On", effect=[heat.becomes(True), boiling.restart()]), ~heat)
    p.reflex("done", heat & (boiling >= 1000), p.command("Off", effect=heat.becomes(False)))
    return p.build()


def thermometer():
    """A sensor whose readings keep for long, and a safe action of two commands."""
    p = Builder("Thermometer")
    heat = p.variable("heat", Bool(), initial=False)
    warmth = p.sensor("warmth", Int(0, 200), initial=20, max_age_ms=60_000)
    p.allow(p.command("On", effect=heat.becomes(True)), warmth < 70)
    p.safe_action(p.command("Off", effect=heat.becomes(False)), p.command("Ring"))
    return p.build()


def lift():
    """Choice, a reply with data, an optional step, memory, and standing commands. Nothing moves by itself."""
    p = Builder("Lift")
    at = p.variable("at", Int(0, 3), initial=0)
    idle = p.memory("idle", Int(0, 2), initial=0)
    floor = Parameter("floor", Int(0, 3))
    Going = p.reply("Going", floor, effect=idle.becomes(0))
    Go = p.command("Go", floor, effect=at.becomes(floor))
    Ring = p.command("Ring")
    Park = p.command("Park", floor, effect=[at.becomes(floor), idle.becomes(idle + 1)])
    elsewhere = {"it must go elsewhere": floor != at}
    p.turn(p.input("Call", replies=[Going]), Pick(floor, elsewhere, [Going(floor), Go(floor)]), Maybe(Ring))
    p.allow(Park, {"it may park only twice": idle < 2})
    p.allow(Ring, at >= 0)
    return p.build()


@functools.cache
def built(make):
    protocol = make()
    return protocol, Wire(protocol)


class Machine(Driver):
    def __init__(self, protocol, wire):
        super().__init__(wire)
        self.state = {name: 0 if name == "at" else False for name, _ in protocol.recorded}
        self.commands = []
        self.warmth = 20
        self.senses = 0
        self.sense_seconds = self.move_seconds = 0
        self.problem = ""
        self._in_order = asyncio.Lock()

    def record(self):
        return self.state

    async def perform(self, command):
        self.commands.append(str(command))
        loop = asyncio.get_running_loop()
        end = loop.time() + self.move_seconds
        async with self._in_order:
            await asyncio.sleep(end - loop.time())
        if command.name in ("On", "Off"):
            self.state["heat"] = command.name == "On"
        elif command.args:
            self.state["at"] = command.args[0]
        return self.problem

    async def reading(self):
        self.senses += 1
        await asyncio.sleep(self.sense_seconds)
        if self.warmth is None:
            raise OSError("no sensor")
        return (self.warmth,)


class Controller:
    """Replies when `reply` says so."""

    def __init__(self, wire):
        self.schema = wire.rpc.schema
        self._replies = asyncio.Queue()
        self.asked = self.connections = 0
        for method in wire.methods.values():
            setattr(self, method.name, functools.partial(self._answer, method))

    def dialled(self):
        self.connections += 1
        return self

    async def reply(self, event):
        self._replies.put_nowait(event)
        await asyncio.sleep(0.001)

    async def _answer(self, method, _context):
        self.asked += 1
        method.write_reply(_context.results, await self._replies.get())


class Scene:
    def __init__(self, make, folder):
        self.protocol, wire = built(make)
        self.folder = folder
        self.machine, self.controller = Machine(self.protocol, wire), Controller(wire)
        self.commander = Commander(wire, folder)
        self.attestor, self.driver = contextlib.AsyncExitStack(), contextlib.AsyncExitStack()

    async def start_driver(self):
        await self.driver.enter_async_context(
            rpc.serve(endpoints_in(self.folder).driver, lambda: self.machine)
        )
        await asyncio.sleep(0.06)

    async def start(self, **options):
        self.client = await self.attestor.enter_async_context(
            attesting(self.protocol, self.folder, **options)
        )
        await asyncio.sleep(0.06)

    async def send(self, method, **params):
        """Returns the refusal, or None."""
        try:
            await self.commander.send(method, **params)
        except Refused as error:
            return str(error)

    async def begin(self, act):
        task = asyncio.create_task(act)
        await asyncio.sleep(0.001)
        return task

    async def ask(self, name):
        return await self.begin(self.client.submit({"event": name}))

    async def latch(self):
        latch = (await self.client.status()).latch
        return latch and (latch.cause, latch.reason.partition(" (")[0])

    async def warm_to(self, warmth):
        while self.machine.warmth < warmth:
            self.machine.warmth += 1
            await asyncio.sleep(0.055)

    def audit(self):
        with Store(self.folder, read_only=True) as store:
            return audit(store, self.protocol)


def scene_of(make, *, started=True):
    """Runs an async test on virtual time. Whatever it does, the journal must replay whole."""

    def decorate(test):
        async def play(folder, arguments):
            scene = Scene(make, folder)
            async with rpc.serve(endpoints_in(folder).controller, scene.controller.dialled):
                async with scene.driver, scene.attestor:
                    if started:
                        await scene.start_driver()
                        await scene.start()
                    with contextlib.closing(scene.commander):
                        await test(scene, **arguments)
                assert (scene.audit().problem, scene.audit().not_replayed) == (None, 0)

        @functools.wraps(test)
        def run(**arguments):
            with tempfile.TemporaryDirectory(prefix="hbw-") as folder:
                virtual_attestor.run(play(Path(folder), arguments))

        run.__signature__ = inspect.Signature(list(inspect.signature(test).parameters.values())[1:])
        return run

    return decorate


def now():
    return asyncio.get_running_loop().time()


async def journal_of(scene):
    """Without the readings that set nothing off."""
    await scene.attestor.aclose()
    with contextlib.closing(sqlite3.connect(scene.folder / "journal.sqlite")) as db:
        entries = [json.loads(body) for (body,) in db.execute("SELECT body FROM entries")]
    return [entry for entry in entries if entry["kind"] != "reading" or "acts" in entry]


async def stop(scene):
    await scene.client.latch("stop")


async def jump(scene):
    scene.machine.warmth = 50
