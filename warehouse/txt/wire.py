"""The TXT's online protocol, as ftrobopy and the vendor's C++ client speak it.

All is little-endian. A client sends one request, and waits for its reply. A `Session` does no I/O.
"""

import itertools
import struct
from collections.abc import Sequence
from enum import IntEnum
from typing import Protocol

from warehouse.txt import compressed
from warehouse.txt.extras import FREE_INPUTS, INPUT_WORDS, OUTPUT_WORDS, Extras, Setup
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
    START_CAMERA = 0x882A40A6
    STOP_CAMERA = 0x17C31F2F


EXCHANGES = (Kind.EXCHANGE, Kind.COMPRESSED_EXCHANGE)
# The length of each request, and the id and the length of its reply. A compressed body comes on top.
MESSAGES: dict[int, tuple[int, int, int]] = {
    Kind.QUERY_STATUS: (4, 0xBAC9723E, 24),
    Kind.START_ONLINE: (68, 0xCA689F75, 4),
    Kind.UPDATE_CONFIG: (96, 0x9689A68C, 4),
    Kind.EXCHANGE: (60, 0x4EEFAC41, 80),
    Kind.COMPRESSED_EXCHANGE: (16, 0x6F3B54E6, 16),
    Kind.STOP_ONLINE: (4, 0xFBF600D2, 4),
    # No picture ever comes, and a client goes on without one.
    Kind.START_CAMERA: (20, 0xCF41B24E, 4),
    Kind.STOP_CAMERA: (4, 0x4B3C1EB6, 4),
}

_ID = struct.Struct("<I")
_STATUS = struct.Struct("<16sI")
# Its number, the extension's, the four motor modes, two bytes of mode for each input, one for each counter.
_CONFIG = struct.Struct("<IHh4x4?" + "2B2x" * 8 + "B3x" * 4 + "32x")
_OUTPUTS = struct.Struct(f"<{OUTPUT_WORDS}h")
# Inputs, the counters' levels, counters, counter ids, motor ids and the sound's id. Infrared reads 0.
_INPUTS = struct.Struct("<25h26x")
# The id, the body's length, the checksum, and a bit for each extension that has words in the body.
_HEADER = struct.Struct("<IIIH2x")
_EXTENSIONS = 8
# Every word of every extension as a literal of 18 bits.
_LONGEST_BODY = (1 + _EXTENSIONS) * OUTPUT_WORDS * 18 // 8 + 1
_MAX_AMBIGUOUS = 8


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


def output_words(exchange: bytes) -> list[int]:
    return [word & 0xFFFF for word in _OUTPUTS.unpack_from(exchange, _ID.size)]


def plain_reply(words: Sequence[int]) -> bytes:
    return _ID.pack(MESSAGES[Kind.EXCHANGE][1]) + _INPUTS.pack(*_signed(words[:25]))


def setup_request(unit: int, setup: Setup, number: int) -> bytes:
    modes = itertools.chain(*setup.input_modes)
    return _CONFIG.pack(Kind.UPDATE_CONFIG, number % 0x8000, unit, *setup.is_motor, *modes, 1, 1, 1, 1)


def body_length(message: bytes) -> int:
    return int(_HEADER.unpack_from(message)[1])


def pack_compressed(kind: int, words: Sequence[int], before: Sequence[int], extensions: int) -> bytes:
    body = compressed.compress(words, before)
    return _HEADER.pack(kind, len(body), compressed.checksum(words), extensions) + body


def unpack_compressed(message: bytes, before: Sequence[int]) -> list[int]:
    """ftrobopy tells a change to 1 just as one to 0, so only the checksum shows which it was."""
    try:
        words = compressed.expand(message[_HEADER.size :], before)
    except ValueError as error:
        raise ProtocolError(f"a compressed exchange cannot be read: {error}") from None
    fallen = [at for at, old in enumerate(before) if old > 1 and not words[at]][-_MAX_AMBIGUOUS:]
    for guess in itertools.product((0, 1), repeat=len(fallen)):
        for at, word in zip(fallen, guess, strict=True):
            words[at] = word
        if compressed.checksum(words) == _HEADER.unpack_from(message)[2]:
            return words
    raise ProtocolError("a compressed exchange has a wrong checksum")


