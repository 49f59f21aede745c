"""Gives today's driver the recorded orders and inputs, and holds its outputs against the recorded ones.

The inputs are the machine's answer to the recorded outputs, so nothing after a difference means anything.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from attestation.errors import printable
from drivers.backend import Failure
from drivers.motion.core import Motion
from drivers.motion.signals import Order, Outputs
from hil.recording.lines import Cycle
from hil.recording.reader import Reader
from hil.recording.samples import Sample, samples_of
from warehouse.wiring import Motor

_MAX_FAULTS = 100
_SIGNAL_NAMES = ("speed", "distance", "move id", "counter reset id")


@dataclass
class Moment:
    seconds: float
    line: int
    # The order that was running.
    order: str
    what: str

    def __str__(self) -> str:
        return f"at {self.seconds:.2f} s (line {self.line}, {self.order}): {self.what}"


@dataclass
class Outcome:
    file: str
    cycles: int = 0
    orders: int = 0
    seconds: float = 0.0
    # If no motor runs in it, almost any driver would pass.
    moved: bool = False
    # Those that the driver raised on the way.
    faults: list[Moment] = field(default_factory=list)
    difference: Moment | None = None
    # Why the recording does not reach to the driver's end, or nothing.
    ending: str = ""


def replay(path: Path, changed_keys: Mapping[str, Any] | None = None) -> Outcome:
    """`changed_keys` take the place of keys in the recorded [driver] section."""
    reader = Reader(path)
    run = _Run(reader, changed_keys or {})
    outcome = run.outcome
    for sample in samples_of(reader):
        outcome.moved |= any(sample.outputs.speeds)
        # Read on after a difference: damage shows only in the checksum, and must not be blamed on the driver.
        if outcome.difference is None:
            run.step(sample)
    outcome.ending = reader.ending
    return outcome


class _Run:
    _motion: Motion

    def __init__(self, reader: Reader, changed_keys: Mapping[str, Any]) -> None:
        self.outcome = Outcome(str(reader.path))
        self._reader = reader
        self._changed_keys = changed_keys
        self._order: Order | None = None
        self._failure: Failure | None = None

    def step(self, sample: Sample) -> None:
        outcome = self.outcome
        outcome.cycles, outcome.seconds = outcome.cycles + 1, round(sample.seconds, 2)
        if sample.first:
            assert self._reader.config
            self._motion = Motion(self._reader.config.model_copy(update=self._changed_keys))
        try:
            difference = self._give_orders(sample) or self._compare(Cycle(sample.inputs, sample.outputs))
        except Exception as error:
            difference = f"the driver crashes with {printable(repr(error))}"
        if difference:
            outcome.difference = self._moment(difference)

    def _give_orders(self, sample: Sample) -> str | None:
        for order, _ in sample.given:
            if self._motion.busy and order.action != "halt":
                return "it had ended by now, and the driver is still at it"
            self._motion.order(order)
            self._order = order
            self.outcome.orders += 1
        return None

    def _compare(self, cycle: Cycle) -> str | None:
        outputs, failure = self._motion.step(cycle.inputs), self._motion.failure
        is_new, self._failure = failure is not self._failure, failure
        if failure and is_new and len(self.outcome.faults) < _MAX_FAULTS:
            self.outcome.faults.append(self._moment(str(failure)))
        return None if outputs == cycle.outputs else _describe(cycle.outputs, outputs)

    def _moment(self, what: str) -> Moment:
        order = self._order.action if self._order else "no order"
        return Moment(self.outcome.seconds, self._reader.line_number, order, what)


def _describe(recorded: Outputs, now: Outputs) -> str:
    return "; ".join(
        f"the {name} of {motor.port} ({motor.name.lower()}) was {was[motor]} and is now {new[motor]}"
        for name, was, new in zip(_SIGNAL_NAMES, recorded, now, strict=True)
        for motor in Motor
        if was[motor] != new[motor]
    )
