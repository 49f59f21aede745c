"""The enforcer as a guard's wire sees it: a program's writes pass as a whole or not at all."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Any, Literal, NamedTuple, Protocol, cast

from attestation import language
from attestation.errors import BadInput, printable
from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch
from attestation.kernel.device import Device, Promised
from attestation.kernel.enforcer import Enforcer, Front, explain
from attestation.kernel.failsafe import Phase
from attestation.monitor import Event, Monitor, State, Verdict
from attestation.monitor.evaluation import Variables
from attestation.proxy.operator import Outlook

OnViolation = Literal["refuse", "latch"]
MAX_SHUFFLED = 4
# For a guard that only watches.
NO_RULES = language.Protocol("Watching", (), (), ())


class AnyAdapter(Protocol):
    """Turns a wire's frames into events and back. It is also a `Device`, or else an `Adapter`."""

    @property
    def protocol(self) -> language.Protocol: ...
    @property
    def source(self) -> Path: ...
    def details(self) -> Mapping[str, Any]: ...
    def serving(self, guard: "Guard") -> AbstractAsyncContextManager[None]:
        """Listens and polls. Before it ends, it delivers what was sent."""


class Adapter(AnyAdapter, Protocol):
    """A wire that keeps the deadlines itself, and reports with `Guard.read`."""

    def send(self, commands: Sequence[Event]) -> None:
        """Must not block. Delivers them in order within the protocol's latency, or else calls `lost`."""


class Refusal(NamedTuple):
    kind: Literal["violation", "latched", "offline"]
    reason: str


