"""Logins, roles, TLS, and what other sites and heavy clients can do."""

import datetime
import ipaddress
import json
import ssl
import subprocess
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from websockets.exceptions import ConnectionClosed, InvalidStatus

from attestation.errors import BadInput
from hbw.cli import main
from hbw.supervisor import ports
from hmi import preflight
from hmi.live import LOGGED_OUT
from tests.hmi.support import PASSWORD, Api, add_user, lone_hmi
from tests.support.tools import eventually, hbw, require_tool, unavailable
from warehouse.site import Site

# Reserved for documentation. It exists only inside the test's own network namespace.
OUTSIDE = "198.51.100.1"


def certificate_for(address, folder):
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "hmi")])
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    names = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address(address))])
    pem = serialization.Encoding.PEM
    (folder / "hmi.crt").write_bytes(
        builder.add_extension(names, False).sign(key, hashes.SHA256()).public_bytes(pem)
    )
    (folder / "hmi.key").write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return 'tls_certificate = "hmi.crt"\ntls_key = "hmi.key"\n'


def log_in(api, name, password=PASSWORD):
    return api.post("/page/login", json={"name": name, "password": password})


def test_other_sites_cannot_drive_it(api):
    port = api.base_url.port
    foreign = [
        {"origin": "http://other.invalid"},
        {"origin": "null"},
        {"origin": f"http://127.0.0.1:{port + 1}"},
        {"sec-fetch-site": "same-site"},
        # DNS rebinding: to the browser, this is one origin.
        {"host": f"other.invalid:{port}", "origin": f"http://other.invalid:{port}"},
        {"host": "[::1"},
    ]
    for headers in foreign:
        for method, path in (("POST", "/api/stop"), ("GET", "/api/status")):
            assert api.request(method, path, headers=headers).status_code in (403, 421), headers
    with pytest.raises(InvalidStatus), api.live(origin="http://other.invalid"):
        pass
    assert api.status()["failsafe"] is None

    own = {"host": f"localhost:{port}", "origin": f"http://localhost:{port}"}
    assert api.get("/api/status", headers=own).status_code == 200
    page = api.get("/", headers={"sec-fetch-site": "cross-site"})
    assert page.status_code == 200
    for rule in ("default-src 'none'", "script-src 'self';", "frame-ancestors 'none'"):
        assert rule in page.headers["content-security-policy"]


def test_a_large_body_is_refused_with_or_without_a_length(api):
    for body in (b" " * 20_000, iter([b" " * 10_000] * 2)):
        assert api.post("/api/reset", content=body).status_code == 413


@pytest.mark.campaign
def test_roles_tokens_sessions_and_the_rate_limit_over_tls(api, tmp_path, capsys):
    def user(*words):
        assert main(["user", *words, "--state-dir", str(tmp_path / "state")]) == 0
        return capsys.readouterr().out.strip()

    add_user(tmp_path / "state", "class", "viewer")
    settings = certificate_for("127.0.0.1", tmp_path)
    trust = ssl.create_default_context(cafile=tmp_path / "hmi.crt")
    token = {"authorization": f"Bearer {user('token', 'class')}"}
    port = ports.claim("127.0.0.1:0").rpartition(":")[2]
    with lone_hmi(tmp_path, settings, api.stack, port) as url, Api(url, verify=trust) as client:
        assert url.startswith("https://")
        for path, methods in client.ok("GET", "/api/openapi.json")["paths"].items():
            for method in methods if path != "/healthz" else ():
                assert client.request(method, path).status_code == 401, path
                if method != "get" and path != "/api/stop":
                    assert client.request(method, path, headers=token).status_code == 403, path
        assert client.get("/api/status", headers={"authorization": "Bearer guess"}).status_code == 401
        with client.live(ssl=trust) as page, pytest.raises(ConnectionClosed, match=str(LOGGED_OUT)):
            page.recv()

        assert log_in(client, "nobody").json() == log_in(client, "class", "guess").json()
        cookie = log_in(client, "class").headers["set-cookie"].lower()
        assert all(flag in cookie for flag in ("httponly", "secure", "samesite=strict"))
        assert client.post("/api/reset").status_code == 403
        user("role", "class", "operator")
        assert client.post("/api/reset").status_code == 200
        eventually((tmp_path / "state/hmi/sessions.json").exists)

    settings += "requests_per_second = 1\n"
    with (
        lone_hmi(tmp_path, settings, api.stack, port),
        Api(url, verify=trust, cookies=client.cookies) as client,
        client.live(ssl=trust, additional_headers=token) as page,
    ):
        assert json.loads(page.recv())["user"] == {"name": "class", "role": "operator"}
        answers = [client.get("/page/setup") for _ in range(30)]
        assert answers[0].status_code == 200
        assert next(answer for answer in answers if answer.status_code == 429).headers["retry-after"] == "1"
        assert {client.post("/api/stop").status_code for _ in range(10)} == {204}
        assert "web:class" in api.status()["failsafe"]

        user("remove", "class")
        add_user(tmp_path / "state", "class", "operator")
        assert client.post("/api/stop").status_code == 401
        page.send("next")
        with pytest.raises(ConnectionClosed, match=str(LOGGED_OUT)):
            page.recv(timeout=30)


