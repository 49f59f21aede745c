"""One connection to whatever switches the motors: a TXT, or the terminals of a 24 V machine."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable

from drivers.backend import Failure
from drivers.motion.signals import Inputs, Outputs
from warehouse.driver_status import Check

# Gets the time at which the last cycle began.
Pause = Callable[[float], None]
Cycle = Callable[[Inputs], Outputs]


class LinkDown(Exception):
    """With the cause."""


class Link(ABC):
    """Calls `pause` and then `cycle` once in each exchange, on a thread of its own."""

    # As in "the TXT at 10.0.0.2:65000".
    peer = ""

    def __init__(self, pause: Pause, cycle: Cycle) -> None:
        self.device = ""
        # A running mean of the time from a request to its reply.
        self.exchange_seconds = 0.0
        # For each counter, the id of the last reset whose frame the device has shown to have taken.
        self.reset_echoes: tuple[int, ...] = (0, 0, 0, 0)
        self.ended = threading.Event()
        self.cause = "the driver closed it"
        self._pause, self._cycle = pause, cycle

    @abstractmethod
    def dial(self) -> None:
        """Blocks, and raises `LinkDown`. The first exchange switches off any motor that was left running."""

    @abstractmethod
    def close(self) -> None:
        """Switches the outputs off if it can."""

    @abstractmethod
    def checks(self) -> list[Check]:
        """What `hbw doctor` says of the link and the device."""

    def take_failure(self) -> Failure | None:
        """What the link has found wrong with the machine since it was last asked."""
        return None
