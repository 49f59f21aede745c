"""The operator's commands: what they say about motion, and the stop when a process hangs."""

import asyncio
import contextlib
import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest

from tests.drivers.rig import Rig
from tests.hmi.support import frozen
from tests.support.tools import eventually, hbw
from warehouse.client import MOTORS_MAY_RUN, StopNotConfirmed
from warehouse.launching import HBW

FURNACE = Path(__file__).parents[2] / "examples" / "furnace" / "protocol.py"


@contextlib.contextmanager
def running(state_dir, *words, **streams):
    with subprocess.Popen([*HBW, *words, "--state-dir", state_dir], text=True, **streams) as process:
        try:
            yield process
        finally:
            process.kill()


def interrupt(api, when, *, at_a_terminal):
    """What `hbw store red` says, if Ctrl-C comes as soon as `when()` has returned."""
    reader, writer = pty.openpty() if at_a_terminal else os.pipe()
    with running(api.stack.state_dir, "store", "red", stdout=writer, stderr=writer) as process:
        when()
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    said = os.read(reader, 10_000).decode()
    for end in (reader, writer):
        os.close(end)
    return said


def test_ctrl_c_at_a_terminal_stops_its_own_job_and_no_other(manual):
    assert "Stopped" in interrupt(manual, manual.until_handover, at_a_terminal=True)
    assert manual.status()["driver"]["fault"]["message"] == "emergency stop: Ctrl-C"

    manual.start_afresh().ask("store", "blue", wait=0)
    manual.until_handover()
    said = interrupt(manual, lambda: manual.until(lambda s: s["attestor"]["queue"]), at_a_terminal=True)
    assert "withdrawn. The machine is still moving" in said
    status = manual.status()
    assert (status["failsafe"], status["attestor"]["queue"]) == (None, [])


@pytest.mark.campaign
def test_a_script_that_interrupts_a_store_is_told_that_the_job_goes_on(manual):
    assert "finishes the job; `hbw stop` stops it" in interrupt(
        manual, manual.until_handover, at_a_terminal=False
    )
    assert manual.status()["failsafe"] is None
    assert "The belt starts at once" in manual.stack.hbw("handover").stdout


@pytest.mark.campaign
def test_status_and_reset_name_what_was_dropped_and_the_journal_who_did_what(manual):
    manual.ask("store", "red", wait=0)
    manual.until_handover()
    manual.ask("retrieve", "white", wait=0)
    manual.until(lambda status: status["attestor"]["queue"])
    manual.ok("POST", "/api/stop")
    assert "Dropped    RetrieveRequest white" in manual.stack.hbw("status").stdout
    reconciled = manual.stack.hbw("reconcile", "--container", "belt", "--bay", "C1=empty")
    assert reconciled.stdout.startswith("The machine is moving")
    assert "have not run: RetrieveRequest white" in manual.stack.hbw("reset").stdout
    reset, note = manual.sentences("User command line")[:2]
    assert reset.endswith("reset the fail-safe.")
    assert note.endswith("reconciled: C1 is empty, the container of C1 was on the belt.")


def test_a_stop_reaches_the_attestor_past_a_hung_driver_and_outlives_its_caller(api):
    async def stop_and_give_up(warehouse):
        with frozen(api.stack, "driver"):
            stopping = asyncio.create_task(warehouse.stop("a test"))
            while not (await warehouse.attestor.status()).latch:
                await asyncio.sleep(0.01)
            assert not stopping.done()
            stopping.cancel()
        while not (fault := (await warehouse.panel.status()).fault):
            await asyncio.sleep(0.01)
        return fault.code

    assert api.stack.run(stop_and_give_up) == "emergency_stop"


@pytest.mark.campaign
def test_a_stop_that_the_driver_does_not_confirm_says_that_the_motors_may_run(api):
    with frozen(api.stack, "driver"), pytest.raises(StopNotConfirmed, match=MOTORS_MAY_RUN) as raised:
        api.stack.run(lambda warehouse: warehouse.stop("a test"))
    assert raised.value.latched.latch.reason == "emergency stop: a test"
    api.until(lambda status: status["driver"])


@pytest.mark.campaign
def test_status_and_reset_work_on_another_protocol(tmp_path):
    def status():
        result = hbw("status", "--json", "--state-dir", tmp_path)
        return result.returncode == 0 and json.loads(result.stdout)

    with running(tmp_path, "attestor", "--protocol", FURNACE, stderr=subprocess.DEVNULL):
        assert eventually(status, timeout=90)["failsafe"] is None
        hbw("stop", "--state-dir", tmp_path)
        shown = hbw("status", "--state-dir", tmp_path).stdout
        assert "LATCHED: emergency stop" in shown
        assert "Driver     not connected" in shown
        refused = hbw("reset", "--state-dir", tmp_path)
        assert (refused.returncode, "the driver is not connected" in refused.stderr) == (1, True)


@pytest.mark.campaign
def test_calibrate_without_a_stack_opens_with_the_fork_in_and_can_undo(tmp_path):
    with Rig(tmp_path) as rig:
        before = rig.hbw("calibrate", "--json").stdout
        result = rig.hbw("calibrate", stdin="go a1\nx +12\nteach\nundo\n")
        assert result.returncode == 0, result.stderr
        assert "[not homed] >" in result.stdout
        assert "fork out" not in result.stdout
        assert "Saved: A1" in result.stdout
        assert rig.hbw("calibrate", "--json").stdout == before