@pytest.mark.parametrize(
    ("command", "settings"), [("up", 'host = "0.0.0.0"'), ("hmi", 'names = ["a.invalid"]')]
)
def test_an_exposed_page_without_a_login_does_not_start(tmp_path, command, settings):
    (tmp_path / "hbw.toml").write_text(f"[hmi]\nport = 0\n{settings}\n")
    result = hbw(command, "--config", "hbw.toml", cwd=tmp_path)
    assert (result.returncode, "hbw user add" in result.stderr) == (2, True), result.stderr
    assert not (tmp_path / ".hbw").exists()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ('tls_key = "hbw.toml"', "needs both"),
        ('tls_key = "hbw.toml"\ntls_certificate = "hbw.toml"', "PEM"),
        ('tls_key = "gone"\ntls_certificate = "gone"', "No such file"),
    ],
)
def test_tls_that_cannot_work_is_explained(tmp_path, settings, words):
    (tmp_path / "hbw.toml").write_text(f"[hmi]\n{settings}\n")
    with pytest.raises(BadInput, match=words):
        preflight.check(Site.open(tmp_path, tmp_path / "hbw.toml"))


def visit_off_loopback(folder):
    """Runs inside the namespace."""
    add_user(folder / "state", "shift", "operator")
    settings = f'host = "{OUTSIDE}"\nnames = ["warehouse.invalid"]\n' + certificate_for(OUTSIDE, folder)
    trust = ssl.create_default_context(cafile=folder / "hmi.crt")
    with lone_hmi(folder, settings) as url, Api(url, verify=trust) as api:
        assert api.get("/api/status").status_code == 401
        assert log_in(api, "shift").status_code == 204
        assert list(api.status()["unreachable"]) == ["attestor", "driver"]
        assert "cannot reach the driver" in api.post("/api/stop").json()["error"]
        assert api.get("/", headers={"host": "warehouse.invalid"}).status_code == 200
        assert api.get("/", headers={"host": "other.invalid"}).status_code == 421
        (folder / "state/hmi/users.json").unlink()
        assert api.get("/api/status").status_code == 401


def test_off_loopback_needs_a_login_even_when_no_user_is_left(tmp_path, pytestconfig):
    unshare, ip = [require_tool("unshare"), "--map-root-user", "--net"], require_tool("ip")
    if subprocess.run([*unshare, "true"], capture_output=True).returncode:
        unavailable("network namespaces are not allowed here")
    network = f'{ip} link set lo up && {ip} address add {OUTSIDE}/32 dev lo && exec "$@"'
    code = (
        f"import pathlib, tests.hmi.test_access as t; t.visit_off_loopback(pathlib.Path({str(tmp_path)!r}))"
    )
    command = [*unshare, "sh", "-c", network, "sh", sys.executable, "-c", code]
    result = subprocess.run(command, cwd=pytestconfig.rootpath, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
