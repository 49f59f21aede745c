"""The stop on the driver's own socket: cancelled, overtaking other calls, and behind a stalled disk."""

import asyncio
import contextlib
import threading

import pytest

from attestation.errors import Refused
from attestation.net import rpc
from drivers import server
from drivers.record import Record
from hil.lockstep import LockStepBackend
from sim.machine import Machine
from tests.drivers.rig import Client
from warehouse.panel_client import Panel
from warehouse.site import Site


def on_socket(folder, action):
    async def act():
        site = Site.open(folder, None)
        backend = LockStepBackend(Machine(), site.config.driver, None)
        async with server.running(site, backend), asyncio.timeout(60):
            with contextlib.closing(Client(site)) as client:
                await client.panel.status()
                await action(client, backend.machine.plant)

    rpc.run(act())


async def in_one_read(client, send):
    """Passes on all that `send(panel)` writes in one piece, as a driver that was not scheduled finds it."""
    remote = client.panel._remote
    transport, held = remote._socket, []
    transport.write = lambda data: held.append(bytes(data))
    calls = await send(remote._bootstrap.cast_as(Panel))
    await asyncio.sleep(0.02)
    del transport.write
    transport.write(b"".join(held))
    return calls


@pytest.fixture
def disk(monkeypatch):
    """Writes wait while `disk.free` is clear, and `disk.waiting` says that one does."""
    save = Record.save

    def slow_save(record, state):
        if not slow_save.free.is_set():
            slow_save.waiting.set()
        slow_save.free.wait(30)
        save(record, state)

    slow_save.free, slow_save.waiting = threading.Event(), threading.Event()
    slow_save.free.set()
    monkeypatch.setattr(Record, "save", slow_save)
    return slow_save


@pytest.mark.parametrize(
    "method, argument, code", [("stop", "a test", "emergency_stop"), ("hold", "calibrating", "calibrating")]
)
def test_a_call_that_is_finished_at_once_takes_effect(tmp_path, method, argument, code):
    async def cancelled(panel):
        call = asyncio.ensure_future(getattr(panel, method)(argument))
        await asyncio.sleep(0.02)
        call.cancel()

    async def test(client, plant):
        await in_one_read(client, cancelled)
        assert (await client.panel.status()).fault.code == code

    on_socket(tmp_path, test)


@pytest.mark.parametrize(
    "method, arguments", [("reset", ()), ("home", ()), ("reconcile", ('{"container_at": "rack"}',))]
)
def test_a_call_that_was_read_just_before_a_stop_does_not_undo_it(tmp_path, method, arguments):
    async def both(panel):
        return [asyncio.ensure_future(getattr(panel, method)(*arguments)), panel.stop("a test")]

    async def test(client, plant):
        first, stop = await in_one_read(client, both)
        with pytest.raises(Exception, match="stopped before this could begin"):
            await first
        await stop
        assert ((await client.panel.status()).fault.code, plant.motor_cycles) == ("emergency_stop", 0)

    on_socket(tmp_path, test)


def test_a_stop_is_confirmed_while_the_disk_stalls_and_the_waiting_job_never_begins(tmp_path, disk):
    async def test(client, plant):
        disk.free.clear()
        report = client.begin("store", "red")
        await asyncio.to_thread(disk.waiting.wait, 30)
        await client.panel.stop("a test")
        assert (await report)["problem"] == "emergency stop: a test"
        disk.free.set()
        await client.panel.reset()
        assert plant.motor_cycles == 0

    on_socket(tmp_path, test)


def test_a_stop_outlasts_a_reset_that_waits_for_the_disk(tmp_path, disk):
    async def test(client, plant):
        await client.panel.stop("first")
        await client.panel.hold("reconciling")
        disk.free.clear()
        reset = asyncio.create_task(client.panel.reset())
        await asyncio.to_thread(disk.waiting.wait, 30)
        await client.panel.stop("second")
        disk.free.set()
        with pytest.raises(Refused, match="stopped again"):
            await reset
        with pytest.raises(Refused, match="second"):
            await client.panel.reset(hold_only=True)

    on_socket(tmp_path, test)
    with Record.open(tmp_path / "driver") as record:
        assert record.state.fault.message == "emergency stop: second"
