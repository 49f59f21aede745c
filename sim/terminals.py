"""The 24 V warehouse at its terminals. It is the same plant, with no controller of its own. No I/O."""

from math import copysign, floor, inf

from sim.machine import Machine
from warehouse.config.sim import SimConfig
from warehouse.terminals.signals import AXES, MOTORS, Drive, Reading, inputs_of
from warehouse.txt.firmware import Request
from warehouse.wiring import CYCLE_SECONDS, Motor

# The keys of [sim] that differ from the 9 V model, by a lab's log.
TIMES = {
    "x_speed": 187,
    "y_speed": 188.5,
    "x_coast": 10,
    "y_coast": 10,
    "fork_seconds": 3.47,
    "fork_release_seconds": 0.46,
    "belt_seconds": 0.67,
}
# An estimate: a motor that is short-circuited runs on for this share of its coast.
_BRAKED = 0.25


def with_24v_times(config: SimConfig) -> SimConfig:
    return SimConfig.model_validate(TIMES | config.model_dump(exclude_unset=True))


class Terminals:
    def __init__(self, machine: Machine) -> None:
        self.drive = Drive()
        self._machine, self._config = machine, machine.plant.config
        # Like a counter module's, they begin at 0 wherever the crane stands.
        self._pulses = dict.fromkeys(AXES, 0.0)
        self._fed_at = inf
        self._obeyed, self._request, self._braked = self.drive, Request(), list[Motor]()

    @property
    def reading(self) -> Reading:
        scale, signs = self._config.counts_per_pulse, self._config.count_signs
        counts = (
            sign * floor(pulses * scale) for sign, pulses in zip(signs, self._pulses.values(), strict=True)
        )
        return Reading(inputs_of(self._machine.txt.reply().inputs), tuple(counts))

    def feed_watchdog(self) -> None:
        self._fed_at = self._machine.plant.cycles

    def run_on(self) -> None:
        """One cycle."""
        machine, drives = self._machine, self._machine.plant.drives
        if 0 < self._config.watchdog_seconds <= (machine.plant.cycles - self._fed_at) * CYCLE_SECONDS:
            self.drive = Drive(powers=self.drive.powers)
        if self.drive != self._obeyed:
            self._obeyed, self._request = self.drive, Request(tuple(self.drive.pwm))
            self._braked = [motor for motor in MOTORS if self.drive.brakes(motor)]
        coasts = {motor: drives[motor].coast for motor in self._braked}
        for motor in coasts:
            drives[motor].coast *= _BRAKED
        before, counted = [drives[axis].position for axis in AXES], machine.txt.reply().counters
        machine.txt.accept(self._request)
        machine.cycle()
        for motor, coast in coasts.items():
            drives[motor].coast = coast
        for axis, start in zip(AXES, before, strict=True):
            end, pulses = (
                drives[axis].position,
                (machine.txt.reply().counters[axis] - counted[axis]) % 0x10000,
            )
            # What a faulty encoder has missed or added.
            error = pulses - abs(floor(end) - floor(start))
            self._pulses[axis] += end - start + error * copysign(1, end - start)
