"""Shares the device among the guard's own writes, its polls and the programs, one exchange at a time.

Theory of operation. Whenever the device is free, it gets the first of: a write that the guard has sent, the
next read of a poll that is due, and the request of the program that has waited longest. A program's write is
judged only at that moment. So however many requests wait, a reflex waits for one exchange at most.

The proof takes every write to arrive within the protocol's latency. If one is not confirmed in that time,
the device counts as lost.
"""

import asyncio
import logging
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from math import inf
from typing import NamedTuple

from pymodbus.constants import ExcCodes

from attestation.guard.core import Guard
from attestation.monitor import Event
from attestation.net.address import TcpAddress
from guards.modbus import pdus
from guards.modbus.device import Device
from guards.modbus.frames import Frame
from guards.modbus.mapfile import DeviceMap
from guards.modbus.pdus import Rejected, Request
from guards.modbus.polling import Poller
from guards.modbus.programs import Program
from guards.modbus.rules import Meaning, Rules
from guards.modbus.serial_line import SerialPort

log = logging.getLogger(__name__)

# How long the device has for a read while no write waits behind it.
READ_SECONDS = 1.0
_CODES = {
    "violation": ExcCodes.ILLEGAL_VALUE,
    "latched": ExcCodes.DEVICE_FAILURE,
    "offline": ExcCodes.GATEWAY_NO_RESPONSE,
}


class _Exchange(NamedTuple):
    request: Request
    # Gets the answer, or the gateway's exception.
    done: Callable[[bytes], None]
    deadline: float
    # The kernel's number for the commands that this exchange completes, or 0.
    number: int = 0


class _Waiting(NamedTuple):
    program: Program
    frame: Frame
    meaning: Meaning


