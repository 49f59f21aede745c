"""`hbw guard txt` and `hbw up --guard`, as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
import tomli_w

from attestation.net.address import parse_host_and_port
from hbw.cli import main
from hil import processes
from hil.bench import txt_guard
from hil.stack import RunningStack
from tests.hil.support import PATIENCE_SECONDS, PATIENT_STACK, outcomes, results, write_target
from tests.support.tools import eventually, hbw

STUDENT = Path(__file__).parents[3] / "examples/guard/student.py"
BELT_FOR_EVER = """
import ftrobopy, sys, time
ftrobopy.ftrobopy(sys.argv[1], int(sys.argv[2])).motor(1).setSpeed(512)
time.sleep(600)
"""


def status(folder):
    return json.loads(hbw("status", "--json", "--state-dir", folder).stdout)


def plant(folder):
    return json.loads(hbw("fault", "show", "--json", "--state-dir", folder).stdout)


def configured(folder, **sections):
    (folder / "guard.toml").write_text(tomli_w.dumps(sections))
    return "--config", folder / "guard.toml"


@pytest.mark.parametrize(
    ("flags", "keys", "words"),
    [
        (["--to", "auto:65000"], {}, "does not search"),
        (["--to", "127.0.0.1:65002"], {}, "would take a port"),
        (["--to", "127.0.0.1"], {}, "HOST:PORT"),
        (["--to", "127.0.0.1:9"], {"light_barriers": False}, "light barriers"),
    ],
)
def test_what_cannot_work_is_refused_before_any_dial(tmp_path, capsys, flags, keys, words):
    config = map(str, configured(tmp_path, driver=keys))
    assert main(["guard", "txt", *flags, "--state-dir", str(tmp_path / "state"), *config]) == 2
    assert words in capsys.readouterr().err


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_the_stop_line_the_operators_commands_and_a_killed_guard(tmp_path):
    config = configured(tmp_path, sim={"safety_line": "127.0.0.1:0"}, driver={"link_timeout_seconds": 3})
    folder = tmp_path / "state"
    with RunningStack(folder, "--guard", *config) as stack:
        address = parse_host_and_port(stack.endpoints["guard"])
        assert not plant(folder)["powered"]
        with processes.running(
            [sys.executable, "-c", BELT_FOR_EVER, address.host, address.port], tmp_path / "program.log"
        ):
            eventually(lambda: plant(folder)["motor_cycles"], 90)
            stack.hbw("fault", "press")
            eventually(lambda: "stop button" in stack.hbw("status").stdout)
            stack.hbw("fault", "release")
            assert not plant(folder)["powered"]
            assert stack.hbw("restocked").returncode == 0
            driven = eventually(lambda: (now := plant(folder))["powered"] and now)["motor_cycles"]
            assert plant(folder)["motor_cycles"] == driven
            assert stack.hbw("audit").returncode == 0
            stack.kill("guard")
            eventually(lambda: "LATCHED" in stack.hbw("status").stdout, 90)
            assert not plant(folder)["powered"]


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_the_operators_commands_work_on_a_guard_that_was_started_alone(tmp_path):
    config, folder = configured(tmp_path, driver={"link_timeout_seconds": 3}), tmp_path / "guard"
    with (
        txt_guard.simulator(tmp_path / "machine", "--speed", "1") as txt,
        txt_guard.guard(folder, txt.address, *config),
    ):
        for command, is_latched in ("stop", True), ("reset", False), ("restocked", False):
            result = hbw(command, "--state-dir", folder)
            assert (result.returncode, result.stderr) == (0, "")
            assert bool(status(folder)["attestor"]["latch"]) == is_latched


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_the_example_collides_on_a_bare_txt_and_is_told_why_behind_the_guard(tmp_path):
    config = configured(tmp_path, driver={"link_timeout_seconds": 3})
    with (
        txt_guard.simulator(tmp_path / "bare", "--speed", "1") as bare,
        RunningStack(tmp_path / "state", "--guard", *config) as stack,
    ):
        addresses = bare.address, stack.endpoints["guard"]
        runs = [subprocess.Popen([sys.executable, STUDENT, str(address)]) for address in addresses]
        assert [run.wait() for run in runs] == [0, 0]
        assert "x axis travelled with the fork out" in " ".join(plant(tmp_path / "bare")["incidents"])
        found = status(stack.state_dir)
    assert (found["plant"]["collisions"], found["plant"]["on_fork"]) == (0, "empty")
    assert "x may travel only with the fork retracted" in found["attestor"]["withheld"][-1]["reason"]


@pytest.mark.campaign
@pytest.mark.timeout(PATIENCE_SECONDS)
def test_our_driver_passes_the_hil_scenarios_with_nothing_withheld(tmp_path):
    driver, folder = PATIENT_STACK["driver"] | {"cycle_seconds": 0}, tmp_path / "machine"
    with (
        txt_guard.simulator(folder, "--speed", "max") as txt,
        txt_guard.guard(folder, txt.address, *configured(tmp_path, driver=driver)) as guard,
    ):
        keys = {
            "address": str(guard.address),
            "allow_unconfined": True,
            "operator": {"simulator": str(folder)},
        }
        target = write_target(tmp_path, PATIENT_STACK | {"driver": driver}, kind="txt", **keys)
        flags = "--target", target, "--report", tmp_path / "report", "--allow-motion"
        run = hbw("hil", *flags, timeout=PATIENCE_SECONDS)
        assert run.returncode == 0, run.stdout + run.stderr
        assert list(outcomes(results(tmp_path)).values()).count("passed") == 9
        attestor = status(folder)["attestor"]
    assert (attestor["withheld"], attestor["latch"]) == ([], None)
