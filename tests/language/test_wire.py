"""The generated schema, events on the wire, and the numbers of a released protocol."""

import itertools
import json
import random
import subprocess

import capnp
import pytest

from attestation.errors import BadInput
from attestation.generators.capnp import generate
from attestation.language import Array, Bool, Builder, Enum, Int, Parameter, Record, Text, layout, release
from attestation.language.layout import driver_methods
from attestation.language.types import Field
from attestation.loader import load_protocol
from attestation.monitor import Event
from attestation.proxy import messages
from attestation.proxy.procedures import Procedures
from attestation.proxy.server import LINK_LIMITS
from attestation.proxy.wire import Wire
from tests.language.protocols import FILES, SAFE_TURN, edited_file, random_event, small
from tests.language.shields import LEVEL, SHELF
from tests.support.tools import require_tool
from warehouse import SCHEMA_FILE

WAREHOUSE, DEPOT = load_protocol(FILES["warehouse"]), load_protocol(FILES["depot"])
CRATE = {"grade": {"v": 0}, "size": {"width": 1}, "tag": "ok"}


@pytest.fixture(scope="module")
def methods():
    wires = Wire(DEPOT), Wire(WAREHOUSE)
    yield {method.event: method for wire in wires for method in wire.methods.values()}


def message(schema, **fields):
    builder = capnp._MallocMessageBuilder().init_root(schema)
    builder.from_dict(fields)
    return builder


def test_a_reply_carries_its_data_and_is_refused_without():
    wire = Wire(SHELF)
    place = next(method for method in wire.methods.values() if method.event == "Place")
    for event in Event("Room", (2, "é")), Event("Busy"):
        results = message(place.result_schema)
        place.write_reply(results, event)
        assert place.read_reply(results.as_reader()) == event
    for fields, problem in ({}, "the data of Room is missing"), ({"roomData": {"slot": 3}}, "slot must be"):
        with pytest.raises(BadInput, match=problem):
            place.read_reply(message(place.result_schema, **fields).as_reader())
    assert "Skip" in [method.event for method in wire.methods.values()]
    assert "skip" not in wire.driver.schema.methods


def test_only_the_driver_serves_readings_and_they_are_checked():
    wire = Wire(LEVEL)
    assert [method.event for method in wire.methods.values()] == ["SetValve", "SetPump"]
    assert wire.driver.schema.method_names[driver_methods(LEVEL).index(wire.sense.name)] == "sense"
    schema = wire.driver.schema.methods["sense"].result_type
    results = message(schema)
    wire.sense.write_reply(results, Event("Reading", (612,)))
    assert wire.sense.read_reply(results.as_reader()) == Event("Reading", (612,))
    with pytest.raises(BadInput, match="level must be"):
        wire.sense.read_reply(message(schema, level=1601).as_reader())


def test_the_lock_holds_readings_and_the_data_of_replies(tmp_path):
    sensor, data = (
        'p.sensor("a", Bool(), True, 9)',
        'Got = p.reply("Got", k); p.turn(p.input("Get", replies=[Got]), Got(1))',
    )
    protocol = small(tmp_path, sensor, data, SAFE_TURN)
    (tmp_path / "small.lock").write_text(release.lock_text(protocol))
    small(tmp_path, sensor, data, sensor.replace('"a"', '"b"'), SAFE_TURN)
    with pytest.raises(BadInput, match="@0 of Reading"):
        small(tmp_path, sensor.replace('"a"', '"b"'), sensor, data, SAFE_TURN)
    with pytest.raises(BadInput, match="@0 of GotData"):
        small(tmp_path, sensor, data.replace(", k)", ', Parameter("j", Int(1, 3)))'), SAFE_TURN)


def test_the_committed_schema_is_current_and_released():
    assert SCHEMA_FILE.read_text() == generate(WAREHOUSE)
    assert release.is_released(WAREHOUSE, FILES["warehouse"])


