"""Terms and turns, compiled to functions. Each returns the first check that fails, or None."""

from collections.abc import Callable, Iterator

from attestation.language import flow
from attestation.language.syntax import Action, Branch, Check, Emit, Input, Protocol, Ref, Term
from attestation.language.types import Array, Field, Record, Text, Type, Value, fits, parts, values_of
from attestation.monitor.evaluation import Compiler, Variables
from attestation.monitor.verdicts import Event


class Run:
    """Steps in the making: what their expressions read, and each event so far with the variables after it."""

    __slots__ = ("agenda", "arguments", "new", "old", "refused")

    def __init__(self, new: Variables, old: Variables, arguments: tuple[Value, ...] = ()) -> None:
        self.new, self.old, self.arguments = new, old, arguments
        self.agenda: list[tuple[Event, Variables]] = []
        self.refused: Event | None = None


Routine = Callable[[Run], Check | None]


def compile_term(protocol: Protocol, term: Term, parameters: tuple[Field, ...] = ()) -> Routine:
    """For a term without choice."""
    compiler = Compiler(protocol.state, parameters)

    def compile_step(step: object) -> Routine:
        if isinstance(step, Emit):
            arguments = compiler.values(step.arguments)
            perform = compile_action(protocol, protocol.actions[step.name], parameters)
            return lambda run: perform(run, Event(step.name, arguments(run.new, run.old, run.arguments)))
        assert isinstance(step, Check | Branch)
        holds = compiler.function(step.condition)
        if isinstance(step, Check):
            return lambda run: None if holds(run.new, run.old, run.arguments) else step
        then, otherwise = (compile_term(protocol, way, parameters) for way in (step.then, step.otherwise))
        return lambda run: then(run) if holds(run.new, run.old, run.arguments) else otherwise(run)

    routines = [compile_step(step) for step in term]

    def run_all(run: Run) -> Check | None:
        for routine in routines:
            if broken := routine(run):
                return broken
        return None

    return routines[0] if len(routines) == 1 else run_all


def compile_action(
    protocol: Protocol, action: Action, around: tuple[Field, ...] = ()
) -> Callable[[Run, Event], Check | None]:
    """A reply also reads the arguments `around` it. Its own come first, and hide those of the same name."""
    compiler = Compiler(protocol.state, action.parameters + around)
    checks, effects = compiler.checks(action.checks), compiler.effects(action.effects)

    def perform(run: Run, event: Event) -> Check | None:
        visible = event.args + run.arguments
        if broken := checks(run.new, run.old, visible):
            run.refused = event
            return broken
        run.new = effects(run.new, run.old, visible)
        run.agenda.append((event, run.new))
        return None

    return perform


class Move:
    """An event that the controller may send at one place in a turn."""

    def __init__(self, protocol: Protocol, scope: tuple[Field, ...], move: flow.Move) -> None:
        compiler, action = Compiler(protocol.state, scope), protocol.actions[move.emit.name]
        self.name, self.parameters, self.next = action.name, action.parameters, move.next
        self.checks = compiler.checks(move.permissions + move.checks)
        self.perform = compile_action(protocol, action, scope)
        self.afterwards = compiler.checks(protocol.after_command if action.kind == "command" else ())
        self._arguments = compiler.values(move.emit.arguments)
        self._picks = move.picks
        self._slots = [scope.index(pick) for pick in move.picks]
        self._sources = [move.emit.arguments.index(Ref("argument", *pick)) for pick in move.picks]

    def picked_in(self, event: Event) -> tuple[Value, ...] | None:
        """None if the event is malformed."""
        if not fits(event.args, self.parameters):
            return None
        picked = tuple(event.args[source] for source in self._sources)
        return picked if fits(picked, self._picks) else None

    def candidates(self) -> Iterator[tuple[Value, ...]]:
        return combinations([pick.type for pick in self._picks])

    def bound(self, arguments: tuple[Value, ...], picked: tuple[Value, ...]) -> tuple[Value, ...]:
        values = list(arguments)
        for slot, value in zip(self._slots, picked, strict=True):
            values[slot] = value
        return tuple(values)

    def event(self, new: Variables, arguments: tuple[Value, ...]) -> Event:
        return Event(self.name, self._arguments(new, new, arguments))


class Turn:
    """A turn that is followed one event at a time."""

    def __init__(self, protocol: Protocol, request: Input) -> None:
        scope = request.parameters + request.picks
        compiler, self._nodes = Compiler(protocol.state, scope), flow.flow(request)
        self.entry = len(self._nodes) - 1
        self.unpicked = (None,) * len(request.picks)
        self.afterwards = compiler.checks(protocol.invariants + request.guarantees)
        self.moves: dict[int, dict[str, Move]] = {}
        self._holds = {}
        for number, node in enumerate(self._nodes):
            if isinstance(node, flow.Wait):
                self.moves[number] = {move.emit.name: Move(protocol, scope, move) for move in node.moves}
            elif not isinstance(node, flow.End):
                test = node.check if isinstance(node, flow.Test) else node
                self._holds[number] = compiler.function(test.condition)

    def route(self, number: int, run: Run) -> int | Check:
        """The node at which the turn next waits, or 0 at its end; or the check that fails on the way."""
        while isinstance(node := self._nodes[number], flow.Test | flow.Fork):
            holds = self._holds[number](run.new, run.old, run.arguments)
            if isinstance(node, flow.Fork):
                number = node.then if holds else node.otherwise
            elif holds:
                number = node.next
            else:
                return node.check
        return number


def combinations(kinds: list[Type]) -> Iterator[tuple[Value, ...]]:
    """Every tuple of values of these types, lazily. Of a text, only the empty one."""
    if not kinds:
        yield ()
        return
    # In halves, so that a long array does not recurse deeply.
    if half := len(kinds) // 2:
        yield from (
            left + right for left in combinations(kinds[:half]) for right in combinations(kinds[half:])
        )
    elif isinstance(kind := kinds[0], Array | Record):
        yield from ((value,) for value in combinations(list(parts(kind))))
    else:
        yield from ((value,) for value in ([""] if isinstance(kind, Text) else values_of(kind)))
