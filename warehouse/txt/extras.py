"""A TXT's signals that the warehouse does not use. A guard passes them on without judging them."""

from collections.abc import Sequence
from typing import NamedTuple

from warehouse.txt.firmware import SWITCH

# PWM, synchronisation, distances, motor ids, counter ids, and the sound's id, index and count.
OUTPUT_WORDS = 27
# In a compressed reply, each of infrared's 25 values has a word, and the microphone two.
INPUT_WORDS = 52
# I2 and I3, where some models have a trail sensor.
FREE_INPUTS = slice(1, 3)


class Setup(NamedTuple):
    is_motor: Sequence[bool] = (True,) * 4
    input_modes: Sequence[tuple[int, int]] = (SWITCH,) * 8


class Extras:
    """Two threads may share it, since each field is only ever replaced as a whole."""

    def __init__(self) -> None:
        # From the client: for the first TXT and its first extension, and that extension's outputs.
        self.setups = Setup(), Setup()
        self.asked: Sequence[int] = (0,) * OUTPUT_WORDS
        # From the machine. With None, the free inputs are measured like the others.
        self.free_inputs: Sequence[int] | None = None
        self.counter_levels: Sequence[int] = (0,) * 4
        self.extension_inputs: Sequence[int] = (0,) * INPUT_WORDS
        # What a guard lets the extension have.
        self.granted = self.asked
        self._stale: Sequence[int] = (0,) * 8

    def switch_off(self) -> None:
        self.asked = (*[0] * 8, *self.asked[8:])

    def grant(self, *, has_program: bool, is_latched: bool) -> None:
        """A reset starts nothing: an output that was asked for during a latch must change first."""
        pwm = self.asked[:8]
        self._stale = [new * (is_latched or new == old) for old, new in zip(self._stale, pwm, strict=True)]
        powers = [(new - stale) * has_program for stale, new in zip(self._stale, pwm, strict=True)]
        self.granted = (*powers, *self.asked[8:])
