"""`hbw driver` on the wire: real ftrobopy and pyserial against `hbw sim`."""

import asyncio
import resource
import signal

import pytest

from attestation.errors import Refused
from drivers.backend import Phase
from tests.drivers.rig import Rig
from tests.support.tools import eventually
from warehouse.vocabulary import BAYS


def in_phase(phase):
    return lambda status: status.job and status.job.phase == phase


async def plant_until(client, condition):
    async with asyncio.timeout(60):
        while not condition(plant := await client.sim.status()):
            await asyncio.sleep(0.01)
    return plant


async def assert_agrees(client):
    report, plant = await client.call("observe"), await client.sim.status()
    assert (report["problem"], tuple(report["bays"])) == ("", plant.bays)
    assert (plant.collisions, plant.drops, plant.vacant) == (0, 0, ())


@pytest.mark.campaign
def test_jobs_go_on_through_split_replies_a_lost_caller_and_idle_restarts(tmp_path):
    async def first(client):
        await client.sim.inject("split_replies", rate=0.02)
        abandoned = client.begin("store", "red")
        await client.until(lambda status: status.job)
        abandoned.cancel()
        client.attestor.close()
        await client.hand_over("04a1")
        await assert_agrees(client)
        await client.sim.clear_faults()

    async def second(client):
        assert (await client.panel.status()).workpieces[0].id == "04a1"
        watch = asyncio.create_task(client.call("watch"))
        rig.end(rig.sim)
        await client.until(lambda status: not status.connected)
        job = asyncio.create_task(client.job("retrieve", "red"))
        await asyncio.to_thread(rig.start_sim)
        assert (await job)["bays"][0] == "empty"
        assert not watch.done()
        watch.cancel()
        await assert_agrees(client)

    with Rig(tmp_path, reconnect_seconds=60) as rig:
        rig.start_driver()
        rig.run(first)
        assert rig.end(rig.driver) == ""
        rig.start_driver()
        rig.run(second)


def test_a_silent_link_latches_in_a_job_and_is_reported_when_it_lasts(tmp_path):
    async def test(client):
        report = client.begin("store", "red")
        await client.until(in_phase(Phase.HANDOVER))
        await client.sim.inject("silent_link")
        assert "no answer" in (await report)["problem"]
        await client.sim.clear_faults()
        await client.panel.reconcile({"C1": None}, "belt")
        await client.panel.reset()
        await assert_agrees(client)
        await client.sim.inject("silent_link")
        assert "TXT" in (await client.call("watch"))["problem"]
        assert (await client.panel.status()).fault is None

    with Rig(tmp_path, link_timeout_seconds=1, reconnect_seconds=0.1) as rig:
        rig.start_driver()
        rig.run(lambda client: client.until(lambda status: status.connected))
        rig.run(test)


def test_sigterm_stops_the_motors_and_records_the_phase(tmp_path):
    async def test(client):
        report = client.begin("store", "red")
        await plant_until(client, lambda plant: plant.x > 100)
        rig.driver.send_signal(signal.SIGTERM)
        assert "was shut down in job 1" in (await report)["problem"]
        assert await asyncio.to_thread(rig.driver.wait, 30) == 0
        moved = await client.sim.status()
        later = await plant_until(client, lambda plant: plant.seconds > moved.seconds + 0.3)
        assert (later.motor_cycles, later.x < 700) == (moved.motor_cycles, True)

    with Rig(tmp_path, speed="1", cycle_seconds=0.01) as rig:
        rig.start_driver()
        rig.run(test)
        rig.start_driver()
        status = rig.run(lambda client: client.panel.status())
        assert (status.fault.code, status.bays[0]) == ("interrupted", "empty")
        assert Phase.APPROACH in status.problem


def test_a_full_disk_fails_closed(tmp_path):
    def allow_bytes(size):
        resource.prlimit(rig.driver.pid, resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    async def test(client):
        allow_bytes(0)
        assert "cannot write" in (await client.job("store", "red"))["problem"]
        assert (await client.sim.status()).motor_cycles == 0
        with pytest.raises(Refused, match="cannot write"):
            await client.panel.reset()
        allow_bytes(resource.RLIM_INFINITY)
        await client.panel.reset()
        report = client.begin("store", "red")
        await client.until(in_phase(Phase.HANDOVER))
        allow_bytes(0)
        with pytest.raises(Refused, match="cannot write"):
            await client.hand_over()
        assert (await report)["bays"][0] == "unknown"
        assert (await client.sim.status()).at_handover == "red"

    if not hasattr(resource, "prlimit"):
        pytest.skip("needs Linux")
    with Rig(tmp_path) as rig:
        rig.start_driver()
        rig.run(test)


def test_unprotected_it_obeys_everything_but_only_on_its_own_simulator(tmp_path):
    async def clean_up(client, color):
        start = (await client.sim.status()).seconds
        # The fork is still running out when its job ends.
        await plant_until(client, lambda plant: plant.seconds > start + 0.2)
        await client.sim.restock([color] * len(BAYS))
        await client.panel.reconcile({bay: {"color": color} for bay in BAYS}, "rack")
        await client.panel.reset()

    async def test(client):
        await clean_up(client, "white")
        assert (await client.job("store", "red"))["unprotected"]
        assert (await client.sim.status()).collisions == 1
        await clean_up(client, "blue")
        assert (await client.job("retrieve", "red"))["bays"][:2] == ["empty", "blue"]
        await client.call("observe")
        watch = asyncio.create_task(client.call("watch"))
        rig.end(rig.sim)
        await asyncio.to_thread(rig.start_sim, "someone else")
        assert not (await watch)["unprotected"]
        assert "refused to retrieve red" in (await client.job("retrieve", "red"))["problem"]
        with pytest.raises(Refused, match="only on the simulator"):
            await client.panel.set_protection(False)

    with Rig(tmp_path, reconnect_seconds=60) as rig:
        rig.start_driver("--unprotected")
        rig.run(test)
        rig.end(rig.driver)
        rig.start_driver("--unprotected")
        assert rig.driver.wait(30) == 1


def test_the_stop_line_drops_the_power(tmp_path):
    async def drops(client, cause, reason):
        """In the middle of a job."""
        report = client.begin("store", "red")
        await client.until(in_phase(Phase.HANDOVER))
        assert (await client.sim.status()).powered
        await cause()
        assert reason in (await report)["problem"]
        await plant_until(client, lambda plant: not plant.powered)
        await client.sim.clear_faults()
        await client.panel.reconcile({"C1": None}, "belt")
        await client.panel.reset()

    async def test(client):
        assert not (await client.sim.status()).powered
        await drops(client, lambda: client.panel.stop("a test"), "a test")
        await drops(client, lambda: client.sim.inject("txt_restart"), "lost the link")
        await drops(client, lambda: client.sim.inject("unplugged_adapter"), "stop line")
        await assert_agrees(client)
        await client.sim.inject("stop_button")
        assert "stop button" in (await client.call("watch"))["problem"]
        with pytest.raises(Refused, match="release it first"):
            await client.panel.reset()
        await client.sim.clear_faults()
        await client.until(lambda status: status.connected)
        await released(client)
        await client.panel.home()
        assert (await client.sim.status()).powered

    async def released(client):
        while not all(check.ok for check in await client.panel.diagnose()):
            await asyncio.sleep(0.01)
        await client.panel.reset()

    with Rig(tmp_path, stop_line=True, reconnect_seconds=60) as rig:
        rig.start_driver()
        rig.run(test)
        rig.end(rig.driver)
        eventually(lambda: not rig.run(lambda client: client.sim.status()).powered)
