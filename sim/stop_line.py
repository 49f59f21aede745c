"""The hardware stop line as an RFC 2217 serial port: DTR enables motor power, and CTS shows the button."""

import asyncio
import logging
import struct
from typing import Any

from serial.rfc2217 import PortManager

from sim.shared import SharedMachine

log = logging.getLogger(__name__)

_LONGEST_SUBOPTION = 256


class _Adapter:
    """What PortManager needs of a serial port. Only DTR and CTS are wired."""

    baudrate, bytesize, parity, stopbits = 9600, 8, "N", 1
    dsr = ri = cd = xonxoff = rtscts = False

    def __init__(self, shared: SharedMachine) -> None:
        self._shared = shared

    @property
    def unplugged(self) -> bool:
        with self._shared as machine:
            return "unplugged_adapter" in machine.effects.names

    @property
    def cts(self) -> bool:
        with self._shared as machine:
            return machine.cts

    @property
    def dtr(self) -> bool:
        with self._shared as machine:
            return machine.dtr

    @dtr.setter
    def dtr(self, on: bool) -> None:
        with self._shared as machine:
            machine.dtr = on

    def reset_input_buffer(self) -> None:
        """No data ever flows."""

    reset_output_buffer = reset_input_buffer


class StopLine:
    """Serves one client at a time, like a serial device that is opened exclusively."""

    def __init__(self, shared: SharedMachine) -> None:
        self.adapter: Any = _Adapter(shared)
        self.client: _Connection | None = None

    def connection(self) -> asyncio.Protocol:
        return _Connection(self)

    def faults_changed(self) -> None:
        if self.adapter.unplugged:
            self.hang_up()
        elif self.client:
            self.client.manager.check_modem_lines()

    def hang_up(self) -> None:
        if self.client:
            self.client.transport.abort()


class _Connection(asyncio.Protocol):
    def __init__(self, line: StopLine) -> None:
        self._line = line

    def connection_made(self, transport: Any) -> None:
        self.transport = transport
        if self._line.client or self._line.adapter.unplugged:
            transport.abort()
            return
        self.manager = PortManager(self._line.adapter, transport)
        self._line.client = self

    def data_received(self, data: bytes) -> None:
        try:
            for _ in self.manager.filter(data):
                pass
            understood = len(self.manager.suboption or b"") <= _LONGEST_SUBOPTION
        except (ValueError, TypeError, LookupError, struct.error):
            understood = False
        if not understood:
            log.warning("dropped the stop line's client: it does not speak RFC 2217")
            self.transport.abort()

    def pause_writing(self) -> None:
        """The client has stopped reading."""
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._line.client is self:
            self._line.client = None
            self._line.adapter.dtr = False
