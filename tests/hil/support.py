"""A separately started `hbw sim` in the place of hardware, and runs of the harness as a user makes them."""

import contextlib
import json
import subprocess
import sys

import tomli_w

from attestation.errors import Unreachable
from attestation.net import rpc
from hil.processes import running
from sim.persistence import rearrange
from tests.support.tools import eventually
from warehouse.config.sim import SimConfig
from warehouse.launching import HBW
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import workpiece_of

# A third of the cycles of the default machine, and still within the shipped limits.
QUICK = {
    "x_speed": 290,
    "y_speed": 290,
    "fork_seconds": 1.0,
    "fork_release_seconds": 0.05,
    "belt_seconds": 0.6,
}
# These two are wall-clock times, which a loaded PC stretches.
PATIENT = {"stop_latency": {"max": 5000}, "exchange_time": {"max": 1000}}
PATIENT_STACK = {"driver": {"link_timeout_seconds": 3}, "attestor": {"deadline_seconds": 30}}
# A run is tens of thousands of exchanges between processes, and on a loaded PC each waits for a core.
PATIENCE_SECONDS = 600
# Red comes before the first gap and blue after it, so the round trips need both orders.
STOCK = ("red", "empty", "blue", "empty", "empty", "empty", "empty", "empty", "empty")


class StandIn:
    def __init__(self, folder, kind):
        self.folder, self.kind = folder, kind
        self.site = Site(folder / "machine")

    def ask(self, method, *arguments, **keywords):
        async def call():
            with contextlib.closing(SimClient(self.site.dialler("sim"))) as sim:
                return await getattr(sim, method)(*arguments, **keywords)

        return rpc.run(call())

    @property
    def address(self):
        with contextlib.suppress(Unreachable):
            return self.ask("addresses")["txt" if self.kind == "txt" else "broker"]

    def target(self, folder, **keys):
        stack = PATIENT_STACK | {"driver": PATIENT_STACK["driver"] | {"cycle_seconds": 0}}
        hand = {"simulator": str(self.site.state_dir)}
        defaults = {"kind": self.kind, "address": self.address, "allow_unconfined": True, "operator": hand}
        return write_target(folder, stack, **defaults | keys)


@contextlib.contextmanager
def stand_in(folder, kind="txt", speed="max"):
    machine = StandIn(folder, kind)
    sim = QUICK | {"speed": speed, "txt": "127.0.0.1:0"}
    if kind == "factory":
        sim |= {"station": "warehouse", "broker": "127.0.0.1:0"}
    (folder / "machine.toml").write_text(tomli_w.dumps({"sim": sim}))
    pieces = [workpiece_of(content) for content in STOCK]
    rearrange(machine.site.folder("sim"), SimConfig(), workpieces=pieces)
    command = [*HBW, "sim", "--state-dir", machine.site.state_dir, "--config", folder / "machine.toml"]
    with running(command, folder / "machine.log"):
        eventually(lambda: machine.address)
        yield machine


def write_target(folder, stack, **keys):
    (folder / "hbw.toml").write_text(tomli_w.dumps(stack))
    (folder / "target.toml").write_text(
        tomli_w.dumps({"version": 1, "config": "hbw.toml", "limits": PATIENT} | keys)
    )
    return folder / "target.toml"


def pytest_command(folder, source, target, *flags):
    (folder / "test_lab.py").write_text(source)
    plugin = ["-p", "hil.rig.plugin", f"--rig-target={target}", f"--rig-report={folder / 'report'}"]
    return [sys.executable, "-m", "pytest", f"--rootdir={folder}", folder / "test_lab.py", *plugin, *flags]


def run_pytest(folder, source, target, *flags):
    command = pytest_command(folder, source, target, *flags)
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, start_new_session=True)


def results(folder):
    """The run's results, with its tests by name."""
    document = json.loads((folder / "report/results.json").read_text())
    return document | {"tests": {case["id"].partition("::test_")[2]: case for case in document["tests"]}}


def outcomes(document):
    return {name: case["outcome"] for name, case in document["tests"].items()}
