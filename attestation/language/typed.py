"""The typing rules. Each takes typed expressions, and adds the checks under which the result is defined."""

import itertools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

from attestation.language.source import Mistake, here
from attestation.language.syntax import (
    Check,
    Const,
    Expr,
    Fold,
    FoldKind,
    Member,
    Op,
    Operator,
    Ref,
    substitute,
    walk,
)
from attestation.language.types import Array, Bool, Enum, Int, Record, Text, Type, parts

BOOL = Bool()
# Python's own compiler, which the monitor uses, gives up at 200 nested brackets.
MAX_DEPTH = 40
MAX_NODES = 200_000
_fresh = itertools.count()


@dataclass(frozen=True)
class Typed:
    node: Expr
    checks: tuple[Check, ...] = ()
    premises: tuple[Expr, ...] = ()
    depth: int = 1
    size: int = 1

    @property
    def type(self) -> Type:
        return self.node.type

    def mapped(self, change: Callable[[Expr], Expr], premise: Callable[[Expr], Expr]) -> "Typed":
        """The same expression with `change` applied to each check and `premise` to each premise."""
        checks = tuple(replace(check, condition=change(check.condition)) for check in self.checks)
        return replace(self, checks=checks, premises=tuple(map(premise, self.premises)))


def combined(node: Expr, operands: Iterable[Typed], deeper: int = 1) -> Typed:
    used = list(operands)
    depth, size = deeper + max(part.depth for part in used), 1 + sum(part.size for part in used)
    if depth > MAX_DEPTH or size > MAX_NODES:
        raise Mistake(f"this expression is over the limit of {MAX_DEPTH} levels or {MAX_NODES} parts")
    checks = tuple(dict.fromkeys(check for part in used for check in part.checks))
    return Typed(node, checks, tuple(premise for part in used for premise in part.premises), depth, size)


def operation(operator: Operator, operands: Iterable[Typed], kind: Type) -> Typed:
    first, *others = operands
    nodes = tuple(part.node for part in others)
    if operator in ("and", "or", "+") and isinstance(first.node, Op) and first.node.operator == operator:
        flat = Op(operator, first.node.operands + nodes, kind)
        return combined(flat, [replace(first, depth=first.depth - 1), *others])
    return combined(Op(operator, (first.node, *nodes), kind), [first, *others])


def integer(value: int) -> Typed:
    return Typed(Const(value, Int(value, value)))


def negation(condition: Typed) -> Typed:
    return operation("not", [boolean(condition)], BOOL)


def boolean(value: Typed) -> Typed:
    if value.type != BOOL:
        raise Mistake(
            f"expected a condition, not {value.type}; "
            "put each comparison beside & or | in brackets, and test a bit with x.bit(n)"
        )
    return value


def bounds(value: Typed) -> Int:
    if not isinstance(value.type, Int):
        raise Mistake(f"expected an integer, not {value.type}")
    return value.type


def only_if(guard: Expr, value: Typed) -> Typed:
    """`value` is evaluated only when `guard` holds, so only then must it be defined."""
    return value.mapped(
        lambda condition: Op("or", (Op("not", (guard,), BOOL), condition), BOOL),
        lambda premise: Op("and", (guard, premise), BOOL),
    )


def connective(operator: Operator, left: Typed, right: Typed) -> Typed:
    guard = boolean(left) if operator == "and" else negation(left)
    return operation(operator, [left, only_if(guard.node, boolean(right))], BOOL)


def conditional(condition: Typed, then: Typed, otherwise: Typed) -> Typed:
    match then.type, otherwise.type:
        case Int() as a, Int() as b:
            kind: Type = Int(min(a.low, b.low), max(a.high, b.high))
        case Enum() as a, Enum() as b:
            kind = Enum(a.name, list(dict.fromkeys(a.values + b.values)))
        case Text() as a, Text() as b:
            kind = Text(max(a.max_bytes, b.max_bytes))
        case a, b if a == b:
            kind = a
        case a, b:
            raise Mistake(f"the two choices differ in type: {a}, and {b}")
    choices = [only_if(boolean(condition).node, then), only_if(negation(condition).node, otherwise)]
    return operation("if", [condition, *choices], kind)


