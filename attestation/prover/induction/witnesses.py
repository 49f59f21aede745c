"""Values to try, to show without a quantifier that some choice is permitted.

A few picks are simply listed. A wide integer is permitted on intervals, each of which ends at a limit of its
type or beside a point where one of the comparisons turns. For linear conditions, those points are enough.
"""

import itertools
import math
from collections.abc import Iterator

from attestation.language import syntax
from attestation.language.syntax import Check, Const, Expr, Op, Ref
from attestation.language.types import Bool, Enum, Field, Int, Text, Type, parts
from attestation.monitor.routines import combinations
from attestation.prover.induction.space import arithmetic, at_most, constant, least, number

MAX_LISTED = 1024
MAX_WITNESSES = 4096


def count(kinds: list[Type]) -> float:
    """How many tuples of these types there are; a text, or more than a float can count, makes it infinite."""

    def one(kind: Type) -> float:
        match kind:
            case Int():
                return kind.high - kind.low + 1
            case Text():
                return math.inf
            case Bool():
                return 2
            case Enum():
                return len(kind.values)
        return count(list(parts(kind)))

    return math.prod(float(one(kind)) for kind in kinds)


def witnesses(picks: tuple[Field, ...], permissions: tuple[Check, ...]) -> list[tuple[Expr, ...]]:
    """Expressions for the picks, which read no pick. They may lie outside its type."""
    refs = [Ref("argument", *pick) for pick in picks]
    found = _witnesses(refs, [check.condition for check in permissions])
    return [tuple(one[ref] for ref in refs) for one in itertools.islice(found, MAX_WITNESSES)]


def _witnesses(refs: list[Ref], conditions: list[Expr]) -> Iterator[dict[Ref, Expr]]:
    if not refs:
        yield {}
        return
    ref, others = refs[0], refs[1:]
    for value in dict.fromkeys(_points(ref, conditions)):
        # A point may read the other picks, and then its limits bound them too.
        limits = (
            [at_most(number(ref.type.low), value), at_most(value, number(ref.type.high))]
            if isinstance(ref.type, Int)
            else []
        )
        remaining = [_with(one, {ref: value}) for one in conditions] + limits if others else []
        for rest in _witnesses(others, remaining):
            yield {ref: _with(value, rest), **rest}


def _points(ref: Ref, conditions: list[Expr]) -> Iterator[Expr]:
    kind, inside = ref.type, [part for condition in conditions for part in syntax.walk(condition)]
    if ref not in inside:
        yield constant(kind, least(kind))
    elif count([kind]) <= (16 if isinstance(kind, Int) and _is_linear(ref, inside) else MAX_LISTED):
        yield from (constant(kind, value) for (value,) in combinations([kind]))
    elif isinstance(kind, Int):
        yield from map(number, (least(kind), kind.low, kind.high))
        for part in inside:
            if isinstance(part, Op) and part.operator in ("<", "<=", "=="):
                yield from _turning_points(ref, part)
    else:
        yield constant(kind, least(kind))


def _is_linear(ref: Ref, inside: list[Expr]) -> bool:
    """Whether nothing but comparisons of sums reads it."""
    for part in inside:
        if isinstance(part, syntax.Fold) and ref in syntax.free_refs(part):
            return False
        if isinstance(part, Op) and isinstance(part.type, Int) and not _pieces(ref, part):
            return False
        if isinstance(part, Op) and part.operator == "index" and ref in syntax.free_refs(part):
            return False
    return True


def _turning_points(ref: Ref, comparison: Op) -> Iterator[Expr]:
    if not isinstance(comparison.operands[0].type, Int):
        return
    for slope, offset in _pieces(ref, arithmetic("-", *comparison.operands)):
        if slope and all(other.scope != "element" for other in syntax.free_refs(offset)):
            root = arithmetic("-", number(0), offset) if slope > 0 else offset
            root = root if abs(slope) == 1 else arithmetic("//", root, number(abs(slope)))
            yield from (arithmetic("+", root, number(step)) for step in (-1, 0, 1))


def _pieces(ref: Ref, expr: Expr) -> list[tuple[int, Expr]]:
    """Lines `slope * ref + offset`, such that `expr` always lies on one. A curve has none."""
    if ref not in syntax.free_refs(expr):
        return [(0, expr)]
    match expr:
        case Ref():
            return [(1, number(0))]
        case Op("min" | "max", sides) | Op("if", (_, *sides)):
            return [piece for side in sides for piece in _pieces(ref, side)]
        case Op("*", (Const(factor), side) | (side, Const(factor))):
            return [(factor * slope, arithmetic("*", number(factor), at)) for slope, at in _pieces(ref, side)]
        case Op("+" | "-", operands):
            sign = 1 if expr.operator == "+" else -1
            sums = itertools.product(*(_pieces(ref, operand) for operand in operands))
            return [
                (
                    first[0] + sign * sum(slope for slope, _ in rest),
                    arithmetic(expr.operator, first[1], *(at for _, at in rest)),
                )
                for first, *rest in itertools.islice(sums, MAX_LISTED)
            ]
    return []


def _with(expr: Expr, values: dict[Ref, Expr]) -> Expr:
    return syntax.substitute(expr, lambda ref: values.get(ref, ref))
