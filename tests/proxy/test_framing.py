import pytest

from attestation.proxy.framing import FrameReader, Malformed, segments
from tests.proxy.frames import table


def frame_of(*parts):
    return table(*(len(part) // 8 for part in parts)) + b"".join(parts)


def fed(data, limit=1024):
    reader = FrameReader(limit)
    reader.feed(data)
    return reader


@pytest.mark.parametrize("count", [1, 2, 3, 4, 32])
def test_a_frame_comes_out_whole_with_its_last_byte(count):
    parts = [bytes([65 + n]) * 8 * ((n + 1) % 3) for n in range(count)]
    frame = frame_of(*parts)
    reader = fed(b"")
    for byte in frame:
        assert reader.next_frame() is None
        reader.feed(bytes([byte]))
        assert not reader.is_between_frames
    assert reader.next_frame() == frame
    assert reader.is_between_frames
    assert segments(frame) == parts


def test_frames_that_arrive_together_come_out_in_order():
    first, second, empty = frame_of(b"a" * 8), frame_of(b"b" * 16, b"c" * 8), frame_of(b"")
    reader = fed(first + second + empty)
    assert [reader.next_frame() for _ in range(4)] == [first, second, empty, None]


def test_it_knows_what_is_missing_of_a_frame_once_it_has_the_table():
    frame, reader, missing = frame_of(bytes(24)), fed(b""), []
    for piece in frame[:4], frame[4:10], frame[10:]:
        reader.feed(piece)
        reader.next_frame()
        missing.append(reader.missing_bytes)
    assert missing == [0, 22, 0]


def test_a_frame_may_be_as_large_as_the_limit():
    frame = frame_of(bytes(56))
    assert fed(frame, limit=64).next_frame() == frame


@pytest.mark.parametrize(
    ("start", "complaint"),
    [
        (table(8), "a frame of 72 bytes; the limit is 64"),
        (table(3, 4), "a frame of 72 bytes; the limit is 64"),
        (table(2**32 - 1, 1), "a frame of 34359738384 bytes; the limit is 64"),
        (table(*[0] * 33)[:8], "a frame of 33 segments; the limit is 32"),
        (b"\xff" * 8, "a frame of 4294967296 segments; the limit is 32"),
    ],
)
def test_a_frame_over_a_limit_is_refused_by_its_table_alone(start, complaint):
    with pytest.raises(Malformed, match=f"^{complaint}$"):
        fed(start, limit=64).next_frame()
