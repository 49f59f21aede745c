"""The hardware targets, pointed at a separately started `hbw sim`, whose plant shows what really happened."""

import contextlib
import os
import pty
import select
import signal
import subprocess
import sys
import time

import psutil
import pytest

from attestation.net.address import parse_host_and_port
from drivers.record import Record
from hil.rig.lock import locked
from hil.stack import is_alive
from tests.hil.support import PATIENCE_SECONDS, STOCK, outcomes, pytest_command, results, run_pytest, stand_in
from tests.support.tools import eventually, hbw
from warehouse.vocabulary import BAYS, Workpiece, workpiece_of

CAMPAIGN = pytest.mark.campaign
ONLY_SIMULATED = ("fault_is_named", "link_lost_in_a_job", "worn_machine")


@pytest.fixture
def machine(tmp_path):
    with stand_in(tmp_path) as machine:
        yield machine


def hil(folder, target, *flags):
    arguments = ("hil", "--target", target, "--report", folder / "report", *flags)
    return hbw(*arguments, timeout=PATIENCE_SECONDS, start_new_session=True)


def commissioned(folder):
    """A state folder whose record knows the stock, as a lab's does."""
    with Record.open(folder / "state/driver") as record:
        stock = dict(zip(BAYS, map(workpiece_of, STOCK), strict=True))
        record.replace_stock(stock | {"C1": Workpiece(color="red", id="04a1", state="processed")})
    return "state"


def assert_unharmed(machine):
    plant = machine.ask("status")
    assert (plant.bays, plant.collisions, plant.drops, plant.vacant) == (STOCK, 0, 0, ())


@pytest.mark.campaign
def test_without_the_flag_nothing_moves_and_the_run_is_no_pass(machine, tmp_path):
    # Whatever the harness does to reach it must not hang a TXT 4.0.
    machine.ask("inject", "txt4_hang")
    run = hil(tmp_path, machine.target(tmp_path))
    found = results(tmp_path)
    assert (run.returncode, found["verdict"]) == (1, "incomplete"), run.stdout
    assert "--allow-motion" in found["reason"]
    passed = [name for name, outcome in outcomes(found).items() if outcome != "skipped"]
    assert passed == ["link_and_sensors", "exchange_time"]
    for name, case in found["tests"].items():
        assert ("only on the simulator" in case["reason"]) == name.startswith(ONLY_SIMULATED)
    assert machine.ask("status").motor_cycles == 0


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
@pytest.mark.parametrize("chosen", ["stroke or stop or blue", "not white"])
def test_the_scenarios_work_a_txt_from_any_stock_and_leave_it_as_found(machine, tmp_path, chosen):
    run = hil(tmp_path, machine.target(tmp_path), "--allow-motion", "-k", chosen)
    found = results(tmp_path)
    assert (run.returncode, found["verdict"]) == (0, "passed"), run.stdout
    for name, outcome in outcomes(found).items():
        assert outcome == ("skipped" if name.startswith(ONLY_SIMULATED) else "passed")
    values = {
        entry["name"]: entry["value"] for case in found["tests"].values() for entry in case["measurements"]
    }
    assert (values["x_speed"], values["fork_stroke"]) == pytest.approx((290, 1.0), rel=0.02)
    assert 2 <= values["stop_distance"] <= 12
    assert values["stop_latency"] >= 10
    assert_unharmed(machine)


UNTIDY_PLANNED = """
from hil.rig.scenarios import test_round_trip

def test_leaves_a_container_waiting(rig):
    assert (rig.protocol, rig.retrieve("red").bay) == ("planned", "C1")
    assert rig.status().driver.waiting == "C1"
    assert 0 < rig.store("white").seconds
"""


@CAMPAIGN
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_under_planned_a_txt_is_left_as_found_too(machine, tmp_path):
    flags = "--rig-allow-motion", "--rig-protocol=planned", "-k", "not blue"
    run = run_pytest(tmp_path, UNTIDY_PLANNED, machine.target(tmp_path), *flags)
    assert run.returncode == 0, run.stdout
    assert "under the protocol planned" in results(tmp_path)["machine"]
    assert_unharmed(machine)


@pytest.mark.campaign
def test_the_same_scenarios_work_a_stock_factory(tmp_path):
    with stand_in(tmp_path, "factory") as machine:
        run = hil(tmp_path, machine.target(tmp_path), "--allow-motion", "-k", "not white and not blue")
        assert run.returncode == 0, run.stdout
        passed = [name for name, outcome in outcomes(results(tmp_path)).items() if outcome == "passed"]
        assert passed == ["link_and_sensors", "round_trip[red]", "impossible_request"]
        assert_unharmed(machine)


