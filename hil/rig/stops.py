"""How quickly an emergency stop took hold, read from the signals."""

import time
from dataclasses import dataclass
from itertools import pairwise, starmap, takewhile

from attestation.errors import Refused
from hil.recording.samples import Sample, pulses_between
from hil.rig.tap import Tap
from warehouse.wiring import Motor

_AT_REST_SECONDS = 0.1
_PATIENCE_SECONDS = 10.0


@dataclass(frozen=True)
class Stop:
    # Whether it found a motor running. If not, the figures say nothing.
    was_moving: bool
    # From the call until the TXT had answered the exchange that switched the outputs off.
    seconds: float
    # How far x or y went after that exchange was sent.
    pulses: int


def measured_stop(tap: Tap, called_at: float) -> Stop:
    give_up = time.monotonic() + _PATIENCE_SECONDS
    while time.monotonic() < give_up:
        tap.catch_up()
        if stop := _read(list(tap.samples), called_at):
            return stop
    raise Refused(f"{_PATIENCE_SECONDS:g} s after the stop, the signals do not show the machine at rest")


def _read(samples: list[Sample], called_at: float) -> Stop | None:
    halts = (
        (index, at)
        for index, sample in enumerate(samples)
        for order, at in sample.given
        if order.action == "halt" and at >= round(called_at, 4)
    )
    index, halted_at = next(halts, (len(samples), 0.0))
    after = samples[index:]
    if not after or not _ends_at_rest(after):
        return None
    off = max((number + 1 for number, sample in enumerate(after) if any(sample.outputs.speeds)), default=0)
    on_the_wire = sum(sample.inputs.seconds for sample in after[1 : off + 2])
    pulses = max(_pulses(after[off:], motor) for motor in (Motor.X, Motor.Y))
    was_moving = index > 0 and any(samples[index - 1].outputs.speeds)
    return Stop(was_moving, halted_at - called_at + on_the_wire, pulses)


def _pulses(samples: list[Sample], motor: Motor) -> int:
    return sum(starmap(pulses_between, pairwise(sample.inputs.counters[motor] for sample in samples)))


def _ends_at_rest(samples: list[Sample]) -> bool:
    last = samples[-1]
    still = list(
        takewhile(
            lambda sample: sample.inputs.counters == last.inputs.counters and not any(sample.outputs.speeds),
            reversed(samples),
        )
    )
    return bool(still) and last.seconds - still[-1].seconds >= _AT_REST_SECONDS
