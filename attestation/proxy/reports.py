"""A quicker way to read the driver's reports, which differ from each other only in the record's text.

The next request waits for that reading, and no cache of whole frames helps, since a record seldom recurs.
So the frame is read with its text blanked out, and that is remembered. If the blanks come out as the
record, then the bytes in their place are the record. Any other frame is read in the ordinary way.
"""

import functools
from typing import NamedTuple

from attestation.proxy import messages
from attestation.proxy.framing import Malformed
from attestation.proxy.messages import CACHED_FRAMES, MAX_CACHED_FRAME_BYTES, Message, Payload, Return, Shape


class Report(NamedTuple):
    """The driver's word on itself. Without a problem, `state` is its record as JSON."""

    problem: str
    state: str = ""
    unprotected: bool = False


class ReportParser:
    """Takes the place of `messages.parse` on the link to the driver."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._outline = functools.lru_cache(CACHED_FRAMES)(self._read_blanked)

    def __call__(self, frame: bytes) -> Message:
        start = frame.find(b'{"')
        end = frame.find(b"\0", start)
        text = frame[start:end]
        is_usual = 0 < start < end and len(frame) - len(text) <= MAX_CACHED_FRAME_BYTES and text.isascii()
        if is_usual and (known := self._outline(frame[:start], len(text), frame[end:])):
            question, needs_finish, unprotected = known
            payload = Payload(frame, None, {self._shape: Report("", text.decode(), unprotected)})
            return Return(question, needs_finish, payload)
        return messages.parse(frame)

    def _read_blanked(self, before: bytes, length: int, after: bytes) -> tuple[int, bool, bool] | None:
        blanks = "_" * length
        try:
            match messages.parse(before + blanks.encode() + after):
                case Return(question, needs_finish, Payload() as payload, has_capabilities=False):
                    problem, state, unprotected = payload.read(self._shape)
                    is_plain = not problem and state == blanks and b"_" not in before + after
                    return (question, needs_finish, unprotected) if is_plain else None
        except (Malformed, ValueError):
            pass
        return None
