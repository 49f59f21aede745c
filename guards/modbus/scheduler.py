"""Shares the device among the guard's own writes, its polls and the programs, one exchange at a time.

Theory of operation. Whenever the device is free, it gets the first of: a write that the guard has sent, the
next read of a poll that is due, and the request of the program that has waited longest. A program's write is
judged only at that moment. So however many requests wait, a reflex waits for one exchange at most.

The proof takes every command to arrive within the protocol's latency. A busy device is asked again within
that time, and one that has not confirmed it by then counts as lost. Any other request may go unanswered.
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

# How long the device has for a program's request, at most.
READ_SECONDS = 1.0
# A watching guard must not give up on what the program would have waited for.
WATCHED_SECONDS = 10.0
_BUSY_SECONDS = 0.01
_CODES = {
    "violation": ExcCodes.ILLEGAL_VALUE,
    "latched": ExcCodes.DEVICE_FAILURE,
    "offline": ExcCodes.GATEWAY_NO_RESPONSE,
}


class _Exchange(NamedTuple):
    request: Request
    # Gets the answer, or None if there is none.
    done: Callable[[bytes | None], None]
    deadline: float
    is_command: bool = False
    # The kernel's number for the commands that this exchange completes, or 0.
    number: int = 0


class _Waiting(NamedTuple):
    program: Program
    frame: Frame
    # Of a masked write, once its register has been read.
    meaning: Meaning | None = None


class Scheduler:
    def __init__(
        self,
        guard: Guard,
        device_map: DeviceMap,
        address: TcpAddress | SerialPort,
        latency: float,
        *,
        is_listener_serial: bool = False,
    ) -> None:
        self._loop = asyncio.get_running_loop()
        self._guard, self._map, self._latency = guard, device_map, latency
        self._rules = Rules(device_map, is_serial=is_listener_serial)
        self.device = Device(address, self)
        self.poller = Poller(guard, device_map, self._rules, latency, self._loop.time())
        # Why the link to the device is down, or None.
        self.trouble: str | None = None
        self.busy_answers = 0
        # Gets each exchange of a program's that a watching guard has passed on.
        self.on_exchange: Callable[[Frame, bytes | None], None] = lambda *_: None
        # A request that is lost must leave time for a poll.
        self._patience = WATCHED_SECONDS if guard.is_watching else min(READ_SECONDS, self.poller.max_age / 2)
        self._current: _Exchange | None = None
        self._writes: deque[_Exchange] = deque()
        self._waiting: dict[Program, _Waiting] = {}
        self._proposed: tuple[_Waiting, Meaning] | None = None
        self._answered_through = 0
        self._heard_at = self._not_before = self._loop.time()
        self._is_choosing = self._is_programs_turn = self._is_closed = False
        self._alarm: asyncio.TimerHandle | None = None

    @property
    def has_writes(self) -> bool:
        return bool(self._writes or (self._current and self._current.is_command))

    @property
    def awaits_answer(self) -> bool:
        return self._current is not None

    def send(self, commands: Sequence[Event], number: int) -> None:
        deadline = self._loop.time() + self._latency
        if self._proposed and any(commands[0] is one for one in self._proposed[1].commands):
            # What was judged as a whole goes as one frame, with the function that the program chose.
            waiting, meaning = self._proposed
            if self._guard.is_watching:
                self._queue(
                    _Exchange(_as_it_came(waiting), partial(self._pass_back, waiting), inf, False, number)
                )
            else:
                self._queue(_Exchange(meaning.request, partial(_answer, waiting), deadline, True, number))
        else:
            for at, command in enumerate(commands, 1):
                request = self._rules.request_for(command)
                self._queue(_Exchange(request, _ignore, deadline, True, number * (at == len(commands))))
        self.poller.note_model()
        self._go_on()

    def requested(self, program: Program, request: Frame) -> None:
        self._waiting[program] = _Waiting(program, request)
        self._go_on()

    def garbled(self, reason: str, origin: str) -> None:
        self._guard.refuse(reason, origin)

    def programs_changed(self, count: int) -> None:
        if self._guard.has_program != bool(count):
            self._guard.has_program = bool(count)
            self._guard.changed()

    def link_up(self) -> None:
        self._heard_at = self._loop.time()
        self.poller.forget(self._heard_at)
        self.look()
        self._go_on()

    def look(self) -> None:
        """With nothing to read, an open link is all that there is to know."""
        if self.device.line and not self._map.polled:
            self.trouble = None
            self._guard.observed((), (), self._answered_through)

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
            exchange.done(None)
        self._go_on()

    def answered(self, pdu: bytes) -> None:
        exchange, self._heard_at = self._current, self._loop.time()
        assert exchange
        if self.trouble:
            log.info("the device at %s answers", self.device.address)
            self.trouble = None
        if exchange.is_command and self._heard_at > exchange.deadline:
            self._give_up(exchange)
        elif (
            exchange.is_command
            and pdus.exception_code(pdu) == ExcCodes.DEVICE_BUSY
            and self._heard_at + 2 * _BUSY_SECONDS < exchange.deadline
        ):
            self.busy_answers += 1
            self._current, self._not_before = None, self._heard_at + _BUSY_SECONDS
            self._writes.appendleft(exchange)
            self._go_on()
        else:
            self._finish(exchange, pdu)

    def close(self) -> None:
        self._is_closed = True
        if self._alarm:
            self._alarm.cancel()

    def _queue(self, exchange: _Exchange) -> None:
        """The next command for the same control word must build on this one."""
        if exchange.request.write:
            self._rules.note(exchange.request.write, exchange.request.words)
        self._writes.append(exchange)

    def _finish(self, exchange: _Exchange, answer: bytes | None) -> None:
        """The device is free only afterwards, so that a reflex which follows from the answer goes first."""
        exchange.done(answer)
        if exchange.is_command and answer and (code := pdus.exception_code(answer)) is not None:
            self._guard.failed(
                f"the device refused a write to {exchange.request.write} with exception {code}"
            )
        if exchange.number:
            self._answered_through = exchange.number
            self._guard.answered(exchange.number)
        self._current = None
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
            if now < self._not_before:
                return False
            exchange = self._writes.popleft()
            self._start(exchange if exchange.is_command else exchange._replace(deadline=now + self._patience))
        elif self.device.line and self.poller.due <= now and not (self._is_programs_turn and self._waiting):
            read = self.poller.next_read(now, self._answered_through)
            self._start(_Exchange(read, self._polled, now + min(self._latency, self.poller.max_age / 3)))
        elif self._waiting:
            self._is_programs_turn = False
            self._serve(self._waiting.pop(next(iter(self._waiting))), now)
        else:
            return False
        return True

    def _polled(self, answer: bytes | None) -> None:
        if self.device.line:
            # On a slow line the next poll is due at once, and the programs would starve.
            self._is_programs_turn = self.poller.take(answer, self._loop.time())

    def _serve(self, waiting: _Waiting, now: float) -> None:
        program, frame, meaning = waiting
        if not program.waits_for(frame):
            return
        try:
            meaning = meaning or self._rules.meaning(frame.unit, frame.pdu)
        except Rejected as error:
            if self._map.units:
                self._guard.refuse(str(error), program.origin)
            if not self._guard.is_watching:
                _refuse(waiting, error.code)
                return
        if not self.device.line or self.trouble:
            self._pass_back(waiting, None)
        elif meaning and meaning.commands:
            self._propose(waiting, meaning)
        elif self._guard.latch and not pdus.only_reads(frame.pdu):
            _refuse(waiting, _CODES["latched"])
        elif self._guard.is_watching or not meaning:
            self._start(
                _Exchange(_as_it_came(waiting), partial(self._pass_back, waiting), now + self._patience)
            )
        elif (request := meaning.request).function == pdus.MASK_REGISTER and request.write:
            read = pdus.reading(request.write)
            self._start(_Exchange(read, partial(self._unmask, waiting, request), now + self._patience))
        else:
            self._queue(_Exchange(request, partial(_answer, waiting), inf))

    def _propose(self, waiting: _Waiting, meaning: Meaning) -> None:
        self._proposed = waiting, meaning
        refusal = self._guard.propose_at_once(meaning.commands, waiting.program.origin, meaning.neighbours)
        self._proposed = None
        if refusal and refusal.kind == "offline" and self._guard.is_watching:
            # No reading has come yet, so it passes without being judged.
            self._queue(_Exchange(_as_it_came(waiting), partial(self._pass_back, waiting), inf))
        elif refusal:
            _refuse(waiting, _CODES[refusal.kind])

    def _unmask(self, waiting: _Waiting, request: Request, answer: bytes | None) -> None:
        """The write goes ahead of the other programs, which could change the register meanwhile."""
        if answer is None or pdus.exception_code(answer) is not None:
            _answer(waiting, answer)
            return
        try:
            plain = waiting._replace(meaning=self._rules.masked(request, int.from_bytes(answer[2:])))
        except Rejected as error:
            self._guard.refuse(str(error), waiting.program.origin)
            _refuse(waiting, error.code)
        else:
            self._waiting = {waiting.program: plain} | self._waiting

    def _pass_back(self, waiting: _Waiting, answer: bytes | None) -> None:
        self.on_exchange(waiting.frame, answer)
        # On a serial line, a unit that is not behind us may be beside us, and answer by itself.
        if answer or not (self._guard.is_watching and waiting.program.shares_its_line):
            _answer(waiting, answer)

    def _start(self, exchange: _Exchange) -> None:
        self._current = exchange
        self.device.ask(exchange.request)

    def _deadline(self) -> float:
        if not self._current:
            return self._not_before if self._writes else self.poller.due if self.device.line else inf
        if self._writes and not self._current.is_command:
            # What is no command gives way, while the command can still be in time.
            return min(self._current.deadline, self._writes[0].deadline - self._latency / 2)
        return self._current.deadline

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
            self._give_up(self._current)
        self._go_on()

    def _give_up(self, exchange: _Exchange) -> None:
        silence = self._loop.time() - self._heard_at
        if exchange.is_command:
            self.device.hang_up(
                f"a write was not confirmed within the latency of {self._latency * 1000:g} ms"
            )
        elif self._map.polled and silence + self._latency > self.poller.max_age:
            self.device.hang_up(f"it has not answered for {silence:.1f} s")
        else:
            self.device.give_up()
            self._finish(exchange, None)


def _as_it_came(waiting: _Waiting) -> Request:
    return pdus.unread(waiting.frame.unit, waiting.frame.pdu)


def _answer(waiting: _Waiting, answer: bytes | None) -> None:
    """In the terms of the program's own function, which for a masked write is not the one that was sent."""
    if answer is None or pdus.exception_code(answer) is not None:
        _refuse(waiting, answer[1] if answer else ExcCodes.GATEWAY_NO_RESPONSE)
    else:
        waiting.program.answer(waiting.frame, waiting.frame.pdu if waiting.meaning else answer)


def _refuse(waiting: _Waiting, code: int) -> None:
    waiting.program.answer(waiting.frame, pdus.exception(waiting.frame.pdu[0], code))


def _ignore(answer: bytes | None) -> None:
    pass
