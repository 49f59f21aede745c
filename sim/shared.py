"""The machine as the simulator's threads share it."""

import threading
import time
from types import TracebackType

from sim.machine import Machine
from sim.persistence import SavedMachine
from warehouse.config.sim import SimConfig
from warehouse.wiring import CYCLE_SECONDS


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
    """Holds cycles back to the configured speed. Lost time is not made up, so no cycle is ever hurried."""

    def __init__(self, config: SimConfig) -> None:
        self._period = 0.0 if config.speed == "max" else CYCLE_SECONDS / config.speed
        self._due = 0.0

    def wait(self, cycles: int) -> None:
        if self._period:
            now = time.monotonic()
            self._due = max(self._due + cycles * self._period, now)
            time.sleep(self._due - now)
