"""Runs the fail-safe's table. It joins the monitor, one device and the journal.

Theory of operation. The device's first record starts the model. From then on, the clock is brought up to now
before anything is judged. A program's command is journalled, and only then sent. Our own commands, which are
reflexes and the safe action, are sent first, so that the disk cannot hold them up. Each of them must be
answered by its deadline.

While latched, the model is not followed. It takes over what the device shows, so that the status is true and
the safe action fits. A reset starts it anew from a fresh record and reading.

No error gets past this class without a latch, and a duty that fails does not keep the next from being done.
"""

import contextlib
import functools
import logging
import sqlite3
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Concatenate, NamedTuple, ParamSpec

from attestation.errors import BadInput, printable
from attestation.journal import records
from attestation.journal.memory import Recorder
from attestation.journal.records import Cause, Latch
from attestation.kernel.device import Deliveries, Device, Sent
from attestation.kernel.failsafe import ENFORCING, WATCHING, Duty, Phase, Trigger
from attestation.kernel.safe_action import SafeAction
from attestation.language.syntax import LATCH, READING, TIME
from attestation.language.types import Field, fits
from attestation.monitor import Act, Event, Monitor, State, Verdict, show
from attestation.monitor.evaluation import Variables

log = logging.getLogger(__name__)
P = ParamSpec("P")

# For the answer to a reflex in a protocol that states no latency.
ANSWER_MS = 5000
# How long a reset waits for the device, once no move is running.
RESET_MS = 8000
_OWING = (Phase.MAKING_SAFE, Phase.LEAVING)


class Front:
    """The side that faces a program. These are its ways to take part; by default it does not."""

    def halting(self, latch: Latch) -> Latch:
        """Before the safe action is sent. Returns the latch with what else is known."""
        return latch

    def halted(self, latch: Latch) -> None:
        """After the latch has been journalled."""

    def start_facts(self, *, is_reset: bool) -> dict[str, Any]:
        """For the journal."""
        return {"reason": "the operator reset the fail-safe" if is_reset else "the device is connected"}

    def started(self, *, is_reset: bool) -> None:
        """The model has been set from the device."""


class _Reset(NamedTuple):
    is_wanted: Callable[[], bool]
    done: Callable[[str | None], None]
    who: str
    word: str
    asked_at: int


def _failing_closed(
    method: Callable[Concatenate["Enforcer", P], None],
) -> Callable[Concatenate["Enforcer", P], None]:
    @functools.wraps(method)
    def guarded(self: "Enforcer", /, *arguments: P.args, **options: P.kwargs) -> None:
        try:
            method(self, *arguments, **options)
            self._schedule()
        except Exception as error:
            self.fail(error)

    return guarded


