"""The harness's parts that need no stack: target files, the lock, the ways back, and the reports."""

import asyncio
import json
import os
import pty
import re
import subprocess
import sys
from html.parser import HTMLParser
from itertools import product
from random import Random
from xml.etree import ElementTree

import pytest

from attestation.errors import BadInput, Unreachable
from attestation.net.address import TcpAddress, is_loopback, parse_host_and_port
from hil.recording.reader import Reader
from hil.recording.samples import samples_of
from hil.rig import lock, operators
from hil.rig.junit import junit_xml
from hil.rig.page import html_page
from hil.rig.plots import signal_plot
from hil.rig.results import Case, Measurement, Results
from hil.rig.stock import after, planned_way_back, round_trip, way_back
from hil.rig.target import load_target
from tests.hil.recordings import SAMPLE
from warehouse.vocabulary import COLORS, Workpiece

EXAMPLES = SAMPLE.parent
TXT = 'version = 1\nkind = "txt"\naddress = "127.0.0.1:9"\nstate_dir = "state"\n'
HOLDER = """
import pathlib, sys, time
from hil.rig import lock
lock.FOLDER = pathlib.Path(sys.argv[1])
with lock.locked(lock.TcpAddress("127.0.0.1", 9)):
    print(flush=True)
    time.sleep(170)
"""
CONTENTS = ("empty", *COLORS)


def target(tmp_path, text, config=""):
    (tmp_path / "hbw.toml").write_text(config)
    (tmp_path / "target.toml").write_text(text)
    return load_target(tmp_path / "target.toml")


@pytest.mark.parametrize(
    ("text", "config", "message"),
    [
        ("kind = ", "", "not valid TOML"),
        ('kind = "simulator"', "", "begin with `version = 1`"),
        ('version = 2\nkind = "simulator"', "", "begin with `version = 1`"),
        (
            'version = 1\nkind = "plc"',
            "",
            "kind: Input should be 'simulator', 'txt', 'terminals' or 'factory'",
        ),
        (TXT + "adress = 1", "", "adress: no such key"),
        (TXT + "allow_motion = true", "", "allow_motion: no such key"),
        (TXT.replace(":9", ""), "", "is not an address"),
        (TXT.replace('state_dir = "state"', ""), "", "set state_dir"),
        (TXT + "[limits]\nx = { min = 2, max = 1 }", "", "limits.x: min is above max"),
        (TXT + "[limits]\nx = {}", "", "give min, max or both"),
        (TXT + "[limits]\nx = { max = inf }", "", "finite"),
        (TXT + '[operator]\ncommand = ["a"]\nsimulator = "b"', "", "not both"),
        (TXT + 'config = "hbw.toml"', '[driver]\ntxt = "127.0.0.1:7"', "remove one"),
        (TXT + 'config = "missing.toml"', "", "cannot read"),
        (
            'version = 1\nkind = "simulator"\nconfig = "hbw.toml"',
            '[driver]\ntxt = "127.0.0.1:7"',
            "starts its own",
        ),
    ],
)
def test_a_wrong_target_is_refused(tmp_path, text, config, message):
    with pytest.raises(BadInput, match=re.escape(message)):
        target(tmp_path, text, config)


@pytest.mark.parametrize("text", [TXT, 'version = 1\nkind = "simulator"\n'])
def test_nobody_but_the_tests_can_order_a_move(tmp_path, text):
    production = (
        '[factory]\nbroker = "127.0.0.1:7"\n[endpoints]\nrequests = "127.0.0.1:8"\n[hmi]\nhost = "::"\n'
    )
    config = target(tmp_path, text + 'config = "hbw.toml"', production + "[driver]\nslow_speed = 200").config
    assert (config.factory.broker, config.endpoints.requests, config.hmi.host) == (None, None, "127.0.0.1")
    assert config.driver.slow_speed == 200


def test_paths_count_from_the_target_file(tmp_path):
    assert target(tmp_path, TXT).keys.state_dir == tmp_path / "state"


