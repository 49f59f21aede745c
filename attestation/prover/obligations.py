"""Runs turns on symbolic values, and so finds what has to be proved.

The proof is by induction over turns. The invariants hold at the start; and from any state that satisfies
the types and the invariants, no check in the turn of any input can be the first to fail.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from attestation.language.core import Branch, Check, Emit, Input, Protocol, Term
from attestation.language.types import Bool, Int
from attestation.prover.smt import Bindings, Script, Symbolic, bind

Variables = tuple[Symbolic, ...]
_COUNTER = Int(0, 0)


class Site(NamedTuple):
    """A place where a turn meets a check."""

    check: Check
    reached: str
    violated: str
    bindings: Bindings


class Fork(NamedTuple):
    branch: Branch
    then: str
    otherwise: str


@dataclass(frozen=True)
class _Point:
    variables: Variables
    # The turn gets here, and no check has failed on the way.
    alive: str
    replies: str = "0"
    command_came_first: str = "false"


class Turn:
    """One input's turn from a symbolic state. `request` None stands for the start: only the invariants."""

    def __init__(
        self,
        script: Script,
        protocol: Protocol,
        request: Input | None,
        old: Variables,
        given: str,
        prefix: str,
    ) -> None:
        self._script, self._protocol = script, protocol
        self.request, self.old = request, old
        self.sites: list[Site] = []
        self.forks: list[Fork] = []
        parameters = request.parameters if request else ()
        self.arguments, well_formed = script.declare_all(prefix, parameters)
        self._fixed = {**bind("old", protocol.state, old), **bind("argument", parameters, self.arguments)}

        end = _Point(old, script.all([given, well_formed]))
        if request:
            end = self._one_reply(request, self._run(request.turn, end))
        end = self._run(protocol.invariants + (request.guarantees if request else ()), end)
        self.new, self.completed = end.variables, end.alive

    def violation(self, check: Check) -> str:
        """That `check` is the first to fail."""
        return self._script.any(site.violated for site in self.sites if same(site.check, check))

    def _bindings(self, point: _Point) -> Bindings:
        return {**self._fixed, **bind("new", self._protocol.state, point.variables)}

    def _run(self, term: Term, point: _Point) -> _Point:
        for step in term:
            if isinstance(step, Check):
                point = self._check(step, point, self._bindings(point))
            else:
                point = self._branch(step, point) if isinstance(step, Branch) else self._emit(step, point)
        return point

    def _check(self, check: Check, point: _Point, bindings: Bindings, holds: str | None = None) -> _Point:
        script = self._script
        holds = holds or script.encode(check.condition, bindings)
        self.sites.append(Site(check, point.alive, script.all([point.alive, script.negate(holds)]), bindings))
        return replace(point, alive=script.all([point.alive, holds]))

    def _one_reply(self, request: Input, point: _Point) -> _Point:
        script = self._script
        holds = script.all([f"(= {point.replies} 1)", script.negate(point.command_came_first)])
        return self._check(request.one_reply, point, {}, holds)

    def _branch(self, branch: Branch, point: _Point) -> _Point:
        script = self._script
        holds = script.encode(branch.condition, self._bindings(point))
        fork = Fork(branch, script.all([point.alive, holds]), script.all([point.alive, script.negate(holds)]))
        self.forks.append(fork)
        left = self._run(branch.then, replace(point, alive=fork.then))
        right = self._run(branch.otherwise, replace(point, alive=fork.otherwise))
        return _Point(
            merged(script, self._protocol, holds, left.variables, right.variables),
            script.any([left.alive, right.alive]),
            script.choose(_COUNTER, holds, left.replies, right.replies),
            script.choose(Bool(), holds, left.command_came_first, right.command_came_first),
        )

    def _emit(self, emit: Emit, point: _Point) -> _Point:
        script, action, bindings = self._script, self._protocol.actions[emit.name], self._bindings(point)
        arguments = [script.encode(argument, bindings) for argument in emit.arguments]
        bindings = {**bindings, **bind("argument", action.parameters, arguments)}
        for check in action.checks:
            point = self._check(check, point, bindings)
        if action.kind == "reply":
            return replace(point, replies=script.apply("Int", "+", point.replies, "1"))
        types = dict(self._protocol.state)
        values = dict(zip(types, point.variables, strict=True))
        for effect in action.effects:
            name = effect.variable
            values[name] = script.assigned(types[name], values[name], effect, bindings)
        too_early = script.any([point.command_came_first, f"(= {point.replies} 0)"])
        return replace(point, variables=tuple(values.values()), command_came_first=too_early)


class Obligation(NamedTuple):
    turn: Turn
    check: Check
    # The obligation holds if this is unsatisfiable.
    violation: str

    @property
    def subject(self) -> str:
        return self.turn.request.name if self.turn.request else "start"


class Induction:
    """Everything to prove about a protocol, over one script."""

    def __init__(self, protocol: Protocol) -> None:
        self.protocol = protocol
        self.script = script = Script(protocol)
        state, well_typed = script.declare_all("state", protocol.state)
        bindings = bind("new", protocol.state, state)
        self.hypothesis = script.all(
            [well_typed, *(script.encode(check.condition, bindings) for check in protocol.invariants)]
        )
        self.turns = [
            Turn(script, protocol, request, state, self.hypothesis, name)
            for name, request in protocol.inputs.items()
        ]
        start = Turn(script, protocol, None, initial(script, protocol), "true", "start")
        self.obligations = [
            Obligation(turn, check, turn.violation(check))
            for turn in [start, *self.turns]
            for check in distinct([site.check for site in turn.sites])
        ]


def initial(script: Script, protocol: Protocol) -> Variables:
    return tuple(script.constant(variable.type, variable.initial) for variable in protocol.variables)


def merged(
    script: Script, protocol: Protocol, condition: str, then: Variables, otherwise: Variables
) -> Variables:
    sides = zip(protocol.variables, then, otherwise, strict=True)
    return tuple(script.choose(variable.type, condition, left, right) for variable, left, right in sides)


def same(one: Check | None, other: Check) -> bool:
    return one is not None and one.location == other.location and one == other


def distinct(checks: list[Check]) -> list[Check]:
    return list({(check, check.location): check for check in checks}.values())
