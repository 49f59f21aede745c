"""The trace reader, and the JSON form of events and states under it."""

import dataclasses
import io
import json
import random
import tracemalloc

import pytest

from attestation import codec, traces
from attestation.errors import BadInput
from attestation.language import Builder, Parameter, Text
from attestation.loader import load_protocol
from attestation.monitor import Event
from tests.language.protocols import FILES, random_event, random_value
from tests.language.shields import LEVEL
from tests.support.paper import TRACES
from warehouse.protocol import protocol as warehouse

DEPOT = load_protocol(FILES["depot"])
VALID = TRACES[0]
TEXT = "".join(json.dumps(line) + "\n" for line in [{"state": {"bays": VALID.bays}}, *VALID.events])
REQUEST = '{"event": "StoreRequest", "color": "red"}\n'


def check(data, protocol=warehouse):
    stream = io.BufferedReader(io.BytesIO(data.encode() if isinstance(data, str) else data))
    return traces.check(protocol, stream, "t.jsonl")


FORMS = {
    "UTF-8 with a BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 with no BOM": TEXT.encode("utf-16-be"),
    "UTF-16 with a blank line first": ("\r\n" + TEXT).encode("utf-16-le"),
    "UTF-32": TEXT.encode("utf-32"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "blank lines": "\n \n" + TEXT.replace("\n", "\n\t\n"),
    "no last newline": TEXT.rstrip(),
    "upper case": TEXT.upper(),
    "lower case": TEXT.lower(),
    "joined files": TEXT.replace("\n", "\n\ufeff", 1),
    "comment lines": "# by hand\n" + TEXT.replace("\n", "\n  // a remark, with {braces}\n"),
    "comments after events": TEXT.replace("\n", " # why\n", 3).replace("}\n", "} /* so */\n"),
    "a comment of several lines": TEXT.replace("\n", " /* not\n" + REQUEST + "// this */ ", 2),
    "a comment in a Windows code page": ("# Pr\xfcfstand\n" + TEXT).encode("cp1252"),
    "trailing commas": TEXT.replace("]", ", ]").replace("}", ",}").replace("\n", " ,\n"),
    "a version": TEXT.replace("{", '{"version": 1, ', 1),
}


@pytest.mark.parametrize("data", FORMS.values(), ids=FORMS)
def test_every_way_to_save_a_trace_reads_alike(data):
    result = check(data)
    assert (result.line, result.events, list(result.state.variables[0])) == (None, 12, VALID.final_bays)


@pytest.mark.parametrize("data", ["", "\n \n", "\ufeff", "# nothing yet\n"])
def test_an_empty_trace_is_bad_input(data):
    with pytest.raises(BadInput, match=r"t\.jsonl is empty"):
        check(data)


def test_a_text_keeps_what_looks_like_a_comment():
    text = "a // b,} /* #"
    builder = Builder("Notes")
    note = Parameter("note", Text(20))
    kept = builder.variable("kept", Text(20), "")
    builder.allow(builder.command("Keep", note, effect=kept.becomes(note)))
    result = check(json.dumps({"event": "Keep", "note": text}) + ", # this is one", builder.build())
    assert result.state.variables == (text,)


def timed(*lines):
    verdicts = []
    stream = io.BufferedReader(io.BytesIO("\n".join(map(json.dumps, lines)).encode()))
    result = traces.check(LEVEL, stream, "t.jsonl", lambda line, verdict: verdicts.append((line, verdict)))
    return result, [(line, act.time, str(act.event)) for line, verdict in verdicts for act in verdict.acts]


def test_a_timed_trace_may_start_from_the_record_and_a_reading():
    result, acts = timed(
        {"state": {"valve": True, "pump": False, "level": 980}, "time": 5000},
        {"time": 5300},
        {"event": "Time", "time": 5350},
        {"event": "Reading", "level": 1001, "Time": 5400},
    )
    assert (result.line, result.state.now, acts) == (None, 5400, [(4, 5400, "SetValve false")])


def test_a_stale_reading_is_reported_at_its_line_whatever_follows():
    result, acts = timed({"time": 900}, {"time": 2000}, {"time": 3000}, {"event": "SetValve", "on": True})
    assert (result.line, result.state.latched) == (2, True)
    assert acts == [(2, 1001, "SetValve false"), (2, 1001, "SetPump false")]


def test_what_goes_wrong_after_a_fault_of_the_machine_is_reported_instead():
    unsafe = dataclasses.replace(LEVEL, safe_action=())
    events = [Event("SetValve", (True,)), Event("Time", (2000,)), Event("Time", (60_000,))]
    result = check(traces.trace_text(unsafe, unsafe.initial, events), unsafe)
    assert result.line == 4
    assert "never overflows" in result.reason


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ([{"time": 5}, {"time": 4}], "line 2: the time goes back from 5 to 4"),
        ([{"time": 0.5}], "line 1: time must be an integer"),
        ([{"event": "Reading"}], "Reading lacks its level"),
        ([{"state": {"valve": True}}], "lacks its pump"),
        ([{"state": {"valve": True, "pump": False, "level": 1190}}], "never overflows"),
        ([{"version": 3}], "has version 3; one of Level has version 2"),
    ],
)
def test_a_timed_trace_that_makes_no_sense_is_bad_input(lines, problem):
    with pytest.raises(BadInput, match=problem):
        timed(*lines)


