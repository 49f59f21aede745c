"""One warehouse on three hosts, with mutual TLS on every link between them."""

import contextlib
import json
import sys
from types import SimpleNamespace

import pytest

from hbw.cli import main
from hil.processes import running
from tests.deploy.namespaces import cable, host
from tests.support.tools import eventually
from warehouse.launching import HBW

pytestmark = pytest.mark.campaign

CONFIG = """
[attestor]
deadline_seconds = 3
[sim]
speed = "max"
[driver]
txt = "127.0.0.1:65000"
cycle_seconds = 0
[endpoints]
requests = "10.77.1.1:7001"
operator = "10.77.1.1:7002"
commands = "10.77.1.1:7003"
controller = "10.77.1.2:7004"
driver = "10.77.2.2:7005"
panel = "10.77.2.2:7006"
sim = "10.77.2.2:7007"
certs = "certs"
"""

# Asks for the bootstrap capability, and prints whether there is an answer.
KNOCK = """
import socket, ssl, sys
host, port, folder, role = sys.argv[1:]
from attestation.proxy.messages import bootstrap
try:
    sock = socket.create_connection((host, int(port)), timeout=10)
    if role != "plain":
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        if role != "anonymous":
            context.load_cert_chain(f"{folder}/{role}.crt", f"{folder}/{role}.key")
        sock = context.wrap_socket(sock)
    sock.sendall(bootstrap())
    print("answered" if len(sock.recv(1000)) >= 8 else "refused")
except (ssl.SSLError, ConnectionResetError, BrokenPipeError):
    print("refused")
"""


@pytest.fixture(scope="module")
def plant(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hosts")
    (folder / "hbw.toml").write_text(CONFIG)
    assert main(["certs", str(folder / "certs")]) == main(["certs", str(folder / "foreign")]) == 0
    flags = ["--config", folder / "hbw.toml", "--state-dir", folder / "state"]
    with host() as guard, host() as office, host() as machine, contextlib.ExitStack() as stack:
        cable("office", guard, "10.77.1.1", office, "10.77.1.2")
        cable("machine", guard, "10.77.2.1", machine, "10.77.2.2")
        placement = {"sim": machine, "driver": machine, "controller": office, "attestor": guard, "hmi": guard}
        for name, where in placement.items():
            stack.enter_context(running([*where.prefix, *HBW, name, *flags], folder / f"{name}.log"))

        def operate(*words):
            return guard.run(*HBW, *words, *flags)

        def status():
            return json.loads(operate("status", "--json").stdout or "{}")

        def is_linked():
            attestor = status().get("attestor", {})
            return attestor.get("controller_connected") and attestor.get("driver_connected")

        eventually(is_linked, 90)
        yield SimpleNamespace(**locals())


def test_a_store_crosses_the_hosts(plant):
    before = plant.status()["bays"].count("red")
    assert plant.operate("store", "red").returncode == 0
    status = plant.status()
    assert status["bays"] == status["plant"]["bays"]
    assert status["bays"].count("red") == before + 1


@pytest.mark.parametrize(
    ("address", "certificates", "role", "expected"),
    [
        ("10.77.1.1:7003", "certs", "controller", "answered"),
        ("10.77.1.1:7002", "certs", "controller", "refused"),
        ("10.77.1.1:7001", "certs", "controller", "refused"),
        ("10.77.2.2:7006", "certs", "operator", "answered"),
        ("10.77.2.2:7006", "certs", "controller", "refused"),
        ("10.77.2.2:7005", "certs", "controller", "refused"),
        ("10.77.2.2:7005", "certs", "operator", "refused"),
        ("10.77.2.2:7005", "foreign", "attestor", "refused"),
        ("10.77.1.1:7003", "foreign", "controller", "refused"),
        ("10.77.1.1:7003", "certs", "anonymous", "refused"),
        ("10.77.2.2:7005", "certs", "plain", "refused"),
    ],
)
def test_the_role_is_bound_to_the_certificate(plant, address, certificates, role, expected):
    result = plant.guard.run(
        sys.executable, "-c", KNOCK, *address.split(":"), plant.folder / certificates, role
    )
    assert result.stdout.strip() == expected, result.stderr


def test_a_client_refuses_a_server_with_another_role(plant):
    misled = plant.folder / "misled.toml"
    misled.write_text(CONFIG.replace('operator = "10.77.1.1:7002"', 'operator = "10.77.1.2:7004"'))
    result = plant.guard.run(*HBW, "status", "--config", misled, "--state-dir", plant.folder / "state")
    assert result.returncode == 2
    assert "not valid for 'attestor.hbw.invalid'" in result.stderr


def test_a_cut_link_fails_closed_and_mends(plant):
    before = plant.status()
    plant.office.ip("link", "set", "office", "down")
    result = plant.operate("store", "blue")
    assert result.returncode == 1
    assert "controller" in result.stderr
    assert plant.status()["plant"]["motor_cycles"] == before["plant"]["motor_cycles"]

    plant.office.ip("link", "set", "office", "up")
    assert plant.operate("reset").returncode == 0
    eventually(plant.is_linked, 60)
    assert plant.operate("store", "blue").returncode == 0


def test_certificates_are_never_overwritten(tmp_path, capsys):
    assert main(["certs", str(tmp_path)]) == 0
    key = tmp_path / "driver.key"
    before = key.read_bytes()
    assert key.stat().st_mode & 0o077 == 0
    assert main(["certs", str(tmp_path)]) == 2
    assert key.read_bytes() == before
