"""The referee of a machine that moves by itself. No I/O: time and readings come in as method calls.

Theory of operation. Before anything else is judged, the monitor's clock is brought up to now. Time, a
reading or a controller's command can each set off acts, which are commands of the attestor's own. Acts go
to the driver at once, even while it works on another command, and are journalled afterwards. Every latch
runs the safe action, whatever its cause. A stale reading or a broken assumption is the machine's fault.
"""

from collections.abc import Sequence
from typing import Protocol

from attestation.monitor import Act, Event, Monitor, State, Verdict
from attestation.proxy.turns import Limits, Log, Ports, Referee, Request, Waiter
from attestation.records import Cause, Latch

LATCH = Event("Latch")


class ShieldPorts(Ports, Protocol):
    def now(self) -> int:
        """In milliseconds, never running backwards."""

    def wake_at(self, time: int) -> None:
        """Asks for a `tick` at this time, in place of the last one asked for."""

    def act(self, event: Event) -> None:
        """Never raises for a driver that is not there."""


class Shield(Referee):
    def __init__(self, monitor: Monitor, state: State, ports: ShieldPorts, log: Log, limits: Limits) -> None:
        super().__init__(monitor, state, ports, log, limits)
        self._machine = ports

    def tick(self) -> None:
        now = self._machine.now()
        verdict = self._monitor.advance(self.state, now)
        if verdict.acts or not verdict.accepted:
            self._observe(Event("Time", (now,)), verdict)
        else:
            self._take(verdict.state)

    def read(self, reading: Event) -> None:
        self.tick()
        self._observe(reading, self._monitor.read(self.state, reading.args))

    def request(self, request: Request) -> None:
        self.tick()
        super().request(request)

    def reply(self, event: Event) -> None:
        self.tick()
        super().reply(event)

    def command(self, event: Event, waiter: Waiter) -> None:
        self.tick()
        super().command(event, waiter)

    def moved(self, problem: str | None) -> None:
        self.tick()
        super().moved(problem)

    def peers_changed(self, missing_peer: str | None) -> None:
        self.tick()
        super().peers_changed(missing_peer)

    def trip(self, cause: Cause, reason: str, sent: Event | None = None) -> None:
        if self.latch is None:
            safe = self.state
            try:
                safe = self._make_safe()
            finally:
                # With the state from before, which is what the operator needs to see.
                super().trip(cause, reason, sent)
                self.state = safe

    def wind_down(self) -> bool:
        """Nobody will watch the machine any more. This is no latch that the next run would find."""
        if self.latch:
            return False
        self.latch = Latch("attestor", "the attestor is shutting down")
        self.state = self._make_safe()
        return True

    def _make_safe(self) -> State:
        verdict = self._monitor.latch(self.state)
        self._send(verdict.acts)
        self._log.stepped(LATCH, verdict)
        return verdict.state

    def _observe(self, event: Event, verdict: Verdict) -> None:
        self._send(verdict.acts)
        if self.latch:
            self._take(verdict.state)
            return
        self._log.stepped(event, verdict)
        if not verdict.accepted:
            super().trip("machine" if verdict.blame == "machine" else "attestor", verdict.reason)
        self._take(verdict.state)
        self._require_in_time(verdict.acts)

    def _step(self, event: Event) -> Verdict:
        verdict = super()._step(event)
        self._log.timed(verdict.state.now, verdict.acts)
        return verdict

    def _follow_up(self, verdict: Verdict) -> None:
        self._send(verdict.acts)
        self._take(verdict.state)

    def _take(self, state: State) -> None:
        self.state = state
        self._log.timed(state.now, ())
        if (deadline := self._monitor.deadline(state)) is not None:
            self._machine.wake_at(deadline)

    def _send(self, acts: Sequence[Act]) -> None:
        for act in acts:
            self._machine.act(act.event)

    def _require_in_time(self, acts: Sequence[Act]) -> None:
        """The proof allows an act this long. A host that was busy for longer has voided it."""
        clock = self._monitor.protocol.clock
        if acts and clock and (late := self._machine.now() - acts[0].time) > clock.latency_ms:
            self.trip(
                "attestor", f"{acts[0].reason} was {late} ms late, and {clock.latency_ms} ms are allowed"
            )