def test_no_color_is_another_name_for_does_not_have_color():
    assert check('{"event": "RetrieveRequest", "color": "red"}\n{"event": "nocolor"}')[1:3] == (2, None)


def test_an_input_before_its_turn_is_over_is_rejected_at_its_line_in_the_file():
    result = check("\n" + REQUEST + "\n" + REQUEST + "not read")
    assert (result.line, result.reason) == (4, "expected NotFull")


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ('{"event": "Dance"}', 'unknown event "Dance"; use one of NotFull'),
        ('{"event": ["Store"]}', "unknown event a list"),
        ('{"event": "Store", "color": "empty"}', 'color must be red, white or blue, not "empty"'),
        ('{"event": "Store", "color": "\\u001b[2J\\ud800"}', "not .*u001b"),
        ('{"event": "Store", "color": null}', "not null"),
        ('{"event": "Store"}', "Store lacks its color"),
        ('{"event": "NotFull", "color": "red"}', 'NotFull has no "color"'),
        ('{"event": "Store", "color": "red", "Color": "blue"}', "a key is given twice"),
        ('{"color": "red"}', "expected an event"),
        ('{"state": {"bays": ' + json.dumps(VALID.bays) + "}}", "only the first line"),
        ('{"event": "NotF', "not JSON"),
        ("/* open\n" + REQUEST, "never closed"),
        (",", "not JSON"),
        ('{"event": "NotFull"},,', "not JSON"),
        ('{"event": "NotFull", "time": 5}', 'NotFull has no "time"'),
        ('{"event": "Latch"}', "unknown event"),
        ("[1, 2]", "must be a JSON object"),
        ("[" * 100_000, "too deep"),
        ("9" * 5000, "too long"),
        (" " * 2**20 + "x", "over the limit"),
        (b'{"event": "\xe9"}', "not UTF-8 text"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_an_error_has_its_line(line, problem):
    with pytest.raises(BadInput, match=rf"^t\.jsonl, line 3: .*{problem}") as caught:
        check(f"{REQUEST}\n".encode() + (line if isinstance(line, bytes) else line.encode()))
    assert str(caught.value).isprintable()


@pytest.mark.parametrize(
    ("head", "problem"),
    [
        ({"state": {"bays": ["red"]}}, "bays must have 9 entries, not 1"),
        ({"state": {"bays": [*VALID.bays[1:], "unknown"]}}, r"bays\[8\] must be empty, red"),
        ({"state": {}}, "lacks its bays"),
        ({"state": {"bays": VALID.bays}, "note": 1}, "unknown key 'note'"),
        ({"version": 2, "state": "of a later kind"}, "has version 2"),
    ],
)
def test_a_bad_starting_state_is_bad_input(head, problem):
    with pytest.raises(BadInput, match=f"line 1: .*{problem}"):
        check(json.dumps(head))


@pytest.mark.parametrize("value", ["true", "1.0", '"1"', "3", "NaN"])
def test_an_integer_is_an_integer_in_its_range(value):
    with pytest.raises(BadInput, match="at must be an integer in"):
        check(f'{{"event": "Take", "at": {value}}}', DEPOT)


def test_every_type_makes_the_round_trip():
    dice = random.Random(1)
    for _ in range(100):
        event = random_event(DEPOT.declarations, dice)
        variables = tuple(random_value(field.type, dice) for field in DEPOT.state)
        head, line = map(json.loads, traces.trace_text(DEPOT, variables, [event]).splitlines())
        assert codec.variables_from_json(DEPOT, head["state"]) == variables
        assert codec.event_from_json(DEPOT, line) == event


def test_it_keeps_nothing_of_the_lines_behind_it():
    turn = b'{"event": "RetrieveRequest", "color": "red"}\n{"event": "NoColor"}\n'

    def peak(data):
        tracemalloc.start()
        assert check(data).line is None
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    assert peak(turn * 3000) < peak(turn * 300) + 20_000
