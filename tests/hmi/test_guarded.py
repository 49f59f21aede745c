"""The page and the commands behind the TXT guard, with the example program that makes a mistake."""

import csv
import json
import re
import struct
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from attestation.net.address import parse_host_and_port
from hil.bench.txt_guard import ask, online
from tests.hmi.conftest import InOwnThread
from tests.hmi.support import Api
from warehouse.txt.wire import Kind

STUDENT = Path(__file__).parents[2] / "examples" / "guard" / "student.py"
# A loaded machine can leave the simulator without a core for longer than the default allows.
PATIENT = "[driver]\nlink_timeout_seconds = 3\n"


@pytest.mark.campaign
def test_the_page_shows_the_crane_and_what_was_withheld_and_stops_the_guard(tmp_path, visit):
    with (
        InOwnThread(tmp_path, "--guard", "--speed", "4", config=PATIENT) as stack,
        Api(stack.endpoints["hmi"]) as api,
    ):
        subprocess.run([sys.executable, STUDENT, stack.endpoints["guard"]], check=True, timeout=150)
        status = json.loads(stack.hbw("status", "--json").stdout)
        reason = status["attestor"]["withheld"][-1]["reason"]
        assert ("fork" in reason, status["plant"]["collisions"]) == (True, 0)
        assert "none in A1; one is on the fork" in stack.hbw("status").stdout
        for command in (["store", "red"], ["calibrate"]):
            assert "a guard runs in this state folder" in stack.hbw(*command).stderr

        screen = visit(api.url, viewport={"width": 390, "height": 844})
        screen.shows("#withheld", reason[1:])
        screen.shows("#guard-facts", stack.endpoints["guard"])
        expect(screen["#on-fork .container"]).to_be_visible()
        expect(screen["#bay-A1 .container"]).to_have_count(0)
        expect(screen.button("Store red")).to_be_hidden()
        assert screen.flaws() == []
        assert (api.ask("store", "red").status_code, api.ok("GET", "/healthz")["ready"]) == (409, True)
        assert api.status()["alarms"] == []
        assert "hbw_withheld_total" in api.get("/metrics").text

        screen["#stop"].click()
        screen.shows("#state", "Emergency stop")
        screen.shows("#state-detail", "The motors are off")
        screen.open("Journal")
        screen.shows("#entries", "The fail-safe latched: emergency stop")
        screen.shows("#entries", "The sensors were read")
        screen.press("Reset")
        api.until(lambda status: not status["failsafe"])

        screen.open("Guard")
        screen.shows("#containers", "A1 has no container. One is on the fork.")
        screen.press("Get ready for the next run")
        screen.shows("#containers", "Every container is in its bay")
        assert (api.status()["plant"]["vacant"], api.status()["failsafe"]) == ([], None)
    assert "Traceback" not in stack.log


@pytest.mark.campaign
def test_the_move_that_has_latched_the_guard_is_listed(tmp_path, visit):
    with InOwnThread(tmp_path, "--guard", "--on-violation", "latch", config=PATIENT) as stack:
        screen = visit(stack.endpoints["hmi"])
        with online(parse_host_and_port(stack.endpoints["guard"])) as client:
            fork_in = struct.pack("<5h", 0, 0, 0, 0, 512)
            for _ in range(100):
                ask(client, Kind.EXCHANGE, fork_in)
        screen.shows("#withheld", "fork is retracted already")
        screen.open("Journal")
        screen["#journal input"].fill("retracted")
        export = screen["#export"].get_attribute("href").replace("%2C", "%3B")
        with Api(stack.endpoints["hmi"]) as api:
            row, *_ = csv.DictReader(api.get(export).text.lstrip("\ufeff").splitlines(), delimiter=";")
        assert re.fullmatch(r"[-\d]{10} [:\d]{8}", row["time"]) and "retracted" in row["text"]
