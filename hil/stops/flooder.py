"""The built-in controller, which also floods its log and the attestor from SIGUSR1 until SIGUSR2.

It runs confined, as `hbw up --controller` starts it, and so cannot import the rest of `hil`.
"""

import contextlib
import itertools
import os
import runpy
import signal
import socket
import sys
import threading
from collections.abc import Callable

from attestation.proxy import messages

# `hbw up` tells a program of one's own no protocol, so the campaign writes it into a copy of this file.
PROTOCOL = "paper"

flooding = threading.Event()


def _flood(act: Callable[[], object]) -> None:
    def repeat() -> None:
        while flooding.wait():
            with contextlib.suppress(OSError):
                act()

    threading.Thread(target=repeat, daemon=True).start()


def _send(address: str, data: bytes) -> None:
    with socket.socket(socket.AF_UNIX) as sock:
        sock.settimeout(1)
        sock.connect(address.removeprefix("unix:"))
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        # One at a time, so that none is left to be accepted after the flood.
        while sock.recv(2**16):
            pass


if __name__ == "__main__":
    commands = sys.argv[sys.argv.index("--commands") + 1]
    # No two frames are alike, so that no cache spares the attestor their reading.
    floods = itertools.cycle([b"", b"".join(map(messages.finish, range(2000)))])
    output = os.dup(1)
    _flood(lambda: os.write(output, b"a line\n" * 100))
    _flood(lambda: _send(commands, next(floods)))
    signal.signal(signal.SIGUSR1, lambda *_: flooding.set())
    signal.signal(signal.SIGUSR2, lambda *_: flooding.clear())
    # As `python -m hbw controller`, but in this process, which the campaign signals.
    sys.argv[1:1] = ["controller", "--protocol", PROTOCOL]
    runpy.run_module("hbw", run_name="__main__")
