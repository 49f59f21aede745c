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


class Stale:
    """A reset starts nothing: an output that was asked for during a latch must change first."""

    def __init__(self, outputs: int) -> None:
        self._powers = [0] * outputs

    def without(self, asked: Sequence[int], *, is_latched: bool) -> list[int]:
        self._powers = [
            new * (is_latched or new == old) for old, new in zip(self._powers, asked, strict=True)
        ]
        return [new - stale for stale, new in zip(self._powers, asked, strict=True)]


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
        self._stale = Stale(8)

    def switch_off(self) -> None:
        self.asked = (*[0] * 8, *self.asked[8:])

    def grant(self, *, has_program: bool, is_latched: bool) -> None:
        powers = self._stale.without(self.asked[:8], is_latched=is_latched)
        self.granted = (*(power * has_program for power in powers), *self.asked[8:])