@pytest.mark.parametrize(
    ("element", "largest"),
    [
        (Int(0, 2**40), 2**40),
        (Enum("Tint", ["red", "blue"]), "blue"),
        (Text(9), "x" * 9),
        (Array(Int(0, 300), 5), (300,) * 5),
        (Record("Lot", tag=Text(16), tint=Enum("Tint", ["red"]), full=Bool()), ("x" * 16, "red", True)),
    ],
    ids=str,
)
def test_the_largest_arguments_that_load_fit_the_attestors_frame(element, largest):
    def fits(size):
        return layout.most_bytes((Field("items", Array(element, size)),)) <= layout.MAX_ARGUMENT_BYTES

    size = next(size for size in itertools.count(1) if not fits(size + 1))
    builder = Builder("Bulk")
    Done = builder.reply("Done")
    builder.turn(builder.input("Send", Parameter("items", Array(element, size)), replies=[Done]), Done)
    procedure = Procedures(Wire(builder.build())).inputs["Send"]
    frame = messages.call(1, procedure, Event("Send", ((largest,) * size,)))
    assert 0.5 < len(frame) / LINK_LIMITS["controller"].frame_bytes <= 1


def test_the_warehouse_has_the_papers_shapes():
    wire = Wire(WAREHOUSE)
    assert wire.rpc.schema.method_names == ("storeRequest", "retrieveRequest", "store", "retrieve")
    assert [method.is_input for method in wire.methods.values()] == [True, True, False, False]
    assert wire.schema.Color.V.schema.enumerants == {"red": 0, "white": 1, "blue": 2}
    assert wire.schema.StoreResponse.V.schema.enumerants == {"notFull": 0, "isFull": 1}
    assert wire.schema.RetrieveResponse.V.schema.enumerants == {"hasColor": 0, "doesNotHaveColor": 1}


@pytest.mark.parametrize("name", FILES)
def test_the_stock_compiler_accepts_the_schema(tmp_path, name):
    (tmp_path / "it.capnp").write_text(generate(load_protocol(FILES[name])))
    subprocess.run([require_tool("capnp"), "compile", "-oc++", "it.capnp"], cwd=tmp_path, check=True)
    assert (tmp_path / "it.capnp.h").exists()


def test_text_records_and_arrays_make_the_round_trip(methods):
    dice = random.Random(1)
    for _ in range(200):
        event = random_event([*DEPOT.inputs.values(), *DEPOT.commands.values()], dice)
        builder = message(methods[event.name].param_schema)
        methods[event.name].write_params(builder, event)
        assert methods[event.name].read_params(builder.as_reader()) == event


def test_nested_lists_and_names_that_pycapnp_uses_make_the_round_trip(tmp_path):
    protocol = small(
        tmp_path,
        'V = Enum("V", ["enum", "a_b"]); words = Array(Array(Text(4), 2), 2)',
        'Odd = Record("Struct", which=Int(1, 9), schema=Int(-(2**63) + 1, 0), init=Array(V, 3), v=words)',
        'p.command("Send", Parameter("self", Array(Odd, 2)), Parameter("interface", Odd))',
        SAFE_TURN,
    )
    wire, event = Wire(protocol), random_event([protocol.commands["Send"]], random.Random(1))
    builder = message(wire.methods[2].param_schema)
    wire.methods[2].write_params(builder, event)
    assert wire.methods[2].read_params(builder.as_reader()) == event


def test_a_shared_reply_has_its_own_number_in_each_response(methods):
    for request, number in (("Put", 1), ("Take", 0)):
        builder = message(methods[request].result_schema)
        methods[request].write_reply(builder, Event("No"))
        assert (builder.v.raw, methods[request].read_reply(builder.as_reader())) == (number, Event("No"))
    with pytest.raises(BadInput, match="no value number 2"):
        methods["Put"].read_reply(message(methods["Put"].result_schema, v=2).as_reader())


