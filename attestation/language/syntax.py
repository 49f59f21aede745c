"""The one representation of a protocol, which the monitor, the prover and each generator read.

Integers are exact, and expressions have no failing case of their own: whatever could overflow, index
past an end or divide by zero is preceded by a `Check` that says so. A turn whose check fails goes Wrong.
Locations are left out of `repr` and `==`, so moving a line does not change a protocol.

Sensors, ages and timers are ordinary variables here, and a reading or the passing of time is an ordinary
`Action`. So the meaning of an assumption is written once, where they are lowered, and not in each consumer.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Literal

from attestation.language.source import Location
from attestation.language.types import Bool, Enum, Field, Int, Text, Type, Value, leaves, nested

# "new" is a variable now, "old" as the turn began, "element" the one that a Fold is looking at.
Scope = Literal["new", "old", "argument", "element"]
Operator = Literal[
    "not", "and", "or", "if", "==", "<", "<=", "+", "-", "*", "//", "%", "min", "max",
    "index", "record", "array",
]  # fmt: skip
FoldKind = Literal["any", "all", "count", "find"]
# A permission that fails is the controller's fault, and an assumption the machine's. The rest are proved.
CheckKind = Literal[
    "precondition", "range", "invariant", "guarantee", "reply", "choice", "reflex", "permission", "assumption"
]

# The events that the language itself defines.
READING, TIME, LATCH, SKIP = "Reading", "Time", "Latch", "Skip"
# The variable that counts the time since the latest reading.
AGE = "reading_age"
# In milliseconds, like every time. It is 139 years, and a rate times this still fits 64 bits.
MAX_TIME = 2**42


@dataclass(frozen=True)
class Const:
    """A scalar."""

    value: Value
    type: Type


@dataclass(frozen=True)
class Ref:
    scope: Scope
    name: str
    type: Type


@dataclass(frozen=True)
class Op:
    """`and`, `or` and `+` take two or more operands; `==` compares scalars; `//` and `%` round down."""

    operator: Operator
    operands: tuple["Expr", ...]
    type: Type


@dataclass(frozen=True)
class Member:
    record: "Expr"
    name: str
    type: Type


@dataclass(frozen=True)
class Fold:
    """Tests each element of an array. `find` is the lowest index that passes, or else the array's size."""

    kind: FoldKind
    array: "Expr"
    element: Ref
    test: "Expr"
    type: Type

    @property
    def wanted(self) -> "Expr | None":
        """The value, if the test is just `element == value`. Consumers have short cuts for that."""
        match self.test:
            case Op("==", (self.element, value) | (value, self.element)):
                return None if self.element in free_refs(value) else value
        return None


@dataclass(frozen=True)
class Named:
    """An atomic proposition: a condition with a name for people."""

    name: str
    body: "Expr"
    type: Type


Expr = Const | Ref | Op | Member | Fold | Named


@dataclass(frozen=True)
class Check:
    kind: CheckKind
    claim: str
    condition: Expr
    location: Location = field(repr=False, compare=False)
    # Of each implication in the condition: when its premise applies.
    premises: tuple[Expr, ...] = field(default=(), repr=False, compare=False)
    # If the condition is not as its author wrote it: each part as written, and as it is checked.
    parts: tuple[tuple[Expr, Expr], ...] = field(default=(), repr=False, compare=False)

    def __str__(self) -> str:
        return f"{self.claim} ({self.location})"


@dataclass(frozen=True)
class Assign:
    """Sets a variable, or the part of it that `path` leads to by field names and indices."""

    variable: str
    path: tuple[str | Expr, ...]
    value: Expr


@dataclass(frozen=True)
class Emit:
    """The controller must send this reply or command. In a reflex or the safe action, the attestor does."""

    name: str
    arguments: tuple[Expr, ...]
    location: Location = field(repr=False, compare=False)


@dataclass(frozen=True)
class Branch:
    condition: Expr
    then: "Term"
    otherwise: "Term"
    location: Location = field(repr=False, compare=False)


@dataclass(frozen=True)
class Option:
    """`then` begins with an event, after that event's range checks. Each pick is one of its arguments."""

    picks: tuple[Field, ...]
    permissions: tuple[Check, ...]
    then: "Term"

    @property
    def first(self) -> Emit:
        return next(step for step in self.then if isinstance(step, Emit))


