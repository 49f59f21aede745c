"""The part of the monitor that the controller has no say in: time, readings, reflexes and the safe action."""

from dataclasses import replace

from attestation.errors import BadInput
from attestation.language.parts import unchecked
from attestation.language.syntax import MAX_TIME, READING, Check, Protocol
from attestation.language.types import Value, described, fits
from attestation.monitor.evaluation import Compiler, Variables
from attestation.monitor.routines import Routine, Run, compile_action, compile_term
from attestation.monitor.verdicts import Act, Blame, Event, Kind, State, Verdict, refusal

# A reflex that repeats by a timer could otherwise make one long silence cost any amount of work.
MAX_ACTS = 1000


class Reactions:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        compiler = Compiler(protocol.state, ())
        self.invariants = compiler.checks(protocol.invariants)
        self._quiet = compiler.checks(protocol.quiet)
        self._reflexes = {
            f"the reflex '{one.name}'": compile_term(protocol, one.term) for one in protocol.reflexes
        }
        self._safe_action = compile_term(protocol, unchecked(protocol.safe_action))
        self._rehearse_safe_action = compile_term(protocol, protocol.safe_action)
        if clock := protocol.clock:
            self._elapse = Compiler(protocol.state, clock.elapse.parameters).effects(clock.elapse.effects)
            self._horizon, self._fresh = compiler.function(clock.horizon), compiler.checks(clock.fresh)
        if reading := protocol.reading:
            self._take = compile_action(protocol, reading)
            ranges = tuple(check for check in reading.checks if check.kind != "assumption")
            self._take_first = compile_action(protocol, replace(reading, checks=ranges))

    def settle(self, run: Run, acts: list[Act], now: int) -> Check | None:
        """Runs each reflex that is due, and adds its commands to `acts`."""
        if not self._quiet(run.new, run.new, ()):
            return None
        for reason, reflex in self._reflexes.items():
            if broken := _act(reflex, run, acts, reason, now):
                return broken
        return self._quiet(run.new, run.new, ())

    def advance(self, state: State, now: int) -> Verdict:
        if not state.now <= now <= MAX_TIME:
            return self._trip(state, [], "attestor", f"the clock cannot go from {state.now} ms to {now} ms")
        acts: list[Act] = []
        failure: Verdict | None = None
        while self._protocol.clock and state.now < now:
            before = state.variables
            then = now if state.latched else min(now, state.now + self._horizon(before, before, ()))
            run = Run(self._elapse(before, before, (then - state.now,)), before)
            state = State(run.new, (), state.turn, then, state.latched)
            stale = None if state.latched else self._fresh(run.new, run.new, ())
            verdict = self._broke(state, acts, stale) if stale else self._react(state, run, acts)
            if len(acts) > MAX_ACTS and not verdict.state.latched:
                verdict = self._trip(verdict.state, acts, "attestor", f"over {MAX_ACTS} reflexes are overdue")
            state = verdict.state
            if not verdict.accepted and (failure is None or verdict.blame == "protocol"):
                failure = verdict
        if state.now < now:
            state = state._replace(now=now)
        if failure is None:
            return Verdict(True, state).sending(tuple(acts))
        return failure._replace(state=state, acts=tuple(acts))

    def deadline(self, state: State) -> int | None:
        if state.latched or not self._protocol.clock:
            return None
        wait: int = self._horizon(state.variables, state.variables, ())
        return state.now + wait if wait < MAX_TIME else None

    def read(self, state: State, values: tuple[Value, ...]) -> Verdict:
        sensors = self._protocol.sensors
        if not (sensors and fits(values, sensors)):
            return self._trip(state, [], "machine", f"a reading must have {described(sensors)}")
        run, event = Run(state.variables, state.variables), Event(READING, values)
        if broken := self._take(run, event):
            return self._broke(state, [], broken, str(event))
        return self._react(State(run.new, (), state.turn, state.now, state.latched), run, [])

    def latch(self, state: State) -> Verdict:
        return self._latch(state, [])

    def adopted(
        self, record: Variables, reading: Variables, now: int, still_ms: int
    ) -> tuple[Variables, tuple[Act, ...]]:
        protocol = self._protocol
        kinds = dict(protocol.state)
        values = dict(zip(kinds, protocol.initial, strict=True))
        values.update(zip(dict(protocol.recorded + protocol.sensors), record + reading, strict=True))
        for drift in protocol.drifts:
            # Nothing is known of the true value until the reading narrows it down.
            ends: dict[str, Value] = kinds
            values[drift.lowest], values[drift.highest] = ends[drift.lowest].low, ends[drift.highest].high
            values.update({name: max(ends[name].high - still_ms, 0) for name in drift.countdowns})
        run = Run(tuple(values.values()), ())
        acts: list[Act] = []
        broken = self._take_first(run, Event(READING, reading)) if protocol.reading else None
        if broken := broken or self.settle(run, acts, now):
            raise BadInput(f"the state breaks {broken}")
        return run.new, tuple(acts)

    def _react(self, state: State, run: Run, acts: list[Act]) -> Verdict:
        """After the machine or the clock has brought about `state`."""
        reflexes: list[Act] = []
        broken = None if state.latched else self.settle(run, reflexes, state.now)
        if broken := broken or self.invariants(run.new, run.new, ()):
            return self._broke(state, acts, broken)
        acts += reflexes
        return Verdict(True, state._replace(variables=run.new) if reflexes else state).sending(
            tuple(reflexes)
        )

    def _broke(self, state: State, acts: list[Act], broken: Check, culprit: str = "the machine") -> Verdict:
        if broken.kind != "assumption":
            return self._trip(state, acts, "protocol", f"the state breaks {broken}", broken)
        return self._trip(state, acts, "machine", f"{culprit} breaks {broken.claim}", broken)

    def _trip(
        self, state: State, acts: list[Act], blame: Blame, reason: str, broken: Check | None = None
    ) -> Verdict:
        latched = self._latch(state, acts)
        # The first check that goes Wrong is the one to report.
        if not latched.accepted and blame != "protocol":
            return latched
        kind: Kind = "wrong" if blame == "protocol" else "fault"
        return refusal(latched.state, kind, reason, blame, broken).sending(latched.acts)

    def _latch(self, state: State, acts: list[Act]) -> Verdict:
        if state.latched:
            return Verdict(True, state)
        run = Run(state.variables, state.variables)
        broken = _act(self._safe_action, run, acts, "the safe action", state.now)
        if self._protocol.acts_alone:
            broken = broken or self._rehearse_safe_action(Run(state.variables, state.variables))
            broken = broken or self.invariants(run.new, run.new, ())
        after = State(run.new, now=state.now, latched=True)
        if broken:
            return refusal(after, "wrong", f"the latch breaks {broken}", "protocol", broken).sending(
                tuple(acts)
            )
        return Verdict(True, after).sending(tuple(acts))


def _act(routine: Routine, run: Run, acts: list[Act], reason: str, now: int) -> Check | None:
    """Runs commands of the attestor's own. One that fails a check is not sent."""
    own = Run(run.new, run.new)
    broken = routine(own)
    for event, after in own.agenda:
        acts.append(Act(event, run.new, after, reason, now))
        run.new = after
    return broken
