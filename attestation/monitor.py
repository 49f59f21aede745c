"""The decider: `step(state, event) -> verdict`. It does no I/O and keeps no state of its own.

Theory of operation. Once an input is known, the protocol leaves the controller no choice. So the monitor
runs the whole turn on its model when the input arrives, and keeps the result as an agenda: the reply,
then each command, each with the variables as it leaves them. From then on the only acceptable event is
the head of the agenda. When the agenda is empty the only acceptable event is a well-formed input.

While it runs the turn, it evaluates every check that the prover would prove: preconditions, ranges, the
invariants and guarantees, and that there is one reply and it comes first. If any fails, the input itself
is rejected, so no part of a turn that would go Wrong is ever accepted, proof or no proof.

A rejection returns the state unchanged. Latching the fail-safe is the caller's business.
"""

from collections.abc import Callable
from typing import NamedTuple

from attestation.errors import BadInput, printable
from attestation.evaluation import Compiler, Variables
from attestation.language.core import Branch, Check, Emit, Input, Protocol, Term
from attestation.language.types import Value, fits


class Event(NamedTuple):
    name: str
    args: tuple[Value, ...] = ()

    def __str__(self) -> str:
        return printable(" ".join([self.name, *map(show, self.args)]))


def show(value: Value) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, str):
        return value if value.isidentifier() else repr(value)
    return str(value).lower()


Agenda = tuple[tuple[Event, Variables], ...]


class State(NamedTuple):
    variables: Variables
    agenda: Agenda = ()

    @property
    def expected(self) -> Event | None:
        """The one event that the controller may send now; None between turns."""
        return self.agenda[0][0] if self.agenda else None


class Verdict(NamedTuple):
    accepted: bool
    state: State
    reason: str = ""


class Plan(NamedTuple):
    """A turn as far as it gets, and the check that stops it there, if one does."""

    agenda: Agenda
    broken: Check | None


class _Turn:
    """A turn in the making."""

    def __init__(self, variables: Variables, arguments: tuple[Value, ...]) -> None:
        self.old = self.new = variables
        self.arguments = arguments
        self.agenda: list[tuple[Event, Variables]] = []


# Runs a part of a turn, and returns the check that failed, if any.
_Routine = Callable[[_Turn], Check | None]


class Monitor:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._invariants = Compiler(protocol.state, ()).checks(protocol.invariants)
        self._turns = {name: self._compile_turn(request) for name, request in protocol.inputs.items()}

    def start(self, variables: Variables | None = None) -> State:
        """The state between turns with these variables; by default, the protocol's initial ones."""
        if variables is None:
            variables = self._protocol.initial
        if not fits(variables, self._protocol.state):
            raise BadInput(f"this is not a state of the protocol {self._protocol.name}")
        if broken := self._invariants(variables, variables, ()):
            raise BadInput(f"the state breaks {broken}")
        return State(variables)

    def step(self, state: State, event: Event) -> Verdict:
        if state.agenda:
            expected, variables = state.agenda[0]
            if event != expected:
                return Verdict(False, state, f"expected {expected}")
            return Verdict(True, State(variables, state.agenda[1:]))
        request = self._protocol.inputs.get(event.name)
        if request is None or not fits(event.args, request.parameters):
            return Verdict(False, state, "expected an input")
        agenda, broken = self.plan(state.variables, event)
        if broken:
            return Verdict(False, state, f"its turn would break {broken}")
        return Verdict(True, State(state.variables, agenda))

    def plan(self, variables: Variables, request: Event) -> Plan:
        """Runs the turn of a well-formed input."""
        turn = _Turn(variables, request.args)
        broken = self._turns[request.name](turn)
        return Plan(tuple(turn.agenda), broken)

    def _compile_turn(self, request: Input) -> _Routine:
        compiler = Compiler(self._protocol.state, request.parameters)
        body = self._compile(request.turn, compiler)
        afterwards = compiler.checks(self._protocol.invariants + request.guarantees)

        def run(turn: _Turn) -> Check | None:
            if broken := body(turn):
                return broken
            is_reply = [event.name in self._protocol.replies for event, _ in turn.agenda]
            if is_reply[:1] != [True] or any(is_reply[1:]):
                return request.one_reply
            return afterwards(turn.new, turn.old, turn.arguments)

        return run

    def _compile(self, term: Term, compiler: Compiler) -> _Routine:
        routines = [self._compile_step(step, compiler) for step in term]

        def run(turn: _Turn) -> Check | None:
            for routine in routines:
                if broken := routine(turn):
                    return broken
            return None

        return run

    def _compile_step(self, step: Emit | Branch | Check, compiler: Compiler) -> _Routine:
        if isinstance(step, Emit):
            return self._compile_emit(step, compiler)
        holds = compiler.function(step.condition)
        if isinstance(step, Check):
            return lambda turn: None if holds(turn.new, turn.old, turn.arguments) else step
        then, otherwise = self._compile(step.then, compiler), self._compile(step.otherwise, compiler)
        return lambda turn: then(turn) if holds(turn.new, turn.old, turn.arguments) else otherwise(turn)

    def _compile_emit(self, step: Emit, compiler: Compiler) -> _Routine:
        action = self._protocol.actions[step.name]
        is_command = action.kind == "command"
        inside = Compiler(self._protocol.state, action.parameters) if is_command else compiler
        arguments = compiler.values(step.arguments)
        checks, effects = inside.checks(action.checks), inside.effects(action.effects)

        def run(turn: _Turn) -> Check | None:
            event = Event(step.name, arguments(turn.new, turn.old, turn.arguments))
            visible = event.args if is_command else turn.arguments
            broken = checks(turn.new, turn.old, visible)
            if not broken:
                turn.new = effects(turn.new, turn.old, visible)
            turn.agenda.append((event, turn.new))
            return broken

        return run
