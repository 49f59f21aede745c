"""What a release stored opens whole, and the programs that were written against it run on it."""

import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import httpx
import pytest

from drivers.record import Record
from hmi import files
from hmi.factory.backlog import Backlog
from hmi.logins import Sessions
from tests.release import surface
from tests.release.conftest import V1
from tests.support.stack import Stack
from tests.support.tools import eventually, hbw
from warehouse.config import Config, load_config

PASSWORD = "only looking around"
TOKEN = "B56Uzaz0Q8x5tIUoHi6HcStEWgfsUf3xf3xpSChtME8"
BAYS = ["blue", "white", "empty", "empty", "blue", "empty", "empty", "empty", "empty"]


def paths(document, *above):
    """The way to each key of a JSON document."""
    if isinstance(document, list):
        return {path for item in document for path in paths(item, *above)}
    if isinstance(document, dict):
        return {path for key, item in document.items() for path in paths(item, *above, key)} | {above}
    return {above}


def lost_keys(name, current):
    return paths(json.loads((V1 / name).read_text())) - paths(current)


def run(program, state_dir):
    command = [sys.executable, V1 / "programs" / program, state_dir]
    return subprocess.check_output(command, text=True, timeout=120).splitlines()


@pytest.mark.campaign
def test_a_latched_folder_goes_on_where_it_stopped(tmp_path, released):
    released("latched")
    with Stack(tmp_path, config=(V1 / "hbw.toml").read_text()) as stack:
        status = json.loads(stack.hbw("status", "--json").stdout)
        assert (status["bays"], status["failsafe"]) == (BAYS, "emergency stop: hbw stop")
        assert status["driver"]["workpieces"][4]["id"] == "04a1b2c3d4e580"

        with httpx.Client(base_url=stack.endpoints["hmi"], timeout=60) as web:
            assert web.get("/api/status").status_code == 401
            assert web.post("/page/login", json={"name": "visitor", "password": PASSWORD}).is_success
            assert web.post("/api/reset").status_code == 403
            web.headers["Authorization"] = f"Bearer {TOKEN}"
            assert "emergency stop: hbw stop" in web.get("/api/alarms").text
            assert set((V1 / "routes.txt").read_text().splitlines()) <= set(
                surface.routes(web.get("/api/openapi.json").json())
            )
            assert metrics((V1 / "metrics.txt").read_text()) <= metrics(web.get("/metrics").text)
            assert web.post("/api/reset").status_code == 200
            retried = web.post(
                "/api/requests",
                json={"operation": "store", "color": "red"},
                headers={"Idempotency-Key": "first-red"},
            )
            assert (retried.json()["state"], retried.json()["turn"]["number"]) == ("done", 1)

        refused_before = stack.hbw("retrieve", "red", "--key", "no-red")
        assert (refused_before.returncode, "Turn 4" in refused_before.stdout) == (1, True)
        assert list(stack.status().bays) == BAYS
        assert run("client.py", stack.state_dir) == ["NotFull Store red done red 0"]
        assert run("peer.py", stack.state_dir) == ["hasColor", "None", "True"]
        assert not lost_keys("status.json", json.loads(stack.hbw("status", "--json").stdout))
        url = stack.endpoints["hmi"] + "/api/status"
        eventually(lambda: not lost_keys("api-status.json", httpx.get(url, headers=web.headers).json()))
    audit = json.loads(stack.hbw("audit", "--json").stdout)
    assert (audit["intact"], audit["turns"], audit["not_replayed"]) == (True, 7, 0)


def metrics(text):
    return set(re.findall(r"(?m)^# TYPE (hbw\S+ \S+)", text))


def test_its_journal_is_audited_as_it_was(released):
    state_dir = released("latched")
    audit = json.loads(hbw("audit", "--state-dir", state_dir, "--json").stdout)
    before = json.loads((V1 / "audit.json").read_text())
    assert not lost_keys("audit.json", audit)
    assert {key: audit[key] for key in before if key != "stretches"}.items() <= before.items()
    assert hbw("audit", "--state-dir", state_dir, "--export", "-").stdout == (V1 / "trace.jsonl").read_text()


def test_its_calibration_and_sessions(released):
    state_dir = released("latched")
    with Record.open(state_dir / "driver") as record:
        positions = record.state.calibration.positions
    assert (positions["A3"], positions["C1"], positions["conveyor"]) == ((2001, 86), (790, 861), (24, 716))
    sessions = files.load(state_dir / "hmi" / "sessions.json", Sessions)
    assert [session.name for session in sessions.by_digest.values()] == ["visitor"]


def test_an_interrupted_job_and_the_factorys_open_requests(tmp_path, released):
    requests = Backlog(released("interrupted") / "hmi").requests
    assert [(str(r), r.workpiece.id, r.acked) for r in requests] == [
        ("store white", "0422", True),
        ("retrieve red", "", False),
    ]
    with Stack(tmp_path) as stack:
        status = stack.status()
        assert status.failsafe
        assert status.bays[:3] == ("red", "unknown", "empty")
        assert (status.driver.container_of, status.driver.workpieces[0].id) == ("B1", "0411")


def test_every_released_key_is_read_as_it_was():
    assert load_config(V1 / "every-key.toml").version == 1
    text = re.sub(r"(?m)^#(?=\w)|^# e\.g\. ", "", (V1 / "every-key.toml").read_text())
    document = tomllib.loads(text.replace("tls = false", "tls = true"))
    config = Config.model_validate(document, context={"folder": Path()})
    assert config.model_dump(mode="json", exclude_unset=True) == document


def test_a_released_trace_is_accepted():
    assert hbw("check", V1 / "trace.jsonl").returncode == 0


def test_a_released_recording_is_read_and_fitted():
    fitted = tomllib.loads(hbw("replay", "--fit", V1 / "run.jsonl.gz").stdout)["sim"]
    assert (round(fitted["fork_seconds"]), round(fitted["x_speed"], -1)) == (2, 150)


def test_a_released_recording_replays_with_the_same_outputs():
    assert hbw("replay", V1 / "run.jsonl.gz").returncode == 0
