"""A whole attestor for the oven, in this process, on Unix sockets and a stepped clock."""

import asyncio
import contextlib
import socket
import sqlite3
import tempfile
from pathlib import Path
from unittest import mock

from attestation.journal.recorder import Journal, Recorder
from attestation.journal.store import Store
from attestation.kernel.turns import Limits
from attestation.net.address import UnixAddress
from attestation.net.endpoint import Endpoint
from attestation.proxy import core
from attestation.proxy.server import Attestor, Endpoints
from tests.proxy import frames, oven
from tests.proxy.clock import SteppedLoop
from tests.proxy.peers import Client, Controller, Driver

LIMITS = Limits(deadline_seconds=2.0, queue_length=3)
ENDPOINTS = ("requests", "operator", "commands", "controller", "driver")


class FlakyStore(Store):
    """`fails` gets the kind of the entry that is to be written, and says whether the disk is full."""

    def __init__(self, folder, fails):
        super().__init__(folder)
        self._fails = fails

    def append(self, entries, summary, *, keyed=None, durable):
        if self._fails(entries[-1]["kind"]):
            raise sqlite3.OperationalError("disk full")
        # No test here cuts the power, and a sync would be most of their time.
        super().append(entries, summary, keyed=keyed, durable=False)

    def flush(self):
        pass


class Bench:
    def __init__(self):
        self._temporary = tempfile.TemporaryDirectory(prefix="hbw-")
        self.folder = Path(self._temporary.name)
        self.loop = SteppedLoop()
        self._unhandled = []
        self.loop.set_exception_handler(lambda _, context: self._unhandled.append(context))
        self.endpoints = {name: Endpoint(UnixAddress(self.folder / name)) for name in ENDPOINTS}
        self.controller = Controller(self.folder / "controller", self.settle)
        self.driver = Driver(self.folder / "driver", self.settle)
        self.write_fails = lambda kind: False
        self.disk_is_slow = False
        self._clients = []
        self._task = None

    def start(self, *, journal=False, **options):
        self._task = self.loop.create_task(self._serve(journal, options))
        self.settle()
        if self._task.done():
            self._task.result()
        self.client, self.operator, self.commands = map(self.connect, ENDPOINTS[:3])
        return self

    def stop(self):
        self._task.cancel()
        self.settle()

    def restart(self, **options):
        self.stop()
        self.start(journal=True, **options)

    def close(self):
        if self._task:
            self.stop()
        for peer in (self.controller, self.driver, *self._clients):
            peer.close()
        self.loop.close()
        self._temporary.cleanup()

    def connect(self, name, settle=True):
        sock = socket.socket(socket.AF_UNIX)
        sock.connect(str(self.folder / name))
        client = Client(sock, self.settle)
        self._clients = [*(other for other in self._clients if other.is_open), client]
        if settle:
            self.settle()
        return client

    def settle(self, seconds=0.0):
        """Lets that much time pass, and then everyone finish what they do."""
        self.loop.run_for(seconds)
        while sum(peer.poll() for peer in (self.controller, self.driver, *self._clients)):
            self.loop.run_for(0)
        assert not self._unhandled

    def status(self):
        if not self.operator.is_open:
            self.operator = self.connect("operator")
        return self.operator.call("status").json

    @property
    def latch(self):
        """Its cause and reason, or None."""
        latch = self.status()["latch"]
        return latch and (latch["cause"], latch["reason"])

    def move(self, *commands):
        for command in commands:
            self.commands.say(command)
            self.driver.finish()

    def begin_moving(self):
        """Up to the first of a turn's three moves. Returns the controller's call."""
        self.client.say("Bake rye")
        self.controller.reply("Yes")
        return self.commands.say("Open")

    def bake(self):
        self.client.say("Bake rye")
        self.controller.reply("Yes")
        self.move("Open", "Load rye", "Shut")

    async def _serve(self, journal, options):
        with contextlib.ExitStack() as stack:
            recorder = Recorder(oven.PROTOCOL)
            if journal:
                store = FlakyStore(self.folder, lambda kind: self.write_fails(kind))
                recorder = Journal(oven.PROTOCOL, stack.enter_context(store))
                recorder.take_stall = lambda: self.disk_is_slow
            # Neither has a state, and making them would be most of a test's time.
            with mock.patch.multiple(core, Wire=lambda _: frames.WIRE, Monitor=lambda _: oven.monitor()):
                self.attestor = Attestor(oven.PROTOCOL, recorder, LIMITS, **options)
            with contextlib.suppress(asyncio.CancelledError):
                async with self.attestor.serving(Endpoints(**self.endpoints)):
                    await asyncio.Event().wait()
            self.tasks_left = asyncio.all_tasks() - {self._task}