def test_no_example_names_a_machine():
    for name in ("txt", "factory"):
        with pytest.raises(BadInput, match="no machine is named"):
            load_target(EXAMPLES / f"{name}.toml")
    assert load_target(EXAMPLES / "simulator.toml").address is None
    rehearsal = load_target(EXAMPLES / "rehearsal.toml")
    assert rehearsal.keys.operator.simulator
    assert is_loopback(parse_host_and_port(rehearsal.address).host)


def test_the_lock_belongs_to_the_machine_under_any_name(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "FOLDER", tmp_path)
    with lock.locked(TcpAddress("127.0.0.1", 9)), lock.locked(TcpAddress("127.0.0.1", 7)):
        for host in ("127.0.0.1", "localhost"):
            with pytest.raises(Unreachable, match=r"in use by process \d+"), lock.locked(TcpAddress(host, 9)):
                pass
    with lock.locked(TcpAddress("localhost", 9)):
        pass
    assert list(tmp_path.iterdir()) == []


def test_the_lock_dies_with_its_holder(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "FOLDER", tmp_path)
    address = TcpAddress("127.0.0.1", 9)
    with subprocess.Popen([sys.executable, "-c", HOLDER, tmp_path], stdout=subprocess.PIPE) as holder:
        try:
            holder.stdout.readline()
            with pytest.raises(Unreachable, match=f"process {holder.pid}"), lock.locked(address):
                pass
        finally:
            holder.kill()
    with lock.locked(address):
        assert str(os.getpid()) in next(tmp_path.iterdir()).read_text()


@pytest.mark.parametrize(("answer", "confirmed"), [(b"\n", True), (b"no\n", False), (b"\x04", False)])
def test_only_a_fresh_enter_confirms_a_hand_over(monkeypatch, answer, confirmed):
    keyboard, terminal = pty.openpty()
    monkeypatch.setattr(operators, "_TERMINAL", os.ttyname(terminal))

    async def ask():
        os.write(keyboard, b"\n")
        assert os.read(keyboard, 99) == b"\r\n"
        asking = asyncio.create_task(operators.Person().hand_over("store", Workpiece(color="red", id="\x1b")))
        assert not (await asyncio.wait([asking], timeout=0.05))[0]
        assert b"Put the red workpiece \\x1b into the container" in os.read(keyboard, 999)
        os.write(keyboard, answer)
        await asyncio.wait([asking])
        return asking.exception() is None

    assert asyncio.run(ask()) == confirmed
    for descriptor in (keyboard, terminal):
        os.close(descriptor)


def test_the_lock_never_writes_through_a_link(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "FOLDER", tmp_path)
    (tmp_path / "precious").write_text("kept")
    (tmp_path / "hbw-rig-127.0.0.1-9.lock").symlink_to(tmp_path / "precious")
    with pytest.raises(BadInput, match="cannot use the lock"), lock.locked(TcpAddress("127.0.0.1", 9)):
        pass
    assert (tmp_path / "precious").read_text() == "kept"


def worked(stock, steps):
    for step in steps:
        stock = after(stock, step)
    return stock


def test_a_round_trip_leaves_any_rack_as_it_was():
    for stock, color in product(product(CONTENTS, repeat=5), COLORS):
        steps = round_trip(stock, color)
        if "empty" in stock or color in stock:
            assert len(steps) == 2
            assert worked(stock, steps) == stock
        else:
            assert steps is None


def test_under_planned_the_way_back_restores_each_colors_count_and_never_overfills():
    stock, goal = ("red", "red", "blue"), ("white", "empty", "blue")
    assert planned_way_back(stock, goal) == [("retrieve", "red"), ("store", "white"), ("retrieve", "red")]


def test_the_vendors_program_cannot_be_tested_under_planned(tmp_path):
    (tmp_path / "target.toml").write_text('version = 1\nkind = "factory"\naddress = "127.0.0.1:9"\n')
    with pytest.raises(BadInput, match="chooses its own bays"):
        load_target(tmp_path / "target.toml", "planned")


