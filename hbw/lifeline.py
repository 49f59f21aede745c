"""Ends a child when its supervisor dies, even by SIGKILL, so that none runs on unwatched."""

import os
import signal
import threading

# The read end of a pipe that only the supervisor holds open.
LIFELINE_VARIABLE = "HBW_LIFELINE_FD"


def follow_lifeline() -> None:
    descriptor = os.environ.pop(LIFELINE_VARIABLE, None)
    if descriptor is None:
        return

    def wait() -> None:
        os.read(int(descriptor), 1)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=wait, name="lifeline", daemon=True).start()