@dataclass(frozen=True)
class Choice:
    """The controller takes one option. No two begin with the same event."""

    options: tuple[Option, ...]
    location: Location = field(repr=False, compare=False)

    @cached_property
    def possible(self) -> Check:
        """Names the rule that some option is permitted. It ranges over picks, and so has no condition."""
        names = " or ".join(option.first.name for option in self.options)
        return Check("choice", f"the rule that some {names} is allowed", Const(True, Bool()), self.location)


# The paper's `Skip` is the empty tuple and its `Seq` a longer one.
Step = Emit | Branch | Check | Choice
Term = tuple[Step, ...]


@dataclass(frozen=True)
class Variable:
    name: str
    type: Type
    initial: Value


@dataclass(frozen=True)
class Action:
    """A reply, a command, the declining of an optional step, a reading, or the passing of time.

    Its expressions read its own arguments. Those of a reply also read the input's, where it has none of
    that name. All effects read the state from before the action.
    """

    kind: Literal["reply", "command", "skip", "reading", "time", "latch"]
    name: str
    parameters: tuple[Field, ...]
    checks: tuple[Check, ...]
    effects: tuple[Assign, ...]
    aliases: tuple[str, ...]
    location: Location = field(repr=False, compare=False)

    @property
    def expressions(self) -> list[Expr]:
        written = (part for effect in self.effects for part in (*effect.path, effect.value))
        return [
            *(one.condition for one in self.checks),
            *(one for one in written if not isinstance(one, str)),
        ]


@dataclass(frozen=True)
class Input:
    name: str
    parameters: tuple[Field, ...]
    replies: tuple[str, ...]
    turn: Term
    guarantees: tuple[Check, ...]
    location: Location = field(repr=False, compare=False)

    @cached_property
    def one_reply(self) -> Check:
        """Names the rule for the shape of a turn, which is about its events and so has no condition."""
        return Check("reply", "the rule of one reply, before any command", Const(True, Bool()), self.location)

    @cached_property
    def choices(self) -> tuple[Choice, ...]:
        return tuple(step for step in steps(self.turn) if isinstance(step, Choice))

    @cached_property
    def picks(self) -> tuple[Field, ...]:
        """With the parameters, these are the arguments that the turn reads."""
        options = (option for choice in self.choices for option in choice.options)
        return tuple(dict.fromkeys(pick for option in options for pick in option.picks))


@dataclass(frozen=True)
class Standing:
    """A command that may be sent between turns. `always` names the rule that some arguments are permitted."""

    command: str
    permissions: tuple[Check, ...]
    always: Check | None


@dataclass(frozen=True)
class Reflex:
    """`checks` are those under which the condition is defined."""

    name: str
    condition: Expr
    checks: tuple[Check, ...]
    body: Term
    location: Location = field(repr=False, compare=False)

    @property
    def term(self) -> Term:
        return (*self.checks, Branch(self.condition, self.body, (), self.location))

    @cached_property
    def ends(self) -> Check:
        claim = f"the rule that the reflex '{self.name}' ends"
        return Check("reflex", claim, Op("not", (self.condition,), Bool()), self.location)


@dataclass(frozen=True)
class Clock:
    # Lets 1 to MAX_TIME ms pass. Two in a row do the same as one for their sum.
    elapse: Action
    # How much time may pass before a reflex may fall due or the reading goes stale; at least 1.
    horizon: Expr
    fresh: tuple[Check, ...]
    latency_ms: int
    max_age_ms: int | None


@dataclass(frozen=True)
class Drift:
    """Names the variables that follow a sensor's true value, and repeats the figures in their effects."""

    sensor: str
    # The true value lies between these.
    lowest: str
    highest: str
    # The first countdown of each direction: for how many ms it may go on once its condition has ended.
    rising: str
    falling: str
    # The most that the bounds move in a millisecond.
    rises: int
    falls: int
    noise: int
    # So many of the bounds' parts make one unit of the sensor's.
    scale: int = field(default=1000, repr=False)
    countdowns: tuple[str, ...] = field(default=(), repr=False)
    # The prover's guesses at how far `highest` and `lowest` may yet get. They add nothing to the digest.
    peaks: tuple[Expr, ...] = field(default=(), repr=False, compare=False)
    troughs: tuple[Expr, ...] = field(default=(), repr=False, compare=False)

    def __repr__(self) -> str:
        """What is as usual is left out, which is how an older protocol has kept its digest."""
        shown = [one.name for one in fields(self) if one.repr] + ["scale"] * (self.scale != Drift.scale)
        shown += ["countdowns"] * (self.countdowns != (self.falling, self.rising))
        return f"Drift({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


