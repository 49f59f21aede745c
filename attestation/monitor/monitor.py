"""The monitor: `step(state, event) -> verdict`. It does no I/O, reads no clock and keeps no state of its own.

Theory of operation. Where a turn leaves the controller no choice and nothing can interrupt it, the monitor
runs the whole turn on its model when the input arrives, and keeps the result as an agenda: the reply, then
each command, each with the variables as it leaves them. From then on the only acceptable event is the head
of the agenda. Any other turn is followed one event at a time, and the state says where it waits.

After each event the reflexes run, and the verdict lists their commands for the attestor to send. Time passes
in stretches that end wherever a reflex may fall due, so the result does not depend on how often it is told.

The monitor evaluates every check that the prover would prove. If one fails, the controller's event is
rejected, so nothing that would go Wrong is ever accepted, proof or no proof. Such a rejection returns the
state unchanged, and latching is the caller's business. Time and readings cannot be refused. If they break
a check, the monitor latches by itself and lists the safe action.
"""

from collections.abc import Iterable, Iterator

from attestation.errors import BadInput
from attestation.language.syntax import LATCH, READING, TIME, Check, Input, Protocol
from attestation.language.types import Value, described, fits
from attestation.monitor.evaluation import Compiler, Variables
from attestation.monitor.reactions import Reactions
from attestation.monitor.routines import Routine, Run, Turn, combinations, compile_action, compile_term
from attestation.monitor.verdicts import Act, Agenda, Event, Plan, Position, State, Verdict, refusal

# A named tuple's own constructor costs more than the rest of a planned step.
_new = tuple.__new__


