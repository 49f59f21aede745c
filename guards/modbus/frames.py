"""Cuts a stream of bytes into Modbus frames, and wraps a request or an answer into one. No I/O."""

import itertools
import struct
from collections import deque
from collections.abc import Iterator
from math import inf
from typing import NamedTuple

from pymodbus.framer import FramerRTU
from pymodbus.pdu import DecodePDU

from guards.modbus.pdus import REQUESTS

MAX_PDU_BYTES = 253
# The unit before it, and the checksum after it.
RTU_OVERHEAD = 3
MAX_RTU_BYTES = MAX_PDU_BYTES + RTU_OVERHEAD
# A long frame on a slow line comes in many pieces.
_MAX_CANDIDATES = MAX_RTU_BYTES
_HEADER = struct.Struct(">HHHB")
_RTU = FramerRTU(REQUESTS)


class Frame(NamedTuple):
    unit: int
    pdu: bytes
    # Over TCP, an answer repeats its request's.
    transaction: int = 0

    def for_tcp(self) -> bytes:
        return _HEADER.pack(self.transaction, 0, len(self.pdu) + 1, self.unit) + self.pdu

    def for_rtu(self) -> bytes:
        return _RTU.encode(self.pdu, self.unit, 0)


class NotModbus(Exception):
    """Nothing after this can be trusted to be the start of a frame."""


def take_tcp(buffer: bytearray) -> Frame | None:
    """Removes the first frame, if it is whole. pymodbus would wait for any length that a header claims."""
    if len(buffer) < _HEADER.size:
        return None
    transaction, protocol, length, unit = _HEADER.unpack_from(buffer)
    if protocol != 0 or not 1 <= length - 1 <= MAX_PDU_BYTES:
        raise NotModbus(f"a frame's header names protocol {protocol} and a length of {length}")
    end = _HEADER.size + length - 1
    if len(buffer) < end:
        return None
    pdu = bytes(buffer[_HEADER.size : end])
    del buffer[:end]
    return Frame(unit, pdu, transaction)


def take_rtu(buffer: bytearray, decoder: DecodePDU) -> Frame | None:
    """Removes the first frame, if its function tells its length and its checksum agrees.

    pymodbus would hunt through the rest, and could find a frame inside the data of another.
    """
    try:
        size = decoder.calculateRtuFrameSize(bytes(buffer[:MAX_RTU_BYTES]))
    except (IndexError, struct.error):
        return None
    frame = whole_rtu(bytes(buffer[:size])) if size <= len(buffer) else None
    if frame:
        del buffer[:size]
    return frame


def whole_rtu(data: bytes) -> Frame | None:
    """These bytes as one frame, if they are one."""
    if not 1 <= len(data) - RTU_OVERHEAD <= MAX_PDU_BYTES:
        return None
    frame = Frame(data[0], data[1:-2])
    return frame if frame.for_rtu() == data else None


class RtuReader:
    """A frame begins after a silence, or right after another frame. Bytes that are part of none are dropped.

    A USB adapter holds bytes back, so a silence that we see may lie within a frame, and cannot end one.
    """

    def __init__(self, gap_seconds: float, *decoders: DecodePDU) -> None:
        self.heard_at = -inf
        self._gap_seconds, self._decoders = gap_seconds, decoders
        # What has come since each moment at which a frame may have begun.
        self._candidates: deque[bytearray] = deque(maxlen=_MAX_CANDIDATES)

    def take(self, data: bytes, now: float) -> Iterator[Frame]:
        if now - self.heard_at >= self._gap_seconds or not self._candidates:
            self._candidates.append(bytearray())
        self.heard_at = now
        for candidate in self._candidates:
            # What is too long to be a frame stays too long.
            candidate += data if len(candidate) <= MAX_RTU_BYTES else b""
        while frame := self._next_frame():
            yield frame

    def at_a_long_silence(self) -> Frame | None:
        """One whose function does not tell its length."""
        frames = [whole_rtu(bytes(candidate)) for candidate in self._candidates]
        self._candidates.clear()
        return next(filter(None, frames), None)

    def _next_frame(self) -> Frame | None:
        for candidate, decoder in itertools.product(self._candidates, self._decoders):
            if frame := take_rtu(candidate, decoder):
                self._candidates = deque([candidate] if candidate else [], _MAX_CANDIDATES)
                return frame
        return None
