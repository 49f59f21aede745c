"""A real asyncio loop that a test steps by hand, on a clock that moves only when the test says so.

What is written to a Unix socket can be read at once. So a loop that has nothing to do is really done, and
no test has to wait or to guess.
"""

from attestation.net.polling import PollingLoop, PollingSelector


class SteppedLoop(PollingLoop):
    def __init__(self):
        self._now = self._until = 0.0
        super().__init__(_Selector(self._idle))

    def time(self):
        return self._now

    def run_for(self, seconds):
        self._until = self._now + seconds
        self.run_forever()

    def _idle(self, next_timer):
        if next_timer is not None and self._now + next_timer <= self._until:
            self._now += next_timer
        else:
            self._now = self._until
            self.stop()


class _Selector(PollingSelector):
    def __init__(self, on_idle):
        super().__init__()
        self._on_idle = on_idle

    def _wait(self, timeout):
        events = super()._wait(0)
        if not events and timeout != 0:
            self._on_idle(timeout)
        return events
