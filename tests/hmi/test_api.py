"""The HTTP API on a running stack."""

import concurrent.futures
import contextlib
import csv
import io
import json
import re
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families
from websockets.exceptions import ConnectionClosed

from tests.hmi.support import EMPTY, Api, lone_hmi
from warehouse.client import new_key

DOCS = Path(__file__).parents[2] / "docs"


def metrics(api):
    families = text_string_to_metric_families(api.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_a_key_runs_once_however_it_is_repeated(api):
    key, before = new_key(), metrics(api)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        answers = [*pool.map(lambda _: api.ask("store", "red", key), range(4)), api.ask("store", "red", key)]
    assert {answer.status_code for answer in answers} == {200}
    order = answers[0].json()
    assert all(answer.json() == order for answer in answers)
    assert (order["state"], order["turn"]["commands"]) == ("done", [{"event": "Store", "color": "red"}])
    assert api.get(answers[0].headers["location"]).json() == order
    assert api.status()["plant"]["bays"] == ["red", *EMPTY[1:]]

    other = api.ask("store", "blue", key)
    assert (other.status_code, "another request" in other.text) == (422, True)
    after = metrics(api)
    for name in (("hbw_turns_total",), ("hbw_jobs_total", "store", "done"), ("hbw_bays", "red")):
        assert after[name] == before[name] + 1
    assert after["hbw_job_seconds_sum", "store"] > before["hbw_job_seconds_sum", "store"]


def test_a_latch_refuses_requests_and_their_keys_stay_unused(api):
    api.ok("POST", "/api/stop")
    refused = api.ask("retrieve", "red", key := new_key())
    assert refused.status_code == 409
    assert "emergency stop" in refused.json()["error"]
    assert api.ok("GET", "/healthz") == {"status": "ok", "unreachable": [], "ready": False}
    assert metrics(api)["hbw_failsafe_latched",] == 1

    assert api.ok("POST", "/api/reset")["state"] == "done"
    turn = api.ask("retrieve", "red", key).json()["turn"]
    assert (turn["reply"], turn["commands"]) == ({"event": "DoesNotHaveColor"}, [])
    assert api.ok("GET", "/healthz")["ready"]


def test_queued_requests_keep_their_order_and_can_be_withdrawn(manual):
    running = manual.ask("store", "red", wait=0).json()["key"]
    job = manual.until_handover()["driver"]["job"]
    answers = [manual.ask("retrieve", color, wait=0) for color in ("white", "red", "blue")]
    assert {(answer.status_code, answer.json()["state"]) for answer in answers} == {(202, "queued")}
    first, withdrawn, last = (answer.json()["key"] for answer in answers)
    manual.until(lambda s: [waiting["key"] for waiting in s["attestor"]["queue"]] == [first, withdrawn, last])

    manual.ok("DELETE", f"/api/requests/{withdrawn}")
    assert manual.delete(f"/api/requests/{running}").status_code == 409
    assert manual.post("/api/handover", json={"job": job["number"] + 1}).status_code == 409
    assert manual.post("/api/calibration/home").status_code == 409
    manual.ok("POST", "/api/handover", {"job": job["number"], "workpiece_id": "04:a1", "state": "processed"})
    assert manual.ok("GET", f"/api/requests/{last}?wait=60")["state"] == "done"
    status = manual.status()
    assert [turn["key"] for turn in status["attestor"]["recent"][-3:]] == [running, first, last]
    assert status["driver"]["workpieces"][0] == {"color": "red", "id": "04:a1", "state": "processed"}
    assert "withdrawn" in manual.ok("GET", f"/api/requests/{withdrawn}")["error"]


def test_a_restart_answers_a_waiting_call_and_drops_its_queued_request(manual, tmp_path):
    manual.ask("store", "red", wait=0)
    key = new_key()
    with concurrent.futures.ThreadPoolExecutor(1) as pool, contextlib.ExitStack() as clients:
        with lone_hmi(tmp_path, beside=manual.stack) as url:
            waiting = pool.submit(clients.enter_context(Api(url)).ask, "retrieve", "blue", key)
            manual.until(lambda status: status["attestor"]["queue"])
        assert (waiting.result().status_code, "shutting down" in waiting.result().text) == (503, True)
    assert "Traceback" not in (tmp_path / "hmi.log").read_text()
    manual.until(lambda status: not status["attestor"]["queue"])
    assert manual.get(f"/api/requests/{key}").status_code == 404


def test_bad_input_gets_one_line_and_changes_nothing(api):
    as_json = {"content-type": "application/json"}
    cases = [
        ("/api/requests", '{"operation": "store", "color": "green"}', "color"),
        ("/api/requests", '{"operation": "store", "color": "red", "bay": 1}', "bay"),
        ("/api/requests", '{"operation": "store", "\\ud800": 1}', "string"),
        ("/api/requests", '{"operation": ', "not valid JSON"),
        ("/api/requests", "[" * 8000, "body"),
        ("/api/requests", b"\xff\xfe\xfd", "body"),
        ("/api/requests?wait=nan", '{"operation": "store", "color": "red"}', "wait"),
        ("/api/handover", json.dumps({"job": 1, "workpiece_id": "x" * 65}), "64 characters"),
        ("/api/handover", '{"job": 1e400}', "job"),
        ("/api/calibration/jog", '{"part": "x", "amount": 0}', "1 to 500"),
        ("/api/calibration/jog", '{"part": "x", "amount": true}', "amount"),
        ("/api/calibration/go", '{"place": "D1"}', "place"),
        ("/api/reconcile", '{"bays": {"A1": {"color": "empty"}}}', "A1"),
        ("/api/reconcile/nudge", '{"direction": "left"}', "direction"),
        ("/api/lab/run", '{"attack": "nonsense"}', "unknown attack"),
        ("/api/lab/run", "{}", "either an attack"),
        ("/api/lab/run", '{"fault": "coasting", "parameters": {"pulses": 1e9}}', "0 to 100"),
    ]
    before = api.status()["attestor"]
    for path, body, words in cases:
        response = api.post(path, content=body, headers=as_json)
        assert response.status_code in (400, 422), (path, response.text)
        assert words in response.json()["error"], (path, body[:60])
        assert "\n" not in response.json()["error"]
    form = api.post("/api/requests", content='{"operation": "store", "color": "red"}')
    assert "Content-Type" in form.json()["error"]
    assert api.ask("store", "red", key="a key/with spaces").status_code == 422
    assert api.get("/api/requests/nobody").status_code == api.get("/static/..%2fusers.py").status_code == 404
    assert api.status()["attestor"] == before


def test_the_journal_is_searched_in_pages_and_exported_as_text(api):
    mark = new_key()

    async def fill(warehouse):
        for number in range(80):
            await warehouse.request("retrieve", "blue", f"{mark}-{number}", "test")
        await warehouse.attestor.latch(f'=HYPERLINK("x");@SUM(1), grüß {mark}')

    api.stack.run(fill)
    found, before = [], 0
    while before is not None:
        page = api.ok("GET", "/api/journal", params={"q": f"INPUT {mark}", "limit": 33, "before": before})
        found, before = found + page["entries"], page["next"]
    assert [entry["text"].rpartition("-")[2] for entry in found] == [str(n) for n in range(79, -1, -1)]
    of_one_turn = api.ok("GET", "/api/journal", params={"q": f"#{found[5]['turn']}"})["entries"]
    assert [entry["kind"] for entry in of_one_turn] == ["end", "reply", "input"]

    export = api.get("/api/journal.csv").content
    rows = list(csv.DictReader(io.StringIO(export.decode("utf-8-sig"))))
    assert export.startswith(b"\xef\xbb\xbf")
    assert [int(row["seq"]) for row in rows] == list(range(len(rows), 0, -1))
    assert any(row["text"].startswith("""'=HYPERLINK("x");'@SUM(1), grüß""") for row in rows)


def test_the_journal_finds_a_violation_and_names_who_reset_it(api):
    api.ok("POST", "/api/lab/run", {"attack": "wrong-color"})
    assert api.sentences("violation")[0].startswith("A violation latched the fail-safe: the controller sent")
    refused = api.post("/api/reconcile", json={"bays": {"A1": None}, "reset": True})
    assert (refused.status_code, "reset of its own" in refused.text) == (409, True)
    assert api.status()["attestor"]["latch"]["cause"] == "controller"

    api.stack.run(lambda warehouse: warehouse.reset("web:bench"))
    assert api.sentences("")[:2] == [
        "User bench, over the web, reset the fail-safe.",
        "An operator, over the web, reconciled: A1 is empty.",
    ]
    (anchor,) = [name[1] for name in metrics(api) if name[0] == "hbw_journal_anchor"]
    assert api.stack.hbw("audit", "--expect", anchor).returncode == 0


def test_twenty_pages_are_fed_and_one_that_stalls_gets_only_the_latest(api):
    with contextlib.ExitStack() as stack:
        stalled, *pages = [stack.enter_context(api.live()) for _ in range(20)]
        assert "user" in json.loads(stalled.recv())
        last_turn = max(api.ask("retrieve", "red").json()["turn"]["number"] for _ in range(10))
        api.ok("POST", "/api/stop")
        for page in pages:
            while not json.loads(page.recv(timeout=30)).get("failsafe"):
                page.send("next")
        with pytest.raises(TimeoutError):
            stalled.recv(timeout=0)
        stalled.send("next")
        frame = json.loads(stalled.recv(timeout=30))
        assert frame["attestor"]["turn_count"] == last_turn
        assert "calibration" not in frame
        assert metrics(api)["hbw_open_pages",] >= 20

        stalled.send("store red")
        with pytest.raises(ConnectionClosed):
            stalled.recv(timeout=30)


def test_the_manual_lists_every_route_and_metric(api):
    manual = (DOCS / "api.md").read_text()
    paths = api.ok("GET", "/api/openapi.json")["paths"]
    routes = {f"{method.upper()} {path}" for path, methods in paths.items() for method in methods}
    assert routes == set(re.findall(r"^\| `([A-Z]+ /[^`]*)`", manual, re.MULTILINE))
    assert all(operation["description"] for methods in paths.values() for operation in methods.values())
    for name, *_ in metrics(api):
        assert re.sub("_(sum|count)$", "", name) in manual
