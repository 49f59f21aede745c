"""The Modbus TCP exchanges in a capture, as far as it is sound. What is not is counted by its kind.

dpkt reads the file's blocks. The few header fields that matter are read here, which is ten times as fast.
"""

import ipaddress
import struct
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import dpkt

from attestation.errors import BadInput
from guards.modbus.frames import Frame, NotModbus, take_tcp

MODBUS_PORT = 502
# These bound the memory. A segment that is overtaken by more counts as lost.
MAX_CONNECTIONS, MAX_OPEN_REQUESTS, MAX_EARLY_SEGMENTS, MAX_BLOCK_BYTES = 2048, 64, 32, 2**24
# By link type, the bytes before the IP header.
_LINK_BYTES = {0: 4, 1: 14, 12: 0, 14: 0, 101: 0, 108: 4, 113: 16, 228: 0, 229: 0, 276: 20}
_VLAN, _IP, _TCP, _SYN, _ACK = (b"\x81\x00", b"\x88\xa8"), (b"\x08\x00", b"\x86\xdd"), 6, 0x02, 0x10
_TCP_HEADER = struct.Struct(">HHI4xBB")
_WRAP = 2**32

End = tuple[bytes, int]


class Exchange(NamedTuple):
    time: float
    device: str
    request: Frame
    answer: bytes | None


class _Bounded:
    """A damaged length must not make us read gigabytes, and a file that ends early must show."""

    def __init__(self, file: BinaryIO) -> None:
        self.seek, self._file = file.seek, file

    def read(self, size: int) -> bytes:
        if not 0 <= size <= MAX_BLOCK_BYTES or 0 < len(data := self._file.read(size)) < size:
            raise EOFError
        return data


class _Stream:
    """One direction of a connection."""

    def __init__(self) -> None:
        self.unread = bytearray()
        self.next: int | None = None
        self.early: dict[int, bytes] = {}


class _Connection:
    def __init__(self, server: End) -> None:
        self.server, self.streams = server, (_Stream(), _Stream())
        host = ipaddress.ip_address(server[0])
        self.device = f"[{host}]:{server[1]}" if host.version == 6 else f"{host}:{server[1]}"
        self.open: dict[int, tuple[float, Frame]] = {}
        # Answers that the capture has before their requests.
        self.ahead: dict[int, Frame] = {}
        self.is_modbus = False


