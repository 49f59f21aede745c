"""A serial port that carries RTU frames, on the event loop."""

import asyncio
import os
import termios
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import serial

from guards.modbus.frames import MAX_RTU_BYTES, RTU_OVERHEAD, Frame, RtuReader

# By the standard, 3.5 characters of silence end a frame. But a USB adapter holds bytes back for up to 16 ms.
_SILENCE_SECONDS = 0.03
_SHORTEST_GAP_SECONDS = 0.00175


@dataclass(frozen=True)
class SerialPort:
    path: str
    baud: int = 19200
    parity: Literal["even", "odd", "none"] = "even"
    stop_bits: int = 1

    @property
    def byte_seconds(self) -> float:
        return (9 + (self.parity != "none") + self.stop_bits) / self.baud

    @property
    def gap_seconds(self) -> float:
        """The silence before each frame."""
        return max(3.5 * self.byte_seconds, _SHORTEST_GAP_SECONDS)

    def frame_seconds(self, pdu_bytes: int) -> float:
        return self.gap_seconds + (pdu_bytes + RTU_OVERHEAD) * self.byte_seconds

    def __str__(self) -> str:
        return self.path


class SerialLine:
    """Raises OSError if the port cannot be opened."""

    def __init__(
        self,
        port: SerialPort,
        reader: RtuReader,
        on_frame: Callable[[Frame], None],
        on_lost: Callable[[str], None],
    ) -> None:
        self._port, self._reader, self._on_frame, self._on_lost = port, reader, on_frame, on_lost
        self._loop = asyncio.get_running_loop()
        self._free_at = 0.0
        self._silence: asyncio.TimerHandle | None = None
        # A pseudo-terminal has no parity, and refuses to be given one.
        parity = "N" if os.path.realpath(port.path).startswith("/dev/pts/") else port.parity[0].upper()
        try:
            self._serial = serial.Serial(
                port.path, port.baud, parity=parity, stopbits=port.stop_bits, timeout=0, exclusive=True
            )
        except (termios.error, ValueError):
            raise OSError(0, "it does not take this baud rate, parity or number of stop bits") from None
        except serial.SerialException as error:
            raise OSError(error.errno, "it is not a serial port") from None
        self._loop.add_reader(self._serial.fileno(), self._read)

    def send(self, frame: Frame) -> None:
        """After the silence that the standard asks for, also behind a frame of our own that had no answer."""
        start = max(self._loop.time(), self._reader.heard_at + self._port.gap_seconds, self._free_at)
        self._free_at = start + self._port.frame_seconds(len(frame.pdu))
        self._loop.call_at(start, self._write, frame.for_rtu())

    def close(self) -> None:
        if self._serial.is_open:
            self._loop.remove_reader(self._serial.fileno())
            self._serial.close()
        if self._silence:
            self._silence.cancel()

    def _write(self, data: bytes) -> None:
        try:
            if self._serial.is_open and os.write(self._serial.fileno(), data) < len(data):
                self._lose("the port takes no more bytes")
        except OSError as error:
            self._lose(str(error.strerror))

    def _read(self) -> None:
        try:
            data = self._serial.read(MAX_RTU_BYTES)
        except OSError:
            self._lose("the port has gone")
            return
        if self._silence:
            self._silence.cancel()
        self._silence = self._loop.call_later(_SILENCE_SECONDS + self._port.gap_seconds, self._fell_silent)
        self._free_at = 0.0
        for frame in self._reader.take(data, self._loop.time()):
            self._on_frame(frame)

    def _fell_silent(self) -> None:
        if frame := self._reader.at_a_long_silence():
            self._on_frame(frame)

    def _lose(self, cause: str) -> None:
        self.close()
        self._on_lost(cause)