@CAMPAIGN
def test_a_factory_that_is_left_in_a_job_is_not_called_stopped(tmp_path):
    source = "def test_it(rig):\n    rig.start('store', 'red')\n"
    source += "    rig.wait_until(lambda status: status.driver.container_of)"
    with stand_in(tmp_path, "factory") as machine:
        assert run_pytest(tmp_path, source, machine.target(tmp_path), "--rig-allow-motion").returncode == 1
    found = results(tmp_path)
    assert "not left as it was found" in found["tests"]["it"]["reason"]
    assert "FINISHES ITS MOVE" in found["warnings"][0]


def test_a_rig_that_is_taken_or_mistaken_is_refused(machine, tmp_path):
    with locked(parse_host_and_port(machine.address)):
        run = hil(tmp_path, machine.target(tmp_path), "--allow-motion")
    assert run.returncode == 2
    assert f"is in use by process {os.getpid()}" in run.stderr
    assert results(tmp_path)["verdict"] == "error"
    run = hil(tmp_path, machine.target(tmp_path, address="127.0.0.1:9"), "--allow-motion")
    assert (run.returncode, "is not the machine at 127.0.0.1:9" in run.stderr) == (2, True)


IN_A_MOVE = """
import time

def test_long_move(rig):
    try:
        rig.go_to("C3", wait={wait})
        time.sleep(170)
    finally:
        rig.home()

def test_next(rig):
    rig.home()
"""


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("number", "wait"),
    [
        (signal.SIGINT, True),
        (signal.SIGKILL, True),
        (signal.SIGINT, False),
        (signal.SIGTERM, True),
        (signal.SIGHUP, False),
    ],
)
def test_a_signal_in_a_move_stops_the_motors_and_frees_the_rig(tmp_path, monkeypatch, number, wait):
    # A run that is killed cannot remove its scratch folder.
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    # Slow enough that the move is far from its end when the signal has done its work.
    with stand_in(tmp_path, speed=0.5 if number == signal.SIGKILL else 1) as machine:
        source = IN_A_MOVE.format(wait=wait)
        command = pytest_command(tmp_path, source, machine.target(tmp_path), "--rig-allow-motion")
        with subprocess.Popen(
            command, cwd=tmp_path, stdout=subprocess.DEVNULL, start_new_session=True
        ) as run:
            try:
                eventually(lambda: machine.ask("status").x > 40, 90)
                stack = psutil.Process(run.pid).children(recursive=True)
                # An impatient person presses it twice.
                run.send_signal(number)
                time.sleep(0.01)
                run.send_signal(number)
                run.wait(90)
            finally:
                run.kill()
        eventually(lambda: not any(map(is_alive, stack)))
        stopped = machine.ask("status")
        later = eventually(lambda: (now := machine.ask("status")).seconds > stopped.seconds + 0.3 and now)
        assert later.motor_cycles == stopped.motor_cycles
        assert 40 < later.x < 1900
        with locked(parse_host_and_port(machine.address)):
            found = results(tmp_path)
    assert found["verdict"] == "incomplete"
    if number != signal.SIGKILL:
        assert outcomes(found) == {"long_move": "interrupted"}
        assert "<figure>" in (tmp_path / "report/report.html").read_text()
        assert "needs a person" in found["warnings"][0]


GRIPPER = """
import sys
from pathlib import Path
from attestation.net import rpc
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import Workpiece

async def work(action, color, tag):
    sim = SimClient(Site(Path("machine").absolute()).dialler("sim"))
    await (sim.place(Workpiece(color=color)) if action == "place" else sim.take())
    sim.close()

print(*sys.argv[1:], file=open("gripper.log", "a"))
sys.exit(3) if sys.argv[2] == "white" else rpc.run(work(*sys.argv[1:]))
"""
UNTIDY = """
def test_leaves_a_workpiece_out(rig):
    assert rig.retrieve("red").bay == "C1"

def test_gripper_fails(rig):
    assert rig.status().driver.workpieces[0].id == "04a1"
    rig.store("white")

def test_afterwards(rig):
    rig.home()
"""


