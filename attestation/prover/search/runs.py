"""Runs the real monitor, and remembers each state that it reaches and each check that it breaks.

Only what is recorded here counts as a disproof. So that equal states meet, they leave out the time, and
the old values that no guarantee reads. A Time event here has the milliseconds that pass.
"""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from attestation.language import flow
from attestation.language.source import Location
from attestation.language.syntax import LATCH, Check, Expr, Protocol, Ref
from attestation.language.types import Value, fits
from attestation.monitor import Event, Monitor, State
from attestation.monitor.evaluation import Compiler, Function
from attestation.prover.induction.execution import Intent
from attestation.prover.induction.space import Space, least, remembered
from attestation.prover.induction.witnesses import count

# To confirm that no argument of a standing command is permitted, each must be tried.
MAX_TRIED = 1_000_000


class Goal(NamedTuple):
    """Names an obligation."""

    subject: str
    check: Check
    location: Location


def goal(subject: str, check: Check) -> Goal:
    return Goal(subject, check, check.location)


class Way(NamedTuple):
    """How a state was reached. A planned turn is only its input."""

    before: "Way | None"
    event: Event

    def events(self) -> list[Event]:
        found = []
        way: Way | None = self
        while way:
            way, event = way
            found.append(event)
        return found[::-1]


class Spot(NamedTuple):
    state: State
    way: Way | None


class Runs:
    def __init__(self, protocol: Protocol, wanted: Iterable[Goal]) -> None:
        self.protocol, self.space, self.monitor = protocol, Space(protocol), Monitor(protocol)
        self.open = set(wanted)
        self.broken: dict[Goal, list[Event]] = {}
        self.ways: dict[State, Way | None] = {}
        # The keys of `ways`, in order.
        self.states: list[State] = []
        self._seeks_dead_ends = any(one.check.kind == "choice" for one in self.open)
        self._latches_in_turns = protocol.acts_alone and not protocol.is_reactive
        self._reads_old = [field in remembered(protocol) for field in protocol.state]
        self._arguments: dict[tuple[str, int, int], Function] = {}

    def begin(self) -> Spot:
        """Forgets all runs, and starts anew from the protocol's start state."""
        self.open.update(self.broken)
        self.broken, self.ways, self.states = {}, {}, []
        return self._arrive(State(self.protocol.initial), None)

    def follow(self, spot: Spot, event: Event) -> Spot | None:
        """Where the event leads, unless it is refused or goes Wrong."""
        state, way = spot.state, Way(spot.way, event)
        verdict = self.monitor.replay(state, event)
        if not verdict.accepted and verdict.blame != "machine":
            if verdict.blame == "protocol" and verdict.broken:
                self._record(self._subject(state, event), verdict.broken, way)
            return None
        after = verdict.state
        if after.agenda:
            if self._latches_in_turns:
                self._latch_in_plan(after, way)
            return self._arrive(State(after.agenda[-1][1]), way)
        if turn := after.turn:
            old = tuple(v if is_read else None for v, is_read in zip(turn.old, self._reads_old, strict=True))
            after = after._replace(turn=turn._replace(old=old))
        return self._arrive(after._replace(now=0) if after.now else after, way)

    def enact(self, spot: Spot, intent: Intent) -> Spot | None:
        """Takes one step of the proof."""
        here: Spot | None = spot
        if not (spot.state.turn and intent.event.name == spot.state.turn.input):
            here = self.follow(spot, intent.event)
            if self.protocol.is_reactive:
                return here
        while here and (turn := here.state.turn):
            here = self.follow(here, self.move(here.state, *intent.moves.get(turn.node, (0, None))))
            if self.protocol.is_reactive:
                break
        return here

    def moves(self, state: State) -> tuple[flow.Move, ...]:
        wait = state.turn and self.space.flows[state.turn.input][state.turn.node]
        return wait.moves if isinstance(wait, flow.Wait) else ()

    def move(self, state: State, index: int, picked: tuple[Value, ...] | None) -> Event:
        """The event of a waiting turn's move with these picks. The monitor may yet refuse it."""
        turn, move = state.turn, self.moves(state)[index]
        assert turn
        request, parameters = (
            self.protocol.inputs[turn.input],
            self.protocol.actions[move.emit.name].parameters,
        )
        scope, key = request.parameters + request.picks, (turn.input, turn.node, index)
        if key not in self._arguments:
            self._arguments[key] = Compiler(self.protocol.state, scope).values(move.emit.arguments)
        picks = dict(zip(move.picks, picked or [least(kind) for _, kind in move.picks], strict=True))
        arguments = tuple(picks.get(field, value) for field, value in zip(scope, turn.arguments, strict=True))
        with contextlib.suppress(IndexError, ZeroDivisionError):
            if fits(values := self._arguments[key](state.variables, turn.old, arguments), parameters):
                return Event(move.emit.name, values)
        # A range check fails, which the monitor finds before it looks at more than the picks.
        sources: dict[Expr, Value] = {Ref("argument", *pick): value for pick, value in picks.items()}
        given = zip(move.emit.arguments, parameters, strict=True)
        return Event(move.emit.name, tuple(sources.get(expr, least(field.type)) for expr, field in given))

    def _subject(self, state: State, event: Event) -> str:
        is_own = event.name in self.protocol.actions and self.protocol.actions[event.name].kind != "reading"
        return state.turn.input if state.turn and (is_own or not self.protocol.is_reactive) else event.name

    def _arrive(self, state: State, way: Way | None) -> Spot:
        if state not in self.ways:
            self.ways[state] = way
            self.states.append(state)
            if self._seeks_dead_ends:
                for subject, check in self._dead_ends(state):
                    self._record(subject, check, way)
            if self._latches_in_turns and not state.latched:
                self._try_latch(state.turn.input if state.turn else LATCH, state, way)
        return Spot(state, way)

    def _dead_ends(self, state: State) -> Iterator[tuple[str, Check]]:
        if turn := state.turn:
            wait = self.space.flows[turn.input][turn.node]
            if isinstance(wait, flow.Wait) and wait.choice and not any(self.monitor.choices(state)):
                yield turn.input, wait.choice.possible
        elif not state.latched:
            for name, always in ((s.command, s.always) for s in self.protocol.standing):
                kinds = [kind for _, kind in self.protocol.commands[name].parameters]
                if always and goal(name, always) in self.open and count(kinds) <= MAX_TRIED:
                    yield from [] if any(self.monitor.choices(state, name)) else [(name, always)]

    def _latch_in_plan(self, state: State, way: Way) -> None:
        subject = way.event.name
        while state.expected:
            self._try_latch(subject, state, way)
            way, state = Way(way, state.expected), self.monitor.step(state, state.expected).state

    def _try_latch(self, subject: str, state: State, way: Way | None) -> None:
        if broken := self.monitor.latch(state).broken:
            self._record(subject, broken, Way(way, Event(LATCH)))

    def _record(self, subject: str, check: Check, way: Way | None) -> None:
        if (found := goal(subject, check)) in self.open:
            self.open.remove(found)
            self.broken[found] = way.events() if way else []
