"""A stop that comes while a command loads or waits, or while the lab sets its scene."""

import asyncio
import contextlib
import os
import signal
import subprocess
import sys

import pytest

from attestation.errors import BadInput, Refused
from drivers.record import Record
from hbw import panel_session
from hbw.cli import main
from hbw.panel_session import next_line
from hmi.lab.runner import Lab
from tests.drivers.rig import Rig
from tests.hmi.test_commands import running
from tests.support.tools import hbw
from warehouse.client import MOTORS_MAY_RUN
from warehouse.panel_client import PanelClient

UNSEEN = "has come in between"


@contextlib.contextmanager
def waiting_at(prompt, rig, *words):
    streams = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with running(rig.state_dir, *words, "--config", rig.config_file, **streams) as process:
        said = b""
        while prompt.encode() not in said:
            said += (more := os.read(process.stdout.fileno(), 4096))
            assert more, said
        yield process


def assert_stopped_and_unmoved(rig):
    assert rig.run(lambda client: client.sim.status()).motor_cycles == 0
    with Record.open(rig.site.folder("driver")) as record:
        assert record.state.fault.code == "emergency_stop"


def case(words, prompt, typed, said):
    return pytest.param(
        words, prompt, typed, said, id=f"{words[0]}-{typed.split()[0]}", marks=pytest.mark.campaign
    )


@pytest.mark.parametrize(
    ("words", "prompt", "typed", "said"),
    [
        pytest.param(["calibrate"], "] > ", "home\n", "stays stopped", id="calibrate-home"),
        case(["calibrate"], "] > ", "quit\n", "stays stopped"),
        case(["calibrate"], "] > ", "resume\nhome\n", UNSEEN),
        case(["doctor"], "hands and tools", "yes\n" * 9, UNSEEN),
        case(["reconcile", "--all"], "What is in", "empty\n" * 9, UNSEEN),
    ],
)
def test_a_stop_at_a_prompt_is_confirmed_and_outlasts_the_command(tmp_path, words, prompt, typed, said):
    with Rig(tmp_path) as rig:
        with waiting_at(prompt, rig, *words) as command:
            assert rig.hbw("stop").returncode == 0
            assert said in command.communicate(typed, timeout=60)[0]
        assert_stopped_and_unmoved(rig)


@pytest.mark.parametrize(
    "step", [(panel_session, "add_options"), (PanelClient, "diagnose")], ids=["loads", "waits"]
)
@pytest.mark.parametrize("words", ["doctor --yes", "calibrate", "reconcile --container rack"])
def test_a_stop_while_a_command_loads_or_waits_for_the_link_is_not_cleared(
    api, monkeypatch, capsys, words, step
):
    take_step, motor_cycles = getattr(*step), api.status()["plant"]["motor_cycles"]

    def stop_first(*arguments):
        api.ok("POST", "/api/stop")
        return take_step(*arguments)

    monkeypatch.setattr(*step, stop_first)
    monkeypatch.setattr(sys, "stdin", None)
    assert main([*words.split(), "--state-dir", str(api.stack.state_dir)]) == 1
    assert UNSEEN in capsys.readouterr().err
    status = api.stack.status()
    assert (status.driver.fault.code, status.plant.motor_cycles) == ("emergency_stop", motor_cycles)


@pytest.mark.campaign
def test_ctrl_c_at_a_prompt_ends_the_command_and_its_hold(tmp_path):
    with Rig(tmp_path) as rig, waiting_at("] > ", rig, "calibrate") as command:
        command.send_signal(signal.SIGINT)
        assert command.wait(60) == 130
        assert command.stdout.read().startswith("Done.")


@pytest.mark.parametrize("source", ["file", "pipe"])
def test_lines_are_read_to_the_end_of_the_input(tmp_path, monkeypatch, source):
    typed = b"\xef\xbb\xbfgo a1\r\n\n\xff\nlast"
    if source == "file":
        (tmp_path / "script").write_bytes(typed)
        reader = os.open(tmp_path / "script", os.O_RDONLY)
    else:
        reader, writer = os.pipe()
        os.write(writer, typed)
        os.close(writer)

    async def read():
        assert [await next_line("> "), await next_line("> ")] == ["go a1", ""]
        with pytest.raises(BadInput, match="not text"):
            await next_line("> ")
        assert [await next_line("> "), await next_line("> ")] == ["last", None]

    with os.fdopen(reader, encoding="utf-8") as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        asyncio.run(read())


def test_an_answer_from_before_a_second_stop_moves_nothing(api):
    api.ok("POST", "/api/stop")
    seen = api.stack.run(lambda warehouse: warehouse.panel.status())
    api.ok("POST", "/api/stop")
    findings = {"bays": {}, "container_at": "rack", "reset": True}
    for route, body in {"/api/reconcile": findings, "/api/reconcile/nudge": {"direction": "down"}}.items():
        assert UNSEEN in api.post(route, json=body | {"stop_serial": seen.stop_serial}).text
    assert api.stack.run(lambda warehouse: warehouse.panel.status()).fault == seen.fault
    api.ok("POST", "/api/reconcile", findings | {"stop_serial": seen.stop_serial + 1})
    assert api.stack.run(lambda warehouse: warehouse.status()).failsafe is None


@pytest.mark.parametrize(
    ("part", "step"), [("attestor", "latch"), ("sim", "restock"), ("panel", "set_protection")]
)
def test_the_lab_does_not_clear_a_stop_that_comes_while_it_sets_its_scene(api, part, step):
    async def clean_up(warehouse):
        take_step = getattr(getattr(warehouse, part), step)

        async def stop_first(*arguments):
            await warehouse.panel.stop("a colleague")
            return await take_step(*arguments)

        setattr(getattr(warehouse, part), step, stop_first)
        with pytest.raises(Refused):
            await Lab(warehouse).clean_up()
        return await warehouse.status()

    status = api.stack.run(clean_up)
    assert status.driver.fault.message == "emergency stop: a colleague"
    assert status.attestor.latch


@pytest.mark.campaign
@pytest.mark.parametrize("name", ["hbw.toml", "state/running.toml"])
def test_a_typo_in_the_configuration_does_not_cost_the_stop(tmp_path, name):
    with Rig(tmp_path) as rig:
        rig.start_driver()
        (tmp_path / name).write_text("[driver]\nfork_secnds = 6\n")
        flags = ["--config", tmp_path / name] if name == "hbw.toml" else []
        result = hbw("stop", "--state-dir", rig.state_dir, *flags)
        assert (result.returncode, "fork_secnds" in result.stderr) == (0, True)
        assert rig.run(lambda client: client.panel.status()).fault.code == "emergency_stop"


def test_a_stop_with_no_configuration_and_no_stack_says_that_the_motors_may_run(tmp_path):
    result = hbw("stop", "--state-dir", tmp_path, "--config", tmp_path / "missing.toml")
    assert (result.returncode, MOTORS_MAY_RUN in result.stderr) == (2, True)
