"""Expressions and effects in C. They read the scope `s`."""

import math

from attestation.generators.c_types import CTypes, function, member
from attestation.language import syntax
from attestation.language.syntax import Action, Expr, Fold, Input, Op
from attestation.language.types import Array, Bool, Enum, Int, Text, Type

# For each argument by name, the struct that holds it. Of two with one name, the later counts.
Places = tuple[tuple[str, str], ...]

_INFIX = {"and": "&&", "or": "||", "+": "+", "-": "-", "*": "*"}
_HELPERS = {"<": "lt", "<=": "le", "//": "div", "%": "mod", "min": "min", "max": "max"}
# The result's type, what to do for an element, and what to return after the last.
_FOLDS = {
    "any": ("bool", "if ({test}) return true;", "false"),
    "all": ("bool", "if (!{test}) return false;", "true"),
    "count": ("int64_t", "if ({test}) total++;", "total"),
    "find": ("int64_t", "if ({test}) return i;", "{size}"),
}


def arguments_of(event: Input | Action) -> Places:
    return tuple((field.name, f"s->event->as.{member(event.name)}.") for field in event.parameters)


def magnitude(expr: Expr) -> int:
    """A bound on an integer's absolute value. It goes by the variables' types, and not by the operators'."""
    if not isinstance(expr.type, Int):
        return 0
    match expr:
        case syntax.Const(value):
            return abs(int(value))
        case Op("+" | "-", operands):
            return sum(map(magnitude, operands))
        case Op("*", operands):
            return math.prod(map(magnitude, operands))
        case Op("if" | "min" | "max" | "//" | "%", operands):
            return max(map(magnitude, operands))
    return max(-expr.type.low, expr.type.high)


class CExpressions:
    def __init__(self, types: CTypes) -> None:
        self._types, self._p = types, types.prefix
        self._folds: dict[tuple[Fold, Places], str] = {}
        # What the expressions so far call. These must come before them.
        self.functions: list[str] = []

    def effects(self, action: Action, places: Places, target: str) -> list[str]:
        """`target` must not be the state that the scope reads."""
        lines = []
        for effect in action.effects:
            path = "".join(
                f".{member(step)}" if isinstance(step, str) else f".at[{self.spell(step, places)}]"
                for step in effect.path
            )
            lines.append(f"{target}{member(effect.variable)}{path} = {self.spell(effect.value, places)};")
        return lines

    def spell(self, expr: Expr, places: Places) -> str:
        """An integer is an int64_t, and a text, record or array is an lvalue."""
        match expr:
            case syntax.Const():
                value = self._types.initializer(expr.type, expr.value)
                return f"({self._types.name(expr.type)}){value}" if isinstance(expr.type, Text) else value
            case syntax.Ref():
                if expr.scope == "element":
                    return _widened(expr.type, f"(*{expr.name})")
                within = {"new": "s->now->", "old": "s->old->"}.get(expr.scope) or dict(places)[expr.name]
                return _widened(expr.type, within + member(expr.name))
            case syntax.Named():
                return f"/* {expr.name} */ {self.spell(expr.body, places)}"
            case syntax.Member():
                return _widened(expr.type, f"{self.spell(expr.record, places)}.{member(expr.name)}")
            case Fold():
                return self._fold(expr, places)
        return self._operation(expr, [self.spell(operand, places) for operand in expr.operands])

    def _operation(self, expr: Op, operands: list[str]) -> str:
        match expr.operator:
            case "not":
                return f"(!{operands[0]})"
            case "==":
                return self._types.same(expr.operands[0].type, *operands)
            case "if" if isinstance(expr.type, Bool | Int | Enum):
                return "({} ? {} : {})".format(*operands)
            case "if":
                return "(*({} ? &{} : &{}))".format(*operands)
            case "index":
                return _widened(expr.type, "{}.at[{}]".format(*operands))
            case "record":
                return f"({self._types.name(expr.type)}){{{', '.join(operands)}}}"
            case "array":
                return f"({self._types.name(expr.type)}){{{{{', '.join(operands)}}}}}"
        if expr.operator in _HELPERS:
            return f"{self._p}_{_HELPERS[expr.operator]}({', '.join(operands)})"
        return f"({f' {_INFIX[expr.operator]} '.join(operands)})"

    def _fold(self, fold: Fold, places: Places) -> str:
        outer = sorted(
            (ref for ref in syntax.free_refs(fold) if ref.scope == "element"), key=lambda ref: ref.name
        )
        if (fold, places) not in self._folds:
            assert isinstance(fold.array.type, Array)
            name, size = self._types.name, fold.array.type.size
            result, each, afterwards = _FOLDS[fold.kind]
            body = [
                f"const {name(fold.array.type)} *array = &{self.spell(fold.array, places)};",
                *(["int64_t total = 0;"] if fold.kind == "count" else []),
                f"for (int64_t i = 0; i < {size}; i++) {{",
                f"    const {name(fold.element.type)} *{fold.element.name} = &array->at[i];",
                f"    (void)s, (void){fold.element.name};",
                f"    {each.format(test=self.spell(fold.test, places))}",
                "}",
                f"return {afterwards.format(size=size)};",
            ]
            self._folds[fold, places] = f"{self._p}_{fold.kind}{len(self._folds) + 1}"
            parameters = [
                f"const {self._p}_scope *s",
                *(f"const {name(ref.type)} *{ref.name}" for ref in outer),
            ]
            self.functions.append(
                function(f"{result} {self._folds[fold, places]}({', '.join(parameters)})", body)
            )
        return f"{self._folds[fold, places]}({', '.join(['s', *(ref.name for ref in outer)])})"


def _widened(kind: Type, place: str) -> str:
    return f"(int64_t){place}" if isinstance(kind, Int) else place
