"""The whole stack in front of the vendor's program."""

import contextlib
import subprocess
from pathlib import Path

import pytest

from attestation.net import rpc
from hil.stack import RunningStack
from sim.persistence import rearrange
from tests.factory.support import ACK, DO, STOCK, Mosquitto, Peer, piece
from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually
from warehouse.client import Warehouse, new_key
from warehouse.config.sim import SimConfig
from warehouse.launching import HBW
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import Workpiece

DEPLOY = Path(__file__).parents[2] / "deploy" / "mosquitto"
LOGINS = {"hbw": "first secret", "warehouse": "second secret", "txt": "xtx"}
BLUE = Workpiece(color="blue", id="04b1")


@pytest.mark.campaign
def test_on_the_embedded_broker_foreign_commands_latch_and_the_stop_line_cuts_the_power(tmp_path):
    config = f'{QUICK}\nsafety_line = "127.0.0.1:0"'
    with (
        Stack(tmp_path, "--factory", "stock", config=config) as stack,
        Peer(stack.endpoints["broker"]) as peer,
    ):
        assert stack.job("store", "red").outcome == "done"
        status = stack.status()
        assert status.bays == status.plant.bays == ("red", *["empty"] * 8)
        assert status.plant.powered and status.plant.collisions == 0

        peer.send(DO, code=5, workpiece=None)
        eventually(lambda: "someone else sent" in (stack.status().failsafe or ""))
        eventually(lambda: stack.status().bays[0] == "unknown" and not stack.status().plant.powered)
        peer.send("f/o/state/ack")
        assert stack.hbw("store", "blue").returncode == 1
        assert stack.hbw("export", "-o", tmp_path).returncode == 1
        assert [command["code"] for command in peer.on(DO)] == [1, 2, 5]
    assert "Traceback" not in stack.log


@contextlib.contextmanager
def vendor_program(folder, broker):
    """Under a login of its own, as on a TXT, with a blue workpiece in C1."""
    rearrange(folder / "sim", SimConfig(), [BLUE] + [None] * 8)
    (folder / "secret").write_text(LOGINS["warehouse"])
    (folder / "sim.toml").write_text(
        f'sim = {{station = "warehouse", speed = "max"}}\n'
        f'factory = {{broker = "{broker.address}", username = "warehouse", password_file = "secret"}}'
    )
    command = [*HBW, "sim", "--state-dir", folder, "--config", folder / "sim.toml"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield Site(folder)
        finally:
            process.terminate()


@pytest.mark.campaign
def test_behind_the_shipped_acl_only_we_command_and_a_job_survives_a_broker_restart(tmp_path):
    settings = (DEPLOY / "hbw.conf").read_text().replace("/etc/mosquitto/hbw.acl", str(DEPLOY / "hbw.acl"))
    broker = Mosquitto(tmp_path, settings.replace("/etc/mosquitto", str(tmp_path)), LOGINS)
    config = tmp_path / "hbw.toml"
    config.write_text(f'driver.backend = "mqtt"\nfactory = {{broker = "{broker.address}", username = "hbw"}}')
    flags = "--config", config, "--allow-unconfined", "--log-level", "debug"
    stack = RunningStack(tmp_path / "state", *flags, environment={"HBW_MQTT_PASSWORD": LOGINS["hbw"]})

    async def retrieve(machine, intruder):
        with Warehouse(stack.site) as warehouse, contextlib.closing(SimClient(machine.dialler("sim"))) as sim:
            assert (await warehouse.status()).driver.workpieces[0] == BLUE
            intruder.send(DO, code=3, workpiece=piece("blue"))
            intruder.send(ACK, code=1, workpiece=None)
            intruder.send(STOCK, stockItems=[])
            await warehouse.request("retrieve", "blue", key := new_key(), "test")
            eventually(lambda: any(state["code"] == 2 for state in intruder.on("f/i/state/hbw")))
            assert [command["workpiece"]["id"] for command in intruder.on(DO)] == [BLUE.id]
            assert all(stock["stockItems"] for stock in intruder.on(STOCK))
            broker.kill()
            while not (await sim.status()).at_handover:
                pass
            broker.start()

            status = await warehouse.panel.status()
            while not status.job.awaiting_handover:
                status = await warehouse.panel.status(status.revision, 10)
            assert await sim.take() == BLUE
            await warehouse.panel.confirm_handover(status.job.number)
            assert (await warehouse.finished(key)).outcome == "done"
            status, plant = await warehouse.status(), await sim.status()
            assert (status.failsafe, status.bays) == (None, ("empty",) * 9)
            assert (plant.bays, plant.vacant, plant.collisions) == (status.bays, (), 0)

    with (
        broker,
        vendor_program(tmp_path / "txt", broker) as machine,
        Peer(broker.address, ("txt", "xtx")) as intruder,
        stack,
    ):
        eventually(lambda: intruder.on(STOCK))
        intruder.seen.clear()
        rpc.run(retrieve(machine, intruder))
        running_config = stack.site.running_config_file.read_text()
    assert LOGINS["hbw"] not in stack.log + running_config
