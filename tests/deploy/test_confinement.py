"""A hostile program in the controller's place, confined and, to show that it can succeed, unconfined."""

import asyncio
import itertools
import json
import re
import resource
import signal
import sys
from pathlib import Path

import pytest

from attestation.net.address import parse_address
from attestation.net.endpoint import listening_socket
from attestation.proxy.messages import bootstrap_results
from hbw.supervisor import children, confinement, ports
from tests.support.stack import Stack
from tests.support.tools import eventually, hbw, require_tool, unavailable
from warehouse import PROTOCOL_FILE
from warehouse.site import Site

PROGRAM = Path(__file__).with_name("hostile_program.py")


def require_sandbox(tmp_path):
    require_tool("bwrap")
    try:
        confinement.sandbox(Site(tmp_path), None)
    except confinement.Unavailable as reason:
        unavailable(str(reason))


def reached_by_hostile_program(tmp_path, environment):
    site = Site(tmp_path / "state")
    txt, page, broker = (
        ports.claim("127.0.0.1:0", (0, 2)),
        ports.claim("127.0.0.1:0"),
        ports.claim("127.0.0.1:0"),
    )
    (tmp_path / "secret").write_text("a password")
    sockets = {name: site.address(name) for name in ("requests", "operator", "driver", "panel", "sim")}
    targets = {
        "bootstrap": bootstrap_results(0).hex(),
        "sockets": sockets | {"txt": txt, "hmi": page, "broker": broker},
        "files": {
            "journal": str(site.folder("attestor") / "journal.sqlite"),
            "record": str(site.folder("driver") / "record.sqlite"),
            "secret": str(tmp_path / "secret"),
        },
        "code": str(PROTOCOL_FILE),
    }
    program = tmp_path / "hostile.py"
    program.write_text(PROGRAM.read_text().replace("TARGETS = {}", f"TARGETS = {targets!r}"))
    flags = ["--controller", program, "--factory", "--port", page.rpartition(":")[2]]
    config = f'[sim]\ntxt = "{txt}"\nbroker = "{broker}"\n'
    with Stack(tmp_path, *flags, config=config, environment=environment | {"HBW_TEST_SECRET": "x"}) as stack:
        with program.open("a") as file:
            file.write(f"# pid {stack.endpoints['pids']['attestor']}\n")
        eventually(lambda: "FINISHED" in stack.log)
    assert "\x1b" not in stack.log
    return dict(map(json.loads, re.findall(r"RESULT (.*)", stack.log))), stack.log


def test_confined_it_reaches_only_the_commands_endpoint(tmp_path):
    require_sandbox(tmp_path)
    reached, _ = reached_by_hostile_program(tmp_path, {})
    assert len(reached) == 24
    assert [name for name, success in reached.items() if success] == ["commands"]


def test_without_bubblewrap_the_stack_says_so_and_the_program_reaches_everything(tmp_path):
    require_sandbox(tmp_path)
    reached, log = reached_by_hostile_program(tmp_path, {"PATH": str(tmp_path)})
    assert "the controller is not confined: bubblewrap is not installed" in log
    # Even unconfined, it is not handed our environment.
    assert [name for name, success in reached.items() if not success] == ["environment"]


def test_the_confined_controller_cannot_crowd_out_the_driver(tmp_path):
    require_sandbox(tmp_path)
    with Stack(tmp_path) as stack:
        pids = stack.endpoints["pids"]
        scores = {name: int(Path(f"/proc/{pid}/oom_score").read_text()) for name, pid in pids.items()}
        assert max(scores, key=scores.get) == "controller"
        assert resource.prlimit(pids["controller"], resource.RLIMIT_NPROC) == (16, 16)


@pytest.mark.parametrize(
    ("greed", "limit"),
    [
        ("os.fork(); os.fork(); hoard = b'x' * 30 * 2**20", "100 MiB of memory"),
        ("[open(f'/tmp/{n}', 'w').close() for n in range(5000)]", "4096 files in /tmp"),
        ("os.fork(); os.fork(); os.fork()", "4 processes and threads"),
    ],
)
def test_the_sandbox_as_a_whole_is_held_to_its_limits(tmp_path, monkeypatch, caplog, greed, limit):
    require_sandbox(tmp_path)
    site = Site(tmp_path)
    with listening_socket(parse_address(site.address("commands"))):
        command = [
            *confinement.sandbox(site, None),
            sys.executable,
            "-c",
            f"import os, time; {greed}; time.sleep(60)",
        ]
        # After the words are made, so that the kernel's limits on each process stay as they are.
        monkeypatch.setattr(confinement, "MAX_MEMORY_BYTES", 100 * 2**20)
        monkeypatch.setattr(confinement, "MAX_TASKS", 4)
        monkeypatch.setattr(children, "WEIGH_SECONDS", 0.1)
        child = children.Child(children.Launch("controller", command, {}, is_sandboxed=True), lambda: None)
        assert asyncio.run(child._run_once()) == -signal.SIGKILL
    assert f"the controller uses over {limit}; killing it" in caplog.text


def test_a_real_machine_needs_confinement_or_the_explicit_option(tmp_path):
    (tmp_path / "hbw.toml").write_text('[driver]\ntxt = "127.0.0.1:9"\n')
    flags = ["--config", tmp_path / "hbw.toml", "--state-dir", tmp_path / "state", "--port", "0"]
    result = hbw("up", *flags, env={"PATH": str(tmp_path)})
    assert result.returncode == 2
    assert "--allow-unconfined" in result.stderr
    assert not (tmp_path / "state").exists()


def test_private_paths_inside_visible_folders_are_covered(tmp_path):
    require_sandbox(tmp_path)
    inside = PROTOCOL_FILE.parent.resolve() / "some-state"
    words = confinement.sandbox(Site(inside), None)
    assert ("--tmpfs", str(inside)) in itertools.pairwise(words)
    assert ("--remount-ro", str(inside)) in itertools.pairwise(words)
