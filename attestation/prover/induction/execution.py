"""Runs checks, actions and terms on symbolic values, as the monitor runs them on plain ones."""

import functools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from attestation.language.syntax import Action, Branch, Check, Emit, Term
from attestation.language.types import Field, Type, Value
from attestation.monitor.verdicts import Event
from attestation.prover.induction.smt import Bindings, Script, Symbolic, bind
from attestation.prover.induction.solver import Model
from attestation.prover.induction.space import LATCHED, PLACE, Space
from attestation.prover.induction.witnesses import witnesses

Variables = tuple[Symbolic, ...]


class Site(NamedTuple):
    """A place where a step meets a check."""

    check: Check
    reached: str
    violated: str
    bindings: Bindings


class Fork(NamedTuple):
    branch: Branch
    then: str
    otherwise: str


class Point(NamedTuple):
    values: Bindings
    # The step gets here, and no check has failed on the way.
    alive: str
    # Tells this point from those that it is joined with. It is shorter than `alive`, for the solver's sake.
    path: str = "true"

    def having(self, values: Bindings) -> "Point":
        return self._replace(values={**self.values, **values})


class Intent(NamedTuple):
    """A step as the solver wants it taken: its event, and at each node of a turn the move and its picks."""

    event: Event
    moves: Mapping[int, tuple[int, tuple[Value, ...]]] = {}


class Step:
    """What can happen next, from the symbolic state `old`. Its unknowns begin with `prefix`.

    If it is `completed`, it leads to `new`, which satisfies the invariants.
    """

    new: Variables
    completed: str

    def __init__(self, script: Script, space: Space, subject: str, old: Variables, prefix: str) -> None:
        self._script, self._space, self._protocol, self._prefix = script, space, space.protocol, prefix
        self._types: dict[tuple[str, str], Type] = {("new", name): kind for name, kind in space.fields}
        self._before = bind("new", space.fields, old)
        self._latched = self._before.get(("new", LATCHED), "false")
        self._parameters: tuple[Field, ...] = ()
        # Where an assumption has failed.
        self._faults: list[Point] = []
        self.subject, self.old = subject, old
        self.arguments: Variables = ()
        self.sites: list[Site] = []
        self.forks: list[Fork] = []

    def violation(self, check: Check) -> str:
        """That `check` is the first to fail."""
        return self._script.any(site.violated for site in self.sites if same(site.check, check))

    def intent(self, model: Model) -> Intent:
        return Intent(Event(self.subject, model.values(self._parameters, self.arguments)))

    def _declare(self, parameters: tuple[Field, ...]) -> str:
        """Makes the event's arguments, and gives the condition that they are of their types."""
        self._parameters = parameters
        self.arguments, well_formed = self._script.declare_all(self._prefix, parameters)
        return well_formed

    def _waits_at(self, place: int) -> str:
        if not self._space.control:
            return "true"
        return self._script.all(
            [self._script.negate(self._latched), f"(= {self._before['new', PLACE]} {place})"]
        )

    def _finish(self, ends: Sequence[Point]) -> None:
        end = self._join(ends)
        self.new = tuple(end.values["new", name] for name, _ in self._space.fields)
        self.completed = end.alive

    def _where(self, point: Point, condition: str) -> Point:
        both = self._script.all
        return Point(point.values, both([point.alive, condition]), both([point.path, condition]))

    def _join(self, points: Sequence[Point]) -> Point:
        """No two of them may be alive on the same path."""

        def join(right: Point, left: Point) -> Point:
            values = {
                key: self._script.choose(self._types[key], left.path, left.values[key], right.values[key])
                for key in left.values
                if key in right.values
            }
            either = self._script.any
            return Point(values, either([left.alive, right.alive]), either([left.path, right.path]))

        return functools.reduce(join, reversed(points))

    def _run(self, term: Term, point: Point) -> Point:
        """A term of the attestor's own, which has no choice."""
        for step in term:
            if isinstance(step, Check):
                point = self._check(step, point, point.values)
            elif isinstance(step, Branch):
                then, otherwise = self._fork(step, point)
                joined = self._join([self._run(step.then, then), self._run(step.otherwise, otherwise)])
                point = joined._replace(path=point.path)
            elif isinstance(step, Emit):
                point = self._emit(step, point)
            else:
                raise ValueError(f"the prover does not know {step!r:.60}")
        return point

    def _check(self, check: Check, point: Point, bindings: Bindings, holds: str | None = None) -> Point:
        script = self._script
        holds = holds or script.encode(check.condition, bindings)
        self.sites.append(Site(check, point.alive, script.all([point.alive, script.negate(holds)]), bindings))
        if check.kind == "assumption":
            self._faults.append(self._where(point, script.negate(holds)))
            return self._where(point, holds)
        return point._replace(alive=script.all([point.alive, holds]))

    def _fork(self, branch: Branch, point: Point) -> tuple[Point, Point]:
        holds = self._script.encode(branch.condition, point.values)
        then, otherwise = self._where(point, holds), self._where(point, self._script.negate(holds))
        self.forks.append(Fork(branch, then.alive, otherwise.alive))
        return then, otherwise

    def _emit(self, emit: Emit, point: Point) -> Point:
        arguments = [self._script.encode(argument, point.values) for argument in emit.arguments]
        return self._perform(self._protocol.actions[emit.name], arguments, point)

    def _perform(self, action: Action, arguments: Iterable[Symbolic], point: Point) -> Point:
        bindings = {**point.values, **bind("argument", action.parameters, arguments)}
        for check in action.checks:
            point = self._check(check, point, bindings)
        values = dict(point.values)
        for effect in action.effects:
            key = "new", effect.variable
            values[key] = self._script.assigned(self._types[key], values[key], effect, bindings)
        return point._replace(values=values)

    def _passes(self, picks: tuple[Field, ...], permissions: tuple[Check, ...], values: Bindings) -> str:
        """That some picks pass. With too few witnesses it may be false wrongly, but never true wrongly."""
        script = self._script

        def passes(witness: Iterable[Symbolic]) -> str:
            picked = list(witness)
            bindings = {**values, **bind("argument", picks, picked)}
            fits = [script.fits(pick.type, one) for pick, one in zip(picks, picked, strict=True)]
            return script.all([*fits, *(script.encode(check.condition, bindings) for check in permissions)])

        return script.any(
            passes(script.encode(part, values) for part in witness)
            for witness in witnesses(picks, permissions)
        )

    def _at_rest(self, point: Point) -> Point:
        rest = self._space.rest
        return point.having(
            {("new", n): self._script.constant(kind, rest[n]) for n, kind in self._space.control}
        )

    def _latch(self, point: Point) -> Point:
        """For a monitor that is not latched yet."""
        point = self._run(self._protocol.safe_action + self._protocol.invariants, point)
        return self._at_rest(point).having({("new", LATCHED): "true"} if self._space.control else {})


def same(one: Check | None, other: Check) -> bool:
    return one is not None and one.location == other.location and one == other
