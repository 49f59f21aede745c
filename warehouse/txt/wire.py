"""The TXT's online protocol, as ftrobopy and the vendor's C++ client speak it.

All is little-endian. A client sends one request, and waits for its reply. A `Session` does no I/O.
"""

import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

from warehouse.txt import compressed
from warehouse.txt.firmware import Reply, Request

# Firmware 4.6.6, the oldest that the C++ client accepts. ftrobopy reads the hexadecimal digits as decimal.
FIRMWARE_VERSION = 0x04060600


class Kind(IntEnum):
    """The id with which a request starts."""

    QUERY_STATUS = 0xDC21219A
    START_ONLINE = 0x163FF61D
    UPDATE_CONFIG = 0x060EF27E
    EXCHANGE = 0xCC3597BA
    COMPRESSED_EXCHANGE = 0xFBC56F98
    STOP_ONLINE = 0x9BE5082C


EXCHANGES = (Kind.EXCHANGE, Kind.COMPRESSED_EXCHANGE)
# The length of each request, and the id and the length of its reply. A compressed body comes on top.
MESSAGES: dict[int, tuple[int, int, int]] = {
    Kind.QUERY_STATUS: (4, 0xBAC9723E, 24),
    Kind.START_ONLINE: (68, 0xCA689F75, 4),
    Kind.UPDATE_CONFIG: (96, 0x9689A68C, 4),
    Kind.EXCHANGE: (60, 0x4EEFAC41, 80),
    Kind.COMPRESSED_EXCHANGE: (16, 0x6F3B54E6, 16),
    Kind.STOP_ONLINE: (4, 0xFBF600D2, 4),
}

_ID = struct.Struct("<I")
_STATUS = struct.Struct("<16sI")
# The extension's number, the four motor modes, and two bytes of mode for each input.
_CONFIG = struct.Struct("<6xh4x4?" + "2B2x" * 8 + "48x")
# PWM, synchronisation, distances, motor ids, counter ids, and the sound's id, index and count.
_OUTPUT_WORDS = 27
_OUTPUTS = struct.Struct(f"<{_OUTPUT_WORDS}h")
# Inputs, the counters' levels, counters, counter ids, motor ids and the sound's id. Infrared reads 0.
_INPUTS = struct.Struct("<25h26x")
# Compressed, each of infrared's 25 values has a word, and the microphone two.
_INPUT_WORDS = 52
# The id, the body's length, the checksum, and a bit for each extension that has words in the body.
_HEADER = struct.Struct("<IIIH2x")
_EXTENSIONS = 8
# Every word of every extension as a literal of 18 bits.
_LONGEST_BODY = (1 + _EXTENSIONS) * _OUTPUT_WORDS * 18 // 8 + 1


class ProtocolError(Exception):
    """The client must go."""


class Device(Protocol):
    """What stands behind a session."""

    def start_online(self) -> object: ...

    def stop_online(self) -> None: ...

    def configure(self, is_motor: Sequence[bool], input_modes: Sequence[tuple[int, int]]) -> None: ...

    def exchange(self, request: Request) -> Reply | None:
        """None if the device is not online."""


def kind_of(request: bytes | bytearray) -> int:
    return int.from_bytes(request[: _ID.size], "little")


def take_request(buffer: bytearray) -> bytes | None:
    """Removes the first request from `buffer`, if all of it is there."""
    if len(buffer) < _ID.size:
        return None
    kind = kind_of(buffer)
    if kind not in MESSAGES:
        raise ProtocolError(f"the request 0x{kind:08X} is not supported")
    length = MESSAGES[kind][0]
    if kind == Kind.COMPRESSED_EXCHANGE and len(buffer) >= length:
        body = _HEADER.unpack_from(buffer)[1]
        if body > _LONGEST_BODY:
            raise ProtocolError(f"a compressed exchange has at most {_LONGEST_BODY} bytes, not {body}")
        length += body
    if len(buffer) < length:
        return None
    request = bytes(buffer[:length])
    del buffer[:length]
    return request


def without_power(exchange: bytes) -> bytes:
    """A plain exchange, with all eight outputs off."""
    return exchange[:4] + bytes(16) + exchange[20:]


class Session:
    """One connection. Extension modules that a client asks for read 0, and their outputs go nowhere."""

    def __init__(self, device: Device, name: str) -> None:
        self._device = device
        self._name = name
        # Whether the latest exchange switched on an output of one.
        self.drives_extension = False
        self._heard = [0] * _OUTPUT_WORDS * (1 + _EXTENSIONS)
        self._told = [0] * _INPUT_WORDS * (1 + _EXTENSIONS)

    def answer(self, request: bytes) -> bytes:
        """`request` comes from `take_request`."""
        kind, body = kind_of(request), b""
        if kind == Kind.EXCHANGE:
            body = _INPUTS.pack(*self._exchange(_OUTPUTS.unpack_from(request, _ID.size)))
        elif kind == Kind.COMPRESSED_EXCHANGE:
            return self._exchange_compressed(request)
        elif kind == Kind.QUERY_STATUS:
            body = _STATUS.pack(self._name.encode(), FIRMWARE_VERSION)
        elif kind == Kind.START_ONLINE:
            self._device.start_online()
        elif kind == Kind.UPDATE_CONFIG:
            extension, *modes = _CONFIG.unpack(request)
            if extension == 0:
                self._device.configure(modes[:4], list(zip(modes[4::2], modes[5::2], strict=True)))
        else:
            self._device.stop_online()
        return _ID.pack(MESSAGES[kind][1]) + body

    def _exchange(self, words: Sequence[int]) -> tuple[int, ...]:
        reply = self._device.exchange(Request(words[:8], words[12:16], words[16:20], words[20:24]))
        if reply is None:
            raise ProtocolError("an exchange came before the TXT was put online")
        # A sound is over at once.
        return *reply.inputs, 0, 0, 0, 0, *reply.counters, *reply.counter_ids, *reply.motor_ids, words[24]

    def _exchange_compressed(self, request: bytes) -> bytes:
        _, _, checksum, extensions = _HEADER.unpack_from(request)
        if extensions >> _EXTENSIONS:
            raise ProtocolError(f"a TXT has at most {_EXTENSIONS} extensions")
        units = 1 + extensions.bit_count()
        try:
            words = compressed.expand(request[_HEADER.size :], self._heard[: units * _OUTPUT_WORDS])
        except ValueError as error:
            raise ProtocolError(f"a compressed exchange cannot be read: {error}") from None
        if compressed.checksum(words) != checksum:
            raise ProtocolError("a compressed exchange has a wrong checksum")
        self._heard[: len(words)] = words
        self.drives_extension = any(any(words[n * _OUTPUT_WORDS :][:8]) for n in range(1, units))
        signed = [(word + 0x8000) % 0x10000 - 0x8000 for word in words[:_OUTPUT_WORDS]]
        told = [value & 0xFFFF for value in self._exchange(signed)]
        told += [0] * (units * _INPUT_WORDS - len(told))
        body = compressed.compress(told, self._told[: len(told)])
        self._told[: len(told)] = told
        reply_id = MESSAGES[Kind.COMPRESSED_EXCHANGE][1]
        return _HEADER.pack(reply_id, len(body), compressed.checksum(told), extensions) + body
