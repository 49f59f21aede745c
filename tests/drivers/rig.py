"""`hbw sim` and `hbw driver` as processes, with the test in the place of the attestor and the hand."""

import asyncio
import contextlib
import json
import os
import signal
import subprocess

import tomli_w

from attestation.errors import Unreachable
from attestation.net import rpc
from drivers.server import HbwDriver
from hbw.supervisor import ports
from hbw.supervisor.plan import ANY_PORT, TXT_PORT_OFFSETS
from tests.support.stack import QUICK
from tests.support.tools import eventually, hbw
from warehouse.launching import HBW, LAB_TOKEN_VARIABLE
from warehouse.panel_client import PanelClient
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import Workpiece

TOKEN = "0123456789ab"


class Rig:
    def __init__(self, folder, *, stop_line=False, speed="max", **driver_keys):
        self.state_dir = folder / "state"
        self.config_file = folder / "hbw.toml"
        self.sim = self.driver = None
        # Reserved, since the simulator must find its ports free again after a restart.
        self._addresses = {"txt": ports.claim(ANY_PORT, TXT_PORT_OFFSETS)}
        if stop_line:
            self._addresses["safety-line"] = ports.claim(ANY_PORT)
        self._speed = speed
        # A loaded PC can starve the simulator. The test of the time-out itself sets its own.
        self._keys = {"cycle_seconds": 0, "link_timeout_seconds": 10} | driver_keys

    def __enter__(self):
        # Each cycle is an exchange over a socket, so a quick machine keeps the tests short.
        self.config_file.write_text(QUICK)
        self.start_sim()
        self._keys["txt"] = self._addresses["txt"]
        if line := self._addresses.get("safety-line"):
            self._keys["safety_line"] = f"rfc2217://{line}"
        self.config_file.write_text(tomli_w.dumps({"driver": self._keys}) + QUICK + "\n")
        self.site = Site.open(self.state_dir, self.config_file)
        return self

    def __exit__(self, *_):
        for process in filter(None, (self.driver, self.sim)):
            process.kill()
            process.communicate()

    def start_sim(self, token=TOKEN):
        flags = [f"--{name}={address}" for name, address in self._addresses.items()]
        self.sim = self._start(
            "sim", "--config", self.config_file, "--speed", self._speed, *flags, token=token
        )
        assert self.sim.stdout.readline(), "the simulator did not start"

    def start_driver(self, *flags, token=TOKEN):
        self.driver = self._start("driver", "--config", self.config_file, *flags, token=token)
        eventually(lambda: self.driver.poll() is not None or self.run(Client.answers))

    def end(self, process, how=signal.SIGKILL):
        """Returns what the process wrote to its standard output."""
        process.send_signal(how)
        return process.communicate(timeout=30)[0]

    def hbw(self, *words, stdin=""):
        return hbw(*words, "--state-dir", self.state_dir, "--config", self.config_file, stdin=stdin)

    def run(self, action):
        async def act():
            with contextlib.closing(Client(self.site)) as client:
                return await action(client)

        return rpc.run(act())

    def _start(self, *words, token):
        command = [*HBW, *map(str, words), "--state-dir", str(self.state_dir)]
        environment = os.environ | {LAB_TOKEN_VARIABLE: token}
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment)


class Client:
    def __init__(self, site):
        self.panel = PanelClient(site.dialler("panel"))
        self.sim = SimClient(site.dialler("sim"))
        self.attestor = rpc.Remote("driver", site.dialler("driver", "attestor"))

    def close(self):
        for peer in (self.panel, self.sim, self.attestor):
            peer.close()

    async def answers(self):
        try:
            return await self.call("observe")
        except Unreachable:
            return None

    async def call(self, method, **params):
        report = (await self.attestor.call(HbwDriver, method, timeout=None, **params)).to_dict()
        return report | json.loads(report["state"])

    def begin(self, operation, color):
        return asyncio.create_task(self.call(operation, color={"v": color}))

    async def job(self, operation, color, workpiece_id=""):
        report = self.begin(operation, color)
        handover = asyncio.create_task(self.hand_over(workpiece_id))
        try:
            return await report
        finally:
            handover.cancel()

    async def hand_over(self, workpiece_id=""):
        job = (await self.until(lambda status: status.job and status.job.awaiting_handover)).job
        await (self.sim.place(Workpiece(color=job.color)) if job.operation == "store" else self.sim.take())
        await self.panel.confirm_handover(job.number, workpiece_id)

    async def until(self, condition):
        async with asyncio.timeout(60):
            status = await self.panel.status()
            while not condition(status):
                status = await self.panel.status(status.revision, 0.02)
        return status
