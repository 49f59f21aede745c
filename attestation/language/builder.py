"""Collects a protocol's declarations, and reports each mistake at the line that makes it."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from attestation.language import layout, typed
from attestation.language.core import (
    Action,
    Branch,
    Check,
    Const,
    Emit,
    Expr,
    Input,
    Named,
    Protocol,
    Ref,
    Variable,
    free_refs,
    steps,
    walk,
)
from attestation.language.expressions import Effect, Expression, Operand, Parameter, lift
from attestation.language.source import (
    Location,
    Mistake,
    capitalized,
    here,
    label,
    lower_case,
    require_distinct,
)
from attestation.language.turns import MAX_STEPS, Declared, Steps, require_one_reply, term_of
from attestation.language.typed import BOOL, Typed
from attestation.language.types import Array, Enum, Field, Record, Type, Value, a_type, nested


class Builder:
    def __init__(self, name: str) -> None:
        self._protocol = Protocol(capitalized(name, "a protocol"), (), (), ())
        self._labels: list[str] = []

    def variable(self, name: str, type: Type, initial: Any) -> Expression:
        """One value as the `initial` of an array fills it."""
        variable = Variable(lower_case(name, "a variable"), a_type(type), _constant(initial, type, name))
        require_distinct([*dict(self._protocol.state), name], "a variable")
        self._extend(variables=(*self._protocol.variables, variable))
        return Expression(Typed(Ref("new", name, type)))

    def proposition(self, name: str, condition: Operand) -> Expression:
        """Names a condition for diagrams and messages."""
        value = typed.boolean(lift(condition))
        return Expression(
            typed.combined(Named(self._label(name, "a proposition"), value.node, BOOL), [value])
        )

    def invariant(self, name: str, condition: Operand) -> None:
        """Holds at the start and between turns. The prover both shows this and relies on it."""
        checks = _checks("invariant", f"the invariant '{self._label(name, 'an invariant')}'", condition)
        self._require_known(_conditions(checks), (), "an invariant")
        self._extend(invariants=self._protocol.invariants + checks)

    def reply(self, name: str, *, requires: Operand = True, aliases: Sequence[str] = ()) -> Declared:
        """`requires` may read the arguments of the input. Traces may use the `aliases` for its name."""
        others = tuple(capitalized(alias, "an alias") for alias in _listed(aliases))
        checks = _precondition(name, requires)
        return self._declare(Action("reply", name, (), checks, (), others, here()))

    def input(self, name: str, *parameters: Parameter, replies: Sequence[Declared]) -> Declared:
        fields = _fields(parameters)
        answers = [self._own(reply, self._protocol.replies, "a reply") for reply in _listed(replies)]
        if not answers:
            raise Mistake(f"{name} has no reply; list at least one")
        require_distinct(answers, "a reply")
        for answer in answers:
            conditions = _conditions(self._protocol.replies[answer].checks)
            self._require_known(conditions, fields, f"{answer}, as a reply to {name},")
        return self._declare(Input(name, fields, tuple(answers), (), (), here()))

    def command(
        self,
        name: str,
        *parameters: Parameter,
        requires: Operand = True,
        effect: Effect | Sequence[Effect] = (),
    ) -> Declared:
        """All effects read the state from before the command."""
        fields, effects = _fields(parameters), _listed(effect)
        if not all(isinstance(one, Effect) for one in effects):
            raise Mistake(f"the effect of {name} must be variable.becomes(value), or a list of those")
        assigns = tuple(one.assign for one in effects)
        if len({(assign.variable, assign.path) for assign in assigns}) < len(assigns):
            raise Mistake(f"{name} sets the same place twice")
        checks = _precondition(name, requires) + tuple(check for one in effects for check in one.checks)
        read = [part for one in effects for part in (one.place, one.assign.value)]
        self._require_known([*_conditions(checks), *read], fields, name)
        return self._declare(Action("command", name, fields, checks, assigns, (), here()))

    def turn(self, request: Declared, *body: Steps) -> None:
        """What the controller must do after this input: one reply, then any commands."""
        declared = self._protocol.inputs[self._own(request, self._protocol.inputs, "an input")]
        if declared.turn:
            raise Mistake(f"{declared.name} already has a turn")
        declared = replace(declared, turn=term_of(body))
        if sum(not isinstance(step, Check) for step in steps(declared.turn)) > MAX_STEPS:
            raise Mistake(f"this turn is over the limit of {MAX_STEPS} replies, commands and Ifs")
        for step in steps(declared.turn):
            if isinstance(step, Emit) and step.name not in self._protocol.actions:
                raise Mistake(f"{step.name} belongs to another protocol", step.location)
            read = [step.condition] if isinstance(step, Branch | Check) else step.arguments
            self._require_known(read, declared.parameters, f"the turn of {declared.name}", step.location)
        require_one_reply(declared, self._protocol.actions)
        self._redeclare(declared)

    def guarantee(self, request: Declared, name: str, condition: Operand) -> None:
        """Holds at the end of each turn of this input. `old(...)` reads the state from its beginning."""
        declared = self._protocol.inputs[self._own(request, self._protocol.inputs, "an input")]
        claim = f"the guarantee '{label(name, 'a guarantee')}'"
        if any(check.claim == claim for check in declared.guarantees):
            raise Mistake(f"duplicate name: {declared.name} already has {claim}")
        checks = _checks("guarantee", claim, condition)
        self._require_known(_conditions(checks), declared.parameters, claim, old=True)
        self._redeclare(replace(declared, guarantees=declared.guarantees + checks))

    def build(self) -> Protocol:
        if not self._protocol.inputs:
            raise Mistake(f"{self._protocol.name} has no input")
        for request in self._protocol.inputs.values():
            if not request.turn:
                raise Mistake(f"{request.name} has no turn, and so no reply; add one", request.location)
        return self._protocol

    def _extend(self, **changes: Any) -> None:
        protocol = replace(self._protocol, **changes)
        named = [kind.name for kind in protocol.types if isinstance(kind, Enum | Record)]
        require_distinct([*layout.own_type_names(protocol), *named], "a type")
        require_distinct(protocol.symbols, "an enum value")
        self._protocol = protocol

    def _declare(self, event: Input | Action) -> Declared:
        capitalized(event.name, "an event")
        size, limit = layout.most_bytes(event.parameters), layout.MAX_ARGUMENT_BYTES
        if size > limit:
            raise Mistake(f"the arguments of {event.name} can take {size} bytes; the limit is {limit}")
        declarations = (*self._protocol.declarations, event)
        aliases = [alias for one in declarations if isinstance(one, Action) for alias in one.aliases]
        require_distinct([*(one.name for one in declarations), *aliases], "an event")
        if isinstance(event, Action) and event.kind == "command":
            require_distinct([*layout.DRIVER_METHODS, event.name], "a method of every driver,")
        self._extend(declarations=declarations)
        return Declared(event)

    def _redeclare(self, request: Input) -> None:
        self._extend(declarations=tuple({**self._protocol.events, request.name: request}.values()))

    def _label(self, name: str, what: str) -> str:
        require_distinct([*self._labels, label(name, what)], "a proposition or invariant")
        self._labels.append(name)
        return name

    def _own(self, declared: object, among: Iterable[str], what: str) -> str:
        if not isinstance(declared, Declared) or declared.event.name not in among:
            shown = declared.event.name if isinstance(declared, Declared) else f"{declared!r:.60}"
            raise Mistake(f"{shown} is not {what} of {self._protocol.name}")
        return declared.event.name

    def _require_known(
        self,
        expressions: Sequence[Expr],
        parameters: tuple[Field, ...],
        reader: str,
        location: Location | None = None,
        old: bool = False,
    ) -> None:
        state = self._protocol.state
        known = {"new": state, "old": state if old else (), "argument": parameters, "element": ()}
        for ref in sorted({ref for expr in expressions for ref in free_refs(expr)}, key=repr):
            if (ref.name, ref.type) not in known[ref.scope]:
                problem = {
                    "new": f"the variable {ref.name} of another protocol",
                    "old": f"old({ref.name}), which only a guarantee of its protocol can",
                    "argument": f"the parameter {ref.name}, which it is not given",
                    "element": "an array's element outside the function that tests it",
                }
                raise Mistake(f"{reader} reads {problem[ref.scope]}", location)
        enums = [
            kind for field in state + parameters for kind in nested(field.type) if isinstance(kind, Enum)
        ]
        symbols = {*self._protocol.symbols, *(value for kind in enums for value in kind.values)}
        for part in (part for expr in expressions for part in walk(expr)):
            if isinstance(part, Const) and isinstance(part.type, Enum) and part.value not in symbols:
                raise Mistake(f"{reader} uses '{part.value}', which is not a value of any enum", location)


def _listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _fields(parameters: tuple[Parameter, ...]) -> tuple[Field, ...]:
    for parameter in parameters:
        if not isinstance(parameter, Parameter):
            raise Mistake(f"expected Parameter(name, type), not {parameter!r:.60}")
    require_distinct((parameter._field.name for parameter in parameters), "a parameter")
    return tuple(parameter._field for parameter in parameters)


def _checks(kind: Any, claim: str, condition: Operand) -> tuple[Check, ...]:
    value = typed.boolean(lift(condition))
    return (*value.checks, Check(kind, claim, value.node, here(), value.premises))


def _precondition(name: str, requires: Operand) -> tuple[Check, ...]:
    return () if requires is True else _checks("precondition", f"the precondition of {name}", requires)


def _conditions(checks: Iterable[Check]) -> list[Expr]:
    return [check.condition for check in checks]


def _constant(value: Any, kind: Type, name: str) -> Value:
    match kind, value:
        case Array(), list() | tuple() if len(value) == kind.size:
            return tuple(_constant(item, kind.element, name) for item in value)
        case Array(), _ if not isinstance(value, list | tuple):
            return (_constant(value, kind.element, name),) * kind.size
        case Record(), dict() if set(value) == set(dict(kind.fields)):
            return tuple(_constant(value[field.name], field.type, name) for field in kind.fields)
        case _, bool() | int() | str() if value in kind:
            return value
    raise Mistake(f"the initial value of {name} must be {kind}, not {value!r:.60}")
