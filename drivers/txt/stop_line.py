"""The hardware stop line: DTR enables the motors' supply, and CTS reads a normally closed stop button.

It works without the TXT. When this process dies, the operating system closes the port and DTR drops.
"""

import contextlib
import termios
import threading
from collections.abc import Callable

import serial

from attestation.errors import BadInput, printable

_POLL_SECONDS = 0.01
_REOPEN_SECONDS = 0.25
# A relay needs some 10 ms to close.
_RELAY_SECONDS = 0.05
_NOT_OPEN_YET = "the stop line is not open yet"


class StopLine:
    """All the port's I/O is on one thread, since pyserial blocks. `changed` is called from there."""

    def __init__(self, url: str, changed: Callable[[], None]) -> None:
        self._url = url
        try:
            self._port()
        except (ValueError, OSError) as error:
            raise BadInput(f"driver.safety_line: {printable(str(error))}") from None
        # Why the adapter cannot be used, or None while it can.
        self.trouble: str | None = _NOT_OPEN_YET
        self.pressed = False
        self._changed = changed
        # Each `cut` ends a term, so power that was asked for before it is never taken for power after it.
        self._term = 0
        self._wanted_in = self._powered_in = -1
        self._wake = threading.Event()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="stop line", daemon=True)

    @property
    def powered(self) -> bool:
        return self._powered_in == self._term

    @property
    def failure(self) -> str | None:
        """The trouble, unless the first attempt to open the port is still under way."""
        return None if (trouble := self.trouble) == _NOT_OPEN_YET else trouble

    def start(self) -> None:
        self._thread.start()

    def enable(self) -> None:
        self._wanted_in = self._term
        self._wake.set()

    def cut(self) -> None:
        self._term += 1
        self._wake.set()

    def close(self) -> None:
        self.cut()
        self._closing.set()
        self._thread.join(2.0)

    def _port(self) -> serial.Serial:
        port = serial.serial_for_url(self._url, do_not_open=True, timeout=0, exclusive=True)
        # RTS feeds the button's contact, which leads to CTS.
        port.dtr, port.rts = False, True
        return port

    def _run(self) -> None:
        while not self._closing.is_set():
            # Closing comes after the report, since over a network it takes pyserial 0.3 s.
            with contextlib.suppress(OSError), contextlib.ExitStack() as stack:
                try:
                    port = stack.enter_context(self._port())
                    _hang_up_on_close(port)
                    self._serve(port)
                except (OSError, ValueError, termios.error) as error:
                    self.cut()
                    self._report(f"the stop line {self._url} is gone: {printable(str(error))}", pressed=False)
            self._closing.wait(_REOPEN_SECONDS)

    def _serve(self, port: serial.Serial) -> None:
        raised_in: int | None = None
        while not self._closing.is_set():
            self._wake.clear()
            # Over a network CTS is the last value heard. Only a read shows that the other end has gone.
            port.read(64)
            pressed = not port.cts
            if pressed:
                self._term += 1
            self._report(None, pressed=pressed)
            term = self._term
            if raised_in is None and self._wanted_in == term:
                port.dtr, raised_in = True, term
                self._wake.wait(_RELAY_SECONDS)
                self._powered_in = term
            elif raised_in != term:
                # Again and again, since Linux raises DTR whenever any program opens the port.
                port.dtr, raised_in = False, None
            self._wake.wait(_POLL_SECONDS)
        port.dtr = False

    def _report(self, trouble: str | None, *, pressed: bool) -> None:
        if (trouble, pressed) != (self.trouble, self.pressed):
            self.trouble, self.pressed = trouble, pressed
            self._changed()


def _hang_up_on_close(port: serial.Serial) -> None:
    """The default, but `stty -hupcl` outlives the program that ran it, and would keep DTR up at our death."""
    with contextlib.suppress(AttributeError):
        attributes = termios.tcgetattr(port.fd)  # type: ignore[arg-type]
        attributes[2] |= termios.HUPCL
        termios.tcsetattr(port.fd, termios.TCSANOW, attributes)  # type: ignore[arg-type]
