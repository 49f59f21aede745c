"""`hbw up` as a supervisor: what it starts, what it refuses, and what it leaves behind."""

import json
import random
import re
import signal
import socket
import stat
from pathlib import Path

import psutil
import pytest

from hbw.cli import SUMMARIES, main
from hbw.supervisor import ports
from hil.stack import is_alive
from tests.support.stack import Stack
from tests.support.tools import eventually, hbw

EXAMPLES = Path(__file__).parents[2] / "examples"


def assert_clear_error(result, *words):
    assert result.returncode == 2
    assert 1 <= len(result.stderr.splitlines()) <= 2, result.stderr
    assert all(word in result.stderr for word in words), result.stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(tmp_path, number):
    # Too long for a socket's path, so the sockets live in a folder of their own.
    deep = tmp_path / ("deep" * (30 if number == signal.SIGTERM else 1))
    deep.mkdir()
    with Stack(deep) as stack:
        endpoints = stack.endpoints
        assert set(endpoints["pids"]) == {"hmi", "controller", "attestor", "driver", "sim"}
        assert len(set(endpoints["pids"].values())) == 5
        processes = psutil.Process(stack.process.pid).children(recursive=True)
        stack.process.send_signal(number)
        assert stack.process.wait(30) == 0
    assert not any(map(is_alive, processes))
    assert not stack.site.socket_dir.exists()
    assert not stack.site.endpoints_file.exists()
    assert not [path for path in deep.rglob("*") if stat.S_ISSOCK(path.stat().st_mode)]
    for address in (endpoints["txt"], endpoints["hmi"]):
        with pytest.raises(ConnectionRefusedError):
            socket.create_connection(("127.0.0.1", int(address.rpartition(":")[2])))
    assert "cannot reach" not in stack.log.partition("Ready")[0]
    assert not re.search(
        "Traceback|warning:|error:", stack.log.replace("warning: the controller is not confined", "")
    )


@pytest.mark.campaign
def test_under_nohup_it_outlives_its_terminal(tmp_path):
    handler = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        with Stack(tmp_path) as stack:
            stack.process.send_signal(signal.SIGHUP)
            assert stack.job("store", "red").outcome == "done"
            assert stack.process.poll() is None
    finally:
        signal.signal(signal.SIGHUP, handler)


def test_a_second_stack_on_the_same_folder_is_refused(tmp_path):
    with Stack(tmp_path, "--log-format", "json") as stack:
        before = stack.endpoints
        port = before["hmi"].rpartition(":")[2]
        assert_clear_error(stack.hbw("up", "--port", port), "already running")
        assert stack.endpoints == before
        assert stack.job("store", "red").outcome == "done"
    records = [json.loads(line) for line in stack.log.splitlines() if not line.startswith("Ready")]
    assert {"attestor", "driver"} <= {record["process"] for record in records}

    (tmp_path / "real.toml").write_text('[driver]\ntxt = "127.0.0.1:9"\n')
    real = stack.hbw("up", "--port", "0", "--config", tmp_path / "real.toml", "--allow-unconfined")
    assert real.returncode == 2
    assert "holds the stock of the simulator" in real.stderr
    assert_clear_error(stack.hbw("calibrate", "--txt", "127.0.0.1:9"), "holds the stock of the simulator")


@pytest.mark.campaign
def test_a_planner_of_ones_own_runs_in_the_controller(tmp_path):
    planner = tmp_path / "mine.py"
    planner.write_text((EXAMPLES / "planner.py").read_text() + "\nprint('my planner is loaded')\n")
    with Stack(tmp_path, "--planner", planner) as stack:
        assert [command.event for command in stack.job("store", "red").commands] == [
            "Fetch",
            "Load",
            "PutBack",
        ]
    assert "the controller says: my planner is loaded" in stack.log


def test_two_stacks_that_start_together_never_pick_the_same_port(monkeypatch):
    first = ports.claim("127.0.0.1:0", (0, 2))
    port = int(first.rpartition(":")[2])
    picks, choice = iter([port, port + 2, port - 2]), random.choice
    monkeypatch.setattr(random, "choice", lambda free: next(picks, None) or choice(free))
    assert int(ports.claim("127.0.0.1:0", (0, 2)).rpartition(":")[2]) not in (port - 2, port, port + 2)
    assert ports.claim(first, (0, 2)) == first