def _signed(words: Sequence[int]) -> list[int]:
    return [(word + 0x8000) % 0x10000 - 0x8000 for word in words]


class Session:
    """One connection. The first extension is that of `extras`. Any further one reads 0."""

    def __init__(self, device: Device, name: str, extras: Extras | None = None) -> None:
        self._device = device
        self._name = name
        self._extras = extras or Extras()
        # The highest extension of which the latest exchange switched on an output, or 0.
        self.drives_extension = 0
        self._heard = [0] * OUTPUT_WORDS * (1 + _EXTENSIONS)
        self._told = [0] * INPUT_WORDS * (1 + _EXTENSIONS)
        self._last_reply: Reply | None = None
        self._has_parted = False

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
            self._has_parted = False
            self._device.start_online()
        elif kind == Kind.UPDATE_CONFIG:
            self._configure(request)
        elif kind == Kind.STOP_ONLINE:
            self._has_parted = True
            self._extras.switch_off()
            self._device.stop_online()
        return _ID.pack(MESSAGES[kind][1]) + body

    def _configure(self, request: bytes) -> None:
        _, _, unit, *modes = _CONFIG.unpack(request)
        setup = Setup(tuple(modes[:4]), tuple(zip(modes[4:20:2], modes[5:20:2], strict=True)))
        first, extension = self._extras.setups
        self._extras.setups = setup if unit == 0 else first, setup if unit == 1 else extension
        if unit == 0:
            self._device.configure(*setup)

    def _exchange(self, words: Sequence[int]) -> tuple[int, ...]:
        # ftrobopy's thread may send one more exchange after stop-online. That changes nothing.
        if not (self._has_parted and self._last_reply):
            self._last_reply = self._device.exchange(
                Request(words[:8], words[12:16], words[16:20], words[20:24])
            )
        if (reply := self._last_reply) is None:
            raise ProtocolError("an exchange came before the TXT was put online")
        inputs, extras = list(reply.inputs), self._extras
        inputs[FREE_INPUTS] = extras.free_inputs or inputs[FREE_INPUTS]
        # A sound is over at once.
        return (
            *inputs,
            *extras.counter_levels,
            *reply.counters,
            *reply.counter_ids,
            *reply.motor_ids,
            words[24],
        )

    def _exchange_compressed(self, request: bytes) -> bytes:
        extensions = _HEADER.unpack_from(request)[3]
        if extensions >> _EXTENSIONS:
            raise ProtocolError(f"a TXT has at most {_EXTENSIONS} extensions")
        units = [unit for unit in range(1 + _EXTENSIONS) if (2 * extensions + 1) >> unit & 1]
        words = unpack_compressed(request, self._heard[: len(units) * OUTPUT_WORDS])
        self._heard[: len(words)] = words
        rows = {unit: words[n * OUTPUT_WORDS :][:OUTPUT_WORDS] for n, unit in enumerate(units)}
        self.drives_extension = max(unit * any(row[:8]) for unit, row in rows.items())
        told = [value & 0xFFFF for value in self._exchange(_signed(rows[0]))]
        told += [0] * (len(units) * INPUT_WORDS - len(told))
        if 1 in rows and not self._has_parted:
            self._extras.asked = rows[1]
            told[INPUT_WORDS : 2 * INPUT_WORDS] = self._extras.extension_inputs
        reply = pack_compressed(
            MESSAGES[Kind.COMPRESSED_EXCHANGE][1], told, self._told[: len(told)], extensions
        )
        self._told[: len(told)] = told
        return reply
