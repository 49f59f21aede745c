"""A shield as the steps of shield.v: one statement list for each kind of event that its monitor can take.

Where nothing can interrupt a turn, the whole turn is one step, and the controller's choices are among its
arguments. Otherwise each event of a turn is a step, and further variables say where the turn waits.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, cast

from attestation.generators.coq_shield.terms import Node, Statement
from attestation.generators.coq_shield.values import Cells, Scope, Values, flat
from attestation.language import flow, syntax
from attestation.language.syntax import Action, Assign, Branch, Check, Emit, Expr, Input, Protocol, Term
from attestation.language.types import Field, Int, Record, Type, Value, parts
from attestation.prover.induction.space import LATCHED, PLACE, Space, kept, least

Block = tuple[Statement, ...]


class Step(NamedTuple):
    name: str
    body: Block


class Lowering:
    def __init__(self, protocol: Protocol) -> None:
        self.values = Values(protocol)
        self.terms = self.values.terms
        self._protocol, self._space = protocol, Space(protocol)
        self._variables = {name: self.values.declare("Var", name, kind) for name, kind in self._space.fields}
        self._types = dict(self._space.fields)
        self._state: Scope = {
            ("new", name): self.values.read(kind, self._variables[name]) for name, kind in self._space.fields
        }
        self._latched = self._state.get(("new", LATCHED), self.terms.false)

    def cells(self, values: Sequence[Value]) -> list[tuple[Node, int]]:
        """A state of the protocol's `Space`."""
        fields = zip(self._space.fields, values, strict=True)
        return [
            pair
            for (name, kind), value in fields
            for pair in self.values.given(self._variables[name], kind, value)
        ]

    def invariants(self, lemmas: Sequence[Expr]) -> list[Node]:
        """The variables' types, the declared invariants, and the inferred ones."""
        types = [self.values.fits(kind, self._variables[name]) for name, kind in self._space.fields]
        claims = (*(check.condition for check in self._protocol.invariants), *lemmas)
        conditions = (*types, *(self.values.of(claim, self._state) for claim in claims))
        return list(dict.fromkeys(part for one in conditions for part in self.terms.conjuncts(one)))

    def steps(self) -> Iterator[Step]:
        protocol = self._protocol
        for request in protocol.inputs.values():
            yield from self._steps_of(request)
        for standing in protocol.standing:
            command = protocol.commands[standing.command]
            arguments, formed = self._arguments(command.name, command.parameters)
            permissions = self._term(standing.permissions, {**self._state, **arguments})
            afterwards = self._term(protocol.after_command + protocol.settle, self._state)
            yield Step(
                command.name,
                (*self._waits_at(0), *formed, *permissions, *self._perform(command, arguments), *afterwards),
            )
        if reading := protocol.reading:
            arguments, formed = self._arguments(reading.name, reading.parameters)
            effects = self._effects(reading.effects, scope := {**self._state, **arguments})
            yield Step(
                reading.name, (*formed, *self._assuming(reading.checks, scope, (*effects, *self._react())))
            )
        if clock := protocol.clock:
            arguments, formed = self._arguments(syntax.TIME, clock.elapse.parameters)
            (elapsed,) = arguments.values()
            in_reach = self.terms.at_most(elapsed, self.values.of(clock.horizon, self._state))
            passing = Statement("When", self._latched, (), (Statement("Permit", in_reach),))
            then = Statement(
                "When", self._latched, (), self._assuming(clock.fresh, self._state, self._react())
            )
            yield Step(syntax.TIME, (*formed, passing, *self._perform(clock.elapse, arguments), then))
        if protocol.acts_alone:
            yield Step(syntax.LATCH, self._unless_latched(self._latch()))

    # Turns.

    def _steps_of(self, request: Input) -> Iterator[Step]:
        protocol, nodes, fields = (
            self._protocol,
            self._space.flows[request.name],
            request.parameters + request.picks,
        )
        arguments, formed = self._arguments(request.name, request.parameters)
        arguments |= {
            ("argument", name): self.values.constant(kind, least(kind)) for name, kind in request.picks
        }
        if not protocol.is_reactive:
            old = {
                name: self.values.declare("Var", f"old.{request.name}.{name}", kind)
                for name, kind in protocol.state
            }
            remember = self._assign((old[name], self._variables[name]) for name in old)
            scope = {("old", name): self.values.read(kind, old[name]) for name, kind in protocol.state}
            turn = self._follow(request, len(nodes) - 1, {**self._state, **scope, **arguments})
            yield Step(request.name, (*formed, *remember, *turn))
            return
        olds = [name for name, _ in protocol.state if kept("", name) in self._variables]
        scope = {("old", name): self._state["new", kept("", name)] for name in olds}
        scope |= {("argument", name): self._state["new", kept(request.name, name)] for name, _ in fields}
        scope |= self._state
        remember = self._assign((self._variables[kept("", name)], self._variables[name]) for name in olds)
        begin = (*self._waits_at(0), *formed, *remember, *self._keep(request, arguments))
        yield Step(request.name, (*begin, *self._follow(request, len(nodes) - 1, scope)))
        for place, (name, number) in enumerate(self._space.places):
            for move in cast(flow.Wait, nodes[number]).moves if name == request.name else ():
                title = f"{name}.{place}.{move.emit.name}"
                picks, formed = self._arguments(title, move.picks)
                begin = (*self._waits_at(place), *formed, *self._keep(request, picks))
                yield Step(title, (*begin, *self._move(request, move, scope)))

    def _follow(self, request: Input, number: int, scope: Scope) -> Block:
        protocol = self._protocol
        match node := self._space.flows[request.name][number]:
            case flow.Test():
                return (*self._term((node.check,), scope), *self._follow(request, node.next, scope))
            case flow.Fork():
                then, otherwise = (self._follow(request, side, scope) for side in (node.then, node.otherwise))
                return (Statement("When", self.values.of(node.condition, scope), then, otherwise),)
            case flow.Wait() if protocol.is_reactive:
                place = self._space.places.index((request.name, number))
                return self._assign([(self._variables[PLACE], self.terms.num(place))])
            case flow.Wait():
                return self._choose(request, number, node, scope)
        return (*self._term(request.guarantees, scope), *self._come_to_rest())

    def _choose(self, request: Input, number: int, wait: flow.Wait, scope: Scope) -> Block:
        """An argument numbers the move. Beyond the last, the fail-safe latches."""
        title = f"{request.name}.{number}"
        options = []
        for move in wait.moves:
            picks, formed = self._arguments(f"{title}.{move.emit.name}", move.picks)
            options.append((*formed, *self._move(request, move, {**scope, **picks})))
        options += [self._latch()] if self._protocol.acts_alone else []
        block = options.pop()
        for index, option in reversed(list(enumerate(options))):
            which = self.values.declare("Arg", f"{title}.move", Int(0, len(options)))
            block = (Statement("When", self.terms.at_most(which, self.terms.num(index)), option, block),)
        return block

    def _move(self, request: Input, move: flow.Move, scope: Scope) -> Block:
        protocol = self._protocol
        afterwards = protocol.after_command if move.emit.name in protocol.commands else ()
        event = (*move.permissions, *move.checks, move.emit, *afterwards, *protocol.settle)
        return (*self._term(event, scope), *self._follow(request, move.next, scope))

    def _keep(self, request: Input, arguments: Scope) -> Block:
        return self._assign(
            (self._variables[kept(request.name, name)], cells) for (_, name), cells in arguments.items()
        )

    def _waits_at(self, place: int) -> Block:
        if not self._space.control:
            return ()
        there = self.terms.equal(self._variables[PLACE], self.terms.num(place))
        return self._demand("Permit", self.terms.all([self.terms.negation(self._latched), there]))

    def _come_to_rest(self, **changes: Value) -> Block:
        rest = self._space.rest | changes
        return self._assign(
            (self._variables[name], self.values.constant(kind, rest[name]))
            for name, kind in self._space.control
        )

    # The fail-safe.

    def _latch(self) -> Block:
        safe_action = self._term(self._protocol.safe_action, self._state)
        if self._space.control:
            return (*safe_action, *self._come_to_rest(**{LATCHED: True}))
        # With no clock and no reflex, nothing follows.
        return (
            *safe_action,
            *self._term(self._protocol.invariants, self._state),
            Statement("Permit", self.terms.false),
        )

    def _unless_latched(self, block: Block) -> Block:
        return (Statement("When", self._latched, (), block),)

    def _react(self) -> Block:
        return self._unless_latched(self._term(self._protocol.settle, self._state))

    def _assuming(self, checks: Sequence[Check], scope: Scope, rest: Block) -> Block:
        for check in reversed(checks):
            if check.kind == "assumption":
                fault = self._unless_latched(self._latch())
                rest = (
                    Statement("When", self.values.of(check.condition, scope), rest, fault, claim=check.claim),
                )
            else:
                rest = (*self._term((check,), scope), *rest)
        return rest

    # Statements.

    def _term(self, term: Term, scope: Scope) -> Block:
        block: list[Statement] = []
        for step in term:
            if isinstance(step, Check):
                kind = "Permit" if step.kind == "permission" else "Require"
                block += self._demand(kind, self.values.of(step.condition, scope), step.claim)
            elif isinstance(step, Branch):
                sides = self._term(step.then, scope), self._term(step.otherwise, scope)
                block.append(Statement("When", self.values.of(step.condition, scope), *sides))
            elif isinstance(step, Emit):
                action = self._protocol.actions[step.name]
                given = zip(action.parameters, step.arguments, strict=True)
                arguments = {("argument", field.name): self.values.of(one, scope) for field, one in given}
                block += self._perform(action, {**scope, **arguments})
        return tuple(block)

    def _perform(self, action: Action, arguments: Scope) -> Block:
        scope = {**self._state, **arguments}
        return (*self._term(action.checks, scope), *self._effects(action.effects, scope))

    def _demand(self, kind: str, condition: Node, claim: str = "") -> Block:
        return tuple(Statement(kind, part, claim=claim) for part in self.terms.conjuncts(condition))

    def _effects(self, effects: Iterable[Assign], scope: Scope) -> Block:
        hints: list[Node] = []

        def assigned(kind: Type, whole: Cells, path: tuple[str | Expr, ...], value: Cells) -> Cells:
            if not path:
                return value
            if isinstance(path[0], str):
                here = [self.terms.num(int(name == path[0])) for name, _ in cast(Record, kind).fields]
            else:
                here = self.values.positions(self.values.of(path[0], scope), len(whole))
                hints.extend(here)
            return tuple(
                old
                if is_here.number == 0
                else self.values.either(is_here, assigned(part, old, path[1:], value), old)
                for is_here, part, old in zip(here, parts(kind), whole, strict=True)
            )

        new = dict(self._variables)
        for effect in effects:
            name = effect.variable
            new[name] = assigned(
                self._types[name], new[name], effect.path, self.values.of(effect.value, scope)
            )
        return self._assign(((self._variables[name], cells) for name, cells in new.items()), hints)

    def _assign(self, pairs: Iterable[tuple[Cells, Cells]], hints: Sequence[Node] = ()) -> Block:
        cells = itertools.chain.from_iterable(
            zip(flat(place), flat(value), strict=True) for place, value in pairs
        )
        effects = tuple((cell, value) for cell, value in cells if cell is not value)
        return (Statement("Assign", effects=effects, hints=tuple(hints)),) if effects else ()

    def _arguments(self, title: str, fields: tuple[Field, ...]) -> tuple[dict[tuple[str, str], Cells], Block]:
        cells = {name: self.values.declare("Arg", f"{title}.{name}", kind) for name, kind in fields}
        formed = self._demand(
            "Permit", self.terms.all(self.values.fits(kind, cells[name]) for name, kind in fields)
        )
        return {("argument", name): self.values.read(kind, cells[name]) for name, kind in fields}, formed
