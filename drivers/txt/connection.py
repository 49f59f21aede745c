"""One connection to a TXT through ftrobopy, with the gaps in its error handling closed.

ftrobopy runs as published. It is given a socket that reads whole replies and gives up on a silent peer,
so that every way of losing the link ends in its `on_error`.
"""

import contextlib
import logging
import socket
import threading
import time
from collections.abc import Callable
from typing import Any

import ftrobopy

from attestation.errors import printable
from attestation.net.address import TcpAddress
from attestation.net.endpoint import why
from drivers.motion.signals import Inputs, Outputs
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

# ftrobopy prints its troubles. This name hides the built-in from that module alone.
ftrobopy.print = lambda *parts, **_: log.debug("ftrobopy: %s", " ".join(map(str, parts)))

_EXCHANGE = 0xCC3597BA
# For each request's id, the id and the length of its reply.
_REPLIES = {
    0xDC21219A: (0xBAC9723E, 24),
    0x163FF61D: (0xCA689F75, 4),
    0x060EF27E: (0x9689A68C, 4),
    _EXCHANGE: (0x4EEFAC41, 80),
    0x9BE5082C: (0xFBF600D2, 4),
}
_HANDSHAKE_SECONDS = 2.0
# The end of each wait is waited for anew: if the whole PC paused, the peer has had no time yet.
_SECOND_LOOK_SECONDS = 0.05


class LinkDown(Exception):
    """With the cause."""


class _WholeReplies:
    """The time-out is the kernel's, so a reply that came while we were not scheduled is in time."""

    def __init__(self, sock: socket.socket, exchange_seconds: float) -> None:
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._sock = sock
        self._exchange_seconds = exchange_seconds
        self._request = 0
        self._allow(_HANDSHAKE_SECONDS)

    def send(self, data: bytes) -> int:
        self._request = int.from_bytes(data[:4], "little")
        self._sock.sendall(data)
        return len(data)

    def recv(self, limit: int) -> bytes:
        reply_id, length = _REPLIES[self._request]
        deadline = time.monotonic() + self._seconds
        reply = self._read(limit)
        while len(reply) < length:
            # Past the deadline only what is about to arrive is taken, so a trickle cannot hold the link.
            reply += self._read(limit, hurry=time.monotonic() > deadline - _SECOND_LOOK_SECONDS)
        if len(reply) != length or int.from_bytes(reply[:4], "little") != reply_id:
            raise LinkDown("its reply is not a TXT's")
        if self._request == _EXCHANGE and self._seconds != self._exchange_seconds:
            self._allow(self._exchange_seconds)
        return reply

    def close(self) -> None:
        with contextlib.suppress(OSError):
            self._sock.shutdown(socket.SHUT_RDWR)
        self._sock.close()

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
                raise LinkDown(f"no answer within {self._seconds:g} s") from None
            self._allow(self._seconds)
        if not data:
            raise LinkDown("it closed the connection")
        return data


class Connection:
    """Calls `pause` and then `cycle` after each exchange, on ftrobopy's thread."""

    def __init__(self, pause: Callable[[float], None], cycle: Callable[[Inputs], Outputs]) -> None:
        self.device = ""
        self.firmware = ""
        # A running mean.
        self.exchange_seconds = 0.0
        self.ended = threading.Event()
        self.cause = "the driver closed it"
        self._pause = pause
        self._cycle = cycle
        self._txt: Any = None
        self._sent = Outputs()
        self._last_cycle = time.monotonic()

    def open(self, address: TcpAddress, timeout: float) -> None:
        """Blocks. The first exchange switches off any motor that an earlier client left running."""
        try:
            # The base class: `ftrobopy.ftrobopy` probes the network for some hosts, and exits on errors.
            txt = self._txt = ftrobopy.ftTXT(
                address.host, address.port, on_error=self._end, on_data=self._data
            )
            txt._sock = _WholeReplies(txt._sock, timeout)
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
        """ftrobopy's destructor closes nothing."""
        txt, alive = self._txt, not self.ended.is_set()
        self.ended.set()
        if txt is None:
            return
        if alive and txt.isOnline():
            # A failed exchange keeps the lock that `stopOnline` waits for, so the last one must end first.
            thread = txt._txt_thread
            txt._txt_stop_event.set()
            thread.join(_HANDSHAKE_SECONDS)
            if not txt._socket_lock.locked():
                txt._txt_stop_event.clear()
                with contextlib.suppress(OSError, LinkDown):
                    txt.stopOnline()
        txt._sock.close()
        txt._i2c_sock.close()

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
        self.exchange_seconds += (time.monotonic() - self._last_cycle - self.exchange_seconds) / 8
        # Before the step, not after it, so that a stop during the pause goes out with the next exchange.
        self._pause(self._last_cycle)
        now = time.monotonic()
        inputs = Inputs(
            tuple(txt.getCurrentInput()),
            tuple(txt.getCurrentCounterValue()),
            tuple(txt.getCurrentMotorCmdId()),
            round(max(now - self._last_cycle, CYCLE_SECONDS), 3),
        )
        self._last_cycle = now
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
            if outputs.reset_ids[motor] != self._sent.reset_ids[motor]:
                txt.incrCounterCmdId(motor)
        self._sent = outputs
