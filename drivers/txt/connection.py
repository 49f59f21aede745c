"""One connection to a TXT through ftrobopy, with the gaps in its error handling closed.

ftrobopy runs as published. It is given a socket that reads whole replies and gives up on a silent peer,
so that every way of losing the link ends in its `on_error`.

A TXT 4.0's ftrobopy_server takes a closed connection for a quiet one, and waits on it for good with the
motors on. Only stop-online or a reset of the connection frees it. So we always say stop-online, however
late, and the socket is set to send a reset when it is closed, as it is when this process is killed.
"""

import contextlib
import logging
import socket
import struct
import threading
import time
from typing import Any

import ftrobopy

from attestation.errors import printable
from attestation.net.address import TcpAddress, parse_host_and_port
from attestation.net.endpoint import why
from drivers.link import Cycle, Link, LinkDown, Pause
from drivers.motion.signals import Inputs, Outputs
from drivers.txt import checks
from drivers.txt.translator import Translator
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Check
from warehouse.txt.extras import FREE_INPUTS, Extras
from warehouse.txt.wire import MESSAGES, Kind, kind_of, without_power
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

# ftrobopy prints its troubles. This name hides the built-in from that module alone.
ftrobopy.print = lambda *parts, **_: log.debug("ftrobopy: %s", " ".join(map(str, parts)))

_HANDSHAKE_SECONDS = 2.0
# The end of each wait is waited for anew: if the whole PC paused, the peer has had no time yet.
_SECOND_LOOK_SECONDS = 0.05
# How long a late reply is awaited. While the network is down, a reset would be lost.
_PARTING_SECONDS = 900.0
_MEAN_OF = 8
_HUNG = "if it is a TXT 4.0, restart ftrobopy_server on it"


def reset_on_close(sock: socket.socket) -> None:
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


class _Silence(LinkDown):
    """The reply may still come."""


class _WholeReplies:
    """The time-out is the kernel's, so a reply that came while we were not scheduled is in time."""

    def __init__(self, sock: socket.socket, exchange_seconds: float) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        reset_on_close(sock)
        self._sock = sock
        self._exchange_seconds = exchange_seconds
        self._request = 0
        self._sent_at = 0.0
        self._last_exchange: bytes | None = None
        # The bytes that the TXT still owes us. None until it has answered, and once it has broken off.
        self._owed: int | None = None
        # Of the latest request.
        self.round_trip = 0.0
        self._allow(_HANDSHAKE_SECONDS)

    def send(self, data: bytes) -> int:
        self._request, self._sent_at = kind_of(data), time.monotonic()
        if self._request == Kind.EXCHANGE:
            self._last_exchange = data
        self._sock.sendall(data)
        return len(data)

    def recv(self, limit: int) -> bytes:
        _, reply_id, length = MESSAGES[self._request]
        deadline = time.monotonic() + self._seconds
        known, self._owed, reply = self._owed is not None, None, b""
        try:
            reply = self._read(limit)
            while len(reply) < length:
                # Past the deadline only what is about to arrive is taken, so a trickle cannot hold the link.
                reply += self._read(limit, hurry=time.monotonic() > deadline - _SECOND_LOOK_SECONDS)
        except _Silence as silence:
            if not known:
                raise LinkDown(f"it took the connection, but gave {silence}; {_HUNG}") from None
            self._owed = length - len(reply)
            raise
        if len(reply) != length or kind_of(reply) != reply_id:
            raise LinkDown("its reply is not a TXT's")
        self._owed, self.round_trip = 0, time.monotonic() - self._sent_at
        if self._request == Kind.EXCHANGE and self._seconds != self._exchange_seconds:
            self._allow(self._exchange_seconds)
        return reply

    def part(self) -> None:
        """Awaits a late reply, switches the outputs off, says stop-online, and closes."""
        with self._sock, contextlib.suppress(OSError, LinkDown):
            if self._owed is None:
                return
            self._allow(_PARTING_SECONDS)
            while self._owed > 0:
                self._owed -= len(self._read(self._owed))
            farewell = [without_power(self._last_exchange)] if self._last_exchange else []
            self._exchange_seconds = _PARTING_SECONDS
            for request in [*farewell, struct.pack("<I", Kind.STOP_ONLINE)]:
                self.send(request)
                self.recv(512)

    def _allow(self, seconds: float) -> None:
        self._seconds = seconds
        self._sock.settimeout(seconds - _SECOND_LOOK_SECONDS)

    def _read(self, limit: int, *, hurry: bool = False) -> bytes:
        try:
            if hurry:
                raise TimeoutError
            data = self._sock.recv(limit)
        except TimeoutError:
            self._sock.settimeout(0 if hurry else _SECOND_LOOK_SECONDS)
            try:
                data = self._sock.recv(limit)
            except (TimeoutError, BlockingIOError):
                raise _Silence(f"no answer within {self._seconds:g} s") from None
            self._allow(self._seconds)
        if not data:
            raise LinkDown("it closed the connection")
        return data


