"""Each kind of step that the monitor can take, run on symbolic values."""

from collections import defaultdict

from attestation.language import flow
from attestation.language.syntax import (
    LATCH,
    READING,
    TIME,
    Action,
    Branch,
    Clock,
    Input,
    Protocol,
    Standing,
)
from attestation.language.types import Bool, Int
from attestation.prover.induction.execution import Intent, Point, Step, Variables
from attestation.prover.induction.smt import Script, bind
from attestation.prover.induction.solver import Model
from attestation.prover.induction.space import PLACE, Space, kept, least

START = "start"
# Beside the variables, a turn counts its replies, and notes whether a command came before the first.
_REPLIES, _TOO_EARLY = ("turn", "replies"), ("turn", "too early")


class Turn(Step):
    """An input's whole turn; or, in a reactive protocol, any one of its events.

    `request` None stands for the start, which has only checks.
    """

    def __init__(
        self,
        script: Script,
        protocol: Protocol,
        request: Input | None,
        old: Variables,
        given: str,
        prefix: str,
    ) -> None:
        super().__init__(script, Space(protocol), request.name if request else START, old, prefix)
        self.request = request
        # By node: the unknown that says which move is taken, and the picks of each move.
        self._unknowns: dict[int, tuple[str, list[Variables]]] = {}
        self._arrivals: dict[int, list[Point]] = defaultdict(list)
        if request is None:
            self._finish([self._run(protocol.invariants + protocol.quiet, Point(self._before, given))])
            return
        self._nodes = self._space.flows[request.name]
        self._scope = request.parameters + request.picks
        self._types |= {("argument", name): kind for name, kind in self._scope}
        self._types |= {("old", name): kind for name, kind in protocol.state}
        self._types |= {_REPLIES: Int(0, 0), _TOO_EARLY: Bool()}
        self._begin(request, given)
        for place, (name, number) in enumerate(self._space.places):
            if name == request.name:
                self._resume(place, number, given)
        self._finish([end for number in reversed(range(len(self._nodes))) for end in self._visit(number)])

    def intent(self, model: Model) -> Intent:
        moves = {}
        for number, (which, picks) in self._unknowns.items():
            index = model.value(Int(0, 0), which)
            if 0 <= index < len(picks):
                moves[number] = index, model.values(self._wait(number).moves[index].picks, picks[index])
        return super().intent(model)._replace(moves=moves)

    def _wait(self, number: int) -> flow.Wait:
        wait = self._nodes[number]
        assert isinstance(wait, flow.Wait)
        return wait

    def _begin(self, request: Input, given: str) -> None:
        script, state = self._script, self._protocol.state
        well_formed = self._declare(request.parameters)
        unpicked = [script.constant(kind, least(kind)) for _, kind in request.picks]
        values = {
            **self._before,
            **bind("old", state, self.old[: len(state)]),
            **bind("argument", self._scope, [*self.arguments, *unpicked]),
            _REPLIES: "0",
            _TOO_EARLY: "false",
        }
        entry = Point(values, script.all([given, well_formed]))
        self._arrivals[len(self._nodes) - 1].append(self._where(entry, self._waits_at(0)))

    def _resume(self, place: int, number: int, given: str) -> None:
        before, replied = self._before, self._wait(number).moves[0].emit.name not in self._protocol.replies
        values = {
            **before,
            **{
                ("old", n): before.get(("new", kept("", n)), before["new", n])
                for n, _ in self._protocol.state
            },
            **{("argument", name): before["new", kept(self.subject, name)] for name, _ in self._scope},
            _REPLIES: str(int(replied)),
            _TOO_EARLY: "false",
        }
        self._choose(number, self._where(Point(values, given), self._waits_at(place)))

    def _visit(self, number: int) -> list[Point]:
        """Passes on what has arrived at a node. Gives the point at which the step ends, if it ends here."""
        if not self._arrivals[number]:
            return []
        point, protocol = self._join(self._arrivals[number]), self._protocol
        match node := self._nodes[number]:
            case flow.Test():
                self._arrivals[node.next].append(self._check(node.check, point, point.values))
            case flow.Fork():
                then, otherwise = self._fork(Branch(node.condition, (), (), node.location), point)
                self._arrivals[node.then].append(then)
                self._arrivals[node.otherwise].append(otherwise)
            case flow.Wait() if protocol.is_reactive:
                replied = node.moves[0].emit.name not in protocol.replies
                point = self._run(protocol.invariants, self._has_replied(point, int(replied)))
                return [self._paused(number, point)]
            case flow.Wait():
                if protocol.acts_alone:
                    self._latch(point)
                self._choose(number, point)
            case flow.End():
                assert self.request
                point = self._run(protocol.invariants + self.request.guarantees, self._has_replied(point, 1))
                return [self._at_rest(point)]
        return []

    def _has_replied(self, point: Point, times: int) -> Point:
        assert self.request
        script, values = self._script, point.values
        holds = script.all([f"(= {values[_REPLIES]} {times})", script.negate(values[_TOO_EARLY])])
        return self._check(self.request.one_reply, point, {}, holds)

    def _paused(self, number: int, point: Point) -> Point:
        owners = {"old": "", "argument": self.subject}
        keeps = {("new", kept(owners[s], name)): v for (s, name), v in point.values.items() if s in owners}
        place = {("new", PLACE): str(self._space.places.index((self.subject, number)))}
        return point.having({key: value for key, value in keeps.items() if key in point.values} | place)

    def _choose(self, number: int, point: Point) -> None:
        wait, script, prefix = self._wait(number), self._script, f"{self._prefix}.{number}"
        if not wait.choice:
            self._move(wait.moves[0], point)
            return
        some = script.any(self._passes(move.picks, move.permissions, point.values) for move in wait.moves)
        self._check(wait.choice.possible, point, {}, some)
        which, _ = script.declare(f"{prefix}.Move", Int(0, len(wait.moves) - 1))
        self._unknowns[number] = which, []
        for index, move in enumerate(wait.moves):
            picks, well_formed = script.declare_all(f"{prefix}.{index}", move.picks)
            self._unknowns[number][1].append(picks)
            taken = self._where(point, f"(= {which} {index})").having(bind("argument", move.picks, picks))
            self._move(move, taken._replace(alive=script.all([taken.alive, well_formed])))

    def _move(self, move: flow.Move, point: Point) -> None:
        script, protocol, replies = self._script, self._protocol, point.values[_REPLIES]
        afterwards = protocol.after_command if move.emit.name in protocol.commands else ()
        point = self._run((*move.permissions, *move.checks, move.emit, *afterwards, *protocol.settle), point)
        if move.emit.name in protocol.replies:
            point = point.having({_REPLIES: script.apply("Int", "+", replies, "1")})
        else:
            point = point.having({_TOO_EARLY: script.any([point.values[_TOO_EARLY], f"(= {replies} 0)"])})
        self._arrivals[move.next].append(point)


