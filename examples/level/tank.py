"""A simulated tank. It does no I/O and reads no clock, so a test can run it as fast as it likes."""

import random

HEIGHT_MM = 1600
FLOW_MM_PER_S = 50
MAX_LAG_MS = 500
# With the rounding to whole millimetres, a reading is off by at most 5.
NOISE_MM = 4.5


class Actuator:
    def __init__(self):
        self.is_on = False
        self._changes = []

    def command(self, on, due):
        # A command overtakes any earlier one that would act later.
        self._changes = [*(change for change in self._changes if change[0] < due), (due, on)]

    def run(self, start, end):
        """Returns for how many of these milliseconds it is on."""
        on_ms = 0
        while self._changes and self._changes[0][0] <= end:
            due, on = self._changes.pop(0)
            on_ms += (due - start) * self.is_on
            start, self.is_on = due, on
        return on_ms + (end - start) * self.is_on


class Tank:
    def __init__(self, level=600, seed=0, leak=0.0):
        """`leak` is in mm/s. No assumption of the protocol allows for one."""
        self.level = self.lowest = self.highest = level
        self.leak = leak
        self.valve, self.pump = Actuator(), Actuator()
        self._now = 0
        self._dice = random.Random(seed)

    def set_valve(self, on):
        self.valve.command(on, self._now + self._lag())

    def set_pump(self, on):
        self.pump.command(on, self._now + self._lag())

    def step(self, ms):
        start, self._now = self._now, self._now + ms
        net_ms = self.valve.run(start, self._now) - self.pump.run(start, self._now)
        self.level = min(max(self.level + (FLOW_MM_PER_S * net_ms - self.leak * ms) / 1000, 0), HEIGHT_MM)
        self.lowest, self.highest = min(self.lowest, self.level), max(self.highest, self.level)

    def reading(self):
        return min(max(round(self.level + self._dice.uniform(-NOISE_MM, NOISE_MM)), 0), HEIGHT_MM)

    def _lag(self):
        # The two extremes are what tries a protocol, so they come often.
        return self._dice.choice([0, MAX_LAG_MS, self._dice.randint(0, MAX_LAG_MS)])