class Monitor:
    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self._reactions = Reactions(protocol)
        self._start = Compiler(protocol.state, ()).checks(
            protocol.invariants + protocol.quiet + protocol.inferred
        )
        self._recorded = [protocol.state.index(field) for field in protocol.recorded]
        inputs = protocol.inputs.items()
        self._scripts = {
            name: self._compile_script(request) for name, request in inputs if not request.choices
        }
        self._turns = {
            name: Turn(protocol, one) for name, one in inputs if one.choices or protocol.is_reactive
        }
        self._standing = {}
        for standing in protocol.standing:
            command = protocol.commands[standing.command]
            permissions = Compiler(protocol.state, command.parameters).checks(standing.permissions)
            self._standing[command.name] = command.parameters, permissions, compile_action(protocol, command)

    def start(self, variables: Variables | None = None, now: int = 0) -> State:
        """The state between turns with these variables; by default, the protocol's initial ones."""
        if variables is None:
            variables = self.protocol.initial
        if not fits(variables, self.protocol.state):
            raise BadInput(f"this is not a state of the protocol {self.protocol.name}")
        if broken := self._start(variables, variables, ()):
            raise BadInput(f"the state breaks {broken}")
        return State(variables, now=now)

    def adopt(
        self, record: Variables | None = None, reading: Variables = (), now: int = 0, still_ms: int = 0
    ) -> Verdict:
        """Starts from the driver's record and a fresh reading. Reflexes may be due at once.

        `still_ms` is for how long the actuators are known to have been as the record has them.
        """
        protocol = self.protocol
        record = self.record(protocol.initial) if record is None else record
        if not (fits(record, protocol.recorded) and fits(reading, protocol.sensors)):
            raise BadInput(f"this is not a state of the protocol {protocol.name}")
        variables, acts = self._reactions.adopted(record, reading, now, still_ms)
        return Verdict(True, self.start(variables, now)).sending(acts)

    def record(self, variables: Variables) -> Variables:
        """Those that the driver keeps a record of."""
        return tuple(variables[position] for position in self._recorded)

    def step(self, state: State, event: Event) -> Verdict:
        """Judges an input, or an event of the controller's."""
        variables, agenda = state
        if agenda:
            expected, variables = agenda[0]
            if event == expected:
                return _new(Verdict, (True, _planned(variables, agenda[1:], state.now), ""))
            return self._unless_crossed(event, refusal(state, "unexpected", f"expected {expected}"))
        if state.latched:
            return refusal(state, "latched", "the fail-safe is latched", "nobody")
        if state.turn:
            return self._unless_crossed(event, self._follow(state, state.turn, event))
        request = self.protocol.inputs.get(event.name)
        if request is None or not fits(event.args, request.parameters):
            return self._stand(state, event)
        if event.name in self._turns:
            stepwise = self._turns[event.name]
            run = Run(variables, variables, event.args + stepwise.unpicked)
            return self._proceed(state, event.name, stepwise.entry, run, [])
        run = Run(variables, variables, event.args)
        if broken := self._scripts[event.name](run):
            return refusal(state, "wrong", f"its turn would break {broken}", "protocol", broken)
        return _new(Verdict, (True, _planned(variables, tuple(run.agenda), state.now), ""))

    def step_all(self, state: State, events: Iterable[Event]) -> Verdict:
        """Accepts all of these, in order, or none. A reflex may follow only the last."""
        verdict = Verdict(True, state)
        for event in events:
            if verdict.acts:
                return refusal(
                    state, "untimely", f"{verdict.acts[0].reason} would have to act before {event}"
                )
            verdict = self.step(verdict.state, event)
            if not verdict.accepted:
                return verdict._replace(state=state)
        return verdict

    def advance(self, state: State, now: int) -> Verdict:
        """Lets time pass until `now`, in milliseconds. Call it before each event, and at the deadline."""
        return self._reactions.advance(state, now)

    def deadline(self, state: State) -> int | None:
        """The next time at which a reflex may fall due or the reading goes stale."""
        return self._reactions.deadline(state)

    def read(self, state: State, values: tuple[Value, ...]) -> Verdict:
        """Takes a reading, with a value for each sensor."""
        return self._reactions.read(state, values)

    def latch(self, state: State) -> Verdict:
        """Ends the turn, and gives the safe action. Only `start` and `adopt` lead out of a latched state."""
        return self._reactions.latch(state)

    def replay(self, state: State, event: Event) -> Verdict:
        """Takes any event of a trace. It is not for a peer's events, which could claim to be readings."""
        if self.protocol.is_shield:
            if event.name == TIME:
                return self.advance(state, *event.args)
            if event.name == READING:
                return self.read(state, event.args)
            if event.name == LATCH:
                return self.latch(state)
        return self.step(state, event)

    def plan(self, variables: Variables, request: Event) -> Plan:
        """Runs the turn of a well-formed input that leaves no choice, as if nothing interrupted it."""
        run = Run(variables, variables, request.args)
        broken = self._scripts[request.name](run)
        return Plan((*run.agenda, (run.refused, run.new)) if run.refused else tuple(run.agenda), broken)

    def awaited(self, state: State) -> str:
        """What may come now, for a message."""
        if state.turn:
            return " or ".join(self._turns[state.turn.input].moves[state.turn.node])
        return str(
            state.expected or " or ".join([*["an input"] * bool(self.protocol.inputs), *self._standing])
        )

    def choices(self, state: State, name: str | None = None) -> Iterator[Event]:
        """Each reply or command that the controller is permitted now; or only those of this name."""
        variables = state.variables
        if state.expected:
            yield from [state.expected] * (name in (None, state.expected.name))
        elif turn := state.turn:
            for move in self._turns[turn.input].moves[turn.node].values():
                for picked in move.candidates() if name in (None, move.name) else ():
                    arguments = move.bound(turn.arguments, picked)
                    if not move.checks(variables, turn.old, arguments):
                        yield move.event(variables, arguments)
        elif not state.latched:
            for command, (parameters, permissions, _) in self._standing.items():
                for arguments in (
                    combinations([kind for _, kind in parameters]) if name in (None, command) else ()
                ):
                    if not permissions(variables, variables, arguments):
                        yield Event(command, arguments)

    def _stand(self, state: State, event: Event) -> Verdict:
        if event.name not in self._standing:
            return refusal(state, "unexpected", f"expected {self.awaited(state)}")
        parameters, permissions, perform = self._standing[event.name]
        if not fits(event.args, parameters):
            return refusal(state, "malformed", f"{event.name} takes {described(parameters)}")
        run = Run(state.variables, state.variables)
        acts: list[Act] = []
        broken = (
            permissions(run.new, run.old, event.args)
            or perform(run, event)
            or self._reactions.invariants(run.new, run.old, ())
            or self._reactions.settle(run, acts, state.now)
            or (self._reactions.invariants(run.new, run.old, ()) if acts else None)
        )
        return _failed(state, broken) if broken else _accepted(State(run.new, now=state.now), acts)

    def _follow(self, state: State, turn: Position, event: Event) -> Verdict:
        move = self._turns[turn.input].moves[turn.node].get(event.name)
        if move is None:
            return refusal(state, "unexpected", f"expected {self.awaited(state)}")
        picked = move.picked_in(event)
        if picked is None:
            return refusal(state, "malformed", f"{event.name} cannot have these arguments here")
        run = Run(state.variables, turn.old, move.bound(turn.arguments, picked))
        if broken := move.checks(run.new, run.old, run.arguments):
            return _failed(state, broken)
        if event != (expected := move.event(run.new, run.arguments)):
            return refusal(state, "unexpected", f"expected {expected}")
        acts: list[Act] = []
        broken = move.perform(run, event) or move.afterwards(run.new, run.old, run.arguments)
        if broken := broken or self._reactions.settle(run, acts, state.now):
            return _failed(state, broken)
        return self._proceed(state, turn.input, move.next, run, acts)

    def _proceed(self, state: State, name: str, node: int, run: Run, acts: list[Act]) -> Verdict:
        """Goes on to where the turn next waits, or to its end."""
        turn = self._turns[name]
        stop = turn.route(node, run)
        if isinstance(stop, Check):
            return _failed(state, stop)
        if not stop:
            broken = turn.afterwards(run.new, run.old, run.arguments)
        else:
            broken = self._reactions.invariants(run.new, run.old, ()) if self.protocol.is_reactive else None
        position = Position(name, stop, run.old, run.arguments) if stop else None
        return _failed(state, broken) if broken else _accepted(State(run.new, (), position, state.now), acts)

    def _unless_crossed(self, event: Event, verdict: Verdict) -> Verdict:
        """A standing command may have crossed the input on its way. No controller can avoid that."""
        if verdict.accepted or verdict.blame != "controller" or event.name not in self._standing:
            return verdict
        return refusal(verdict.state, "untimely", f"a turn is running; {verdict.reason}", "nobody")

    def _compile_script(self, request: Input) -> Routine:
        protocol = self.protocol
        body = compile_term(protocol, request.turn, request.parameters)
        afterwards = Compiler(protocol.state, request.parameters).checks(
            protocol.invariants + request.guarantees
        )

        def run_turn(run: Run) -> Check | None:
            if broken := body(run):
                return broken
            is_reply = [event.name in protocol.replies for event, _ in run.agenda]
            if is_reply[:1] != [True] or any(is_reply[1:]):
                return request.one_reply
            return afterwards(run.new, run.old, run.arguments)

        return run_turn


def _planned(variables: Variables, agenda: Agenda, now: int) -> State:
    return State(variables, agenda, now=now) if now else _new(State, (variables, agenda))


def _accepted(state: State, acts: list[Act]) -> Verdict:
    return Verdict(True, state).sending(tuple(acts))


def _failed(state: State, broken: Check) -> Verdict:
    if broken.kind == "permission":
        return refusal(state, "forbidden", broken.claim, "controller", broken)
    return refusal(state, "wrong", f"it would break {broken}", "protocol", broken)
