"""Joins the parts of the Modbus guard, as a device of the kernel."""

import asyncio
import contextlib
import itertools
import logging
from collections.abc import AsyncIterator, Callable, Sequence
from pathlib import Path
from typing import Any

from attestation.errors import BadInput
from attestation.guard.core import Guard
from attestation.kernel.device import Device
from attestation.language.syntax import Emit, Protocol, steps
from attestation.monitor import Event
from attestation.net.address import TcpAddress
from guards.modbus import pdus
from guards.modbus.frames import Frame
from guards.modbus.mapfile import DeviceMap
from guards.modbus.points import Span
from guards.modbus.programs import listening
from guards.modbus.scheduler import READ_SECONDS, Scheduler
from guards.modbus.serial_line import SerialPort

log = logging.getLogger(__name__)

_LAST_SERIAL_UNIT = 247
_WAIT_SECONDS = 0.005


class ModbusAdapter(Device):
    def __init__(
        self,
        protocol: Protocol,
        source: Path,
        device_map: DeviceMap,
        listen: TcpAddress | SerialPort,
        device: TcpAddress | SerialPort,
    ) -> None:
        # Gets each exchange that a watching guard passes on.
        self.on_exchange: Callable[[Frame, bytes | None], None] = lambda *_: None
        self.scheduler: Scheduler
        self.protocol = protocol
        self.source = source
        # With its real port, once it is being listened on.
        self.listen = listen
        self._map = device_map
        self._device = device
        # Without a clock, the proof does not depend on how long anything takes.
        self._latency = protocol.clock.latency_ms / 1000 if protocol.clock else READ_SECONDS
        is_serial = isinstance(listen, SerialPort) or isinstance(device, SerialPort)
        if is_serial and not all(1 <= unit <= _LAST_SERIAL_UNIT for unit in device_map.units):
            raise BadInput(f"on a serial line, each unit must be from 1 to {_LAST_SERIAL_UNIT}")
        if isinstance(device, SerialPort) and device_map.readable:
            self._require_fast_enough(device)

    def send(self, commands: Sequence[Event], number: int) -> None:
        self.scheduler.send(commands, number)

    def look(self) -> None:
        self.scheduler.look()

    def hang_up(self, reason: str) -> None:
        self.scheduler.device.hang_up(reason)

    def awaits_answer(self) -> bool:
        return hasattr(self, "scheduler") and self.scheduler.awaits_answer

    def details(self) -> dict[str, Any]:
        return {
            "wire": "modbus",
            "listen": str(self.listen),
            "device": str(self._device),
            "trouble": self.scheduler.trouble,
            "dropped_readings": self.scheduler.poller.dropped,
            "busy_answers": self.scheduler.busy_answers,
        }

    @contextlib.asynccontextmanager
    async def serving(self, guard: Guard) -> AsyncIterator[None]:
        self.scheduler = scheduler = Scheduler(
            guard,
            self._map,
            self._device,
            self._latency,
            is_listener_serial=isinstance(self.listen, SerialPort),
        )
        scheduler.on_exchange = self.on_exchange
        units = range(256) if guard.is_watching else self._map.units
        async with contextlib.AsyncExitStack() as stack:
            stack.callback(scheduler.close)
            link = asyncio.create_task(scheduler.device.run())
            stack.push_async_callback(asyncio.wait, [link])
            stack.callback(link.cancel)
            stack.push_async_callback(_until, lambda: not scheduler.has_writes, self._latency + READ_SECONDS)
            # A program that connects as soon as it can must not find the guard still dialling.
            await _until(lambda: guard.is_online or scheduler.trouble, READ_SECONDS)
            self.listen = await stack.enter_async_context(listening(self.listen, units, scheduler))
            log.info("programs connect to %s; the device is at %s", self.listen, self._device)
            yield

    def _require_fast_enough(self, port: SerialPort) -> None:
        """No program's read may be long enough to make a reflex late. The device's own time comes on top."""

        def seconds(request: pdus.Request) -> float:
            return port.frame_seconds(len(pdus.encode(request))) + port.frame_seconds(
                pdus.answer_size(request)
            )

        reads = [
            pdus.reading(Span(table, 0, min(len(list(run)), table.longest_read)))
            for (_, table), addresses in self._map.readable.items()
            for _, run in itertools.groupby(enumerate(sorted(addresses)), lambda pair: pair[1] - pair[0])
        ]
        writes = max(
            sum(
                seconds(pdus.writing(span := self._map.commands[step.name].span, (0,) * span.size))
                for step in steps(term)
                if isinstance(step, Emit)
            )
            for term in (self.protocol.settle, self.protocol.safe_action)
        )
        poll = sum(seconds(pdus.reading(span)) for span in self._map.polled)
        needed = max(max(map(seconds, reads)) + writes, poll)
        if needed > self._latency:
            raise BadInput(
                f"at {port.baud} baud a poll, or a reflex behind a program's longest read, takes "
                f"{needed * 1000:.0f} ms, and the protocol's latency_ms is {self._latency * 1000:g}\n"
                "Raise --baud or latency_ms, or list shorter ranges under [readable]."
            )


async def _until(condition: Callable[[], object], seconds: float) -> None:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            while not condition():
                await asyncio.sleep(_WAIT_SECONDS)