class Command(Step):
    """A standing command."""

    def __init__(
        self, script: Script, space: Space, standing: Standing, old: Variables, given: str, prefix: str
    ) -> None:
        super().__init__(script, space, standing.command, old, prefix)
        protocol, command = space.protocol, space.protocol.commands[standing.command]
        idle = Point(self._before, script.all([given, self._waits_at(0)]))
        if standing.always:
            self._check(
                standing.always, idle, {}, self._passes(command.parameters, standing.permissions, idle.values)
            )
        point = idle._replace(alive=script.all([idle.alive, self._declare(command.parameters)]))
        point = self._run(
            standing.permissions, point.having(bind("argument", command.parameters, self.arguments))
        )
        self._types |= {("argument", name): kind for name, kind in command.parameters}
        point = self._perform(command, self.arguments, point)
        self._finish([self._run(protocol.after_command + protocol.settle + protocol.invariants, point)])


class Latch(Step):
    def __init__(self, script: Script, space: Space, old: Variables, given: str, prefix: str) -> None:
        super().__init__(script, space, LATCH, old, prefix)
        self._finish([self._latch(Point(self._before, script.all([given, script.negate(self._latched)])))])
        if not space.control:
            # Without a clock, nothing follows the latch.
            self.completed = "false"


class _Happening(Step):
    """What the machine or the clock does, at any place and latched or not."""

    def _react(self, point: Point) -> None:
        protocol, running = self._protocol, self._script.negate(self._latched)
        ends = [
            self._run(protocol.settle + protocol.invariants, self._where(point, running)),
            self._run(protocol.invariants, self._where(point, self._latched)),
        ]
        # Once latched, a broken assumption changes nothing.
        ends += [self._latch(self._where(fault, running)) for fault in self._faults]
        self._finish(ends)


class Reading(_Happening):
    def __init__(
        self, script: Script, space: Space, reading: Action, old: Variables, given: str, prefix: str
    ) -> None:
        super().__init__(script, space, READING, old, prefix)
        point = Point(self._before, script.all([given, self._declare(reading.parameters)]))
        self._react(self._perform(reading, self.arguments, point))


class Time(_Happening):
    """Its event has the milliseconds that pass, where a trace has the time."""

    def __init__(
        self, script: Script, space: Space, clock: Clock, old: Variables, given: str, prefix: str
    ) -> None:
        super().__init__(script, space, TIME, old, prefix)
        well_formed = self._declare(clock.elapse.parameters)
        in_reach = f"(<= {self.arguments[0]} {script.encode(clock.horizon, self._before)})"
        point = Point(self._before, script.all([given, well_formed, script.any([self._latched, in_reach])]))
        point = self._perform(clock.elapse, self.arguments, point)
        for check in clock.fresh:
            holds = script.any([self._latched, script.encode(check.condition, point.values)])
            point = self._check(check, point, point.values, holds)
        self._react(point)


def all_steps(script: Script, space: Space, old: Variables, given: str, suffix: str = "") -> list[Step]:
    """Everything that can happen next. `suffix` keeps their unknowns apart from those of other such sets."""
    protocol = space.protocol
    found: list[Step] = [
        *(Turn(script, protocol, one, old, given, name + suffix) for name, one in protocol.inputs.items()),
        *(Command(script, space, one, old, given, one.command + suffix) for one in protocol.standing),
    ]
    if protocol.reading:
        found.append(Reading(script, space, protocol.reading, old, given, READING + suffix))
    if protocol.clock:
        found.append(Time(script, space, protocol.clock, old, given, TIME + suffix))
    if protocol.acts_alone:
        found.append(Latch(script, space, old, given, LATCH + suffix))
    return found
