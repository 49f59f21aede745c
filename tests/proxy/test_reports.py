"""The quick way to read a report must never differ from the ordinary one."""

import random

import pytest

from attestation.proxy import messages
from attestation.proxy.framing import Malformed, joined, segments
from attestation.proxy.messages import Payload, Return
from attestation.proxy.procedures import Procedures
from attestation.proxy.reports import ReportParser
from tests.proxy import frames

SHAPE = Procedures(frames.WIRE).observe.results
OBSERVE = frames.DRIVER_METHODS["observe"]


def report(question=1, fields=None, **values):
    return frames.results(question, OBSERVE, values, **(fields or {}))


def followed_by(frame, unused_bytes):
    (body,) = segments(frame)
    return joined([body + unused_bytes])


def outcome(parse, frame):
    try:
        match message := parse(frame):
            case Return(question, needs_finish, Payload() as payload, has_capabilities):
                return question, needs_finish, payload.read(SHAPE), has_capabilities
        return type(message), getattr(message, "outcome", None)
    except (Malformed, ValueError) as error:
        return repr(error)


FRAMES = [
    report(state='{"loaves": 1}'),
    report(state='{"loaves": 2}'),
    report(2, {"noFinishNeeded": True}, state='{"loaves": 2}', unprotected=True),
    report(state='{"loaves": 1}', problem="jammed"),
    report(state="_" * 13, problem='{"loaves": 1}'),
    followed_by(report(state="_" * 13), b'{"loaves": 1}\0\0\0'),
    report(state=' {"loaves": 1}'),
    report(state='{"größe": 1}'),
    report(state='{"a": 1}\0x'),
    report(state=""),
    report(fields={"results": {"capTable": [{}]}}, state='{"loaves": 1}'),
    frames.answer(1, exception={"reason": '{"loaves": 1}'}),
    frames.message(abort={"reason": '{"loaves": 1}'}),
]


@pytest.mark.parametrize("flips", [0, 1, 2])
def test_it_agrees_with_the_ordinary_reader_on_whole_and_damaged_frames(flips):
    quick, choices = ReportParser(SHAPE), random.Random(flips)
    for frame in map(bytearray, FRAMES * 60):
        for _ in range(flips):
            frame[choices.randrange(8, len(frame))] ^= 1 << choices.randrange(8)
        assert outcome(quick, bytes(frame)) == outcome(messages.parse, bytes(frame))


def test_a_record_of_a_known_length_is_not_parsed_at_all(monkeypatch):
    quick = ReportParser(SHAPE)
    quick(FRAMES[0])
    monkeypatch.delattr(messages, "parse")
    monkeypatch.delattr(messages, "_root")
    assert outcome(quick, FRAMES[1]) == (1, True, ("", '{"loaves": 2}', False), False)


@pytest.mark.parametrize(("rest", "is_remembered"), [(512, True), (513, False)])
def test_what_is_remembered_of_a_frame_is_small_however_long_its_record(rest, is_remembered):
    state = '{"a": 1}'.ljust(1000 + -rest % 8)
    frame, quick = report(state=state), ReportParser(SHAPE)
    frame = followed_by(frame, bytes(rest + len(state) - len(frame)))
    assert outcome(quick, frame) == (1, True, ("", state, False), False)
    assert quick._outline.cache_info().currsize == is_remembered
