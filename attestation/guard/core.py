"""What every guard does, whatever its wire. No I/O: an adapter calls in, and commands leave through `send`.

Theory of operation. The adapter reads the device at its own pace, and the first reading starts the model.
A program's write is judged as a whole, journalled, and only then sent. The guard's own commands, which are
reflexes and the safe action, are sent first and journalled afterwards, so the disk cannot hold them up.

A latched guard forwards nothing. It sends the safe action until the device's own record agrees with the
model, so also when a lost device comes back, and after a restart. An operator's reset starts the model
again from the next reading.
"""

import contextlib
import logging
import sqlite3
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol

from attestation import language
from attestation.errors import BadInput, printable
from attestation.journal.recorder import Recorder
from attestation.language.syntax import LATCH, READING, TIME
from attestation.language.types import Field, fits
from attestation.monitor import Event, Monitor, State, Verdict, show
from attestation.monitor.evaluation import Variables
from attestation.proxy.core import explain
from attestation.proxy.operator import Outlook
from attestation.records import Cause, Latch, SafeAction

log = logging.getLogger(__name__)

OnViolation = Literal["refuse", "latch"]


class Adapter(Protocol):
    """Turns a wire's frames into events and back."""

    @property
    def protocol(self) -> language.Protocol: ...
    @property
    def source(self) -> Path: ...
    def send(self, commands: Sequence[Event]) -> None:
        """Must not block. Delivers them in order within the protocol's latency, or else calls `lost`."""

    def details(self) -> Mapping[str, Any]: ...
    def serving(self, guard: "Guard") -> AbstractAsyncContextManager[None]:
        """Listens and polls. Before it ends, it delivers what was sent."""


class Refusal(NamedTuple):
    kind: Literal["violation", "latched", "offline"]
    reason: str


class _Reset(NamedTuple):
    is_wanted: Callable[[], bool]
    done: Callable[[str | None], None]
    who: str


