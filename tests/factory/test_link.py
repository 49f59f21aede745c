"""The link against a real Mosquitto: what it lets through, its login, its TLS and its memory."""

import asyncio
import contextlib
import logging
import subprocess
import threading
import tracemalloc

import pytest

from attestation.errors import BadInput
from tests.factory.support import DO, Mosquitto, Peer
from tests.support.tools import eventually, require_tool
from warehouse.config.factory import FactoryConfig
from warehouse.factory.inbox import BURST_MESSAGES, REMEMBERED_MESSAGES, Delivery, Inbox
from warehouse.factory.link import Link
from warehouse.vendor.messages import Command, GripperState, encode

PASSWORD = "correct horse"


class Recorder(Link):
    def __init__(self, **settings):
        super().__init__(FactoryConfig(**settings), "test", [Command, GripperState])
        self.codes = []

    def on_message(self, received):
        self.codes.append(received.message.code)


@contextlib.contextmanager
def linked(**settings):
    link, done = Recorder(**settings), threading.Event()

    async def run():
        with link.connected():
            await asyncio.to_thread(done.wait)

    thread = threading.Thread(target=asyncio.run, args=[run()])
    thread.start()
    try:
        eventually(lambda: not (link.problem or "").endswith("yet"))
        yield link
    finally:
        done.set()
        thread.join()


@pytest.fixture
def broker(tmp_path):
    with Mosquitto(tmp_path) as broker:
        yield broker


@pytest.fixture
def peer(broker):
    with Peer(broker.address, topic="f/#") as peer:
        yield peer


def test_only_fresh_first_copies_get_through_and_the_rest_is_counted(broker, peer, caplog):
    peer.send(DO, code=1, retain=True)
    with linked(broker=broker.address) as link:
        peer.raw(DO, peer.send(DO, code=2))
        peer.send(DO, code=3, offset=-11)
        peer.send(DO, code=4, offset=60)
        peer.raw(DO, b'{"code": \x1b[2J')
        padding = 64 * 1024 - len(peer.send(DO, code=5, pad=""))
        peer.send(DO, code=6, pad="x" * padding)
        peer.send(DO, code=7, pad="x" * (padding + 1))
        peer.send(DO, code=8)
        eventually(lambda: 8 in link.codes)
    assert link.codes == [2, 5, 6, 8]
    assert link.inbox.dropped == {
        "retained": 1,
        "duplicate": 1,
        "stale": 2,
        "malformed": 1,
        "oversized": 1,
        "flood": 0,
    }
    assert caplog.text.count("dropped a message") == 5


def test_a_huge_payload_is_never_held(broker, peer):
    huge = b"x" * 30_000_000
    with linked(broker=broker.address) as link:
        tracemalloc.start()
        try:
            broker.publish(DO, "-s", huge)
            peer.send(DO, code=1)
            eventually(lambda: link.codes and link.inbox.dropped["oversized"])
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert link.inbox.dropped["oversized"] == 1
    assert peak < len(huge) / 10


def test_a_flood_on_one_topic_is_dropped_and_starves_no_other(broker, peer, caplog):
    with linked(broker=broker.address) as link:
        broker.publish(GripperState.topic, "-l", b"junk\n" * 5 * BURST_MESSAGES)
        peer.send(DO, code=3)
        eventually(lambda: link.codes == [3] and link.inbox.dropped["flood"])
    assert caplog.text.count("(flood,") == 1


def test_the_memory_of_past_messages_is_bounded():
    inbox = Inbox([Command])
    deliveries = [Delivery(DO, encode(Command(code=1), n)) for n in range(REMEMBERED_MESSAGES + 1)]
    assert all(inbox.open(delivery, 0) for delivery in deliveries)
    assert inbox.open(deliveries[-1], 0) is None
    assert inbox.open(deliveries[0], 0)


def test_a_clock_that_is_off_is_reported_with_its_size_and_can_be_compensated(broker, peer, caplog):
    with linked(broker=broker.address) as link:
        peer.send(GripperState.topic, code=1, offset=-7200)
        eventually(lambda: link.inbox.dropped["stale"])
    offset = float(caplog.text.split("clock_offset_seconds = ")[1].split()[0])
    assert offset == pytest.approx(-7200, abs=3) and f"is {-offset:.0f} s behind" in caplog.text
    with linked(broker=broker.address, clock_offset_seconds=offset) as link:
        peer.send(GripperState.topic, code=1, offset=-7200)
        eventually(lambda: link.codes)
        assert link.clock_problem is None
        link.send(GripperState(code=2))
        eventually(lambda: link.codes == [1, 2])


def test_nothing_is_sent_while_the_broker_is_away_or_sent_again_afterwards(broker):
    with linked(broker=broker.address) as link:
        broker.freeze()
        assert link.send(Command(code=1))
        eventually(lambda: link.unconfirmed_seconds > 0.05)
        broker.kill()
        eventually(lambda: link.problem)
        assert link.send(Command(code=2)) is None
        broker.start()
        eventually(lambda: not link.problem)
        link.send(Command(code=3))
        assert eventually(lambda: link.codes) == [3]
        eventually(lambda: link.unconfirmed_seconds == 0)


def test_login_over_tls(tmp_path, monkeypatch, caplog):
    caplog.set_level(logging.DEBUG)
    cert, key, secret = tmp_path / "cert.pem", tmp_path / "key.pem", tmp_path / "secret"
    make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=broker"
    make += " -addext subjectAltName=IP:127.0.0.1"
    subprocess.run(
        [require_tool("openssl"), *make.split(), "-keyout", key, "-out", cert],
        check=True,
        capture_output=True,
    )
    secret.write_bytes(f"{PASSWORD}\r\n".encode("utf-16"))
    settings = f"cafile {cert}\ncertfile {cert}\nkeyfile {key}\nrequire_certificate true\n"
    settings += f"password_file {tmp_path}/hbw.passwords"
    with Mosquitto(tmp_path, settings, logins={"hbw": PASSWORD}) as broker:
        good = {
            "broker": broker.address,
            "username": "hbw",
            "tls": True,
            "ca_file": cert,
            "cert_file": cert,
            "key_file": key,
        }

        def problem(**changes):
            with linked(**good | changes) as link:
                if not link.problem:
                    link.send(Command(code=1))
                    eventually(lambda: link.codes)
                return link.problem

        monkeypatch.setenv("HBW_MQTT_PASSWORD", PASSWORD)
        assert problem() is None
        assert "is not trusted" in problem(ca_file=None)
        assert "is not trusted" in problem(broker=f"localhost:{broker.port}")
        assert problem(tls=False, ca_file=None, cert_file=None, key_file=None)
        monkeypatch.setenv("HBW_MQTT_PASSWORD", f"not {PASSWORD}")
        refusal = problem()
        assert "refused the login" in refusal
        assert problem(password_file=secret) is None
    assert PASSWORD not in caplog.text + refusal


def test_a_bad_secret_or_certificate_is_explained_at_the_start(tmp_path):
    (tmp_path / "two").write_text(f"hbw\n{PASSWORD}\n")
    for settings, cause in (
        ({"username": "hbw", "password_file": tmp_path / "two"}, "on one line"),
        ({"username": "hbw", "password_file": tmp_path / "none"}, "cannot read"),
        ({"tls": True, "ca_file": tmp_path / "two"}, "cannot use .*two for TLS"),
    ):
        with pytest.raises(BadInput, match=cause) as caught:
            Recorder(broker="127.0.0.1:1", **settings)
        assert PASSWORD not in str(caught.value)
