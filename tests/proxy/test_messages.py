import struct

import pytest

from attestation.proxy import messages, procedures
from attestation.proxy.framing import Malformed
from attestation.proxy.messages import RPC, Abort, Bootstrap, Finish, Release, Shape, parse
from tests.proxy import frames
from tests.proxy.frames import METHODS

LATCH, BAKE = METHODS["latch"], METHODS["bake"]
REASON = Shape(LATCH.params, lambda reader: reader.reason, None)


def pipelined(*transform):
    return {"promisedAnswer": {"questionId": 3, "transform": list(transform)}}


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (frames.bootstrap(7), Bootstrap(7)),
        (frames.finish(7), Finish(7)),
        (frames.message(release={"id": 0, "referenceCount": 1}), Release()),
        (frames.message(abort={"reason": "bye"}), Abort()),
    ],
)
def test_the_plain_messages(frame, message):
    assert parse(frame) == message


@pytest.mark.parametrize(
    ("target", "pipelined_on"), [({"importedCap": 0}, None), (pipelined(), 3), (pipelined({"noop": None}), 3)]
)
def test_a_call_on_the_bootstrap_capability(target, pipelined_on):
    call = parse(frames.call(5, LATCH, {"reason": "why"}, target=target))
    assert (call.question, call.pipelined_on) == (5, pipelined_on)
    assert (call.interface, call.ordinal, call.params.read(REASON)) == (LATCH.interface, 2, "why")


def test_a_call_in_several_segments():
    built = RPC.Message.new_message(num_first_segment_words=1)
    built.init("call").params.content.as_struct(LATCH.params).reason = "x" * 3000
    assert len(built.to_segments()) > 2
    assert parse(built.to_bytes()).params.read(REASON) == "x" * 3000


def test_an_exception_is_its_last_line_made_printable():
    answer = parse(frames.answer(4, exception={"reason": "Traceback\n  File\nOops: \x1b[2J\n"}))
    assert (answer.question, answer.outcome, answer.has_capabilities) == (4, r"Oops: \x1b[2J", False)


@pytest.mark.parametrize(
    ("frame", "complaint"),
    [
        (frames.message(unimplemented={}), "an `unimplemented` message, though level 0 is all"),
        (frames.table(0), "an unreadable frame"),
        (frames.call(1, BAKE, target={"importedCap": 1}), "a call on a capability that was never given out"),
        (frames.call(1, BAKE, target=pipelined(*[{}] * 9)), "a call with 9 transforms; the limit is 8"),
        (frames.answer(1, canceled=None), "a return of the kind 'canceled'"),
        (frames.answer(1, takeFromOtherQuestion=1), "a return of the kind 'takeFromOtherQuestion'"),
        (frames.table(1) + struct.pack("<IHH", 400, 1, 1), r"an unreadable frame \(expected .*out-of-bounds"),
    ],
)
def test_what_is_not_level_0_is_malformed(frame, complaint):
    with pytest.raises(Malformed, match=f"^{complaint}"):
        parse(frame)


@pytest.mark.parametrize(
    ("frame", "beyond"),
    [
        (frames.call(1, BAKE, target=pipelined(*[{}] * 8)), None),
        (
            frames.call(1, BAKE, target=pipelined({"noop": None}, {"getPointerField": 0})),
            "a call on a capability that was never given out",
        ),
        (frames.call(1, BAKE, sendResultsTo={"yourself": None}), "a call that redirects its results"),
        (frames.message(call={"params": {"capTable": [{}]}}), "a call that passes capabilities"),
    ],
)
def test_a_call_says_what_it_needs_beyond_level_0(frame, beyond):
    assert parse(frame).beyond == beyond


@pytest.mark.parametrize("first_segment_words", [1, 3, 1024])
@pytest.mark.parametrize(
    "fields",
    [
        {"resolve": {"promiseId": 7, "exception": {"reason": "broken"}}},
        {"disembargo": {"target": {"importedCap": 3}, "context": {"senderLoopback": 9}}},
        {"provide": {"questionId": 4}},
        {"accept": {"questionId": 5}},
        {"join": {"questionId": 6}},
    ],
)
def test_a_message_of_a_higher_level_is_echoed_whole(fields, first_segment_words):
    sent = RPC.Message.new_message(num_first_segment_words=first_segment_words, **fields)
    ((kind, echoed),) = frames.read(parse(sent.to_bytes()).echo)
    assert (kind, echoed.to_dict()) == ("unimplemented", sent.to_dict())


