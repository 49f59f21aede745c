"""The programs of examples/cpp, on the system's Cap'n Proto library, through a whole stack."""

import contextlib
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.support.stack import Stack
from tests.support.tools import eventually, hbw, require_tool, unavailable
from warehouse.client import Warehouse

SOURCES = Path(__file__).parents[2] / "examples" / "cpp"
LIBRARIES = ["-lcapnp-rpc", "-lcapnp", "-lkj-async", "-lkj"]


def build(folder, program, sources=SOURCES):
    """From the folder's hbw.capnp. As one unit, since the library's headers take most of the time."""
    capnp, compiler = require_tool("capnp"), require_tool("c++")
    if not (Path(capnp).resolve().parents[1] / "include/capnp/rpc.h").exists():
        unavailable("libcapnp-dev is not installed")
    subprocess.run([capnp, "compile", "-oc++", "hbw.capnp"], cwd=folder, check=True)
    unit = ["-include", "hbw.capnp.c++", sources / f"{program}.c++"]
    subprocess.run([compiler, "-std=c++17", "-I.", "-o", program, *unit, *LIBRARIES], cwd=folder, check=True)
    return folder / program


@contextlib.contextmanager
def controlled_by(stack, program, *flags):
    command = [program, stack.endpoints["controller"], stack.endpoints["commands"], *flags]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            eventually(lambda: stack.status().attestor.controller_connected)
            yield process
        finally:
            process.kill()
    eventually(lambda: not stack.status().attestor.controller_connected)


def ask(stack, client, *words):
    """What the client printed, once the warehouse is at rest again."""
    command = [client, stack.endpoints["requests"], *words]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    eventually(lambda: not stack.status().busy, timeout=90)
    return result.returncode, (result.stdout + result.stderr).strip()


@pytest.mark.timeout(600)
@pytest.mark.campaign
def test_cpp_peers_work_through_the_attestor(tmp_path):
    ours, papers = tmp_path / "ours", tmp_path / "paper"
    ours.mkdir()
    papers.mkdir()
    assert hbw("generate", "capnp", "-o", ours / "hbw.capnp").returncode == 0
    shutil.copy(Path(__file__).with_name("paper.capnp"), papers / "hbw.capnp")
    controller, client = build(ours, "controller"), build(ours, "client")
    papers_client = build(papers, "client")

    # The deadline is not what is tested here, and the machine may be busy.
    with Stack(tmp_path, "--controller", "external", config="attestor.deadline_seconds = 30") as stack:
        with controlled_by(stack, controller, "--wrong-color") as hostile:
            violation = "the controller sent Store blue where the protocol expects Store red"
            refusal = f"remote exception: the fail-safe is latched: {violation}"
            assert ask(stack, client, "store", "red") == (0, "notFull")
            assert hostile.stderr.readline().strip() == refusal
            assert ask(stack, client, "store", "red") == (1, refusal)
            status = stack.status()
            assert (status.failsafe, status.plant.motor_cycles) == (violation, 0)

            stack.run(Warehouse.reset)
            assert ask(stack, client, "retrieve", "red") == (0, "doesNotHaveColor")

        with controlled_by(stack, controller):
            assert ask(stack, client, "store", "white") == (0, "notFull")
            assert ask(stack, papers_client, "store", "blue") == (0, "notFull")
            assert ask(stack, papers_client, "retrieve", "red") == (0, "doesNotHaveColor")
            assert ask(stack, client, "retrieve", "white") == (0, "hasColor")

        status = stack.status()
        assert list(status.plant.bays) == list(status.bays) == ["empty", "blue", *["empty"] * 7]
        assert (status.failsafe, status.attestor.violation_count) == (None, 1)


@pytest.mark.timeout(600)
@pytest.mark.campaign
def test_what_a_cpp_peer_does_beyond_level_0_fails_alone(tmp_path):
    assert hbw("generate", "capnp", "-o", tmp_path / "hbw.capnp").returncode == 0
    program = build(tmp_path, "level1", Path(__file__).parent)
    config = "[attestor]\ndeadline_seconds = 30\nqueue_limit = 1\n"
    with Stack(tmp_path, "--controller", "external", config=config) as stack:
        command = [program, stack.endpoints["controller"], stack.endpoints["requests"]]
        assert subprocess.run(command, capture_output=True, text=True, timeout=60).stdout.splitlines() == [
            "another service's method: unimplemented",
            "a call on its result: unimplemented",
            "a call with a capability: unimplemented",
            "a request too many: overloaded",
            "the first request: answered",
            "a request after the Resolve: answered",
        ]
        status = stack.status()
        assert (status.failsafe, status.plant.motor_cycles) == (None, 0)
