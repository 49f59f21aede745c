"""`hbw grade`, with real programs in real sandboxes."""

import csv
import json
import socket
from pathlib import Path
from xml.etree import ElementTree

import ftrobopy
import pytest
from playwright.sync_api import sync_playwright

from guards.txt.protocol import protocol
from hbw.supervisor import confinement
from hil.grading.judge import RULES
from hil.grading.task import load_task
from tests.hmi.conftest import OFFLINE
from tests.support.tools import eventually, hbw, require_tool, unavailable
from tests.terminals.support import ITS_MACHINE, JOB, REVPI_PROGRAM

CLASS = Path(__file__).parents[2] / "examples" / "class"
CORRECT = (CLASS / "correct.py").read_text()
QUICK = "version = 1\nsim = { fork_seconds = 1.0, fork_release_seconds = 0.1 }\n"


@pytest.fixture(autouse=True)
def _confined():
    try:
        confinement.require_available()
    except confinement.Unavailable as reason:
        unavailable(str(reason))


def graded(folder, programs, task="", *flags):
    for name, source in programs.items():
        (folder / name).write_text(source)
    (folder / "task.toml").write_text(QUICK + task)
    flags = flags or ("--scenario", "store")
    done = hbw("grade", *programs, "--task", "task.toml", "--json", *flags, cwd=folder, timeout=170)
    results = json.loads(done.stdout)["results"]
    assert done.returncode == any(not one["passed"] for one in results)
    return [one["reason"] for one in results]


@pytest.mark.campaign
def test_the_example_class_and_its_reports(tmp_path):
    done = hbw(
        "grade", *sorted(CLASS.glob("*.py")), "--task", CLASS / "task.toml", "--report", tmp_path, timeout=170
    )
    table = [line.split()[1:] for line in done.stdout.splitlines()[1:5]]
    assert (done.returncode, ["".join(cell[0] for cell in row) for row in table]) == (
        1,
        ["pppp", "FFFF", "FFpF", "ppFF"],
    )
    assert "The rule: x may travel only with the fork retracted" in done.stdout
    assert "The machine had a fault (jammed_belt)" in done.stdout and "M1 (belt) still ran" in done.stdout
    assert len(ElementTree.parse(tmp_path / "junit.xml").findall(".//failure")) == 9


@pytest.mark.campaign
def test_every_shipped_scenario_can_be_passed(tmp_path):
    assert graded(tmp_path, {"good.py": CORRECT}, "", "--report", ".") == [""] * 5


HABITS = {
    "spins.py": CORRECT.replace("        txt.updateWait()\n", ""),
    "counts_sleeps.py": CORRECT.replace("time.sleep(2)", "[time.sleep(0.001) for _ in range(1500)]"),
    "waits_on_a_thread.py": CORRECT.replace(
        "time.sleep(2)",
        "import threading; done = threading.Event(); threading.Timer(1.5, done.set).start(); done.wait()",
    ),
    "has_another_address.py": CORRECT.replace("txt.example", "10.255.0.1"),
}
SLIPS = {
    "left M1 (belt) running": CORRECT.replace(
        "txt.stopOnline()", "belt.setSpeed(9); time.sleep(1); __import__('sys').exit()"
    ),
    "nothing was handed over": CORRECT.replace("time.sleep(2)", "time.sleep(0.5)"),
    "no container in A1; one is on the fork": CORRECT.replace(
        "    go(BAY[0], BAY[1] - LIFT)\n    move(y, LIFT)\n", ""
    ),
}


@pytest.mark.campaign
def test_a_programs_clock_is_the_plants_however_it_waits(tmp_path):
    assert graded(tmp_path, HABITS) == [""] * len(HABITS)


@pytest.mark.campaign
def test_the_plant_is_the_judge(tmp_path):
    reasons = graded(tmp_path, {f"{n}.py": source for n, source in enumerate(SLIPS.values())})
    assert all(words in reason for words, reason in zip(SLIPS, reasons, strict=True)), reasons
    task = '[scenarios.there]\nbay = "B1"\n[scenarios.blue]\noperation = "retrieve"\n'
    task += 'color = "blue"\nstock.B1 = "blue"'
    assert graded(tmp_path, {"good.py": CORRECT}, task, "--report", ".") == [
        "The workpiece is in A1, and not in B1.",
        "It delivered an empty container in place of blue.",
    ]


