"""Ends a child when its supervisor dies, even by SIGKILL, so that none runs on unwatched."""

import os
import signal
import threading
import time

from warehouse.launching import LIFELINE_VARIABLE

# Long enough for `hbw up` itself to stop its children one by one.
GRACE_SECONDS = 30


def follow_lifeline() -> None:
    descriptor = os.environ.pop(LIFELINE_VARIABLE, None)
    if descriptor is None:
        return

    def wait() -> None:
        os.read(int(descriptor), 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        os.kill(os.getpid(), signal.SIGKILL)

    threading.Thread(target=wait, name="lifeline", daemon=True).start()