@pytest.mark.parametrize(
    ("name", "fields", "problem"),
    [
        ("Store", {"color": {"v": 3}}, "color has no value number 3"),
        ("Store", {}, "color is missing"),
        ("Take", {"at": 3}, "at must be an integer in 0..2, not 3"),
        ("Put", {"crate": {**CRATE, "size": {"width": 0}}}, "width must be"),
        ("Put", {"crate": {**CRATE, "tag": "ééé"}}, "tag must be text of up to 4 bytes"),
        ("Put", {"crate": {**CRATE, "tag": b"\xff"}}, "not UTF-8"),
        ("Put", {"crate": {**CRATE, "tag": "a\0b"}}, "tag must be text"),
        ("Switch", {"row": [0, 0, 0]}, "must have 2 entries, not 3"),
        ("Switch", {}, "must have 2 entries, not 0"),
        ("Switch", {"row": [0, -3]}, "not -3"),
    ],
)
def test_what_is_out_of_range_is_bad_input(methods, name, fields, problem):
    with pytest.raises(BadInput, match=problem):
        methods[name].read_params(message(methods[name].param_schema, **fields).as_reader())


def released_then_edited(folder, name, right, wrong):
    path = edited_file(folder, name, right, wrong)
    release.lock_of(path).write_text(release.lock_text(load_protocol(FILES[name])))
    return path


@pytest.mark.parametrize(
    ("name", "right", "wrong", "problem"),
    [
        (
            "warehouse",
            "    Store = ",
            '    hbw.command("Park")\n    Store = ',
            "@2 of HbwRpc .* 'command Store'",
        ),
        ("warehouse", '["red", "white",', '["white", "red",', "@0 of Color was released as 'red'"),
        ("warehouse", ', "blue"]', "]", "'blue' and is now gone"),
        ("warehouse", "[NotFull, IsFull]", "[IsFull, NotFull]", "@0 of StoreResponse"),
        ("depot", "width=Int(1, 3), default=Bool()", "default=Bool(), width=Int(1, 3)", "@0 of Size"),
        ("depot", "width=Int(1, 3)", "width=Int(1, 300)", "'width :UInt8' and is now 'width :UInt16'"),
        ("depot", '"Divide", amount, divisor', '"Divide", divisor, amount', r"@0 of Divide\(\)"),
    ],
)
def test_an_edit_that_renumbers_what_was_released_does_not_load(tmp_path, name, right, wrong, problem):
    with pytest.raises(BadInput, match=problem):
        load_protocol(released_then_edited(tmp_path, name, right, wrong))


def test_what_is_added_at_the_end_keeps_every_number_and_id(tmp_path):
    addition = '    hbw.turn(hbw.input("Ask", replies=[Fine := hbw.reply("Fine")]), Fine)\n    return hbw'
    path = released_then_edited(tmp_path, "warehouse", "    return hbw", addition)
    path.write_text(path.read_text().replace('"blue"]', '"blue", "green"]'))
    before, after = Wire(WAREHOUSE), Wire(load_protocol(path))
    assert after.rpc.schema.method_names == (*before.rpc.schema.method_names, "ask")
    assert after.rpc.schema.node.id == before.rpc.schema.node.id == 0xF489882108C23AC2
    assert after.driver.schema.node.id == before.driver.schema.node.id


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        (json.dumps({"version": 2}), "has version 2"),
        ('{"version": 1, "numb', "damaged"),
        (json.dumps({"version": 1, "numbers": {"HbwRpc": 4}}), "damaged"),
    ],
)
def test_a_lock_that_cannot_be_read_is_refused(tmp_path, text, problem):
    path = edited_file(tmp_path, "warehouse", "rack(9)", "rack(8)")
    release.lock_of(path).write_text(text)
    with pytest.raises(BadInput, match=problem):
        load_protocol(path)
