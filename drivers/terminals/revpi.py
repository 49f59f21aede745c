"""Terminals on a Revolution Pi's DIO module, through revpimodio2."""

import fcntl
import struct
from collections.abc import Iterable
from typing import Any

from attestation.errors import printable
from drivers.link import LinkDown
from drivers.terminals.link import Io
from warehouse.config.terminals import EVERY_MOTOR, TerminalsConfig
from warehouse.terminals.signals import FULL_POWER, Drive, Reading

# piControl's KB_SET_OUTPUT_WATCHDOG. It zeroes all outputs if that handle stops writing, or is closed.
_SET_OUTPUT_WATCHDOG = 19226
_FULL_PWM = 100


class RevPiIo(Io):
    def __init__(self, config: TerminalsConfig) -> None:
        try:
            import revpimodio2
        except ImportError:
            raise LinkDown("revpimodio2 is missing; install hbw with its extra `revpi`") from None
        self._config = config
        image, pictory = (path and str(path) for path in (config.process_image, config.pictory))
        try:
            self._pi = revpimodio2.RevPiModIO(procimg=image, configrsc=pictory)
        except (OSError, RuntimeError, LookupError, TypeError, ValueError, AttributeError) as error:
            raise LinkDown(f"revpimodio2 cannot open it: {printable(str(error))}") from None
        try:
            self._inputs, self._outputs = self._named(config.input_names), self._named(config.output_names)
            self._counters = self._named(config.counter_names)
            powered = [number for number, motor in enumerate(EVERY_MOTOR) if motor in config.powered]
            self._powers = dict(
                zip(powered, self._named(config.power_names[at] for at in powered), strict=True)
            )
        except LinkDown:
            self.close()
            raise

    def read(self) -> Reading:
        _require(self._pi.readprocimg())
        return Reading(tuple(bool(io.value) for io in self._inputs), tuple(io.value for io in self._counters))

    def write(self, drive: Drive) -> None:
        for io, is_on in zip(self._outputs, drive.outputs, strict=True):
            io.value = is_on
        for number, io in self._powers.items():
            io.value = drive.powers[number] * _FULL_PWM // FULL_POWER
        _require(self._pi.writeprocimg())

    def read_back(self) -> tuple[bool, ...]:
        _require(self._pi.syncoutputs())
        return tuple(bool(io.value) for io in self._outputs)

    def arm(self) -> None:
        milliseconds = struct.pack("L", round(1000 * self._config.watchdog_seconds))
        try:
            # It must be the handle that writes, and revpimodio2 has no call for this.
            fcntl.ioctl(self._pi._myfh, _SET_OUTPUT_WATCHDOG, milliseconds)
        except OSError as error:
            raise LinkDown(f"the process image has no output watchdog ({error.strerror})") from None

    def close(self) -> None:
        self._pi.cleanup()

    def _named(self, names: Iterable[str]) -> list[Any]:
        spelled = [self._config.name_pattern.replace("{}", name) for name in names]
        if missing := [name for name in spelled if name not in self._pi.io]:
            raise LinkDown(f"piCtory has no {printable(missing[0])}; mend the names under [driver.terminals]")
        return [self._pi.io[name] for name in spelled]


def _require(has_worked: bool) -> None:
    if not has_worked:
        raise LinkDown("the process image cannot be read or written")
