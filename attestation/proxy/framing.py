"""Cuts a byte stream into Cap'n Proto frames.

A frame is a table (the segment count less one, then each segment's size in words, padded to a word)
followed by the segments. The limits are checked on the table, before the rest is buffered.
"""

import struct

WORD = 8
# The C++ builder doubles the size of each further segment, so an honest frame has only a few.
MAX_SEGMENTS = 32
_TABLE_START = struct.Struct("<II")


class Malformed(Exception):
    """The peer broke the wire format or the level-0 subset. The connection cannot go on."""


class FrameReader:
    def __init__(self, max_frame_bytes: int) -> None:
        self._max_frame_bytes = max_frame_bytes
        self._buffer = b""
        # Of the frame that has begun, once its table is known.
        self.missing_bytes = 0

    @property
    def is_between_frames(self) -> bool:
        return not self._buffer

    def feed(self, data: bytes) -> None:
        self._buffer += data

    def next_frame(self) -> bytes | None:
        buffer = self._buffer
        if len(buffer) < WORD:
            return None
        further_segments, words = _TABLE_START.unpack_from(buffer)
        table_bytes = WORD
        if further_segments:
            if further_segments >= MAX_SEGMENTS:
                raise Malformed(f"a frame of {further_segments + 1} segments; the limit is {MAX_SEGMENTS}")
            table_bytes = _table_bytes(further_segments + 1)
            if len(buffer) < table_bytes:
                return None
            words = sum(_segment_words(buffer))
        size = table_bytes + words * WORD
        if size > self._max_frame_bytes:
            raise Malformed(f"a frame of {size} bytes; the limit is {self._max_frame_bytes}")
        if len(buffer) < size:
            self.missing_bytes = size - len(buffer)
            return None
        self.missing_bytes = 0
        self._buffer = buffer[size:]
        return buffer[:size]


def segments(frame: bytes) -> list[bytes]:
    sizes = _segment_words(frame)
    start = _table_bytes(len(sizes))
    parts = []
    for words in sizes:
        parts.append(frame[start : start + words * WORD])
        start += words * WORD
    return parts


def joined(parts: list[bytes]) -> bytes:
    """The frame of these segments."""
    table = struct.pack(f"<{len(parts) + 1}I", len(parts) - 1, *(len(part) // WORD for part in parts))
    return table.ljust(_table_bytes(len(parts)), b"\0") + b"".join(parts)


def _segment_words(frame: bytes) -> tuple[int, ...]:
    further_segments, _ = _TABLE_START.unpack_from(frame)
    return struct.unpack_from(f"<{further_segments + 1}I", frame, 4)


def _table_bytes(segment_count: int) -> int:
    return (segment_count // 2 + 1) * WORD