class Enforcer:
    def __init__(
        self,
        monitor: Monitor,
        recorder: Recorder,
        device: Device,
        clock_ms: Callable[[], int],
        state: State,
        latch: Latch | None = None,
        *,
        watching: bool = False,
    ) -> None:
        """`state` and `latch` are what the last run left."""
        self.monitor, self.protocol, self.recorder = monitor, monitor.protocol, recorder
        self.state, self.latch = state, latch
        self.phase = Phase.MAKING_SAFE if latch else Phase.STARTING
        self.front = Front()
        self.is_watching, self.is_online = watching, False
        # Why the safe action has not been delivered yet, if there is a reason.
        self._setback: str | None = None
        # Gets the milliseconds until `tick` is next due.
        self.set_deadline: Callable[[int | None], None] = lambda _: None
        self.acts_alone = self.protocol.acts_alone
        self._table = WATCHING if watching else ENFORCING
        self._device, self._clock_ms = device, clock_ms
        self._deliveries = Deliveries(device)
        self._safe_action = SafeAction(monitor)
        if latch and latch.variables:
            self._safe_action.owe([latch.variables])
        clock = self.protocol.clock
        self._answer_ms = device.answer_ms or (clock.latency_ms if clock else ANSWER_MS)
        self._resets: list[_Reset] = []
        self._journalled = latch
        # A step in which the monitor has latched by itself, while the table catches up with it.
        self._latching_step: tuple[Event, Verdict] | None = None
        self._still_since = 0
        self._last_error, self._is_failing = "", False

    @property
    def record(self) -> Variables:
        return self.monitor.record(self.state.variables)

    @property
    def last_number(self) -> int:
        return self._deliveries.last_number

    @property
    def owes_safe_action(self) -> bool:
        return self.phase in _OWING and bool(self.protocol.safe_action)

    @property
    def wants_to_start(self) -> bool:
        """Whether the model waits for a record and a reading."""
        return self.phase is Phase.STARTING or bool(self._resets)

    @property
    def safe_action(self) -> records.SafeAction:
        if not (self.latch and self.protocol.safe_action):
            return "none"
        return "pending" if self.phase in _OWING else "done"

    @property
    def details(self) -> dict[str, Any]:
        """For the status."""
        setback = {"failed_act": self._setback} if self._setback and self.owes_safe_action else {}
        return {**setback, "watching": True} if self.is_watching else setback

    def forward(self, commands: Sequence[Event], verdict: Verdict) -> None:
        """Takes a program's step, accepted and journalled. Sends its commands, and then its reflexes."""
        before, self.state = self.state.variables, verdict.state
        if commands:
            # A proof with a clock rests on the time in which any command arrives.
            due = verdict.state.now + self._answer_ms if self.protocol.clock else None
            self._deliveries.send(commands, Sent(before, due, commands[0].name))
        if self.acts_alone:
            self._act(verdict.acts)
            self._schedule()

    # What the clock and the device say.

    @_failing_closed
    def tick(self) -> None:
        self._advance()
        self._retry_if_due()
        if (due := self._resets_due()) is not None and self._clock_ms() >= due:
            self._end_resets(f"the device has not shown that it is safe within {RESET_MS // 1000} s")

    @_failing_closed
    def answered(self, number: int) -> None:
        self._still_since = self._clock_ms()
        self._require_in_time(self._still_since)
        self._deliveries.open.pop(number, None)

    @_failing_closed
    def observed(
        self, sensors: Variables | None, record: Variables | None, confirmed_through: int, problem: str = ""
    ) -> None:
        """Either may be None. All numbers up to `confirmed_through` were answered before they were taken.

        `problem` is the device's own reason why it cannot run.
        """

        def current() -> Variables | None:
            return record if confirmed_through == self.last_number else None

        if not self.is_online:
            self.is_online, self._still_since = True, self._clock_ms()
            self.recorder.on_change()
        for number in [number for number in self._deliveries.open if number <= confirmed_through]:
            self.answered(number)
        self._advance()
        if self.phase is Phase.STARTING and record is not None:
            self._assume(self.protocol.recorded, record)
            if sensors is not None and not problem and current() is not None:
                problem = self._start(sensors, record) or ""
        elif self.phase is Phase.RUNNING and not problem:
            self._follow(sensors, current())
        if problem:
            self.trip(self._device.party, problem)
            self._end_resets(problem)
        if self.latch:
            self._hold(sensors, current)

    @_failing_closed
    def failed(self, reason: str, setback: str = "") -> None:
        """The device has refused a command, or cannot have carried it out. Say so before `answered`."""
        self._set_back(setback or reason)
        self.trip(self._device.party, reason)

    @_failing_closed
    def lost(self, reason: str, *, is_fault: bool = True) -> None:
        """It is no fault if nothing can happen while nobody looks."""
        if self.is_online:
            self.is_online = False
            if is_fault:
                self.trip(self._device.party, printable(reason))
            self._set_back(self._device.absence)
            self._deliveries.open.clear()
            self.recorder.on_change()

    # What an operator and the process ask for.

    def trip(self, cause: Cause, reason: str, sent: Event | None = None) -> None:
        self._fire(Trigger.TRIP, Latch(cause, reason, sent))

    def fail(self, error: Exception) -> None:
        reason = explain(error)
        if reason != self._last_error or not self.latch:
            log.error("%s", reason, exc_info=None if isinstance(error, sqlite3.Error) else error)
        self._last_error = reason
        if not self._is_failing:
            self._is_failing = True
            self.trip("attestor", reason)
            self._even_if_it_fails(self._end_resets, reason)
            self._is_failing = False

    def stop(self, reason: str) -> None:
        self._fire(Trigger.STOP, Latch("operator", reason), "an operator latched it again")

    @_failing_closed
    def reset(
        self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str = "", word: str = ""
    ) -> None:
        """Calls `done` with None, or with the reason why the latch stays."""
        if self.phase in (Phase.LEAVING, Phase.LEFT):
            done("it is shutting down")
        elif not (self.latch and self.is_online):
            done(self._device.absence if self.latch else None)
        else:
            self._resets.append(_Reset(is_wanted, done, who, word, self._clock_ms()))
            self._device.look()

    def is_vouched(self, word: str) -> bool:
        """Whether an operator who still waits for a reset has given this word with it."""
        return any(reset.word == word and reset.is_wanted() for reset in self._resets)

    def resume(self) -> None:
        """Goes on from the last run's state, which is right only for a machine that never moves by itself."""
        self._fire(Trigger.START)

    def restart(self) -> None:
        self._fire(Trigger.RESTART)

    def leave(self, reason: str) -> None:
        """Nobody will watch the device from now on. If it takes the safe action, no latch is left."""
        self._fire(Trigger.LEAVE, why=reason)
        if self.phase is Phase.LEAVING and self.acts_alone:
            self.latch = self.latch or Latch("operator", reason)

    # The table.

    def _fire(self, trigger: Trigger, latch: Latch | None = None, why: str = "") -> None:
        if row := self._table.get((self.phase, trigger)):
            self.phase = row.next
            for duty in row.duties:
                self._even_if_it_fails(self._perform, duty, latch, why)
            self._even_if_it_fails(self._schedule)

    def _perform(self, duty: Duty, latch: Latch | None, why: str) -> None:
        match duty:
            case Duty.LATCH if latch and not self._journalled:
                self.latch = replace(latch, variables=self.state.variables)
                self.latch = self.front.halting(self.latch)
            case Duty.MAKE_SAFE if self.acts_alone:
                self._make_safe()
            case Duty.JOURNAL if self.latch and not self._journalled:
                self._journalled = self.latch
                self._even_if_it_fails(self.recorder.latched, self.latch)
                self.front.halted(self.latch)
            case Duty.DISCOUNT:
                self._safe_action.discount()
            case Duty.REPEAT if self.protocol.safe_action:
                self._repeat()
            case Duty.REFUSE_RESETS:
                self._end_resets(why)
            case Duty.UNLATCH:
                self.latch = self._journalled = None
                self._safe_action = SafeAction(self.monitor)
            case Duty.NOTE if latch:
                self.recorder.withheld(latch.sent, f"it would have latched: {latch.reason}")

    def _even_if_it_fails(self, act: Callable[P, None], *arguments: P.args, **options: P.kwargs) -> None:
        try:
            act(*arguments, **options)
        except Exception as error:
            self.fail(error)

    def _schedule(self) -> None:
        if self.acts_alone or self._resets:
            times = [self._resets_due()]
            if self.phase is Phase.RUNNING:
                times += self.monitor.deadline(self.state), self._deliveries.first_late()
            elif self.owes_safe_action and self.is_online:
                times.append(self._safe_action.again_at)
            due = min((time for time in times if time is not None), default=None)
            self.set_deadline(None if due is None else due - self._clock_ms())

    # Running.

    def _start(self, sensors: Variables, record: Variables, reset: _Reset | None = None) -> str | None:
        """Sets the model from the device, or says why the proof does not cover that state."""
        now, is_reset = self._clock_ms() if self.protocol.clock else 0, reset is not None
        try:
            verdict = self.monitor.adopt(
                record, sensors, now, now - self._still_since if now and reset else 0
            )
        except BadInput as error:
            return str(error)
        if reset or not self.is_watching:
            facts: dict[str, Any] = {
                "is_reset": is_reset,
                "who": reset.who if reset else "",
                "now": now,
                "acts": verdict.acts,
            }
            facts |= self.front.start_facts(is_reset=is_reset)
            self.recorder.adopted(verdict.state.variables, facts.pop("reason"), **facts)
        self.state = verdict.state
        self._fire(Trigger.RESET if reset else Trigger.START)
        self._act(verdict.acts)
        self.front.started(is_reset=is_reset)
        return None

    def _advance(self) -> None:
        now = self._clock_ms()
        if self.phase is Phase.RUNNING and self.protocol.clock and now != self.state.now:
            verdict = self.monitor.advance(self.state, now)
            if verdict.acts or not verdict.accepted:
                self._take(Event(TIME, (now,)), verdict)
            else:
                self.state = verdict.state
        self._require_in_time(now)

    def _require_in_time(self, now: int) -> None:
        if self.phase is Phase.RUNNING and (late := self._deliveries.late(now)):
            self.trip(self._device.party, f"{late.what} was not confirmed within {self._answer_ms} ms")

    def _follow(self, sensors: Variables | None, record: Variables | None) -> None:
        if record is not None and record != self.record:
            reason = f"the device has {show(record)} where the model has {show(self.record)}"
            self.trip(self._device.party, reason)
        elif sensors is not None and self.protocol.sensors:
            self._take(Event(READING, sensors), self.monitor.read(self.state, sensors))

    def _take(self, event: Event, verdict: Verdict) -> None:
        """Follows what the machine or the clock has done."""
        if not verdict.accepted:
            self._latching_step = event, verdict
            self.trip("machine" if verdict.blame == "machine" else "attestor", verdict.reason)
            self._latching_step = None
            return
        self.state = verdict.state
        self._act(verdict.acts)
        if not self.is_watching:
            self.recorder.stepped(event, verdict)
        # The proof allows an act this long. A host that was busy or asleep for longer has voided it.
        clock, acts = self.protocol.clock, verdict.acts
        if acts and clock and (late := verdict.state.now - acts[0].time) > clock.latency_ms:
            self.trip(
                "attestor", f"{acts[0].reason} was {late} ms late, and {clock.latency_ms} ms are allowed"
            )

    def _act(self, acts: Sequence[Act]) -> None:
        if acts and self.is_watching:
            self.recorder.withheld(acts[0].event, f"{acts[0].reason} would have sent this")
            self.restart()
        elif acts:
            due = (acts[0].time if self.protocol.clock else self._clock_ms()) + self._answer_ms
            self._deliveries.send([act.event for act in acts], Sent(acts[0].before, due, acts[0].reason))

    # Latched.

    def _make_safe(self) -> None:
        event, verdict = self._latching_step or (Event(LATCH), self.monitor.latch(self.state))
        unconfirmed = (sent.before for sent in self._deliveries.open.values())
        self._safe_action.owe([*unconfirmed, *(act.before for act in verdict.acts)])
        self._attempt(verdict)
        if not self.is_watching:
            # A journal that has failed is a reason to be here. The latch has its own way to the disk.
            with contextlib.suppress(sqlite3.Error):
                self.recorder.stepped(event, verdict)

    def _repeat(self) -> None:
        self._safe_action.owe([self.state.variables])
        commands = self._attempt(self.monitor.latch(State(self.state.variables, now=self.state.now)))
        # Only a few of them, so that a device which never follows cannot fill the journal.
        if commands and self._safe_action.attempts in (1, 2):
            with contextlib.suppress(sqlite3.Error):
                self.recorder.noted(
                    "the attestor", f"the safe action was sent: {', '.join(map(str, commands))}"
                )

    def _attempt(self, verdict: Verdict) -> Sequence[Event]:
        """Returns what was sent."""
        before = self.state.variables
        self.state = verdict.state if self.is_online else State(before, now=verdict.state.now, latched=True)
        if not self.is_online:
            return ()
        if commands := self._safe_action.attempt(verdict, self._clock_ms()):
            self._deliveries.send(commands, Sent(before, None, "the safe action"))
        elif self.protocol.safe_action:
            self._device.look()
        return commands

    def _retry_if_due(self) -> None:
        if not (self.owes_safe_action and self.is_online and self._clock_ms() >= self._safe_action.again_at):
            return
        if self._safe_action.counts and self._deliveries.open:
            self._safe_action.be_more_patient()
            self.lost(reason := "the safe action was not confirmed in time")
            self._device.hang_up(reason)
        else:
            self._fire(Trigger.RETRY)

    def _hold(self, sensors: Variables | None, current: Callable[[], Variables | None]) -> None:
        """Readings are shown but not judged, since a reset starts the model anew."""
        self._assume(self.protocol.sensors, sensors)
        self._judge_safe_action(current())
        self._retry_if_due()
        # An attempt with nothing to send leaves the record as good as it was.
        self._judge_safe_action(record := current())
        if self.phase is Phase.SAFE and self._resets and sensors is not None and record is not None:
            if any(reset.is_wanted() for reset in self._resets):
                self._end_resets(self._start(sensors, record, self._resets[-1]))
            self._resets.clear()

    def _judge_safe_action(self, record: Variables | None) -> None:
        if record is None:
            return
        if record != self.record:
            self._still_since = self._clock_ms()
        self._assume(self.protocol.recorded, record)
        phase = self.phase
        if not self.protocol.safe_action or self._safe_action.is_shown_by(record):
            self._setback = None
            self._fire(Trigger.DELIVERED)
        elif phase is Phase.SAFE:
            self._fire(Trigger.CHANGED)
        elif self._safe_action.counts:
            self._set_back("the device has not followed the safe action")
        if self.phase is not phase:
            self.recorder.on_change()

    def _set_back(self, reason: str) -> None:
        self._setback = reason if self.protocol.safe_action else None
        self._fire(Trigger.SETBACK, why=reason)

    def _assume(self, fields: tuple[Field, ...], values: Variables | None) -> None:
        if self.acts_alone and values is not None and fits(values, fields):
            known = dict(zip(dict(self.protocol.state), self.state.variables, strict=True))
            known.update(zip(dict(fields), values, strict=True))
            self.state = State(tuple(known.values()), now=self.state.now, latched=True)

    def _resets_due(self) -> int | None:
        if not self._resets:
            return None
        if self.protocol.safe_action:
            return self._resets[0].asked_at + RESET_MS
        return None if self._deliveries.open else max(self._resets[0].asked_at, self._still_since) + RESET_MS

    def _end_resets(self, problem: str | None) -> None:
        while self._resets:
            self._resets.pop(0).done(problem)


def explain(error: Exception) -> str:
    if isinstance(error, sqlite3.Error):
        return f"the journal cannot be written: {error}"
    return f"an error inside the attestor: {printable(repr(error))}"
