"""The 24 V warehouse on a Revolution Pi: a process image in a file, and its piCtory file."""

import contextlib
import json
import os
import struct
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from attestation.disk import write_whole
from attestation.errors import BadInput
from sim.shared import SharedMachine, keep_time
from sim.terminals import Terminals
from warehouse.terminals.signals import FULL_POWER, Drive

IMAGE_NAME, PICTORY_NAME = "piControl0", "config.rsc"
IMAGE_BYTES = 4096
# The module's inputs that carry I1 to I6, its counters of x and y, and the PWM outputs of the four motors.
_INPUTS, _COUNTERS, _POWERS = (1, 2, 3, 4, 11, 12), (7, 9), (9, 10, 11, 12)
_COUNTERS_AT, _OUTPUTS_AT, _PWM_AT, _SETTINGS_AT, _DIO_BYTES = 6, 70, 72, 88, 113
_ENCODER_MODE = 3
_COUNT = struct.Struct("<I")


class Dio:
    """The first module of a process image. No I/O."""

    def __init__(self, terminals: Terminals) -> None:
        self._terminals = terminals
        self._zeros, self._shown = [0, 0], [0, 0]
        # A motor has full power until a program has used its PWM output.
        self._has_pwm = [False] * len(_POWERS)

    def take(self, image: bytes) -> None:
        for axis, (number, count) in enumerate(zip(_COUNTERS, self._terminals.reading.counts, strict=True)):
            # On a file, revpimodio2's `reset` writes zeros over a counter.
            if self._shown[axis] and not _COUNT.unpack_from(image, _counter_at(number))[0]:
                self._zeros[axis] = count
        percents = [image[_PWM_AT + number - 1] for number in _POWERS]
        self._has_pwm = [has or bool(percent) for has, percent in zip(self._has_pwm, percents, strict=True)]
        powers = (
            percent * FULL_POWER // 100 if has else FULL_POWER
            for has, percent in zip(self._has_pwm, percents, strict=True)
        )
        self._terminals.drive = Drive(
            tuple(bool(image[_OUTPUTS_AT] >> bit & 1) for bit in range(8)), tuple(powers)
        )

    def give(self, *, changes_only: bool = False) -> Iterator[tuple[int, bytes]]:
        """What to write where. A count that stands still is left alone, so that no reset of it is lost."""
        reading = self._terminals.reading
        bits = sum(is_on << number - 1 for number, is_on in zip(_INPUTS, reading.inputs, strict=True))
        yield 0, bits.to_bytes(2, "little")
        for axis, number in enumerate(_COUNTERS):
            count = (reading.counts[axis] - self._zeros[axis]) % 2**32
            if count != self._shown[axis] or not changes_only:
                self._shown[axis] = count
                yield _counter_at(number), _COUNT.pack(count)


@contextlib.contextmanager
def process_image(folder: Path) -> Iterator[int]:
    """A piCtory file that is there already stays, so that a program finds its own names."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not (folder / PICTORY_NAME).exists():
            write_whole(folder / PICTORY_NAME, json.dumps(pictory(), indent=1) + "\n")
        image = os.open(folder / IMAGE_NAME, os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise BadInput(f"cannot keep a process image in {folder}: {error.strerror}") from None
    try:
        os.pwrite(image, bytes(IMAGE_BYTES), 0)
        yield image
    finally:
        os.close(image)


def exchange(dio: Dio, image: int) -> None:
    dio.take(os.pread(image, _DIO_BYTES, 0).ljust(_DIO_BYTES, b"\0"))
    for offset, data in dio.give(changes_only=True):
        os.pwrite(image, data, offset)


class RevPiServer:
    def __init__(self, shared: SharedMachine, image: int, speed: float) -> None:
        self._shared, self._image, self._speed = shared, image, speed
        with shared as machine:
            self._terminals = Terminals(machine)
            self._dio = Dio(self._terminals)
            exchange(self._dio, image)

    def run(self, stopping: threading.Event) -> None:
        keep_time(self._run_on, self._speed, stopping)

    def _run_on(self) -> None:
        with self._shared:
            self._terminals.run_on()
            exchange(self._dio, self._image)


def pictory(name_pattern: str = "{}") -> dict[str, Any]:
    def table(*rows: tuple[str, int, int, int, int | str]) -> dict[str, list[Any]]:
        """Each row is a name, a default, a length in bits, a byte's offset, and a bit's."""
        return {
            str(at): [
                name_pattern.replace("{}", name),
                str(default),
                str(bits),
                str(offset),
                True,
                f"{at:04}",
                "",
                str(bit),
            ]
            for at, (name, default, bits, offset, bit) in enumerate(rows)
        }

    channels = range(1, 17)
    module = {
        "name": "RevPi DIO",
        "type": "LEFT_RIGHT",
        "productType": "96",
        "position": "32",
        "offset": 0,
        "inp": table(
            *((f"I_{n}", 0, 1, 0, n - 1) for n in channels),
            ("Output_Status", 0, 16, 2, ""),
            ("Status", 0, 16, 4, ""),
            *((f"Counter_{n}", 0, 32, _counter_at(n), "") for n in channels),
        ),
        "out": table(
            *((f"O_{n}", 0, 1, _OUTPUTS_AT, n - 1) for n in channels),
            *((f"PWM_{n}", 0, 8, _PWM_AT + n - 1, "") for n in channels),
        ),
        "mem": table(
            *(
                (f"InputMode_{n}", _ENCODER_MODE * (n in _COUNTERS), 8, _SETTINGS_AT + n - 1, "")
                for n in channels
            ),
            (
                "Settings",
                0,
                8 * (_DIO_BYTES - _SETTINGS_AT - len(channels)),
                _SETTINGS_AT + len(channels),
                "",
            ),
        ),
    }
    summary = {"inpTotal": _OUTPUTS_AT, "outTotal": _SETTINGS_AT - _OUTPUTS_AT}
    return {
        "App": {"name": "PiCtory", "version": "2.0.0", "language": "en"},
        "Summary": summary,
        "Devices": [module],
    }


def _counter_at(number: int) -> int:
    return _COUNTERS_AT + _COUNT.size * (number - 1)
