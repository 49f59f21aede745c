"""A condition as the parts that must all hold, and terms with other steps in place of some."""

from collections.abc import Callable
from dataclasses import replace

from attestation.language.syntax import Branch, Check, Const, Expr, Fold, Named, Op, Step, Term, substitute
from attestation.language.types import Array, Bool, Int

# A longer array's elements count as one part.
MAX_ELEMENTS = 64


def split(condition: Expr) -> list[Expr]:
    """`a.implies(b & c)` has the parts `a.implies(b)` and `a.implies(c)`."""
    match condition:
        case Named(body=body) if len(parts := split(body)) > 1:
            return parts
        case Op("and", operands):
            return [part for operand in operands for part in split(operand)]
        case Op("or", (*others, last)) if len(parts := split(last)) > 1:
            return [Op("or", (*others, part), Bool()) for part in parts]
        case Fold("all", array, element, test) if (
            isinstance(array.type, Array) and array.type.size <= MAX_ELEMENTS
        ):
            items = (
                Op("index", (array, Const(at, Int(at, at))), element.type) for at in range(array.type.size)
            )
            return [part for item in items for part in split(_with(test, element, item))]
    return [condition]


def parts_of(check: Check) -> tuple[tuple[Expr, Expr], ...]:
    """Each as its author wrote it, and as it is checked."""
    return check.parts or tuple((part, part) for part in split(check.condition))


def rewritten(term: Term, change: Callable[[Step], Term]) -> Term:
    """For a term without choice."""

    def steps(step: Step) -> Term:
        if isinstance(step, Branch):
            return (
                replace(step, then=rewritten(step.then, change), otherwise=rewritten(step.otherwise, change)),
            )
        return change(step)

    return tuple(new for step in term for new in steps(step))


def unchecked(term: Term) -> Term:
    """The safe action as it is sent: a broken invariant must not hold it up."""
    return rewritten(
        term, lambda step: () if isinstance(step, Check) and step.kind == "invariant" else (step,)
    )


def _with(test: Expr, element: Expr, item: Expr) -> Expr:
    return substitute(test, lambda ref: item if ref == element else ref)
