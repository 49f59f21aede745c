"""A protocol in the making, and the rules on what its parts may be called, read and write."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from attestation.language import layout, syntax
from attestation.language.expressions import Effect, Expression
from attestation.language.source import Location, Mistake, capitalized, folded, lower_case, require_distinct
from attestation.language.syntax import (
    Action,
    Branch,
    Check,
    Choice,
    Const,
    Emit,
    Expr,
    Input,
    Protocol,
    Term,
)
from attestation.language.turns import MAX_STEPS, Declared, Fragment
from attestation.language.typed import Typed
from attestation.language.types import Array, Enum, Field, Record, Type, Value, a_type, nested


class Draft:
    def __init__(self, name: str) -> None:
        self.protocol = Protocol(capitalized(name, "a protocol"), (), (), ())
        # The sensors that commands may set too.
        self.shared: set[str] = set()

    def extend(self, **changes: Any) -> None:
        protocol = replace(self.protocol, **changes)
        named = [kind.name for kind in protocol.types if isinstance(kind, Enum | Record)]
        require_distinct([*layout.own_type_names(protocol), *named], "a type")
        require_distinct(protocol.symbols, "an enum value")
        self.protocol = protocol

    def variable(self, name: str, kind: Type, initial: Any, *, is_recorded: bool) -> Expression:
        variable = syntax.Variable(
            lower_case(name, "a variable"), a_type(kind), _constant(initial, kind, name)
        )
        require_distinct([*dict(self.protocol.state), name], "a variable")
        memory = self.protocol.memory + (() if is_recorded else (name,))
        self.extend(variables=(*self.protocol.variables, variable), memory=memory)
        return Expression(Typed(syntax.Ref("new", name, kind)))

    def declare(self, event: Input | Action) -> Declared:
        capitalized(event.name, "an event")
        declarations = (*self.protocol.declarations, event)
        require_distinct(_event_names(declarations), "an event")
        if isinstance(event, Action) and event.kind == "command":
            require_distinct([*layout.DRIVER_METHODS, event.name], "a method of every driver,")
        self.redeclare(event)
        return Declared(event)

    def redeclare(self, event: Input | Action) -> None:
        size, limit = layout.most_bytes(event.parameters), layout.MAX_ARGUMENT_BYTES
        if size > limit:
            raise Mistake(f"the arguments of {event.name} can take {size} bytes; the limit is {limit}")
        self.extend(declarations=tuple({**self.protocol.events, event.name: event}.values()))

    def own(self, declared: object, among: Iterable[str], what: str) -> str:
        if isinstance(declared, Fragment):
            match declared.term:
                case (*_, Emit(name)) if sum(not isinstance(step, Check) for step in declared.term) == 1:
                    raise Mistake(f"expected the name of {what}; write {name} without brackets")
            raise Mistake(f"expected the name of {what}, not steps of a turn")
        if not isinstance(declared, Declared) or declared.event.name not in among:
            shown = declared.event.name if isinstance(declared, Declared) else f"{declared!r:.60}"
            raise Mistake(f"{shown} is not {what} of {self.protocol.name}")
        return declared.event.name

    def effects(self, given: Any, owner: str, *, memory_only: bool = False) -> list[Effect]:
        effects = listed(given)
        if not all(isinstance(one, Effect) for one in effects):
            raise Mistake(f"the effect of {owner} must be variable.becomes(value), or a list of those")
        if len({(one.assign.variable, one.assign.path) for one in effects}) < len(effects):
            raise Mistake(f"{owner} sets the same place twice")
        for name in (one.assign.variable for one in effects):
            is_read = self.protocol.sensors and name in (*dict(self.protocol.sensors), syntax.AGE)
            if is_read and (memory_only or name not in self.shared):
                raise Mistake(f"{owner} sets {name}, which only a reading from the machine can do")
            if memory_only and name in dict(self.protocol.recorded):
                raise Mistake(f"{owner} sets {name}, which is in the driver's record; it can set only memory")
        return effects

    def require_known(
        self,
        expressions: Sequence[Expr],
        parameters: tuple[Field, ...],
        reader: str,
        location: Location | None = None,
        old: bool = False,
    ) -> None:
        state = self.protocol.state
        known = {"new": state, "old": state if old else (), "argument": parameters, "element": ()}
        for ref in sorted({ref for expr in expressions for ref in syntax.free_refs(expr)}, key=repr):
            if (ref.name, ref.type) not in known[ref.scope]:
                problem = {
                    "new": f"the variable {ref.name} of another protocol",
                    "old": f"old({ref.name}), which only a guarantee, assume and on_reading can",
                    "argument": f"the parameter {ref.name}, which it is not given",
                    "element": "an array's element outside the function that tests it",
                }
                raise Mistake(f"{reader} reads {problem[ref.scope]}", location)
        enums = [
            kind for field in state + parameters for kind in nested(field.type) if isinstance(kind, Enum)
        ]
        symbols = {*self.protocol.symbols, *(value for kind in enums for value in kind.values)}
        for part in (part for expr in expressions for part in syntax.walk(expr)):
            if isinstance(part, Const) and isinstance(part.type, Enum) and part.value not in symbols:
                raise Mistake(f"{reader} uses '{part.value}', which is not a value of any enum", location)

    def require_term(self, term: Term, parameters: tuple[Field, ...], reader: str) -> None:
        if sum(not isinstance(step, Check) for step in syntax.steps(term)) > MAX_STEPS:
            raise Mistake(f"{reader} is over the limit of {MAX_STEPS} replies, commands and Ifs")
        for step in term:
            if isinstance(step, Emit) and step.name not in self.protocol.actions:
                raise Mistake(f"{step.name} belongs to another protocol", step.location)
            self.require_known(syntax.read_by(step), parameters, reader, step.location)
            if isinstance(step, Branch):
                self.require_term(step.then + step.otherwise, parameters, reader)
            for option in step.options if isinstance(step, Choice) else ():
                if taken := sorted(dict(option.picks).keys() & dict(parameters).keys()):
                    raise Mistake(
                        f"{taken[0]} already has a value here; pick another Parameter", step.location
                    )
                self.require_term(option.permissions + option.then, parameters + option.picks, reader)

    def require_commands(self, term: Term, reader: str) -> None:
        """For what the attestor sends by itself."""
        for step in syntax.steps(term):
            if isinstance(step, Choice):
                raise Mistake(f"nobody chooses in {reader}; use commands and Ifs", step.location)
            if isinstance(step, Emit) and step.name in self.protocol.replies:
                raise Mistake(f"{step.name} is a reply, and {reader} answers nobody", step.location)
        if not any(isinstance(step, Emit) for step in syntax.steps(term)):
            raise Mistake(f"{reader} needs a command")
        self.require_term(term, (), reader)


def require_free_names(shield: Protocol) -> None:
    """A shield's traces and schema use some names for themselves."""
    reserved = {
        folded(name) for name in (syntax.READING, syntax.TIME, syntax.LATCH, syntax.SKIP, layout.SENSE)
    }
    for event in shield.declarations:
        is_built_in = isinstance(event, Action) and event.kind in ("reading", "skip")
        for name in () if is_built_in else _event_names([event]):
            if folded(name) in reserved:
                raise Mistake(f"a shield has an event {name} of its own; choose another name", event.location)
        if shield.clock and "time" in (field.name.lower() for field in event.parameters):
            raise Mistake("a timed trace uses the key 'time' for itself; choose another name", event.location)


def listed(items: Any) -> list[Any]:
    return list(items) if isinstance(items, list | tuple) else [items]


def _event_names(events: Sequence[Input | Action]) -> list[str]:
    aliases = [alias for one in events if isinstance(one, Action) for alias in one.aliases]
    return [*(one.name for one in events), *aliases]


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
