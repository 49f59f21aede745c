"""Serves terminals as Modbus TCP remote I/O. The simulator and the guard both look like this to a PLC."""

import contextlib
import logging
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from functools import cached_property
from typing import Any

from pymodbus.framer import FramerSocket
from pymodbus.pdu import DecodePDU
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from pymodbus.simulator.simcore import SimCore

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket
from warehouse.terminals.signals import Drive, Reading

# It would log that it listens, and each request that is refused.
logging.getLogger("pymodbus").setLevel(logging.CRITICAL)

UNITS = (1, 255)
# Set-ups of soft PLCs read and write this much of each table.
_BITS, _REGISTERS = 16, 8
_COILS, _DISCRETE_INPUTS, _INPUT_REGISTERS = (1, 5, 15), 2, 4
_HEADER, _MAX_LENGTH = struct.Struct(">3HB"), 254
_FRAMER = FramerSocket(DecodePDU(is_server=True))

Change = Callable[[Drive], Drive]
# Is called for each request, with the change that it makes and whether it writes coils.
Access = Callable[[Change, bool], Awaitable[tuple[Drive, Reading]]]


class ModbusFace:
    def __init__(self, access: Access) -> None:
        self._access = access
        self._spare_coils, self._spare_registers = [False] * _BITS, [0] * _REGISTERS

    @contextlib.asynccontextmanager
    async def serving(self, address: TcpAddress) -> AsyncIterator[TcpAddress]:
        # pymodbus would only log why it cannot listen.
        with listening_socket(address):
            pass
        server = ModbusTcpServer([self._device(unit) for unit in UNITS], address=(address.host, address.port))
        try:
            await server.serve_forever(background=True)
        except RuntimeError:
            raise BadInput(f"cannot listen on {address}") from None
        try:
            transport: Any = server.transport
            yield TcpAddress(*transport.sockets[0].getsockname()[:2])
        finally:
            await server.shutdown()  # type: ignore[no-untyped-call]

    def answer_now(self, unread: bytearray) -> bytes:
        """Takes the whole requests out of a stream. `access` must not wait. Raises `ValueError`."""
        reply = b""
        while len(unread) >= _HEADER.size:
            number, protocol, length, unit = _HEADER.unpack_from(unread)
            if protocol or unit not in UNITS or not 2 <= length <= _MAX_LENGTH:
                raise ValueError(
                    f"it sent something that is no Modbus request to unit {UNITS[0]} or {UNITS[1]}"
                )
            if len(unread) < (end := _HEADER.size + length - 1):
                break
            request, unread[:] = _FRAMER.decoder.decode(bytes(unread[_HEADER.size : end])), unread[end:]
            if request is None:
                raise ValueError("it sent a Modbus request that cannot be read")
            try:
                request.datastore_update(self._context, unit).send(None)
            except StopIteration as done:
                done.value.transaction_id, done.value.dev_id = number, unit
                reply += _FRAMER.buildFrame(done.value)
        return reply

    @cached_property
    def _context(self) -> Any:
        return SimCore([self._device(unit) for unit in UNITS])

    def _device(self, unit: int) -> SimDevice:
        bits = [[SimData(0, values=[False] * _BITS, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=_REGISTERS, datatype=DataType.REGISTERS)] for _ in range(2)]
        return SimDevice(unit, (bits[0], bits[1], words[0], words[1]), action=self._serve)

    async def _serve(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        table: list[int],
        written: Sequence[Any] | None,
    ) -> None:
        """Before pymodbus uses `table`, which holds sixteen bits in a word."""
        is_coils, values = function in _COILS, written or ()

        def change(drive: Drive) -> Drive:
            ours, spare = (
                (drive.outputs, self._spare_coils) if is_coils else (drive.powers, self._spare_registers)
            )
            whole: list[Any] = [*ours, *spare[len(ours) :]]
            whole[address : address + len(values)] = map(bool, values) if is_coils else values
            spare[:] = whole[: len(spare)]
            changed = tuple(whole[: len(ours)])
            return Drive(changed, drive.powers) if is_coils else Drive(drive.outputs, changed)

        drive, reading = await self._access(change, is_coils and bool(values))
        if is_coils:
            table[0] = _packed([*drive.outputs, *self._spare_coils[len(drive.outputs) :]])
        elif function == _DISCRETE_INPUTS:
            table[0] = _packed(reading.inputs)
        elif function == _INPUT_REGISTERS:
            table[:4] = struct.unpack(">4H", struct.pack(">2I", *(count % 2**32 for count in reading.counts)))
        else:
            table[:_REGISTERS] = [*drive.powers, *self._spare_registers[len(drive.powers) :]]


def _packed(bits: Sequence[bool]) -> int:
    return sum(bit << number for number, bit in enumerate(bits))
