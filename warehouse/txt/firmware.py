"""The TXT's firmware, without I/O: outputs, counters, distance moves and input modes."""

from collections.abc import Sequence
from typing import NamedTuple

from warehouse.wiring import FULL_SPEED

# An input's mode as ftrobopy sends it: what is measured, and whether it is reported as 0 or 1.
SWITCH = (1, 1)
_RESISTANCE = (1, 0)
_ULTRASONIC_KIND = 3
_OPEN_OHMS = 15000
_NO_ECHO = 1023
_NO_PULSES = (0, 0, 0, 0)


class Request(NamedTuple):
    """What a client sends in each exchange."""

    # O1 to O8. Motor n has the outputs 2n - 1 (ftrobopy's positive speed) and 2n.
    pwm: Sequence[int] = (0,) * 8
    distances: Sequence[int] = (0,) * 4
    motor_ids: Sequence[int] = (0,) * 4
    counter_ids: Sequence[int] = (0,) * 4


class Reply(NamedTuple):
    inputs: tuple[int, ...]
    counters: tuple[int, ...]
    motor_ids: tuple[int, ...]
    counter_ids: tuple[int, ...]


class Txt:
    """Keeps its outputs, counters and ids from one client to the next. Only a restart clears them."""

    def __init__(
        self, contacts: tuple[int, ...], *, restart_at_same_pwm: bool = True, runs_on_at_new_pwm: bool = False
    ) -> None:
        self.online = False
        self._runs_on_at_new_pwm = runs_on_at_new_pwm
        self._restart_at_same_pwm = restart_at_same_pwm
        self._contacts = contacts
        self._input_modes: Sequence[tuple[int, int]] = (SWITCH,) * 8
        self._all_switches = True
        self._request = Request()
        self._speeds = [0] * 4
        self._counters = [0] * 4
        # The distance of the move under way; 0 is none.
        self._goals = [0] * 4
        self._arrived = [False] * 4
        # Stopped at its distance, and since then at the same PWM value.
        self._dormant = [False] * 4
        self._finished_ids = [0] * 4
        self._outputs = [0] * 4
        # Most cycles change nothing that a reply shows.
        self._reply: Reply | None = None

    def configure(self, is_motor: Sequence[bool], input_modes: Sequence[tuple[int, int]]) -> None:
        """A distance counts on a pair of outputs as it does on a motor."""
        self._input_modes = input_modes
        self._all_switches = all(mode == SWITCH for mode in input_modes)
        self._reply = None

    def go_offline(self) -> None:
        self.online = False
        self.accept(self._request._replace(pwm=(0,) * 8))

    def reply(self) -> Reply:
        if self._reply is None:
            inputs = self._contacts
            if not self._all_switches:
                inputs = tuple(map(_measure, inputs, self._input_modes))
            self._reply = Reply(
                inputs, tuple(self._counters), tuple(self._finished_ids), tuple(self._request.counter_ids)
            )
        return self._reply

    def accept(self, request: Request) -> None:
        previous = self._request
        if request == previous:
            return
        # A copy, since a caller may go on changing its lists.
        self._request = Request(*map(tuple, request))
        for motor in range(4):
            forward, backward = (
                min(max(pwm, 0), FULL_SPEED) for pwm in request.pwm[2 * motor : 2 * motor + 2]
            )
            if self._speeds[motor] != forward - backward:
                self._speeds[motor], self._dormant[motor] = forward - backward, False
                self._arrived[motor] &= not self._runs_on_at_new_pwm
            if request.counter_ids[motor] != previous.counter_ids[motor]:
                self._counters[motor] = 0
            if request.motor_ids[motor] != previous.motor_ids[motor]:
                self._counters[motor] = 0
                self._arrived[motor] = False
                self._goals[motor] = request.distances[motor] & 0xFFFF
                if not request.distances[motor]:
                    self._finished_ids[motor] = request.motor_ids[motor]
            self._outputs[motor] = 0 if self._arrived[motor] or self._dormant[motor] else self._speeds[motor]
        self._reply = None

    def outputs(self) -> list[int]:
        """A motor that has gone its distance stays off, whatever its PWM, until its next command id."""
        return self._outputs.copy()

    def remaining(self, motor: int) -> int | None:
        """What is left of the motor's distance. None if it has none."""
        return self._goals[motor] - (self._counters[motor] & 0xFFFF) if self._goals[motor] else None

    def sense(self, inputs: tuple[tuple[int, ...], tuple[int, ...]]) -> None:
        """Takes the contacts at I1 to I8, and the new pulses at C1 to C4."""
        contacts, all_pulses = inputs
        if contacts != self._contacts:
            self._contacts, self._reply = contacts, None
        if all_pulses == _NO_PULSES:
            return
        self._reply = None
        for motor, pulses in enumerate(all_pulses):
            if pulses:
                count = (self._counters[motor] & 0xFFFF) + pulses
                # The wire has 16 bits for it, which ftrobopy reads as signed.
                self._counters[motor] = (count + 0x8000) % 0x10000 - 0x8000
                if 0 < self._goals[motor] <= count:
                    self._goals[motor], self._arrived[motor], self._outputs[motor] = 0, True, 0
                    self._dormant[motor] = not self._restart_at_same_pwm
                    self._finished_ids[motor] = self._request.motor_ids[motor]


def _measure(closed: int, mode: tuple[int, int]) -> int:
    if mode == SWITCH:
        return closed
    if mode == _RESISTANCE:
        return 0 if closed else _OPEN_OHMS
    # A contact to ground has no voltage of its own, and it is no distance sensor.
    return _NO_ECHO if mode[0] == _ULTRASONIC_KIND else 0