class Scheduler:
    def __init__(
        self, guard: Guard, device_map: DeviceMap, address: TcpAddress | SerialPort, latency: float
    ) -> None:
        self.device = Device(address, device_map.unit, self)
        self.poller = Poller(guard, device_map, latency)
        # Why the link to the device is down, or None.
        self.trouble: str | None = None
        self._guard = guard
        self._rules = Rules(device_map)
        self._latency = latency
        self._loop = asyncio.get_running_loop()
        self._current: _Exchange | None = None
        self._writes: deque[_Exchange] = deque()
        self._waiting: dict[Program, _Waiting] = {}
        self._proposed: _Waiting | None = None
        self._answered_through = 0
        self._is_choosing = self._is_programs_turn = self._is_closed = False
        self._alarm: asyncio.TimerHandle | None = None

    @property
    def has_writes(self) -> bool:
        return bool(self._writes or (self._current and self._current.request.write))

    def send(self, commands: Sequence[Event], number: int) -> None:
        deadline, proposed = self._loop.time() + self._latency, self._proposed
        if proposed and commands[0] is proposed.meaning.commands[0]:
            # What was judged as a whole goes as one frame, with the function that the program chose.
            self._writes.append(_Exchange(proposed.meaning.request, partial(_answer, proposed), deadline))
            commands = commands[len(proposed.meaning.commands) :]
        self._writes.extend(_Exchange(self._rules.request_for(c), _ignore, deadline) for c in commands)
        self._writes.append(self._writes.pop()._replace(number=number))
        self._go_on()

    def requested(self, program: Program, request: Frame) -> None:
        self._admit(program, request, partial(self._rules.meaning, request.unit, request.pdu))

    def garbled(self, reason: str, origin: str) -> None:
        self._guard.refuse(reason, origin)

    def programs_changed(self, count: int) -> None:
        if self._guard.has_program != bool(count):
            self._guard.has_program = bool(count)
            self._guard.changed()

    def link_up(self) -> None:
        self._go_on()

    def link_down(self, reason: str) -> None:
        # A latch tells of the first loss.
        if self.trouble is None and (self._guard.latch or not self._guard.is_online):
            log.warning("%s", reason)
        self.trouble = reason
        unanswered = [*filter(None, [self._current]), *self._writes]
        self._current = None
        self._writes.clear()
        self._guard.lost(reason)
        # No answer is owed any more, and the kernel knows that they never came.
        self._answered_through = self._guard.last_number
        for exchange in unanswered:
            exchange.done(pdus.exception(exchange.request.function, ExcCodes.GATEWAY_NO_RESPONSE))
        self._go_on()

    def answered(self, pdu: bytes | None) -> None:
        exchange = self._current
        if exchange is None:
            if pdu:
                self.device.hang_up("it answered a request that the guard had not made")
        elif pdu is None and not exchange.request.write:
            self._finish(exchange, pdus.exception(exchange.request.function, ExcCodes.GATEWAY_NO_RESPONSE))
        elif pdu is None or not pdus.is_answer(pdu, exchange.request):
            self.device.hang_up(f"its answer to function {exchange.request.function} is damaged")
        elif exchange.request.write and self._loop.time() > exchange.deadline:
            self._give_up()
        else:
            if self.trouble:
                log.info("the device at %s answers", self.device.address)
                self.trouble = None
            self._finish(exchange, pdu)

    def close(self) -> None:
        self._is_closed = True
        if self._alarm:
            self._alarm.cancel()

    def _finish(self, exchange: _Exchange, answer: bytes) -> None:
        """The device is free only afterwards, so that a reflex which follows from the answer goes first."""
        exchange.done(answer)
        if (span := exchange.request.write) and (code := pdus.exception_code(answer)) is not None:
            self._guard.failed(f"the device refused a write to {span} with exception {code}")
        if exchange.number:
            self._answered_through = exchange.number
            self._guard.answered(exchange.number)
        self._current = None
        self._go_on()

    def _admit(self, program: Program, frame: Frame, meaning: Callable[[], Meaning]) -> None:
        try:
            self._waiting[program] = _Waiting(program, frame, meaning())
        except Rejected as error:
            self._guard.refuse(str(error), program.origin)
            program.answer(frame, pdus.exception(frame.pdu[0], error.code))
        self._go_on()

    def _go_on(self) -> None:
        # Judging a write calls `send`, which comes back here.
        if self._is_choosing:
            return
        self._is_choosing = True
        try:
            while self._current is None and self._choose():
                pass
        finally:
            self._is_choosing = False
        self._set_alarm()

    def _choose(self) -> bool:
        """False if there is nothing to do."""
        now = self._loop.time()
        if self._writes:
            self._start(self._writes.popleft())
        elif self.device.line and self.poller.due <= now and not (self._is_programs_turn and self._waiting):
            read = self.poller.next_read(now, self._answered_through)
            self._start(_Exchange(read, self._polled, now + READ_SECONDS))
        elif self._waiting:
            self._is_programs_turn = False
            self._serve(self._waiting.pop(next(iter(self._waiting))), now)
        else:
            return False
        return True

    def _polled(self, answer: bytes) -> None:
        # On a slow line the next poll is due at once, and the programs would starve.
        self._is_programs_turn = self.poller.take(
            answer, self._loop.time(), is_reachable=bool(self.device.line)
        )

    def _serve(self, waiting: _Waiting, now: float) -> None:
        program, frame, (request, commands) = waiting
        if not program.waits_for(frame):
            return
        if not self.device.line or self.trouble:
            _answer(waiting, pdus.exception(request.function, ExcCodes.GATEWAY_NO_RESPONSE))
        elif commands:
            self._proposed = waiting
            refusal = self._guard.propose(commands, program.origin)
            self._proposed = None
            if refusal:
                _answer(waiting, pdus.exception(request.function, _CODES[refusal.kind]))
        elif request.write:
            self._start(
                _Exchange(pdus.reading(request.write), partial(self._unmask, waiting), now + READ_SECONDS)
            )
        else:
            self._start(_Exchange(request, partial(program.answer, frame), now + READ_SECONDS))

    def _unmask(self, waiting: _Waiting, answer: bytes) -> None:
        """The write goes ahead of the other programs, which could change the register meanwhile."""
        program, frame, (request, _) = waiting
        if pdus.exception_code(answer) is not None:
            _answer(waiting, answer)
        elif program.waits_for(frame):
            others, self._waiting = self._waiting, {}
            self._admit(program, frame, partial(self._rules.masked, request, int.from_bytes(answer[2:])))
            self._waiting |= others

    def _start(self, exchange: _Exchange) -> None:
        self._current = exchange
        self.device.ask(pdus.encode(exchange.request))

    def _deadline(self) -> float:
        if self._current:
            return min(self._current.deadline, self._writes[0].deadline if self._writes else inf)
        return self.poller.due if self.device.line else inf

    def _set_alarm(self) -> None:
        """One that rings too early is left alone, since a new one for each request would cost more."""
        deadline = self._deadline()
        if deadline < (self._alarm.when() if self._alarm else inf) and not self._is_closed:
            if self._alarm:
                self._alarm.cancel()
            self._alarm = self._loop.call_at(deadline, self._ring)

    def _ring(self) -> None:
        self._alarm = None
        if self._current and self._deadline() <= self._loop.time():
            self._give_up()
        self._go_on()

    def _give_up(self) -> None:
        if self.has_writes:
            self.device.hang_up(
                f"a write was not confirmed within the latency of {self._latency * 1000:g} ms"
            )
        else:
            self.device.hang_up(f"it did not answer within {READ_SECONDS:g} s")


def _answer(waiting: _Waiting, answer: bytes) -> None:
    """In the terms of the program's own function, which for a masked write is not the one that was sent."""
    function = waiting.frame.pdu[0]
    if (code := pdus.exception_code(answer)) is not None:
        answer = pdus.exception(function, code)
    elif function == pdus.MASK_REGISTER:
        answer = waiting.frame.pdu
    waiting.program.answer(waiting.frame, answer)


def _ignore(answer: bytes) -> None:
    pass