class Guard:
    def __init__(
        self,
        protocol: language.Protocol,
        recorder: Recorder,
        adapter: Adapter,
        clock_ms: Callable[[], int],
        on_violation: OnViolation = "refuse",
        monitor: Monitor | None = None,
    ) -> None:
        """Many guards of one protocol can share a `monitor`, which takes a while to compile."""
        if not protocol.standing:
            raise BadInput(f"the protocol {protocol.name} allows no command without a request; add `allow`")
        self.recorder = recorder
        self.is_online = False
        self.has_program = False
        self.on_latch: Callable[[bool], None] = lambda _: None
        # Gets the milliseconds until `tick` is next due.
        self.set_deadline: Callable[[int | None], None] = lambda _: None
        self._protocol = protocol
        self.monitor = monitor or Monitor(protocol)
        self._adapter = adapter
        self._clock_ms = clock_ms
        self._on_violation = on_violation
        self._names = [field.name for field in protocol.state]
        variables, self.latch = recorder.resume()
        self._state = State(protocol.initial if variables is None else variables, latched=True)
        # Of the next latch too: whoever trips it sends the safe action, unless the device is away.
        self._safe_action: Literal["due", "sent", "done"] = "due"
        self._sent_at = 0
        self._resets: list[_Reset] = []

    @property
    def values(self) -> dict[str, Any]:
        return dict(zip(self._names, self._state.variables, strict=True))

    @property
    def record(self) -> Variables:
        return self.monitor.record(self._state.variables)

    @property
    def wants_record(self) -> bool:
        """Whether the next reading should come with the device's record."""
        return self._state.latched and (self._safe_action != "done" or bool(self._resets))

    def objection(self, command: Event) -> str | None:
        """Why `propose` would refuse it, or None. Nothing is sent, counted or journalled."""
        verdict = self.monitor.step(self._state, command)
        return None if verdict.accepted else verdict.reason

    def read(self, sensors: Variables, record: Variables | None = None) -> None:
        """Pass `record` only if all that was sent had arrived before this reading began."""
        try:
            if not self.is_online:
                self.is_online = True
                self.changed()
            self._advance()
            if not self._state.latched:
                self._follow(sensors, record)
            elif self.latch:
                self._hold(sensors, record)
            elif record is not None and (problem := self._adopt(sensors, record)):
                self._trip("machine", problem)
                self._hold(sensors, record)
            self._schedule()
        except Exception as error:
            self.fail(error)

    def lost(self, reason: str) -> None:
        if self.is_online:
            self.is_online, self._safe_action = False, "due"
            self._trip("machine", printable(reason))
            self._end_resets("the device does not answer")
            self.changed()

    def fault(self, reason: str) -> None:
        """The device can be reached, but answers wrongly. Later readings may have None in their gaps."""
        self._trip("machine", printable(reason))

    def propose(self, commands: Sequence[Event], origin: str = "") -> Refusal | None:
        """None if all of them are allowed. They have then been sent."""
        try:
            self._advance()
            if refusal := self._out_of_service():
                return refusal
            verdict = self.monitor.step_all(self._state, commands)
            if not verdict.accepted:
                return self._violation(commands[0] if len(commands) == 1 else None, verdict.reason, origin)
            before = self._state
            for command in commands[:-1]:
                step = self.monitor.step(before, command)
                self.recorder.stepped(command, step, origin)
                before = step.state
            for command in commands[-1:]:
                self.recorder.stepped(command, verdict, origin)
            self._state = verdict.state
            self._send([*commands, *(act.event for act in verdict.acts)])
            self._schedule()
        except Exception as error:
            self.fail(error)
            return Refusal("latched", explain(error))
        return None

    def refuse(self, reason: str, origin: str = "") -> None:
        """A violation that the adapter has found, such as a write to what is not mapped."""
        try:
            if not self.latch:
                self._violation(None, printable(reason), origin)
        except Exception as error:
            self.fail(error)

    def tick(self) -> None:
        try:
            self._advance()
            self._schedule()
        except Exception as error:
            self.fail(error)

    def stop(self, reason: str) -> None:
        self._end_resets("an operator latched it again")
        self._trip("operator", reason)

    def reset(self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str = "") -> None:
        if self.latch and self.is_online:
            self._resets.append(_Reset(is_wanted, done, who))
        else:
            done("the device does not answer" if self.latch else None)

    def leave(self) -> None:
        """Nobody will watch the device from now on, so it gets the safe action. That leaves no latch."""
        self._end_resets("the guard is stopping")
        self.latch = self.latch or Latch("operator", "the guard is stopping")
        self._run_safe_action()

    def fail(self, error: Exception) -> None:
        log.error("%s", explain(error), exc_info=error)
        self._trip("attestor", explain(error))

    def changed(self) -> None:
        self.recorder.on_change()

    def outlook(self) -> Outlook:
        safe_action: SafeAction = "done" if self._safe_action == "done" else "pending"
        return Outlook(
            self._state.variables,
            self.latch,
            self.has_program,
            self.is_online,
            safe_action=safe_action if self.latch and self._protocol.safe_action else "none",
            details={**self._adapter.details(), "guard": True, "on_violation": self._on_violation},
        )

    def _out_of_service(self) -> Refusal | None:
        if not self.is_online or (self._state.latched and not self.latch):
            return Refusal("offline", "the device does not answer")
        return Refusal("latched", f"the fail-safe is latched: {self.latch.reason}") if self.latch else None

    def _violation(self, event: Event | None, reason: str, origin: str) -> Refusal:
        if self._on_violation == "latch":
            self._trip("controller", reason, event)
        else:
            self.recorder.withheld(event, reason, origin)
        return Refusal("violation", reason)

    def _advance(self) -> None:
        now = self._clock_ms()
        if now != self._state.now and not self._state.latched:
            verdict = self.monitor.advance(self._state, now)
            if verdict.acts or not verdict.accepted:
                self._take(Event(TIME, (now,)), verdict)
            else:
                self._state = verdict.state

    def _follow(self, sensors: Variables, record: Variables | None) -> None:
        # A reflex may have fallen due just now, and the device cannot know of it yet.
        if record is not None and record != self.record and self._sent_at != self._state.now:
            self._trip("machine", f"the device has {show(record)} where the model has {show(self.record)}")
        elif self._protocol.sensors:
            self._take(Event(READING, sensors), self.monitor.read(self._state, sensors))

    def _take(self, event: Event, verdict: Verdict) -> None:
        """Follows what the machine or the clock has done."""
        self._state = verdict.state
        self._send([act.event for act in verdict.acts])
        try:
            self.recorder.stepped(event, verdict)
        finally:
            if not verdict.accepted:
                self._trip("machine" if verdict.blame == "machine" else "attestor", verdict.reason)
        # The proof allows an act this long. A host that was busy or asleep for longer has voided it.
        clock = self._protocol.clock
        if verdict.acts and clock and (late := verdict.state.now - verdict.acts[0].time) > clock.latency_ms:
            self._trip("attestor", f"{verdict.acts[0].reason} was {late} ms late")

    def _hold(self, sensors: Variables, record: Variables | None) -> None:
        """While latched. Readings are shown but not judged, since a reset starts the model anew."""
        self._assume(self._protocol.sensors, sensors)
        if record is None:
            return
        if self._safe_action != "due" and record == self.record:
            self._safe_action = "done"
            if any(reset.is_wanted() for reset in self._resets):
                self._end_resets(self._adopt(sensors, record, self._resets[-1].who))
            self._resets.clear()
            self.changed()
            return
        if self._safe_action == "sent":
            self._end_resets("the device has not followed the safe action")
        # From the device's own record, as an earlier command may have been lost with the link.
        self._assume(self._protocol.recorded, record)
        verdict = self.monitor.latch(self._state._replace(latched=False))
        self._state, self._safe_action = verdict.state, "sent"
        self._send([act.event for act in verdict.acts])

    def _assume(self, fields: tuple[Field, ...], values: Variables) -> None:
        if fits(values, fields):
            known = self.values | dict(zip(dict(fields), values, strict=True))
            self._state = State(tuple(known.values()), now=self._clock_ms(), latched=True)

    def _adopt(self, sensors: Variables, record: Variables, who: str = "") -> str | None:
        """Starts the model, or says why the proof does not cover this state."""
        now, is_reset = self._clock_ms(), self.latch is not None
        try:
            verdict = self.monitor.adopt(
                record, sensors, now, still_ms=now - self._sent_at if is_reset else 0
            )
        except BadInput as error:
            return str(error)
        reason = "the operator reset the fail-safe" if is_reset else "the device is connected"
        self.recorder.adopted(
            verdict.state.variables, reason, is_reset=is_reset, who=who, now=now, acts=verdict.acts
        )
        self._state, self._safe_action, self.latch = verdict.state, "sent", None
        self._send([act.event for act in verdict.acts])
        self.on_latch(False)
        return None

    def _trip(self, cause: Cause, reason: str, sent: Event | None = None) -> None:
        if self.latch:
            return
        self.latch = Latch(cause, reason, sent, variables=self._state.variables)
        with contextlib.ExitStack() as even_if_one_fails:
            even_if_one_fails.callback(self.recorder.latched, self.latch)
            even_if_one_fails.callback(self._run_safe_action)
            self.on_latch(True)

    def _run_safe_action(self) -> None:
        if not self._state.latched:
            verdict = self.monitor.latch(self._state)
            self._state = verdict.state
            self._send([act.event for act in verdict.acts])
            # A journal that has failed is a reason to be here. The latch has its own way to the disk.
            with contextlib.suppress(sqlite3.Error):
                self.recorder.stepped(Event(LATCH), verdict)

    def _send(self, commands: Sequence[Event]) -> None:
        if commands and self.is_online:
            self._sent_at = self._state.now
            self._adapter.send(commands)

    def _schedule(self) -> None:
        due = self.monitor.deadline(self._state)
        self.set_deadline(None if due is None else due - self._state.now)

    def _end_resets(self, problem: str | None) -> None:
        resets, self._resets = self._resets, []
        for reset in resets:
            reset.done(problem)
