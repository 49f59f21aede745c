"""Turns as a protocol's author writes them, and the rule that each is one reply and then commands."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from attestation.language import typed
from attestation.language.expressions import (
    Conditions,
    Operand,
    Parameter,
    converted,
    fields_of,
    lift,
    permissions_of,
)
from attestation.language.misuse import OPERATORS, Explained, refusing
from attestation.language.source import Location, Mistake, here
from attestation.language.syntax import (
    SKIP,
    Action,
    Branch,
    Check,
    Choice,
    Emit,
    Input,
    Option,
    Ref,
    Step,
    Term,
)
from attestation.language.types import Bool, Enum, Int, values_of

# A reply, a command, an If, a Pick, When, Either or Maybe, or a list of those.
Steps = Any
# The consumers recurse along a turn.
MAX_STEPS = 200
MAX_NESTING = 64
# Whether there is a choice at all may have to be found by trying each.
MAX_COMBINATIONS = 100_000
_OF_STEPS = {OPERATORS: "a step is no expression; put steps in a list, and choose with If or Either"}


@refusing({**_OF_STEPS, "call": "this step already has its arguments"})
@dataclass(frozen=True)
class Fragment(Explained):
    term: Term


@refusing(_OF_STEPS)
@dataclass(frozen=True)
class Declared(Explained):
    """An input, reply or command. Calling a command gives it its arguments."""

    event: Input | Action

    def __repr__(self) -> str:
        return self.event.name

    def __call__(self, *arguments: Operand, **named: Operand) -> Fragment:
        name, parameters = self.event.name, self.event.parameters
        if named:
            raise Mistake(f"give the arguments of {name} in order, without their names")
        if isinstance(self.event, Input):
            raise Mistake(f"{name} is an input; a turn consists of a reply and commands")
        if len(arguments) != len(parameters):
            wanted = ", ".join(field.name for field in parameters)
            raise Mistake(f"{name}({wanted}) takes {len(parameters)} argument(s), not {len(arguments)}")
        values = [
            converted(argument, field.type, f"the {field.name} of {name}")
            for argument, field in zip(arguments, parameters, strict=True)
        ]
        checks = tuple(check for value in values for check in value.checks)
        return Fragment((*checks, Emit(name, tuple(value.node for value in values), here())))


def If(condition: Operand, then: Steps, otherwise: Steps = ()) -> Fragment:
    """Chooses by the state as the turn's earlier commands left it."""
    test = typed.boolean(lift(condition))
    branch = Branch(test.node, term_of(then), term_of(otherwise), here())
    return Fragment((*test.checks, _shallow(branch, "If")))


def Pick(parameters: Parameter | Sequence[Parameter], condition: Conditions, then: Steps) -> Fragment:
    """The controller picks values that meet the condition, by sending them in the first of these steps."""
    picks = fields_of(parameters if isinstance(parameters, Sequence) else [parameters])
    for name, kind in picks:
        if not isinstance(kind, Bool | Int | Enum):
            raise Mistake(f"{name} is {kind}; the controller can pick a Bool, an Int or an Enum")
    options = [
        Option(picks + option.picks, permissions_of(condition) + option.permissions, option.then)
        for option in _options(term_of(then))
    ]
    for option in options:
        if len(dict(option.picks)) < len(option.picks):
            raise Mistake(f"an argument of {option.first.name} is picked twice")
        if (
            math.prod(len(values_of(kind)[: MAX_COMBINATIONS + 1]) for _, kind in option.picks)
            > MAX_COMBINATIONS
        ):
            raise Mistake(f"this Pick is over the limit of {MAX_COMBINATIONS:,} combinations of values")
        for name, kind in picks:
            if Ref("argument", name, kind) not in option.first.arguments:
                raise Mistake(f"the controller cannot pick {name}: it is no argument of {option.first.name}")
    return _choice(options)


def When(condition: Conditions, then: Steps) -> Fragment:
    """An alternative, in Either or Maybe, that is allowed only under a condition."""
    return Pick([], condition, then)


def Either(*alternatives: Steps) -> Fragment:
    """The controller takes one alternative. Its first event says which."""
    if not alternatives:
        raise Mistake("Either needs at least one alternative")
    return _choice([option for steps in alternatives for option in _options(term_of(steps))])


def Maybe(*steps: Steps) -> Fragment:
    """The controller takes these steps, or declines them all by sending Skip."""
    return Either(steps, Fragment((Emit(SKIP, (), here()),)))


def _options(term: Term) -> list[Option]:
    match next((step for step in term if not isinstance(step, Check)), None):
        case Emit():
            return [Option((), (), term)]
        case Choice() as choice:
            return [replace(option, then=option.then + term[1:]) for option in choice.options]
    raise Mistake("a choice must begin with a reply or a command; use When for If, and Maybe for nothing")


def _choice(options: list[Option]) -> Fragment:
    names = [option.first.name for option in options]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise Mistake(f"two alternatives begin with {repeated[0]}; to choose among its arguments, use Pick")
    return Fragment((_shallow(Choice(tuple(options), here()), "choice"),))


def _shallow(step: Branch | Choice, what: str) -> Step:
    if _nesting(step) > MAX_NESTING:
        raise Mistake(f"this {what} is over the limit of {MAX_NESTING} levels")
    return step


def _nesting(step: Step) -> int:
    if not isinstance(step, Branch | Choice):
        return 0
    return 1 + max((_nesting(inner) for way in _ways(step) for inner in way), default=0)


def _ways(step: Branch | Choice) -> list[Term]:
    return [step.then, step.otherwise] if isinstance(step, Branch) else [one.then for one in step.options]


def term_of(steps: Steps) -> Term:
    match steps:
        case Fragment():
            return steps.term
        case Declared():
            return steps().term
        case list() | tuple():
            return tuple(step for part in steps for step in term_of(part))
    raise Mistake(f"expected a reply, a command, an If or a list of them, not {steps!r:.60}")


def require_one_reply(request: Input, actions: Mapping[str, Action]) -> None:
    """On every path through the turn, whether or not a state leads there."""

    def run(term: Term, silent: Location | None, replied: bool) -> tuple[Location | None, bool]:
        # `silent` is the last fork on a path that has not replied yet; `replied`, whether some path has.
        for step in term:
            if isinstance(step, Branch | Choice):
                ends = [run(way, silent and step.location, replied) for way in _ways(step)]
                silent = next((fork for fork, _ in ends if fork), None)
                replied = any(has_replied for _, has_replied in ends)
            elif isinstance(step, Emit) and actions[step.name].kind != "reply":
                if silent:
                    raise Mistake(f"{step.name} comes before the reply to {request.name}", step.location)
            elif isinstance(step, Emit):
                if step.name not in request.replies:
                    raise Mistake(f"{step.name} is not among the replies of {request.name}", step.location)
                if replied:
                    raise Mistake(f"{step.name} is a second reply to {request.name}", step.location)
                silent, replied = None, True
        return silent, replied

    if silent := run(request.turn, here(), False)[0]:
        raise Mistake(f"{request.name} can end here with no reply; give each branch one", silent)
