"""`hbw prove`, `check` and `generate`."""

import json
from pathlib import Path

import pytest

from attestation.generators import diagram
from hbw.cli import main
from tests.language.protocols import FILES, SAFE_TURN, edited_file, small_file
from tests.language.shields import EXAMPLES, SHELF
from tests.support.paper import TRACES
from tests.support.tools import hbw


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(*argv):
        status = main(list(map(str, argv)))
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in argv else out, err

    return run


@pytest.mark.parametrize("trace", TRACES, ids=lambda trace: trace.name)
def test_check_gives_the_papers_verdicts(run, trace):
    lines = [{"state": {"bays": trace.bays}}, *trace.events]
    Path("t.jsonl").write_text("\n".join(map(json.dumps, lines)))
    status, result, _ = run("check", "t.jsonl", "--json")
    valid = trace.first_rejected_index is None
    assert (status, result["accepted"]) == (int(not valid), valid)
    assert result["line"] == (None if valid else trace.first_rejected_index + 2)
    assert result["state"] == {"bays": trace.final_bays}
    assert (result["expected"] is None) == valid


def test_check_reads_a_pipe_and_accepts_an_unfinished_turn():
    done = hbw(
        "check", "-", "--json", stdin='{"event": "StoreRequest", "color": "red"}\n{"event": "NotFull"}'
    )
    assert done.returncode == 0
    assert json.loads(done.stdout)["expected"] == {"event": "Store", "color": "red"}


def test_prove_defaults_to_the_warehouse_and_leaves_no_file(run):
    status, result, _ = run("prove", "--json")
    assert (status, result["protocol"], result["proved"], result["trace"]) == (0, "Hbw", True, None)
    assert list(Path().iterdir()) == []


def test_a_counterexample_is_saved_and_replays(run, tmp_path):
    path = edited_file(tmp_path, "warehouse", "Store(color)", 'Store("blue")')
    status, result, _ = run("prove", path, "--json")
    (failure,) = (one for one in result["obligations"] if one["status"] != "proved")
    assert (status, result["proved"], failure["claim"]) == (1, False, "the guarantee 'accurate tracking'")
    assert [event["event"] for event in failure["counterexample"]["events"]] == [
        "StoreRequest",
        "NotFull",
        "Store",
    ]

    status, replay, _ = run("check", result["trace"], "--protocol", path, "--json")
    assert status == 1
    assert f"{failure['claim']} ({path}:{failure['line']})" in replay["reason"]


def test_a_counterexample_that_cannot_be_saved_is_still_shown(run, tmp_path):
    status, out, err = run(
        "prove", small_file(tmp_path, "p.turn(Go, Yes, Add(k))"), "-o", "absent/trace.jsonl"
    )
    assert status == 1
    assert 'Shortest trace from the start state {"n": 0}' in out
    assert "cannot save the counterexample" in err


def test_a_warning_does_not_fail_the_proof(run, tmp_path):
    status, out, _ = run("prove", small_file(tmp_path, 'p.command("Idle")', SAFE_TURN))
    assert status == 0
    assert "small.py:8: unused" in out


def test_generate_says_when_numbers_are_not_pinned(run, tmp_path):
    path = small_file(tmp_path, SAFE_TURN)
    status, schema, err = run("generate", "capnp", path)
    assert (status, "interface SmallRpc" in schema, "--release" in err) == (0, True, True)
    run("generate", "capnp", path, "--release")
    assert run("generate", "capnp", "-o", "small.capnp", path) == (0, "", "")
    assert Path("small.capnp").read_text() == schema


def test_the_diagram_in_the_docs_is_current(run):
    page = (Path(__file__).parents[2] / "docs/protocols.md").read_text()
    assert f"```mermaid\n{run('generate', 'diagram')[1]}```" in page


def test_a_diagram_shows_each_choice_with_its_condition():
    chart = diagram.generate(SHELF)
    assert chart.count('{{"the controller chooses"}}') == 3
    for part in (
        '|"any slot: the slot must be free"|',
        '|"full.all(true)"|',
        '("Skip")',
        '(["between turns"])',
    ):
        assert part in chart


def test_check_lists_what_the_attestor_sends_and_whose_fault_it_is(run):
    Path("t.jsonl").write_text(
        '{"event": "SetValve", "on": true}\n{"event": "Reading", "level": 500, "time": 40}'
    )
    arguments = "check", "t.jsonl", "--protocol", EXAMPLES / "level/protocol.py"
    status, out, _ = run(*arguments)
    assert (status, out.splitlines()[:3]) == (
        1,
        [
            "line 2, at 40 ms: the safe action sends SetValve false",
            "line 2, at 40 ms: the safe action sends SetPump false",
            "the machine is at fault at line 2: Reading 500 breaks the assumption on how level falls",
        ],
    )
    result = run(*arguments, "--json")[1]
    assert (result["blame"], result["latched"], result["time"], result["act_count"]) == (
        "machine",
        True,
        40,
        2,
    )
    assert result["acts"][0]["command"] == {"event": "SetValve", "on": False}


def test_a_diagram_joins_its_branches_and_keeps_text_as_text(run):
    furnace, depot = (run("generate", "diagram", FILES[name])[1] for name in ("furnace", "depot"))
    (stop_blast,) = (line.split("[")[0].strip() for line in furnace.splitlines() if "StopBlast" in line)
    assert sum(line.endswith(f" {stop_blast}") for line in furnace.splitlines()) == 2
    assert '{"marks.find(none) #60; 3?"}' in depot


@pytest.mark.parametrize(
    "argv",
    [
        "check absent.jsonl",
        "check .",
        "check small.py",
        "prove absent.py",
        "prove --timeout 0",
        "prove --timeout nan",
        "prove small.py -o small.py",
        "generate rust",
        "generate c --release",
        "generate c -o absent/monitor.h",
        "generate c small.py -o small.py",
    ],
)
def test_bad_input_gets_a_short_error_and_changes_nothing(run, tmp_path, argv):
    source = small_file(tmp_path, SAFE_TURN).read_text()
    status, out, err = run(*argv.split())
    assert (status, out) == (2, "")
    assert 1 <= len(err.splitlines()) <= 2
    assert [path.read_text() for path in Path().iterdir()] == [source]