class Capture:
    def __init__(self, path: Path) -> None:
        self.path, self.skipped = path, Counter[str]()
        self._connections: dict[tuple[End, End], _Connection] = {}
        self._found: list[Exchange] = []
        self._time = 0.0

    def exchanges(self) -> Iterator[Exchange]:
        for self._time, packet in self._packets():  # noqa: B020
            try:
                self._take(packet)
            except (struct.error, IndexError):
                self.skipped["packets that are cut short"] += 1
            yield from self._found
            self._found.clear()
        for connection in self._connections.values():
            self._end(connection)
        yield from self._found

    def _packets(self) -> Iterator[tuple[float, bytes]]:
        """From the IP header on."""
        damage = EOFError, ValueError, struct.error, dpkt.Error, IndexError, KeyError, OverflowError
        try:
            with self.path.open("rb") as file:
                try:
                    reader = dpkt.pcap.UniversalReader(_Bounded(file))
                except damage:
                    raise BadInput(
                        f"{self.path} is not a pcap or pcapng file, or its header is damaged"
                    ) from None
                if (link := reader.datalink()) not in _LINK_BYTES:
                    raise BadInput(
                        f"{self.path} has link type {link}; capture on Ethernet, loopback or `any`"
                    )
                try:
                    for time, packet in reader:
                        start = _LINK_BYTES[link]
                        while link == 1 and packet[start - 2 : start] in _VLAN:
                            start += 4
                        yield (
                            float(time),
                            b"\0" if link == 1 and packet[start - 2 : start] not in _IP else packet[start:],
                        )
                except damage:
                    self.skipped["ends of the file that are cut short or damaged"] += 1
        except OSError as error:
            raise BadInput(f"cannot read {self.path}: {error.strerror}") from None

    def _take(self, packet: bytes) -> None:
        version = packet[0] >> 4
        if version == 4 and packet[9] == _TCP and not int.from_bytes(packet[6:8]) & 0x3FFF:
            # A card that cuts the segments itself leaves the length at 0.
            start, end, hosts = (
                4 * (packet[0] & 15),
                int.from_bytes(packet[2:4]) or len(packet),
                (packet[12:16], packet[16:20]),
            )
        elif version == 6 and packet[6] == _TCP:
            start, end, hosts = 40, 40 + int.from_bytes(packet[4:6]), (packet[8:24], packet[24:40])
        else:
            self.skipped["packets of other traffic"] += 1
            return
        from_port, to_port, number, header, flags = _TCP_HEADER.unpack_from(packet, start)
        if end > len(packet) or start < 20:
            raise IndexError
        source, target, data = (
            (hosts[0], from_port),
            (hosts[1], to_port),
            packet[start + 4 * (header >> 4) : end],
        )
        if data or flags & _SYN:
            connection = self._connection(source, target, flags)
            stream = connection.streams[source == connection.server]
            if flags & _SYN:
                stream.next = (number + 1) % _WRAP
            else:
                self._arrive(connection, stream, number, data)

    def _connection(self, source: End, target: End, flags: int) -> _Connection:
        key = (source, target) if source < target else (target, source)
        connection = self._connections.pop(key, None)
        if connection is None or flags & (_SYN | _ACK) == _SYN:
            if connection:
                self._end(connection)
            if flags & _SYN:
                server = source if flags & _ACK else target
            else:
                server = min(source, target, key=lambda end: (end[1] != MODBUS_PORT, end[1]))
            connection = _Connection(server)
            if len(self._connections) >= MAX_CONNECTIONS:
                self._end(self._connections.pop(next(iter(self._connections))))
        # The one that was used last stands at the end.
        self._connections[key] = connection
        return connection

    def _arrive(self, connection: _Connection, stream: _Stream, number: int, data: bytes) -> None:
        stream.next = number if stream.next is None else stream.next
        stream.early[number] = max(data, stream.early.get(number, b""), key=len)
        self._drain(connection, stream, MAX_EARLY_SEGMENTS)

    def _drain(self, connection: _Connection, stream: _Stream, may_wait: int) -> None:
        while stream.early and stream.next is not None:
            ahead, number = min(
                ((one - stream.next + _WRAP // 2) % _WRAP - _WRAP // 2, one) for one in stream.early
            )
            if ahead > 0 and len(stream.early) <= may_wait:
                return
            data = stream.early.pop(number)
            if ahead > 0:
                self.skipped["gaps in a connection"] += connection.is_modbus
                stream.unread.clear()
            if len(data) > -ahead:
                stream.next = (number + len(data)) % _WRAP
                stream.unread += data[max(-ahead, 0) :]
                self._read_frames(connection, stream)

    def _read_frames(self, connection: _Connection, stream: _Stream) -> None:
        try:
            while frame := take_tcp(stream.unread):
                connection.is_modbus = True
                if stream is connection.streams[0]:
                    self._request(connection, frame)
                else:
                    self._answer(connection, frame)
        except NotModbus:
            self.skipped[
                "segments that are no Modbus frames" if connection.is_modbus else "packets of other traffic"
            ] += 1
            stream.unread.clear()

    def _request(self, connection: _Connection, frame: Frame) -> None:
        if frame.transaction in connection.open:
            self._close(connection, frame.transaction, None)
        if len(connection.open) >= MAX_OPEN_REQUESTS:
            self._close(connection, next(iter(connection.open)), None)
        connection.open[frame.transaction] = self._time, frame
        if answer := connection.ahead.pop(frame.transaction, None):
            self._answer(connection, answer)

    def _answer(self, connection: _Connection, frame: Frame) -> None:
        _, request = connection.open.get(frame.transaction, (0, None))
        if request and (request.unit, request.pdu[0]) == (frame.unit, frame.pdu[0] & 0x7F):
            # Those before it have gone unanswered. Writes must keep their order.
            while (first := next(iter(connection.open))) != frame.transaction:
                self._close(connection, first, None)
            self._close(connection, frame.transaction, frame.pdu)
        else:
            connection.ahead[frame.transaction] = frame
            if len(connection.ahead) > MAX_OPEN_REQUESTS:
                del connection.ahead[next(iter(connection.ahead))]
                self.skipped["answers without a request"] += 1

    def _close(self, connection: _Connection, transaction: int, answer: bytes | None) -> None:
        time, request = connection.open.pop(transaction)
        self._found.append(Exchange(time, connection.device, request, answer))
        self.skipped["requests without an answer, which still count"] += answer is None

    def _end(self, connection: _Connection) -> None:
        for stream in connection.streams:
            self._drain(connection, stream, 0)
        for transaction in list(connection.open):
            self._close(connection, transaction, None)
        self.skipped["answers without a request"] += len(connection.ahead)


def devices_in(path: Path, at_most: int = 256) -> Counter[str]:
    """With the number of requests to each."""
    devices = Counter[str]()
    for exchange in Capture(path).exchanges():
        if exchange.device in devices or len(devices) < at_most:
            devices[exchange.device] += 1
    return devices


def is_at(device: str, wanted: str) -> bool:
    """`wanted` may leave out the port."""
    return wanted in (device, device.rpartition(":")[0].strip("[]"))
