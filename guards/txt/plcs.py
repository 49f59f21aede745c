"""The side on which the guard looks like a 24 V machine's terminals, on Modbus TCP.

A program sees the latest reading, and its own outputs as it wrote them. A write of the coils is answered with
the next reading, so that no flood of them can crowd one out.
"""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Callable

from attestation.net.address import TcpAddress
from guards.txt.mediator import Mediator
from warehouse.terminals.modbus_face import Change, ModbusFace
from warehouse.terminals.signals import Drive, Reading
from warehouse.txt.firmware import Request


class Plcs:
    def __init__(
        self, mediator: Mediator, lock_step: Callable[[], None] | None, reading: Callable[[], Reading]
    ) -> None:
        self._mediator, self._lock_step, self._reading = mediator, lock_step, reading
        self._drive = Drive()
        self._cycle = asyncio.Event()

    @contextlib.asynccontextmanager
    async def serving(self, address: TcpAddress, dialled: asyncio.Event) -> AsyncIterator[TcpAddress]:
        async with ModbusFace(self._access).serving(address) as listening:
            yield listening

    def next_cycle(self) -> None:
        self._cycle.set()
        self._cycle = asyncio.Event()

    def hang_up(self) -> None:
        self._drive = Drive(powers=self._drive.powers)
        self._mediator.stop_online()

    async def _access(self, change: Change, writes_coils: bool) -> tuple[Drive, Reading]:
        mediator = self._mediator
        if not mediator.has_machine:
            # An old reading must not pass for a new one. pymodbus answers this with exception 4.
            raise ConnectionError("the guard has no link to the terminals")
        try:
            if not mediator.has_program:
                # What an earlier program has left on is not this one's wish.
                self._drive = Drive(powers=self._drive.powers)
                mediator.start_online()
            self._drive = change(self._drive)
            mediator.exchange(Request(tuple(self._drive.pwm)))
        except Exception as error:
            mediator.guard.fail(error)
        if writes_coils:
            if self._lock_step:
                self._lock_step()
            await self._cycle.wait()
        return self._drive, self._reading()