class Guard(Enforcer, Front):
    def __init__(
        self,
        protocol: language.Protocol,
        recorder: Recorder,
        adapter: AnyAdapter,
        clock_ms: Callable[[], int],
        on_violation: OnViolation = "refuse",
        monitor: Monitor | None = None,
        *,
        watching: bool = False,
    ) -> None:
        """Many guards of one protocol can share a `monitor`, which takes a while to compile."""
        if not (protocol.standing or watching):
            raise BadInput(f"the protocol {protocol.name} allows no command without a request; add `allow`")
        variables, latch = recorder.resume()
        state = State(protocol.initial if variables is None else variables, latched=True)
        device = (
            adapter if isinstance(adapter, Device) else Promised(cast(Adapter, adapter).send, self.answered)
        )
        super().__init__(
            monitor or Monitor(protocol), recorder, device, clock_ms, state, latch, watching=watching
        )
        self.front, self.has_program = self, False
        self.on_latch: Callable[[bool], None] = lambda _: None
        self._adapter, self._on_violation = adapter, on_violation

    @property
    def values(self) -> dict[str, Any]:
        return dict(zip(dict(self.protocol.state), self.state.variables, strict=True))

    @property
    def wants_record(self) -> bool:
        """Whether the next reading should come with the device's record."""
        return self.wants_to_start or self.owes_safe_action

    def objection(self, command: Event) -> str | None:
        """Why `propose` would refuse it, or None. Nothing is sent, counted or journalled."""
        if self.phase is not Phase.RUNNING:
            return "the fail-safe is latched"
        verdict = self.monitor.step(self.state, command)
        return None if verdict.accepted else verdict.reason

    def read(self, sensors: Variables, record: Variables | None = None) -> None:
        """Pass `record` only if all that was sent had arrived before this reading began."""
        self.observed(sensors, record, self.last_number)

    def fault(self, reason: str) -> None:
        """The device can be reached, but answers wrongly. Later readings may have None in their gaps."""
        self.trip("machine", printable(reason))

    def propose(self, commands: Sequence[Event], origin: str = "") -> Refusal | None:
        """None if all of them may pass. They have then been sent."""
        self.tick()
        try:
            if self.latch or not self.is_online or not (self.phase is Phase.RUNNING or self.is_watching):
                return self._out_of_service()
            verdict = self.monitor.step_all(self.state, commands)
            if self.is_watching:
                self._let_pass(commands, verdict, origin)
            elif verdict.accepted:
                self._journal(commands, verdict, origin)
                self.forward(commands, verdict)
            else:
                self._violation(commands, verdict.reason, origin)
                return Refusal("violation", verdict.reason)
        except Exception as error:
            self.fail(error)
            return Refusal("latched", explain(error))
        return None

    def propose_at_once(
        self, commands: Sequence[Event], origin: str = "", alike: Sequence[Sequence[Event]] = ()
    ) -> Refusal | None:
        """For commands that take effect together: any order that is allowed will do.

        `alike` are other ways to understand the same write. Each of them must be allowed too.
        """
        if alike or commands[1:]:
            self.tick()
            commands = self._in_an_allowed_order(commands) or commands
        for other in alike if self.phase is Phase.RUNNING else ():
            if not self._in_an_allowed_order(other):
                self.refuse(reason := self.monitor.step_all(self.state, other).reason, origin)
                if not self.is_watching:
                    return Refusal("violation", reason)
                self.restart()
                break
        return self.propose(commands, origin)

    def refuse(self, reason: str, origin: str = "") -> None:
        """A violation that the adapter has found, such as a write to what is not mapped."""
        if not self.latch:
            self._even_if_it_fails(self._violation, (), printable(reason), origin)

    def leave(self, reason: str = "the guard is stopping") -> None:
        super().leave(reason)

    def changed(self) -> None:
        self.recorder.on_change()

    def outlook(self) -> Outlook:
        details = {
            **self._adapter.details(),
            **self.details,
            "guard": True,
            "on_violation": self._on_violation,
        }
        return Outlook(
            self.state.variables,
            self.latch,
            self.has_program,
            self.is_online,
            safe_action=self.safe_action,
            details=details,
        )

    def halting(self, latch: Latch) -> Latch:
        self.on_latch(True)
        return latch

    def started(self, *, is_reset: bool) -> None:
        self.on_latch(False)

    def _in_an_allowed_order(self, commands: Sequence[Event]) -> Sequence[Event] | None:
        """Takes whichever is allowed next. For a few commands, it tries every order."""
        state, rest, order = self.state, list(commands), []
        while found := next((one for one in rest if self.monitor.step(state, one).accepted), None):
            state = self.monitor.step(state, found).state
            order.append(rest.pop(rest.index(found)))
        others = itertools.permutations(commands) if len(commands) <= MAX_SHUFFLED else ()
        orders = itertools.chain([order + rest], others)
        return next((one for one in orders if self.monitor.step_all(self.state, one).accepted), None)

    def _out_of_service(self) -> Refusal:
        if self.latch and self.is_online:
            return Refusal("latched", f"the fail-safe is latched: {self.latch.reason}")
        return Refusal("offline", "the device does not answer")

    def _journal(self, commands: Sequence[Event], verdict: Verdict, origin: str) -> None:
        before = self.state
        for command in commands[:-1]:
            step = self.monitor.step(before, command)
            self.recorder.stepped(command, step, origin)
            before = step.state
        for command in commands[-1:]:
            self.recorder.stepped(command, verdict, origin)

    def _let_pass(self, commands: Sequence[Event], verdict: Verdict, origin: str) -> None:
        """The model cannot follow what it rejects, so it starts anew from the device's next record."""
        was_judged = self.phase is Phase.RUNNING
        self.forward(commands, verdict if verdict.accepted else Verdict(True, self.state))
        if was_judged and not verdict.accepted:
            self.restart()
            self._even_if_it_fails(self._violation, commands, verdict.reason, origin)

    def _violation(self, commands: Sequence[Event], reason: str, origin: str) -> None:
        event = commands[0] if len(commands) == 1 else None
        if self._on_violation == "latch":
            self.trip("controller", reason, event)
        else:
            self.recorder.withheld(event, reason, origin)
