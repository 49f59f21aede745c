"""Follows the driver's recording while it is written, so that tests measure what the TXT saw."""

import time
from collections import deque
from pathlib import Path

from attestation.errors import Unreachable
from hil.recording.lines import Mark
from hil.recording.meter import Meter
from hil.recording.reader import Reader
from hil.recording.recorder import parts
from hil.recording.samples import Sample, Sampler

# Half an hour of a real machine. The meter sees every cycle, however long a test runs.
KEPT_SAMPLES = 180_000
_PATIENCE_SECONDS = 15.0


class Tap:
    def __init__(self, path: Path) -> None:
        self.samples: deque[Sample] = deque(maxlen=KEPT_SAMPLES)
        self.meter = Meter()
        self._parts = parts(path)
        self._reader, self._next_part = Reader(next(self._parts)), next(self._parts)
        self._sampler = Sampler()
        self._known_until = 0.0

    def restart(self) -> None:
        self.catch_up()
        self.samples.clear()
        self.meter = Meter()

    def catch_up(self) -> None:
        """Returns when all that has happened so far has been read."""
        now, give_up = time.time(), time.monotonic() + _PATIENCE_SECONDS
        while True:
            # Looked for first: once it is there, the part before it is complete.
            driver_restarted = self._next_part.exists()
            self._read()
            if self._known_until >= now:
                return
            if driver_restarted:
                self._reader, self._next_part = Reader(self._next_part), next(self._parts)
            elif (self._reader.end and self._reader.end.why) or time.monotonic() > give_up:
                raise Unreachable(f"no signals come from {self._reader.path}; {self._reader.ending}")
            time.sleep(0.005)

    def _read(self) -> None:
        reader = self._reader
        for entry in reader.news():
            if isinstance(entry, Mark):
                self._known_until = entry.at
            elif sample := self._sampler.take(entry, real_time=reader.real_time):
                self.samples.append(sample)
                self.meter.take(sample)
