"""The machine as the simulator's threads share it."""

import math
import threading
import time
from collections.abc import Callable
from types import TracebackType

from sim.machine import Machine
from sim.persistence import SavedMachine
from warehouse.config.sim import SimConfig
from warehouse.wiring import CYCLE_SECONDS

# A client that is only held up, on a loaded PC, gets this long before the plant goes on without it.
PATIENCE_SECONDS = 0.25
# The exchanges with a motor on that make a client count as slow: at first, and once it has been quick.
_SLOW_AT_FIRST, _SLOW_AGAIN = 4, 100
# After a longer gap it was this computer that stood still, and the program may have too.
_LONGEST_CATCH_UP_SECONDS = 0.05


def keep_time(cycle: Callable[[], None], speed: float, stopping: threading.Event) -> None:
    due = time.monotonic()
    while not stopping.wait(max(due - time.monotonic(), 0)):
        due = max(due + CYCLE_SECONDS / speed, time.monotonic() - _LONGEST_CATCH_UP_SECONDS)
        cycle()


class SharedMachine:
    """`with shared as machine:` holds the lock, and saves the machine before anyone learns of a change."""

    def __init__(self, saved: SavedMachine) -> None:
        self._saved = saved
        self._lock = threading.Lock()

    def __enter__(self) -> Machine:
        self._lock.acquire()
        return self._saved.machine

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        try:
            self._saved.save()
        finally:
            self._lock.release()


class Pace:
    """Holds the plant's cycles to the configured speed.

    A quick client gets one cycle for each exchange, so a loaded PC slows the plant and never lets a motor
    run unwatched. A slow client, which pauses for a cycle or more between all its exchanges, finds that the
    plant has kept to the wall clock. So does any client while no motor is on. But no motor runs faster than
    real time for a slow client, since it could not watch that.
    """

    def __init__(self, config: SimConfig, clock: Callable[[], float] = time.monotonic) -> None:
        self._period = 0.0 if config.speed == "max" else CYCLE_SECONDS / config.speed
        self._clock = clock
        self.new_client()

    def new_client(self) -> None:
        # The wall-clock time up to which the plant has had its cycles, and that of the latest reply.
        self._due = self._replied = -math.inf
        self._credit = _SLOW_AT_FIRST
        self._following, self._step = False, self._period

    def owed(self, *, driven: bool) -> int:
        """The cycles that are to pass, with the old outputs, before the exchange that has just come."""
        now = self._clock()
        if not self._period or self._due == -math.inf:
            return 0
        quick = now - self._replied < CYCLE_SECONDS
        self._credit = _SLOW_AGAIN if quick else self._credit - driven
        self._following, self._step = not quick and (not driven or self._credit <= 0), self._period
        if not self._following:
            return 0
        # Beyond the patience the server has let the plant run on already.
        self._due = max(self._due, now - PATIENCE_SECONDS - self._period)
        self._step = max(self._period, CYCLE_SECONDS * driven)
        cycles = max(int((now - self._due) / self._step) - 1, 0)
        self._due += cycles * self._step
        return cycles

    def hold(self, cycles: int) -> float:
        """How long to hold back the reply to an exchange that took `cycles`."""
        now = self._clock()
        # A slow client is still owed the part of a cycle that is left over.
        self._due = max(self._due + cycles * self._step, now - self._step * self._following)
        self._replied = max(self._due, now)
        return self._replied - now

    def wait(self, cycles: int) -> None:
        if self._period:
            time.sleep(self.hold(cycles))