def test_a_port_in_use_is_refused(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        result = hbw("up", "--state-dir", tmp_path / "state", "--port", taken.getsockname()[1])
    assert_clear_error(result, "already in use", "--port")
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[sim]\nsped = 2", ["sim.sped", "did you mean speed?"]),
        ("[simulator]", ["unknown key simulator"]),
        ("[attestor]\ndeadline_seconds = -1", ["attestor.deadline_seconds"]),
        ('[driver]\ntxt = "auto"', ["driver.txt", "HOST:PORT"]),
        ("version = 2", ["version"]),
        ("[sim", ["not valid TOML"]),
        ('[endpoints]\ncommands = "192.0.2.1:7000"', ["plain TCP is refused", "hbw certs"]),
    ],
)
def test_a_bad_configuration_is_refused(tmp_path, capsys, text, words):
    (tmp_path / "hbw.toml").write_text(text)
    status = main(
        ["up", "--port", "0", "--config", str(tmp_path / "hbw.toml"), "--state-dir", str(tmp_path / "state")]
    )
    error = capsys.readouterr().err
    assert status == 2
    assert all(word in error for word in words), error
    assert not (tmp_path / "state").exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--guard", "--factory"], "--factory does not go with a guard"),
        (["--guard", "--protocol", "planned"], "--protocol does not go with a guard"),
        (["--on-violation", "latch"], "add --guard"),
        (["--protocol", "planned", "--factory", "stock"], "while the vendor's program moves the motors"),
        (["--planner", __file__, "--protocol", "paper"], "with the protocol planned"),
        (["--planner", "nowhere.py"], "nowhere.py is none"),
    ],
)
def test_flags_that_do_not_go_together_are_refused(tmp_path, capsys, flags, words):
    assert main(["up", "--port", "0", "--state-dir", str(tmp_path / "state"), *flags]) == 2
    assert words in capsys.readouterr().err
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("command", [["status"], ["store", "red"], ["reset"]])
def test_a_stack_that_is_not_running(tmp_path, command):
    assert_clear_error(hbw(*command, "--state-dir", tmp_path / "state"), "not running", "hbw up")
    assert not any(tmp_path.iterdir())


def test_a_stop_in_the_wrong_folder_says_that_the_motors_may_still_run(tmp_path):
    result = hbw("stop", "--state-dir", tmp_path / "state")
    assert (result.returncode, result.stdout) == (2, "")
    assert all(words in result.stderr for words in ("motors may still run", "give its --state-dir"))


def test_a_child_that_cannot_start_ends_the_stack(tmp_path):
    journal = tmp_path / "state" / "attestor" / "journal.sqlite"
    journal.parent.mkdir(parents=True)
    journal.write_text("not a database, but somebody's evidence")
    result = hbw("up", "--port", "0", "--state-dir", tmp_path / "state")
    assert result.returncode == 2
    assert "cannot open the journal" in result.stderr
    assert "Traceback" not in result.stderr
    assert journal.read_text() == "not a database, but somebody's evidence"


@pytest.mark.parametrize("command", SUMMARIES)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit) as exit_:
        main([command, "--help"])
    assert exit_.value.code == 0
    assert f"usage: hbw {command}" in capsys.readouterr().out


@pytest.mark.campaign
def test_with_a_guard_it_starts_no_controller_and_the_stop_reaches_the_guard(tmp_path):
    with Stack(tmp_path, "--guard") as stack:
        endpoints = stack.endpoints
        assert set(endpoints["pids"]) == {"guard", "hmi", "sim"}
        assert endpoints["guard"] != endpoints["txt"]
        assert f"to the guard at {endpoints['guard']}," in eventually(
            lambda: "Connect" in stack.log and stack.log
        )
        assert "warning:" not in stack.log
        assert stack.hbw("stop").returncode == 0
        status = json.loads(stack.hbw("status", "--json").stdout)
        assert (status["failsafe"], status["plant"]["collisions"]) == ("emergency stop: hbw stop", 0)