def test_so_is_a_kind_that_does_not_exist_yet():
    echo = parse(frames.table(2) + struct.pack("<IHHQ", 0, 1, 0, 999)).echo
    with RPC.Message.from_bytes(echo) as root:
        assert root.which() == "unimplemented"
    with RPC.Bootstrap.from_bytes(echo) as root:
        assert root.deprecatedObjectId.as_struct(RPC.Finish).questionId == 999


@pytest.mark.parametrize(
    ("reason", "kind"),
    [
        ("no", "failed"),
        (messages.Overloaded("no"), "overloaded"),
        (messages.Unimplemented("no"), "unimplemented"),
    ],
)
def test_a_failure_has_the_type_of_its_reason(reason, kind):
    ((_, answer),) = frames.read(messages.failure(1, reason))
    assert (answer.exception.reason, answer.exception.type) == ("no", kind)


def test_a_small_frame_cannot_pose_as_a_long_list():
    frame = frames.call(1, BAKE, target=pipelined({"noop": None}))
    one_step, empty_steps = struct.pack("<IHH", 1 << 2, 1, 0), struct.pack("<IHH", 1000 << 2, 0, 0)
    assert frame.count(one_step) == 1
    with pytest.raises(Malformed, match="traversal limit"):
        parse(frame.replace(one_step, empty_steps))


@pytest.mark.parametrize(("text", "line"), [("x" * 500, r"x{160}\.\.\."), ("bad\nstack: 1 2 3", "bad")])
def test_a_payload_that_does_not_fit_gives_one_short_line(text, line):
    def refuse(_):
        raise RuntimeError(text)

    with pytest.raises(ValueError, match=f"^{line}$"):
        parse(frames.call(1, LATCH)).params.read(Shape(LATCH.params, refuse, None))


@pytest.mark.parametrize(("length", "is_cached"), [(407, True), (408, False)])
def test_only_frames_of_up_to_512_bytes_are_remembered(length, is_cached):
    frame = frames.call(1, LATCH, {"reason": "x" * length})
    assert len(frame) == (512 if is_cached else 520)
    assert (parse(frame) is parse(frame)) == is_cached


def test_the_cache_forgets_old_frames():
    first = parse(frames.finish(0))
    for question in range(1, 257):
        parse(frames.finish(question))
    assert parse(frames.finish(0)) is not first


def test_the_shapes_of_a_procedure_follow_its_schema():
    latch = procedures._fields(LATCH.params)
    assert parse(frames.call(1, LATCH, {"reason": "why"})).params.read(latch) == {"reason": "why"}


def test_a_remembered_payload_is_decoded_once():
    seen = []
    shape = Shape(LATCH.params, seen.append, None)
    for _ in range(2):
        parse(frames.call(1, LATCH)).params.read(shape)
    assert len(seen) == 1


@pytest.mark.parametrize("kind", ["call", "return"])
def test_a_remembered_frame_does_not_wear_out(kind):
    """The same reply frame answers any input, and may be wrong for one and right for the next."""
    if kind == "call":
        payload = parse(frames.call(9, LATCH, {"reason": "why"})).params
    else:
        payload = parse(frames.results(9, LATCH, {"json": "why"})).outcome
    for _ in range(200):
        with pytest.raises(ValueError, match="division"):
            payload.read(Shape(LATCH.params, lambda reader: 1 / 0, None))
    assert payload.read(REASON) == "why"


@pytest.mark.parametrize("question", [0, 5, 0xFFFFFFFC])
def test_the_bootstrap_answer_points_at_capability_0(question):
    frame = messages.bootstrap_results(question)
    with RPC.Message.from_bytes(frame) as root:
        answer = getattr(root, "return")
        assert (answer.answerId, answer.noFinishNeeded) == (question, False)
        assert [entry.to_dict()["senderHosted"] for entry in answer.results.capTable] == [0]
    without = frames.capability(question)
    differing = [frame[n : n + 8] for n in range(0, len(frame), 8) if frame[n : n + 8] != without[n : n + 8]]
    assert (len(frame), differing) == (len(without), [struct.pack("<II", 3, 0)])