def arithmetic(operator: Operator, left: Typed, right: Typed) -> Typed:
    a, b = bounds(left), bounds(right)
    if operator in ("//", "%"):
        b = Int(max(b.low, 1), max(b.high, 1))
        right = narrowed(right, b, "the divisor")
    corners = list(itertools.product((a.low, a.high), (b.low, b.high)))
    extremes = {
        "+": lambda: [x + y for x, y in corners],
        "-": lambda: [x - y for x, y in corners],
        "*": lambda: [x * y for x, y in corners],
        "//": lambda: [x // y for x, y in corners],
        "%": lambda: [0, b.high - 1],
        "min": lambda: [min(corner) for corner in corners],
        "max": lambda: [max(corner) for corner in corners],
    }[operator]()
    return operation(operator, [left, right], Int(min(extremes), max(extremes)))


def magnitude(value: Typed) -> Typed:
    kind = bounds(value)
    result = Int(max(kind.low, -kind.high, 0), max(-kind.low, kind.high))
    return operation("max", [value, arithmetic("-", integer(0), value)], result)


def ordering(operator: Operator, left: Typed, right: Typed) -> Typed:
    bounds(left)
    bounds(right)
    return operation(operator, [left, right], BOOL)


def equality(left: Typed, right: Typed) -> Typed:
    match left.type, right.type:
        case (Bool(), Bool()) | (Int(), Int()) | (Text(), Text()):
            return operation("==", [left, right], BOOL)
        case Enum() as a, Enum() as b if set(a.values) & set(b.values):
            return operation("==", [left, right], BOOL)
        case a, b if a == b:
            pairs = [equality(x, y) for x, y in zip(items(left), items(right), strict=True)]
            return operation("and", pairs, BOOL) if len(pairs) > 1 else pairs[0]
    raise Mistake(f"cannot compare {left.type} with {right.type}")


def items(value: Typed) -> list[Typed]:
    if isinstance(value.type, Record):
        return [member(value, field.name) for field in value.type.fields]
    return [element(value, integer(index)) for index in range(array_type(value).size)]


def array_type(value: Typed) -> Array:
    if not isinstance(value.type, Array):
        raise Mistake(f"expected an array, not {value.type}")
    return value.type


def element(array: Typed, index: Typed) -> Typed:
    kind = array_type(array)
    what = f"the index into {array.node.name}" if isinstance(array.node, Ref | Member) else "the index"
    return operation("index", [array, narrowed(index, Int(0, kind.size - 1), what)], kind.element)


def member(record: Typed, name: str) -> Typed:
    kind = record.type
    if not isinstance(kind, Record) or name not in dict(kind.fields):
        raise Mistake(f"there is no field {name!r} in {kind}")
    return combined(Member(record.node, name, parts(kind)[kind.position(name)]), [record])


def fold(kind: FoldKind, array: Typed, test: Callable[[Typed], Typed]) -> Typed:
    shape = array_type(array)
    placeholder = Ref("element", f"unbound{next(_fresh)}", shape.element)

    def close(kind: FoldKind, body: Expr) -> Fold:
        # Named by how many folds it encloses: no inner name hides it, and the digest is repeatable.
        inner = [int(part.element.name[1:]) for part in walk(body) if isinstance(part, Fold)]
        bound = replace(placeholder, name=f"x{max(inner, default=0) + 1}")
        body = substitute(body, lambda ref: bound if ref == placeholder else ref)
        return Fold(kind, array.node, bound, body, BOOL if kind in ("any", "all") else Int(0, shape.size))

    body = boolean(test(Typed(placeholder)))
    body = body.mapped(lambda condition: close("all", condition), lambda premise: close("any", premise))
    return combined(close(kind, body.node), [array, body])


def narrowed(value: Typed, target: Type, what: str) -> Typed:
    """`value` for a place of type `target`. If it might not fit, that it does becomes an obligation."""
    match value.type, target:
        case Int() as have, Int() as want if have.low <= want.high and want.low <= have.high:
            if want.low <= have.low and have.high <= want.high:
                return value
            limits = [(integer(want.low).node, value.node), (value.node, integer(want.high).node)]
            condition: Expr = Op("and", tuple(Op("<=", pair, BOOL) for pair in limits), BOOL)
            claim = f"the range {want.low}..{want.high} of {what}"
        case Enum() as have, Enum() as want if set(have.values) & set(want.values):
            strays = [Op("==", (value.node, Const(v, have)), BOOL) for v in have.values if v not in want]
            if not strays:
                return value
            condition = Op("not", (Op("or", tuple(strays), BOOL) if len(strays) > 1 else strays[0],), BOOL)
            claim = f"the range ({want}) of {what}"
        case Text() as have, Text() as want if have.max_bytes <= want.max_bytes:
            return value
        case have, want if have == want:
            return value
        case have, want:
            raise Mistake(f"{what} must be {want}, not {have}")
    return replace(value, checks=(*value.checks, Check("range", claim, condition, here())))