def test_there_is_a_way_back_from_any_rack():
    random = Random(1)
    for _ in range(30):
        stock, goal = (tuple(random.choices(CONTENTS, k=5)) for _ in range(2))
        assert worked(stock, way_back(stock, goal)) == goal
    # Taking red out again would empty the first bay.
    assert list(way_back(("red", "red", "empty"), ("red", "empty", "empty"))) == [
        ("retrieve", "red"),
        ("retrieve", "red"),
        ("store", "red"),
    ]


@pytest.mark.parametrize(
    ("value", "low", "high", "ok"),
    [(5, None, 5, True), (5.01, None, 5, False), (0, 0, None, True), (-1, 0, 9, False), (None, 0, 9, False)],
)
def test_limits(value, low, high, ok):
    assert Measurement(name="m", value=value, unit="", min=low, max=high).ok == ok


class Tags(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.links = set(), []
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [
            value for name, value in attrs if name in ("href", "src") and not value.startswith("#")
        ]


def test_outside_text_stays_text_in_every_report():
    text = '<script src="x"></script>]]>\x1b[2J\x00&'
    measurement = Measurement(name=text, value=1, unit=text, min=2, max=None)
    texts = {"reason": text, "warnings": [text]}
    case = Case(id=f"{text}::{text}", description=text, details=text * 2, steps=[(0, text)], **texts)
    case.measurements, case.outcome = [measurement], "failed"
    results = Results(
        target=text, kind="txt", machine=text, motion_allowed=True, hbw="1", started="", tests=[case], **texts
    )
    page = Tags(html_page(results))
    assert ("script" not in page.tags, page.links) == (True, [])
    assert "<script" in ElementTree.fromstring(junit_xml(results)).find(".//failure").get("message")
    assert json.loads(results.as_json())["tests"][0]["measurements"][0]["ok"] is False


def test_a_plot_shows_each_stroke_and_does_not_grow_with_the_test():
    samples = list(samples_of(Reader(SAMPLE)))
    picture = signal_plot(samples)
    parts = list(ElementTree.fromstring(picture))
    belt = parts[[part.text for part in parts].index("belt motor M1") + 2].get("d")
    assert [float(rise) < 0 for rise in re.findall(r"v(-?[\d.]+)", belt)] == [True, False, True, False]
    long = [sample._replace(seconds=sample.seconds + 60 * n) for n in range(10) for sample in samples]
    assert len(signal_plot(long)) < 3 * len(picture)
    assert signal_plot(samples[:2]) == ""


UNCONCERNED = """
import signal, sys, pytest

@pytest.fixture
def rig():
    return "mine"

def test_nothing_has_changed(rig, pytestconfig):
    assert pytestconfig.pluginmanager.has_plugin("hil.rig.plugin")
    assert rig == "mine"
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert not {"capnp", "pydantic", "warehouse"} & set(sys.modules)
"""
ALL_SKIPPED = """
import pytest

@pytest.mark.skip(reason="not today")
def test_on_the_rig(rig): ...

def test_elsewhere(): ...
"""


def run_pytest(folder, source, *flags):
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "--disable-plugin-autoload", "-p", "hil.rig.plugin", *flags]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=90)


def test_a_run_that_asks_for_no_rig_is_left_alone(tmp_path):
    run = run_pytest(tmp_path, UNCONCERNED, "-q", "-p", "no:cacheprovider", "--assert=plain")
    assert run.returncode == 0, run.stdout
    assert "rig" not in run.stdout
    assert {path.name for path in tmp_path.iterdir()} <= {"test_it.py", "__pycache__"}


def test_a_run_in_which_the_rig_was_skipped_is_no_pass(tmp_path):
    run = run_pytest(tmp_path, ALL_SKIPPED, "--rig-report=out")
    assert run.returncode == 1
    assert "INCOMPLETE on the simulator: every test of the rig was skipped" in run.stdout
    assert ElementTree.parse(tmp_path / "out/junit.xml").find("testsuite").get("errors") == "1"
    assert "<title>Incomplete" in (tmp_path / "out/report.html").read_text()
