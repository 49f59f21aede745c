"""The files in deploy/, checked with the tools that will read them."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from attestation.net.address import parse_address
from hbw.cli import main
from hil.processes import running
from tests.deploy.namespaces import cable, host
from tests.support.tools import eventually, require_tool
from warehouse.config import load_config
from warehouse.site import ENDPOINT_ROLES

DEPLOY = Path(__file__).parents[2] / "deploy"
ROLES = ("attestor", "controller", "driver", "guard", "hmi")
# systemd-analyze's exposure, times ten. An unhardened service has about 96.
MAX_EXPOSURE = 20


def unit(role):
    return (DEPLOY / "systemd" / f"hbw-{role}.service").read_text()


@pytest.fixture
def units(tmp_path):
    """A copy in which the program exists."""
    shutil.copytree(DEPLOY / "systemd", tmp_path, dirs_exist_ok=True)
    for role in ROLES:
        (tmp_path / f"hbw-{role}.service").write_text(unit(role).replace("/opt/hbw/bin/hbw", sys.executable))
    return tmp_path


def test_systemd_finds_nothing_wrong(units):
    files = [path for path in units.iterdir() if path.is_file()]
    result = subprocess.run(
        [require_tool("systemd-analyze"), "verify", *files], capture_output=True, text=True
    )
    assert (result.returncode, [line for line in result.stderr.splitlines() if "hbw" in line]) == (0, [])


@pytest.mark.parametrize("role", ROLES)
def test_each_unit_is_hardened_and_has_its_own_user(units, role):
    command = [require_tool("systemd-analyze"), "security", "--offline=true", f"--threshold={MAX_EXPOSURE}"]
    assert subprocess.run([*command, units / f"hbw-{role}.service"], capture_output=True).returncode == 0
    assert f"User=hbw-{role}\n" in unit(role)
    assert f"u hbw-{role} " in (DEPLOY / "sysusers.conf").read_text()


@pytest.mark.parametrize("role", ROLES)
def test_each_command_line_is_one_that_hbw_takes(role, monkeypatch):
    monkeypatch.setattr(f"hbw.commands.{role}.run", lambda args: args.log_format)
    words = re.search(r"ExecStart=\S+ (.*)", unit(role))[1]
    guard = re.search(r"GUARD=(.*)'", (DEPLOY.parent / "docs" / "deployment.md").read_text())[1]
    assert main(words.replace("$GUARD", guard).split()) == "json"


def test_each_socket_folder_admits_exactly_the_endpoints_roles():
    endpoints = load_config(DEPLOY / "hbw.toml").endpoints
    lines = [line.split() for line in (DEPLOY / "tmpfiles.conf").read_text().splitlines() if line[0] == "d"]
    folders = {path: rest for _, path, *rest in lines}
    for name in ENDPOINT_ROLES.keys() - {"sim", "controller"}:
        owner, clients = ENDPOINT_ROLES[name]
        folder = str(parse_address(getattr(endpoints, name)).path.parent)
        group = "hbw-operators" if "operator" in clients else f"hbw-{clients[0]}"
        assert folders[folder] == ["2750", f"hbw-{owner}", group]
        assert folder in re.search(r"ReadWritePaths=(.*)", unit(owner))[1].split()


def test_the_guards_socket_admits_the_operators():
    folder = parse_address(load_config(DEPLOY / "guard.toml").endpoints.operator).path.parent
    assert re.search(rf"d {folder} +2750 hbw-guard +hbw-operators", (DEPLOY / "tmpfiles.conf").read_text())
    assert f"ReadWritePaths={folder}\n" in unit("guard")


def test_the_deployed_attestor_takes_no_foreign_ids():
    assert not load_config(DEPLOY / "hbw.toml").attestor.accept_foreign_ids


def test_the_firewall_lets_only_the_driver_reach_the_txt(tmp_path):
    nft, driver, other = require_tool("nft"), 60001, 60002
    rules = (DEPLOY / "nftables.conf").read_text()
    rules = re.sub(r"define txt = .*", "define txt = 10.77.3.2", rules).replace('"hbw-driver"', str(driver))
    listen = "import socket, signal; s = socket.create_server(('10.77.3.2', 65000)); signal.pause()"
    knock = (
        "import os, socket, sys; os.setuid(int(sys.argv[1])); socket.socket().connect(('10.77.3.2', 65000))"
    )
    with host() as pc, host() as txt:
        cable("txt", pc, "10.77.3.1", txt, "10.77.3.2")

        def reaches(user):
            return pc.run(sys.executable, "-c", knock, user).returncode == 0

        with running([*txt.prefix, sys.executable, "-c", listen], tmp_path / "log"):
            eventually(lambda: reaches(other))
            for _ in range(2):
                assert pc.run(nft, "-f", "-", input=rules).stderr == ""
            assert [reaches(user) for user in (driver, other, 0)] == [True, False, False]


def findings(units, role):
    command = [require_tool("systemd-analyze"), "security", "--offline=true", "--json=short"]
    report = subprocess.run([*command, units / f"hbw-{role}.service"], capture_output=True).stdout
    return {one["name"]: one for one in json.loads(report)}


def test_the_controllers_system_calls_are_an_allow_list_that_is_narrower_than_the_attestors(units):
    controller, attestor = findings(units, "controller"), findings(units, "attestor")
    filters = [name for name in attestor if name.startswith("SystemCallFilter")]
    assert all(
        "allow list" in controller[name]["description"] and controller[name]["set"] for name in filters
    )
    assert not all(attestor[name]["set"] for name in filters)


def test_only_the_guard_may_take_a_low_port_and_it_may_open_a_built_in_serial_port(units):
    low_ports = "CapabilityBoundingSet=~CAP_NET_(BIND_SERVICE|BROADCAST|RAW)"
    assert [role for role in ROLES if not findings(units, role)[low_ports]["set"]] == ["guard"]
    assert "char-ttyAMA" in findings(units, "guard")["DeviceAllow="]["description"]
