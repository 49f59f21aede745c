"""The 24 V warehouse's terminals as Modbus TCP remote I/O. The plant keeps to the wall clock."""

import contextlib
import struct
import threading
import time
from collections.abc import AsyncIterator, Sequence
from typing import Any

from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from attestation.errors import BadInput
from attestation.net.address import TcpAddress
from attestation.net.endpoint import listening_socket
from sim.shared import SharedMachine
from sim.terminals import Terminals
from warehouse.wiring import CYCLE_SECONDS

UNITS = (1, 255)
# Set-ups of soft PLCs read and write this much of each table.
_BITS, _REGISTERS = 16, 8
_COILS, _DISCRETE_INPUTS, _INPUT_REGISTERS = (1, 5, 15), 2, 4
# After a longer gap it was this computer that stood still, and the program may have too.
_LONGEST_CATCH_UP_SECONDS = 0.05


class ModbusServer:
    def __init__(self, shared: SharedMachine, speed: float) -> None:
        self._shared, self._period = shared, CYCLE_SECONDS / speed
        with shared as machine:
            self._terminals = Terminals(machine)
        self._spare_coils = [False] * (_BITS - len(self._terminals.outputs))
        self._spare_registers = [0] * (_REGISTERS - len(self._terminals.powers))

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

    def run(self, stopping: threading.Event) -> None:
        due = time.monotonic()
        while not stopping.wait(max(due - time.monotonic(), 0)):
            due = max(due + self._period, time.monotonic() - _LONGEST_CATCH_UP_SECONDS)
            with self._shared:
                self._terminals.run_on()

    def _device(self, unit: int) -> SimDevice:
        bits = [[SimData(0, values=[False] * _BITS, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=_REGISTERS, datatype=DataType.REGISTERS)] for _ in range(2)]
        return SimDevice(unit, (bits[0], bits[1], words[0], words[1]), action=self._access)

    async def _access(
        self,
        function: int,
        _start: int,
        address: int,
        _count: int,
        table: list[int],
        written: Sequence[Any] | None,
    ) -> None:
        """Before pymodbus uses `table`, which holds sixteen bits in a word."""
        terminals, written = self._terminals, written or ()
        with self._shared:
            terminals.feed_watchdog()
            if function in _COILS:
                coils = [*terminals.outputs, *self._spare_coils]
                coils[address : address + len(written)] = map(bool, written)
                terminals.outputs, self._spare_coils = coils[:8], coils[8:_BITS]
                table[0] = _packed(coils[:_BITS])
            elif function == _DISCRETE_INPUTS:
                table[0] = _packed(terminals.inputs)
            elif function == _INPUT_REGISTERS:
                table[:4] = struct.unpack(
                    ">4H", struct.pack(">2I", *(count % 2**32 for count in terminals.counts))
                )
            else:
                words = [*terminals.powers, *self._spare_registers]
                words[address : address + len(written)] = written
                terminals.powers, self._spare_registers = words[:4], words[4:_REGISTERS]
                table[:_REGISTERS] = words[:_REGISTERS]


def _packed(bits: Sequence[bool]) -> int:
    return sum(bit << number for number, bit in enumerate(bits))
