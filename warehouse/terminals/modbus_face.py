"""Serves terminals as Modbus TCP remote I/O. The simulator and the guard both look like this to a PLC."""

import contextlib
import struct
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket
from warehouse.terminals.signals import Drive, Reading

UNITS = (1, 255)
# Set-ups of soft PLCs read and write this much of each table.
_BITS, _REGISTERS = 16, 8
_COILS, _DISCRETE_INPUTS, _INPUT_REGISTERS = (1, 5, 15), 2, 4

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
