"""Expressions as short text for people."""

import json

from attestation.language.syntax import Const, Expr, Fold, Member, Named, Op, Ref
from attestation.language.types import Text

_BINDING = {
    "if": 0,
    "or": 1,
    "and": 2,
    "not": 3,
    "==": 4,
    "<": 4,
    "<=": 4,
    "+": 5,
    "-": 5,
    "*": 6,
    "//": 6,
    "%": 6,
}
_TIGHTEST = 7


def spell(expr: Expr, context: int = 0) -> str:
    """`context` is how tightly the surrounding operator binds."""
    match expr:
        case Const():
            is_name = isinstance(expr.value, str) and not isinstance(expr.type, Text)
            return str(expr.value) if is_name else json.dumps(expr.value, ensure_ascii=False)
        case Ref() | Named():
            return expr.name
        case Member():
            return f"{spell(expr.record, _TIGHTEST)}.{expr.name}"
        case Fold():
            test = spell(expr.wanted) if expr.wanted else f"{expr.element.name}: {spell(expr.test)}"
            return f"{spell(expr.array, _TIGHTEST)}.{expr.kind}({test})"
        case Op("index", (array, index)):
            return f"{spell(array, _TIGHTEST)}[{spell(index)}]"
        case Op("max", (value, Op("-", (Const(0), negated)))) if negated == value:
            return f"abs({spell(value)})"
        case Op("min" | "max"):
            return f"{expr.operator}({', '.join(map(spell, expr.operands))})"
        case Op("not", (Op("==", (left, right)),)):
            text = f"{spell(left, _BINDING['=='] + 1)} != {spell(right, _BINDING['=='] + 1)}"
            return f"({text})" if _BINDING["=="] < context else text
        case Op("record" | "array"):
            return f"({', '.join(map(spell, expr.operands))})"
    binding = _BINDING[expr.operator]
    operands = [spell(operand, binding + 1) for operand in expr.operands]
    forms = {"not": "not {0}", "if": "{1} if {0} else {2}"}
    text = (
        forms[expr.operator].format(*operands)
        if expr.operator in forms
        else f" {expr.operator} ".join(operands)
    )
    return f"({text})" if binding < context else text
