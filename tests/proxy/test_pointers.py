"""A call under a foreign id counts only if it lies on the wire exactly as ours would."""

import struct

import capnp
import pytest

from attestation.proxy.framing import joined, segments
from attestation.proxy.pointers import have_same_params
from tests.proxy import frames

SCHEMA = """
@0xc5a4e9b1d2f30718;
struct Color { v @0 :UInt16; }
struct Wider { v @0 :UInt16; more @1 :UInt16; }
struct Longer { v @0 :UInt16; more @1 :UInt64; }
struct Pointing { v @0 :UInt16; more @1 :Text; }
struct Nothing {}
interface Any {
  color @0 (it :Color);
  wider @1 (it :Wider);
  longer @2 (it :Longer);
  pointing @3 (it :Pointing);
  nothing @4 (it :Nothing);
  second @5 (it :Color, other :Color);
  number @6 (it :Color, other :UInt8);
  colors @7 (it :List(Color));
  longers @8 (it :List(Longer));
  texts @9 (it :List(Text));
  shorts @10 (it :List(UInt16));
  flags @11 (it :List(Bool));
  pointings @12 (it :List(Pointing));
  voids @13 (it :List(Void));
  octets @14 (it :List(UInt8));
  ints @15 (it :List(UInt32));
  longs @16 (it :List(UInt64));
}
"""
UNUSED = b"\xff" * 8


@pytest.fixture(scope="module")
def call(tmp_path_factory):
    path = tmp_path_factory.mktemp("schema") / "any.capnp"
    path.write_text(SCHEMA)
    parser = capnp.SchemaParser()
    module = parser.load(str(path))

    def build(name, it, first_segment_words=1024):
        built = frames.RPC.Message.new_message(num_first_segment_words=first_segment_words)
        params = built.init("call").params.content.as_struct(module.Any.schema.methods[name].param_type)
        if it is not None:
            params.from_dict({"it": it})
        return built.to_bytes()

    yield build
    del parser


@pytest.mark.parametrize("first_segment_words", [1, 4, 14, 1024])
@pytest.mark.parametrize(
    ("name", "it", "other"),
    [
        ("color", {"v": 2}, {"v": 1}),
        ("colors", [{"v": 1}, {"v": 2}], [{"v": 1}, {"v": 0}]),
        ("colors", [{"v": 1}, {"v": 2}], [{"v": 0}, {"v": 2}]),
        ("pointings", [{"more": "a"}, {"more": "b"}], [{"more": "a"}, {"more": "c"}]),
        ("pointing", {"more": ""}, {"more": "a"}),
        ("texts", ["", "a" * 30], ["", "a" * 29 + "b"]),
        ("shorts", [0, 0, 0, 0, 1], [0, 0, 0, 0, 2]),
        ("flags", [False] * 64 + [True], [False] * 65),
    ],
)
def test_the_same_value_agrees_however_its_frame_is_cut_into_segments(
    call, name, it, other, first_segment_words
):
    assert have_same_params(call(name, it), call(name, it, first_segment_words))
    assert not have_same_params(call(name, it), call(name, other, first_segment_words))


@pytest.mark.parametrize(
    ("name", "it"),
    [
        ("voids", [None] * 64),
        ("flags", [True] * 64),
        *((name, [1] * 8) for name in ("octets", "shorts", "ints", "longs")),
        ("colors", []),
        ("colors", [{"v": 1}]),
        ("pointings", [{"v": 1, "more": "a"}, {"v": 2, "more": "b"}]),
    ],
)
def test_what_lies_around_a_list_is_no_part_of_it(call, name, it):
    ours = call(name, it)
    (body,) = segments(ours)
    assert have_same_params(ours, joined([body + UNUSED]))
    # The list follows its pointer, which here leads past a gap.
    at = len(segments(call(name, None))[0]) - 8
    moved = body[:at] + struct.pack("<I", 1 << 2 | 1) + body[at + 4 : at + 8] + UNUSED + body[at + 8 :]
    assert have_same_params(ours, joined([moved]))


@pytest.mark.parametrize(
    ("name", "it"),
    [
        ("wider", {"more": 1}),
        ("longer", {}),
        ("pointing", {}),
        ("nothing", {}),
        ("second", {}),
        ("number", {}),
        ("color", None),
        ("shorts", [0]),
    ],
)
def test_what_pycapnp_would_read_as_red_is_told_from_it(call, name, it):
    assert not have_same_params(call("color", {"v": 0}), call(name, it))


def test_lists_of_the_same_size_differ_by_their_structs(call):
    assert not have_same_params(call("colors", [{}, {}]), call("longers", [{}]))


def test_a_text_that_was_never_set_is_the_empty_one(call):
    assert have_same_params(call("pointing", {"more": ""}), call("pointing", {}))
    assert not have_same_params(call("pointing", {"more": "a"}), call("pointing", {}))


def test_a_far_pointer_may_need_two_hops(call):
    ours = call("color", {"v": 2})
    (body,) = segments(ours)
    to_pad = struct.pack("<II", 6, 1)
    pad = struct.pack("<II", 2, 2) + struct.pack("<IHH", 0, 1, 0)
    theirs = joined([body[:-16] + to_pad, pad, body[-8:]])
    assert frames.read(theirs)[0][1].params.content.as_struct(frames.METHODS["bake"].params).dough.v.raw == 2
    assert have_same_params(ours, theirs)


def test_two_hops_may_lead_to_a_list_in_the_middle_of_a_segment(call):
    ours = call("shorts", [1, 2, 3])
    (body,) = segments(ours)
    pad = struct.pack("<II", 1 << 3 | 2, 2) + body[-16:-8]
    assert have_same_params(ours, joined([body[:-16] + struct.pack("<II", 6, 1), pad, UNUSED + body[-8:]]))


def test_a_pointer_does_not_wrap_round_the_start_of_its_segment(call):
    ours = call("color", {"v": 2})
    body = segments(ours)[0] + UNUSED
    assert not have_same_params(ours, joined([struct.pack("<i", -len(body) // 8 << 2) + body[4:]]))


@pytest.mark.parametrize("root", [(-8 << 2, 1, 1), (99 << 2, 1, 1), (0, 1, 0), (2, 7, 0)])
def test_a_bad_pointer_agrees_with_nothing(call, root):
    ours = call("color", {"v": 0})
    assert have_same_params(ours, ours[:8] + struct.pack("<iHH", *root) + ours[16:]) is False