@pytest.mark.campaign
def test_hardware_is_put_back_as_found_or_else_left_to_a_person(machine, tmp_path):
    (tmp_path / "gripper.py").write_text(GRIPPER)
    gripper = {"command": [sys.executable, "gripper.py"]}
    target = machine.target(tmp_path, state_dir=commissioned(tmp_path), operator=gripper)
    assert run_pytest(tmp_path, UNTIDY, target, "--rig-allow-motion").returncode == 1
    tests = results(tmp_path)["tests"]
    assert [case["outcome"] for case in tests.values()] == ["passed", "failed", "skipped"], tests
    assert (tmp_path / "gripper.log").read_text().split("\n") == [
        "take red 04a1",
        "place red 04a1",
        "place white ",
        "",
    ]
    assert "ended with status 3" in tests["gripper_fails"]["reason"]
    assert "needs a person" in tests["afterwards"]["reason"]
    assert machine.ask("status").at_handover == "empty"


@CAMPAIGN
def test_a_latch_from_before_the_run_is_never_cleared(machine, tmp_path):
    target = machine.target(tmp_path, state_dir=commissioned(tmp_path))
    assert run_pytest(tmp_path, "def test_stop(rig):\n    rig.stop()", target).returncode == 0
    assert hil(tmp_path, target, "--allow-motion").returncode == 1
    found = results(tmp_path)
    assert outcomes(found)["link_and_sensors"] == "failed"
    assert "needs a person (emergency stop" in found["tests"]["homing_repeatability"]["reason"]
    assert machine.ask("status").motor_cycles == 0


STOPPED_TWICE = """
from hbw.cli import main

def test_own(rig):
    # The first move proves the fork's switch, and a stop in that moment would leave the fork out.
    rig.home()
    rig.go_to("C3", wait=False)
    rig.stop()
    rig.stop()

def test_and_a_person(rig):
    rig.stop()
    assert main(["stop", "--state-dir", "state"]) == 0

def test_afterwards(rig):
    rig.home()
"""


@CAMPAIGN
def test_a_persons_stop_on_top_of_the_rigs_own_is_never_cleared(machine, tmp_path):
    target = machine.target(tmp_path, state_dir=commissioned(tmp_path))
    run_pytest(tmp_path, STOPPED_TWICE, target, "--rig-allow-motion")
    found = results(tmp_path)
    assert outcomes(found) == {"own": "passed", "and_a_person": "error", "afterwards": "skipped"}
    assert "on top of the rig's own" in found["tests"]["and_a_person"]["reason"]


@CAMPAIGN
@pytest.mark.parametrize(("told", "reason"), [(False, "never told the stock"), (True, "no terminal")])
def test_no_job_starts_that_could_not_end_well(machine, tmp_path, told, reason):
    (tmp_path / "state").mkdir()
    target = machine.target(tmp_path, state_dir=commissioned(tmp_path) if told else "state", operator={})
    assert hil(tmp_path, target, "--allow-motion", "-k", "sensors or round_trip").returncode == 1
    assert reason in results(tmp_path)["reason"]
    assert machine.ask("status").motor_cycles == 0


@CAMPAIGN
def test_a_person_is_asked_for_each_hand_over(machine, tmp_path):
    target = machine.target(tmp_path, state_dir=commissioned(tmp_path), operator={})
    command = pytest_command(
        tmp_path, "def test_it(rig):\n    rig.retrieve('red')", target, "--rig-allow-motion"
    )
    keyboard, terminal = pty.openpty()
    login = "import os, sys; os.login_tty(0); os.execv(sys.argv[1], sys.argv[1:])"
    screen = bytearray()

    def shows(text):
        while select.select([keyboard], [], [], 0)[0]:
            screen.extend(os.read(keyboard, 4096))
        return text.encode() in screen

    with contextlib.ExitStack() as stack:
        for descriptor in (keyboard, terminal):
            stack.callback(os.close, descriptor)
        run = stack.enter_context(
            subprocess.Popen([sys.executable, "-c", login, *command], stdin=terminal, cwd=tmp_path)
        )
        stack.callback(run.kill)
        # Typed too early, so it must confirm nothing.
        os.write(keyboard, b"\n\n")
        eventually(lambda: shows("Take the red workpiece 04a1 out of the container"), 90)
        asked = machine.ask("status").seconds
        eventually(lambda: machine.ask("status").seconds > asked + 0.3)
        piece = machine.ask("take")
        os.write(keyboard, b"\n")
        eventually(lambda: shows("Put the red workpiece 04a1 into the container"), 90)
        machine.ask("place", piece)
        assert hbw("handover", "--state-dir", tmp_path / "state").returncode == 0
        eventually(lambda: shows("1 passed") and run.poll() is not None, 90)
    assert run.returncode == 0
    assert_unharmed(machine)
