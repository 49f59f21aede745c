"""The TXT's online protocol, as ftrobopy speaks it: one little-endian request, then one reply."""

import struct

from sim.machine import Machine
from sim.txt import Request

# Firmware 4.6.6. ftrobopy reads the hexadecimal digits as decimal ones.
FIRMWARE_VERSION = 0x04060600

_QUERY_STATUS = struct.pack("<I", 0xDC21219A)
_START_ONLINE = struct.pack("<I", 0x163FF61D)
_UPDATE_CONFIG = struct.pack("<I", 0x060EF27E)
_EXCHANGE = struct.pack("<I", 0xCC3597BA)
_STOP_ONLINE = struct.pack("<I", 0x9BE5082C)
_LENGTHS = {_QUERY_STATUS: 4, _START_ONLINE: 68, _UPDATE_CONFIG: 96, _EXCHANGE: 60, _STOP_ONLINE: 4}

_ID = struct.Struct("<I")
_STATUS_REPLY = struct.Struct("<I16sI")
# The extension's number, the four motor modes, and two bytes of mode for each input.
_CONFIG = struct.Struct("<6xh4x4?" + "2B2x" * 8 + "48x")
# PWM, distances, motor ids, counter ids and the sound's id. Motor synchronisation is skipped.
_EXCHANGE_REQUEST = struct.Struct("<4x8h8x12hH6x")
# Inputs, counters, counter ids, motor ids and the sound's id. The counters' levels and infrared read 0.
_EXCHANGE_REPLY = struct.Struct("<I8h8x12hH26x")


class ProtocolError(Exception):
    """The client must go."""


def take_request(buffer: bytearray) -> bytes | None:
    """Removes the first request from `buffer`, if all of it is there."""
    if len(buffer) < _ID.size:
        return None
    length = _LENGTHS.get(bytes(buffer[: _ID.size]))
    if length is None:
        raise ProtocolError(f"the request 0x{_ID.unpack_from(buffer)[0]:08X} is not emulated")
    if len(buffer) < length:
        return None
    request = bytes(buffer[:length])
    del buffer[:length]
    return request


def is_exchange(request: bytes) -> bool:
    return request.startswith(_EXCHANGE)


def is_query(request: bytes) -> bool:
    return request.startswith(_QUERY_STATUS)


def is_stop(request: bytes) -> bool:
    return request.startswith(_STOP_ONLINE)


def answer(request: bytes, machine: Machine, device_name: str) -> bytes:
    kind = request[: _ID.size]
    if kind == _EXCHANGE:
        fields = _EXCHANGE_REQUEST.unpack(request)
        reply = machine.exchange(Request(fields[:8], fields[8:12], fields[12:16], fields[16:20]))
        if reply is None:
            raise ProtocolError("an exchange came before the TXT was put online")
        ids = *reply.counter_ids, *reply.motor_ids, fields[20]
        return _EXCHANGE_REPLY.pack(0x4EEFAC41, *reply.inputs, *reply.counters, *ids)
    if kind == _QUERY_STATUS:
        return _STATUS_REPLY.pack(0xBAC9723E, device_name.encode(), FIRMWARE_VERSION)
    if kind == _START_ONLINE:
        machine.start_online()
        return _ID.pack(0xCA689F75)
    if kind == _UPDATE_CONFIG:
        extension, *modes = _CONFIG.unpack(request)
        if extension == 0:
            machine.txt.configure(modes[:4], list(zip(modes[4::2], modes[5::2], strict=True)))
        return _ID.pack(0x9689A68C)
    machine.txt.go_offline()
    return _ID.pack(0xFBF600D2)
