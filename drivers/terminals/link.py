"""Polls a 24 V machine's terminals. Nothing else there stops a motor, so it first proves the watchdog."""

import contextlib
import logging
import threading
import time
from abc import ABC, abstractmethod

from drivers.backend import Failure
from drivers.link import Cycle, Link, LinkDown, Pause
from drivers.motion.signals import Inputs
from drivers.terminals.bridge import Bridge
from drivers.txt import checks
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Check
from warehouse.terminals.signals import Drive, Reading
from warehouse.txt.firmware import Request
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

# Both outputs of x: they brake it, and so move nothing.
_BRAKE = Drive((False, False, True, True, False, False, False, False))
# A watchdog ticks, and so may fire a little after its time.
_LATENESS = 1.3
_LEAST_DISOBEDIENT_EXCHANGES = 10
_SIMULATORS_PATIENCE = 0.2
_MEAN_OF = 8
_CLOSING_SECONDS = 2.0


class Io(ABC):
    """Every call blocks, and may raise `LinkDown`."""

    @abstractmethod
    def read(self) -> Reading: ...

    @abstractmethod
    def write(self, drive: Drive) -> None: ...

    @abstractmethod
    def read_back(self) -> tuple[bool, ...]:
        """The outputs as the device has them."""

    @abstractmethod
    def arm(self) -> None:
        """Starts the device's watchdog, also after it has fired."""

    @abstractmethod
    def close(self) -> None: ...


class TerminalsLink(Link):
    def __init__(self, config: DriverConfig, pause: Pause, cycle: Cycle, *, is_strict: bool = False) -> None:
        """A guard's proof needs the watchdog and the latency, and so its link `is_strict` about both."""
        super().__init__(pause, cycle)
        self.peer = f"the terminals at {config.address}"
        self.reading = Reading((False,) * 6, (0, 0))
        self._config, self._terminals, self._is_strict = config, config.terminals, is_strict
        self._io: Io | None = None
        self._bridge: Bridge | None = None
        self._thread: threading.Thread | None = None
        self._watchdog = "none is used, so the motors run on if the driver dies"

    def dial(self) -> None:
        io = self._io = self._open()
        if self._terminals.watchdog != "none":
            self._require_watchdog(io)
        io.write(Drive())
        self.device, self._bridge = "24 V terminals", Bridge(self._terminals, io.read())
        self._thread = threading.Thread(
            target=self._run, args=(io, self._bridge), name="terminals", daemon=True
        )
        self._thread.start()

    def close(self) -> None:
        self.ended.set()
        if self._thread:
            self._thread.join(_CLOSING_SECONDS)
        elif self._io:
            _part(self._io)

    def checks(self) -> list[Check]:
        found = [
            checks.link(str(self._config.address), self.exchange_seconds),
            Check(name="watchdog", ok=True, message=self._watchdog),
        ]
        for counter in self._bridge.counters if self._bridge else ():
            if counter.has_turned:
                way = "up" if counter.sign == 1 else "down"
                message = f"counts {way} as the axis leaves its switch, so its sign is {counter.sign}"
                name, port = f"{counter.motor.name.lower()} counter", counter.motor.counter_port
                found.append(Check(name=name, ok=True, message=message, port=port))
        return found

    def take_failure(self) -> Failure | None:
        assert self._bridge
        failure, self._bridge.failure = self._bridge.failure, None
        return failure

    def _open(self) -> Io:
        # Imported late, so that each back end needs only its own library.
        if self._config.backend == "revpi":
            from drivers.terminals.revpi import RevPiIo

            return RevPiIo(self._terminals)
        from drivers.terminals.modbus import ModbusIo

        return ModbusIo(self._terminals, self._config.link_timeout_seconds)

    def _require_watchdog(self, io: Io) -> None:
        try:
            self._prove_watchdog(io)
        except LinkDown as error:
            if self._is_strict:
                raise LinkDown(f"{error}, and the guard's proof rests on its watchdog") from None
            if not self._config.safety_line:
                raise LinkDown(
                    f"{error}, so a dead driver would leave the motors on; set its watchdog up, "
                    'wire a stop line, or accept that with driver.terminals.watchdog = "none"'
                ) from None
            self._watchdog = f"{error}; the stop line takes its place"
        else:
            self._watchdog = f"switched an output off after {self._terminals.watchdog_seconds:g} s of silence"

    def _prove_watchdog(self, io: Io) -> None:
        seconds = self._terminals.watchdog_seconds
        io.arm()
        for _ in range(_LEAST_DISOBEDIENT_EXCHANGES):
            io.write(_BRAKE)
            # Again, so that arming is not what switches the output off below.
            io.arm()
            if io.read_back() == _BRAKE.outputs:
                break
            time.sleep(CYCLE_SECONDS)
        else:
            raise LinkDown("the device does not show the outputs that it is given")
        time.sleep(seconds * _LATENESS + 2 * CYCLE_SECONDS + _SIMULATORS_PATIENCE * self._terminals.lock_step)
        try:
            outputs = io.read_back()
        except LinkDown:
            # Some couplers answer nothing until their watchdog has been reset.
            io.arm()
            outputs = io.read_back()
        if any(outputs):
            raise LinkDown(f"the device left an output on through {seconds:g} s of silence")
        io.arm()

    def _run(self, io: Io, bridge: Bridge) -> None:
        try:
            self._poll(io, bridge)
        except LinkDown as error:
            self.cause = str(error)
        except Exception as error:
            log.error("the cycle failed", exc_info=error)
            self.cause = f"an error inside the driver: {error!r}"
        finally:
            self.ended.set()
            _part(io)

    def _poll(self, io: Io, bridge: Bridge) -> None:
        drive, request, disobeyed, began = Drive(), Request(), 0, time.monotonic()
        while not self.ended.is_set():
            self._pause(began)
            before, began = began, time.monotonic()
            has_obeyed = io.read_back() == drive.outputs
            self._require_in_time(drive, before)
            self.reading = io.read()
            self.exchange_seconds += (time.monotonic() - began - self.exchange_seconds) / _MEAN_OF
            disobeyed = 0 if has_obeyed else disobeyed + 1
            if disobeyed > _LEAST_DISOBEDIENT_EXCHANGES:
                raise LinkDown("its outputs are not those that it is given; does another program write them?")
            if has_obeyed:
                self.reset_echoes = tuple(request.counter_ids)
            seconds = round(max(began - before, CYCLE_SECONDS), 3)
            reply = bridge.sense(self.reading, CYCLE_SECONDS if self._terminals.lock_step else seconds)
            outputs = self._cycle(Inputs(reply.inputs, reply.counters, reply.motor_ids, seconds))
            self._require_in_time(drive, before)
            request = outputs.request
            if not self.ended.is_set():
                io.write(following := bridge.drive(request))
                self._require_in_time(drive, before)
                drive = following

    def _require_in_time(self, drive: Drive, read_at: float) -> None:
        """From one reading to the write that answers the next, a motor runs unwatched."""
        seconds, allowed = time.monotonic() - read_at, self._terminals.latency_seconds
        if self._is_strict and not self._terminals.lock_step and seconds > allowed and any(drive.pwm):
            raise LinkDown(f"a motor ran unwatched for {seconds:.3f} s, and the latency is {allowed:g} s")


def _part(io: Io) -> None:
    with contextlib.closing(io), contextlib.suppress(LinkDown):
        io.write(Drive())