class Connection(Link):
    def __init__(
        self, pause: Pause, cycle: Cycle, extras: Extras | None = None, config: DriverConfig | None = None
    ) -> None:
        super().__init__(pause, cycle)
        self._config, self._extras = config or DriverConfig(), extras
        self.peer = f"the TXT at {self._config.txt and parse_host_and_port(self._config.txt)}"
        self.firmware = ""
        self._exchanges = 0
        self._txt: Any = None
        self._sent = Outputs()
        self._last_cycle = time.monotonic()

    def checks(self) -> list[Check]:
        link = checks.link(str(self._config.txt), self.exchange_seconds)
        return [link, checks.firmware(self.device, self.firmware)]

    def dial(self) -> None:
        self.open(parse_host_and_port(str(self._config.txt)), self._config.link_timeout_seconds)

    def open(self, address: TcpAddress, timeout: float) -> None:
        try:
            # The base class: `ftrobopy.ftrobopy` probes the network for some hosts, and exits on errors.
            txt = ftrobopy.ftTXT(address.host, address.port, on_error=self._end, on_data=self._data)
            if self._extras:
                txt._sock = Translator(
                    txt._sock, self._extras, has_extension=self._config.unguarded_extension
                )
            txt._sock, self._txt = _WholeReplies(txt._sock, timeout), txt
            txt.queryStatus()
            self.device = printable(txt.getDevicename())
            self.firmware = txt.getFirmwareVersion().removeprefix("firmware version ")
        except OSError as error:
            raise LinkDown(why(error)) from None
        except (ValueError, OverflowError, SystemExit):
            raise LinkDown("ftrobopy cannot read its name or version") from None
        try:
            txt.startOnline(update_interval=0)
        except OSError as error:
            raise LinkDown(f"{why(error)} (ftrobopy needs port {address.port + 2} too)") from None

    def close(self) -> None:
        """ftrobopy's destructor closes nothing. If the TXT is late, the parting goes on behind our back."""
        txt, self._txt, alive = self._txt, None, not self.ended.is_set()
        self.ended.set()
        if txt is None:
            return
        parting = threading.Thread(target=_part, args=(txt,), name="TXT parting", daemon=True)
        parting.start()
        parting.join(_HANDSHAKE_SECONDS if alive else _SECOND_LOOK_SECONDS)

    def _end(self, message: str, error: Exception | None) -> None:
        if isinstance(error, OSError):
            self.cause = why(error)
        elif isinstance(error, LinkDown | None):
            self.cause = str(error or message)
        else:
            log.error("the cycle failed", exc_info=error)
            self.cause = f"an error inside the driver: {error!r}"
        self.ended.set()

    def _data(self, txt: Any) -> None:
        self._exchanges = min(self._exchanges + 1, _MEAN_OF)
        self.exchange_seconds += (txt._sock.round_trip - self.exchange_seconds) / self._exchanges
        # Before the step, not after it, so that a stop during the pause goes out with the next exchange.
        self._pause(self._last_cycle)
        now = time.monotonic()
        inputs = Inputs(
            tuple(txt.getCurrentInput()),
            tuple(txt.getCurrentCounterValue()),
            tuple(txt.getCurrentMotorCmdId()),
            round(max(now - self._last_cycle, CYCLE_SECONDS), 3),
        )
        self._last_cycle, self.reset_echoes = now, tuple(txt.getCurrentCounterCmdId())
        if self._extras:
            self._extras.free_inputs = inputs.sensors[FREE_INPUTS]
            self._extras.counter_levels = tuple(txt.getCurrentCounterInput()[:4])
        if self.ended.is_set():
            txt.stopAll()
        elif (outputs := self._cycle(inputs)) is not self._sent:
            self._send(txt, outputs)

    def _send(self, txt: Any, outputs: Outputs) -> None:
        for output, value in enumerate(outputs.pwm):
            txt.setPwm(output, value)
        for motor, distance in enumerate(outputs.distances):
            txt.setMotorDistance(motor, distance)
            while txt.getMotorCmdId(motor) != outputs.move_ids[motor]:
                txt.incrMotorCmdId(motor)
            while txt.getCounterCmdId(motor) != outputs.reset_ids[motor]:
                txt.incrCounterCmdId(motor)
        self._sent = outputs


def _part(txt: Any) -> None:
    """Not ftrobopy's `stopOnline`: after a failed exchange it does nothing, or never returns."""
    txt._txt_stop_event.set()
    if txt._txt_thread:
        txt._txt_thread.join()
    txt._sock.part()
    txt._i2c_sock.close()
