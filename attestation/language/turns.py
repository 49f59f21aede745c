"""Turns as a protocol's author writes them, and the rule that each is one reply and then commands."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from attestation.language import typed
from attestation.language.core import Action, Branch, Emit, Input, Step, Term
from attestation.language.expressions import Operand, converted, lift
from attestation.language.source import Location, Mistake, here

# A reply, a command, an If, or a list of those.
Steps = Any
# The consumers recurse along a turn.
MAX_STEPS = 200
MAX_NESTING = 64


@dataclass(frozen=True)
class Fragment:
    term: Term


@dataclass(frozen=True)
class Declared:
    """An input, reply or command. Calling a command gives it its arguments."""

    event: Input | Action

    def __call__(self, *arguments: Operand) -> Fragment:
        name, parameters = self.event.name, self.event.parameters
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
    if _nesting(branch) > MAX_NESTING:
        raise Mistake(f"this If is over the limit of {MAX_NESTING} levels")
    return Fragment((*test.checks, branch))


def _nesting(step: Step) -> int:
    return 1 + max(map(_nesting, step.then + step.otherwise), default=0) if isinstance(step, Branch) else 0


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
            if isinstance(step, Branch):
                fork = silent and step.location
                (left, a), (right, b) = run(step.then, fork, replied), run(step.otherwise, fork, replied)
                silent, replied = left or right, a or b
            elif isinstance(step, Emit) and actions[step.name].kind == "command":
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