@dataclass(frozen=True)
class Protocol:
    name: str
    variables: tuple[Variable, ...]
    invariants: tuple[Check, ...]
    # In the order of declaration, which numbers the methods on the wire.
    declarations: tuple[Input | Action, ...]
    # These count towards the digest only where they are used, so a protocol without them keeps its own.
    # `memory` names every variable that is not in the driver's record.
    memory: tuple[str, ...] = field(default=(), repr=False)
    standing: tuple[Standing, ...] = field(default=(), repr=False)
    reflexes: tuple[Reflex, ...] = field(default=(), repr=False)
    safe_action: Term = field(default=(), repr=False)
    clock: Clock | None = field(default=None, repr=False)
    drifts: tuple[Drift, ...] = field(default=(), repr=False)
    # What the prover added to make the invariants inductive. Its proof covers only runs that begin within it.
    inferred: tuple[Check, ...] = field(default=(), repr=False, compare=False)
    # Each invariant that speaks of a sensor of whose true value nothing is known, with that sensor's name.
    unprovable: tuple[tuple[Check, str], ...] = field(default=(), repr=False, compare=False)
    # What some run must get to, each after the checks under which it is defined.
    reachable: tuple[tuple[Check, ...], ...] = field(default=(), repr=False, compare=False)

    @cached_property
    def digest(self) -> str:
        return hashlib.sha256(self.canonical_text.encode()).hexdigest()

    @property
    def canonical_text(self) -> str:
        return repr(self) + (repr(self._shielding) if any(self._shielding) else "")

    @property
    def _shielding(self) -> tuple[object, ...]:
        return self.memory, self.standing, self.reflexes, self.safe_action, self.clock, self.drifts

    @cached_property
    def is_shield(self) -> bool:
        """Whether it is more than a script, which answers each input with one fixed sequence."""
        has_data = any(reply.parameters for reply in self.replies.values())
        return any(self._shielding) or has_data or any(request.choices for request in self.inputs.values())

    @cached_property
    def is_reactive(self) -> bool:
        """Whether anything can happen in the middle of a turn. If so, the invariants hold there too."""
        return bool(self.clock or self.reflexes)

    @cached_property
    def acts_alone(self) -> bool:
        """Whether the attestor ever sends a command of its own. If not, a latch needs no proof."""
        return self.is_reactive or bool(self.safe_action)

    @cached_property
    def quiet(self) -> tuple[Check, ...]:
        """That no reflex is due."""
        return tuple(check for reflex in self.reflexes for check in (*reflex.checks, reflex.ends))

    @cached_property
    def after_command(self) -> tuple[Check, ...]:
        """What must hold after a command of the controller's, before the reflexes.

        The command reaches the machine, so no reflex can make up for it. Without reflexes there is nothing
        to add: a reactive protocol checks the same state anyway.
        """
        return self.invariants if self.reflexes else ()

    @cached_property
    def settle(self) -> Term:
        """What follows each event: every reflex once, in order, if it is due by then."""
        return (*(step for reflex in self.reflexes for step in reflex.term), *self.quiet)

    @cached_property
    def reading(self) -> Action | None:
        return next((action for action in self.actions.values() if action.kind == "reading"), None)

    @cached_property
    def sensors(self) -> tuple[Field, ...]:
        return self.reading.parameters if self.reading else ()

    @cached_property
    def recorded(self) -> tuple[Field, ...]:
        """The variables that the driver keeps a record of."""
        return tuple(variable for variable in self.state if variable.name not in self.memory)

    @cached_property
    def events(self) -> Mapping[str, Input | Action]:
        return {event.name: event for event in self.declarations}

    @cached_property
    def traced(self) -> Mapping[str, Input | Action]:
        """The events that a trace can hold: in a shield, also the clock's time and a latch from outside."""
        nowhere = Location("", 0)
        time = Action("time", TIME, (Field("time", Int(0, MAX_TIME)),), (), (), (), nowhere)
        latch = Action("latch", LATCH, (), (), (), (), nowhere)
        return {**self.events, TIME: time, LATCH: latch} if self.is_shield else self.events

    @cached_property
    def inputs(self) -> Mapping[str, Input]:
        return {event.name: event for event in self.declarations if isinstance(event, Input)}

    @cached_property
    def actions(self) -> Mapping[str, Action]:
        return {event.name: event for event in self.declarations if isinstance(event, Action)}

    @cached_property
    def replies(self) -> Mapping[str, Action]:
        return {name: action for name, action in self.actions.items() if action.kind == "reply"}

    @cached_property
    def commands(self) -> Mapping[str, Action]:
        return {name: action for name, action in self.actions.items() if action.kind == "command"}

    @cached_property
    def state(self) -> tuple[Field, ...]:
        return tuple(Field(variable.name, variable.type) for variable in self.variables)

    @cached_property
    def initial(self) -> tuple[Value, ...]:
        return tuple(variable.initial for variable in self.variables)

    @cached_property
    def types(self) -> tuple[Type, ...]:
        """Those of all variables and parameters, each after the types that it is made of."""
        fields = [*self.state, *(field for event in self.declarations for field in event.parameters)]
        fields += [pick for request in self.inputs.values() for pick in request.picks]
        return tuple(dict.fromkeys(kind for field in fields for kind in nested(field.type)))

    @cached_property
    def symbols(self) -> tuple[str, ...]:
        """The values of all enums."""
        return tuple(dict.fromkeys(v for kind in self.types if isinstance(kind, Enum) for v in kind.values))