def test_a_program_that_crashes_hangs_floods_or_snoops_fails_with_the_reason(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as server:
        dial = f"import _socket; _socket.socket().connect({server.getsockname()})"
        programs = {
            "ZeroDivisionError": "1 / 0",
            "had not ended after 20 s": "while True: pass",
            "of the computer's time": "import os, signal; os.kill(os.getpid(), signal.SIGSTOP)",
            "printed over 1,000 kB": "print('x' * 2_000_000)",
            "MemoryError": "bytearray(2**31)",
            "FileNotFoundError": f"open({str(tmp_path / '0.py')!r})",
            "ConnectionRefusedError": dial,
            "is not supported": "import socket; socket.create_connection(('txt', 65000)).send(b'GET /')",
        }
        limits = "limits = { plant_seconds = 20, wall_seconds = 4 }"
        reasons = graded(tmp_path, {f"{n}.py": source for n, source in enumerate(programs.values())}, limits)
    assert all(words in reason for words, reason in zip(programs, reasons, strict=True)), reasons


@pytest.mark.campaign
def test_programs_for_the_24_v_model(tmp_path):
    job, task = JOB.read_text(), 'machine = "24v"\n'
    programs = {"good.py": job.replace("127.0.0.1:5020", "plc.example:502")}
    programs["careless.py"] = job.replace(
        "def visit(x, first, last):\n    run(FORK_IN, lambda: reads(RETRACTED))", "def visit(x, first, last):"
    )
    good, jam, careless, _ = graded(
        tmp_path, programs, task, "--scenario", "store", "--scenario", "jammed_belt"
    )
    assert (good, jam, "the x axis travelled with the fork out" in careless) == ("", "", True)
    (tmp_path / "machine.toml").write_text(ITS_MACHINE)
    (tmp_path / "pi.py").write_text(REVPI_PROGRAM.read_text())
    keys = 'machine = "machine.toml"\nsim = { counts_per_pulse = 1.93, count_signs = [-1, 1] }'
    (tmp_path / "task.toml").write_text(f"version = 1\n{keys}")
    done = hbw(
        "grade",
        "pi.py",
        "--task",
        "task.toml",
        "--scenario",
        "store",
        "--scenario",
        "jammed_belt",
        cwd=tmp_path,
    )
    assert done.stdout.splitlines()[1].split() == ["pi.py", "passed", "FAILED"]
    assert "Q1/Q2 (belt) still ran" in done.stdout


@pytest.mark.campaign
def test_another_command_line_and_asyncio_run_in_real_time(tmp_path):
    start_x = f"{require_tool('mbpoll')} -1 -0 -t 0 -r 3 10.255.0.1 1; sleep 1"
    task = 'machine = "24v"\ncommand = ["sh", "{program}"]\n'
    (pushed,) = graded(tmp_path, {"push.sh": start_x}, task)
    assert "the x axis ran into its near end stop" in pushed
    head = "import asyncio, ftrobopy\ntxt = ftrobopy.ftrobopy('txt.example', 65000)\n"
    (tmp_path / "waits.py").write_text(f"{head}asyncio.run(asyncio.sleep(1))\ntxt.stopOnline()\n")
    done = hbw("grade", "waits.py", "--scenario", "store", cwd=tmp_path)
    assert "In real time" in done.stdout and "nothing was handed over" in done.stdout


def test_a_folder_sees_its_own_files_and_gets_the_tasks_arguments(tmp_path):
    (tmp_path / "entry").mkdir()
    (tmp_path / "entry/helper.py").write_text("WORD = 'mine'")
    (tmp_path / "entry/main.py").write_text("import sys, helper; sys.exit(f'{helper.WORD} {sys.argv[1:]}')")
    (tmp_path / "task.toml").write_text('version = 1\narguments = ["--bay={bay}"]\nstock.B2 = "red"')
    done = hbw("grade", "entry", "--task", "task.toml", "--scenario", "retrieve", cwd=tmp_path)
    assert "mine ['--bay=B2']" in done.stdout


@pytest.mark.campaign
def test_names_and_output_stay_text_and_the_replay_can_be_scrubbed(tmp_path):
    name, attack = (
        "=1+1<img src=x onerror=alert(1)>.py",
        "print('</pre><script>document.title = 1</script>')\n",
    )
    graded(tmp_path, {name: attack + CORRECT}, "", "--scenario", "store", "--report", ".")
    with (tmp_path / "results.csv").open(encoding="utf-8-sig") as file:
        assert next(csv.DictReader(file))["program"] == f"'{name}"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=require_tool("chromium"), args=OFFLINE).new_page()
        page.goto((tmp_path / "report.html").as_uri())
        assert (page.title(), page.locator("img").count(), page.locator("th").last.inner_text()) == (
            "Grades",
            0,
            name,
        )
        at_the_end = page.locator(".replay svg").inner_html()
        page.locator("input").fill("50")
        assert page.locator("output").text_content().startswith("10.0 s")
        assert page.locator(".replay svg").inner_html() != at_the_end


@pytest.mark.parametrize(
    ("task", "words", "cause"),
    [
        ("", ["missing.py"], "neither a Python file"),
        ("", ["--scenario", "fly"], "there is no scenario fly"),
        ("colour = 1", [], "colour: there is no such key"),
        ('machine = "other.toml"', [], "neither a machine file"),
        ('scenarios.a.fault = "rust"', [], "scenarios.a"),
        ('scenarios.a.fault = "silent_link"', [], "no program can stop a motor"),
        ('scenarios.a = { operation = "retrieve", stock = {} }', [], "no program can pass"),
    ],
)
def test_bad_input_is_explained(tmp_path, task, words, cause):
    (tmp_path / "task.toml").write_text(QUICK + task)
    done = hbw("grade", CLASS / "correct.py", *words, "--task", "task.toml", cwd=tmp_path)
    assert done.returncode == 2 and cause in done.stderr


def test_a_scenario_with_a_shipped_name_keeps_what_it_does_not_change(tmp_path):
    (tmp_path / "task.toml").write_text('version = 1\n[scenarios.retrieve]\ncolor = "blue"')
    (scenario,) = load_task(tmp_path / "task.toml").chosen([]).values()
    assert (scenario.operation, scenario.color) == ("retrieve", "blue")


def test_each_rule_that_a_failure_names_is_one_of_the_guards():
    claims = [rule.claim for standing in protocol.standing for rule in standing.permissions]
    assert [rule for rule in RULES.values() if not any(claim.startswith(rule) for claim in claims)] == []


def test_the_students_fixture(simulator):
    txt = ftrobopy.ftrobopy(simulator.address.host, simulator.address.port)
    simulator.inject("stalled_motor", motor="y")
    for number in (2, 4):
        txt.motor(number).setSpeed(-512)
    eventually(lambda: simulator.status().x > 20)
    txt.stopOnline()
    simulator.place("red")
    assert (simulator.status().y, simulator.status().drops, simulator.take()) == (0, 1, None)
