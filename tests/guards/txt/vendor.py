"""The vendor's sequence, on ftrobopy's high-level class."""

import time

import ftrobopy

from warehouse.geometry import DEFAULT_CALIBRATION, LIFT

POSITIONS = DEFAULT_CALIBRATION.positions


class Warehouse:
    def __init__(self, address, update_interval=0.01, **options):
        self.txt = txt = ftrobopy.ftrobopy(address.host, address.port, update_interval, **options)
        self.belt, x, self.fork, y = (txt.motor(number) for number in (1, 2, 3, 4))
        self.axes = x, y
        self.homes = txt.input(5), txt.input(8)
        self.retracted, self.extended = txt.input(6), txt.input(7)
        self.at = [0, 0]
        self.steps = None
        txt.handle_data = self._exchanged

    def run(self, steps, timeout=300):
        """Each step follows an exchange, on ftrobopy's thread, so a loaded PC cannot make it late."""
        self.steps, deadline = steps, time.monotonic() + timeout
        while self.steps and self.txt.isOnline():
            assert time.monotonic() < deadline
            time.sleep(0.01)
        assert not self.steps

    def _exchanged(self, _):
        if self.steps and next(self.steps, True):
            self.steps = None

    def job(self, bay):
        (x, y), (cx, cy) = POSITIONS[bay], POSITIONS["conveyor"]
        yield from self.go(x, y)
        yield from self.stroke(-512, self.extended)
        yield from self.go(None, y - LIFT)
        yield from self.stroke(512, self.retracted)
        yield from self.go(cx, cy)
        yield from self.stroke(-512, self.extended)
        yield from self.go(None, cy + LIFT)
        yield from self.convey(-512, 120)
        yield from self.go(cx, cy)
        yield from self.convey(512, 100)
        yield from self.go(None, cy - LIFT)
        yield from self.stroke(512, self.retracted)
        yield from self.go(x, y)
        yield from self.go(None, y - LIFT)
        yield from self.stroke(-512, self.extended)
        yield from self.go(None, y + LIFT)
        yield from self.home()

    def home(self):
        yield from self.stroke(512, self.retracted)
        for motor in self.axes:
            motor.setDistance(0)
        while not all(switch.state() for switch in self.homes):
            for motor, switch in zip(self.axes, self.homes, strict=True):
                motor.setSpeed(0 if switch.state() else 512)
            yield
        for motor in self.axes:
            motor.setSpeed(0)
        self.at = [0, 0]

    def go(self, *goals):
        ways = {n: goal - self.at[n] for n, goal in enumerate(goals) if goal not in (None, self.at[n])}
        for n, way in ways.items():
            self.axes[n].setDistance(abs(way))
            self.axes[n].setSpeed(-512 if way > 0 else 512)
        while ways:
            yield
            for n in [n for n in ways if self.axes[n].finished()]:
                self.at[n] += self.axes[n].getCurrentDistance() * (1 if ways.pop(n) > 0 else -1)

    def stroke(self, speed, switch):
        while not switch.state():
            self.fork.setSpeed(speed)
            yield
        self.fork.setSpeed(0)

    def convey(self, speed, exchanges):
        self.belt.setSpeed(speed)
        yield from [None] * exchanges
        self.belt.setSpeed(0)