def children(expr: Expr) -> tuple[Expr, ...]:
    match expr:
        case Op():
            return expr.operands
        case Member():
            return (expr.record,)
        case Fold():
            return (expr.array, expr.test)
        case Named():
            return (expr.body,)
    return ()


def with_children(expr: Expr, new: tuple[Expr, ...]) -> Expr:
    match expr:
        case Op():
            return replace(expr, operands=new)
        case Member():
            return replace(expr, record=new[0])
        case Fold():
            return replace(expr, array=new[0], test=new[1])
        case Named():
            return replace(expr, body=new[0])
    return expr


def walk(expr: Expr) -> Iterator[Expr]:
    yield expr
    for child in children(expr):
        yield from walk(child)


def substitute(expr: Expr, replacement: Callable[[Ref], Expr]) -> Expr:
    if isinstance(expr, Ref):
        return replacement(expr)
    return with_children(expr, tuple(substitute(child, replacement) for child in children(expr)))


def free_refs(expr: Expr) -> set[Ref]:
    """What an expression reads from outside itself."""
    if isinstance(expr, Fold):
        return free_refs(expr.array) | (free_refs(expr.test) - {expr.element})
    return {expr} if isinstance(expr, Ref) else {ref for child in children(expr) for ref in free_refs(child)}


def steps(term: Term) -> Iterator[Step]:
    """Every step of a term, on whichever branch."""
    for step in term:
        yield step
        if isinstance(step, Branch):
            yield from steps(step.then + step.otherwise)
        elif isinstance(step, Choice):
            for option in step.options:
                yield from steps(option.permissions + option.then)


def read_by(step: Step) -> tuple[Expr, ...]:
    """The expressions of a step itself, without those of the steps inside it."""
    if isinstance(step, Choice):
        return ()
    return step.arguments if isinstance(step, Emit) else (step.condition,)


def expressions(protocol: Protocol) -> Iterator[Expr]:
    """Every expression that a protocol holds, without their parts."""
    terms = [protocol.invariants, protocol.settle, protocol.safe_action]
    terms += [request.turn + request.guarantees for request in protocol.inputs.values()]
    terms += [standing.permissions for standing in protocol.standing]
    yield from (expr for term in terms for step in steps(term) for expr in read_by(step))
    yield from (expr for action in protocol.actions.values() for expr in action.expressions)
    if clock := protocol.clock:
        yield from (clock.horizon, *clock.elapse.expressions, *(check.condition for check in clock.fresh))


def texts(protocol: Protocol) -> list[str]:
    """Every text that a protocol mentions, as a constant or an initial value."""
    parts = (part for expr in expressions(protocol) for part in walk(expr))
    scalars = [(part.type, part.value) for part in parts if isinstance(part, Const)]
    scalars += [leaf for variable in protocol.variables for leaf in leaves(variable.type, variable.initial)]
    return sorted({value for kind, value in scalars if isinstance(kind, Text)})
