"""The monitor's evaluator: it spells a core expression in Python, once, and lets Python compile that.

Walking the tree for each event would be several times slower. No name and no outside text gets into
the source: variables and arguments are positions in a tuple, and constants are written by `repr`.
"""

from collections.abc import Callable, Iterable
from typing import Any, cast

from attestation.language.syntax import Assign, Check, Const, Expr, Fold, Member, Named, Op, Ref
from attestation.language.types import Field, Record, Type, Value, parts

Variables = tuple[Value, ...]
# Of the variables now, the variables as the turn began, and the arguments in scope.
Function = Callable[[Variables, Variables, tuple[Value, ...]], Any]

_FORMS = {
    "not": "(not {0})",
    "if": "({1} if {0} else {2})",
    "index": "{0}[{1}]",
    "min": "least({0}, {1})",
    "max": "greatest({0}, {1})",
}
# A longer chain of + could nest too deeply for Python's compiler.
_LONGEST_CHAIN = 4
_FOLDS = {"any": "any({})", "all": "all({})", "count": "sum({})", "find": "[*{}, True].index(True)"}
# The same for a test `element == value`, which tuples do much faster themselves.
_SEARCHES = {
    "any": "({1} in {0})",
    "all": "({{*{0}}} == {{{1}}})",
    "count": "{0}.count({1})",
    "find": "(*{0}, {1}).index({1})",
}


def replaced(whole: Value, path: tuple[int, ...], part: Value) -> Value:
    if not path:
        return part
    index = path[0]
    return (*whole[:index], replaced(whole[index], path[1:], part), *whole[index + 1 :])


class Compiler:
    def __init__(self, variables: tuple[Field, ...], parameters: tuple[Field, ...]) -> None:
        self._variables = variables
        self._names = {
            "new": list(dict(variables)),
            "old": list(dict(variables)),
            "argument": [parameter.name for parameter in parameters],
        }

    def function(self, expr: Expr) -> Function:
        return _compiled(self._source(expr))

    def values(self, exprs: Iterable[Expr]) -> Function:
        return _compiled(_tuple(map(self._source, exprs)))

    def checks(self, checks: tuple[Check, ...]) -> Callable[..., Check | None]:
        """Gives the first check that fails, or None. A later one is defined only if the earlier ones hold."""
        failures = (f"not {self._source(one.condition)} and checks[{n}] or " for n, one in enumerate(checks))
        return _compiled(f"{''.join(failures)}None", checks=checks)

    def effects(self, effects: tuple[Assign, ...]) -> Function:
        """Gives the variables afterwards."""
        if not any(effect.path for effect in effects):
            values = {effect.variable: self._source(effect.value) for effect in effects}
            after = (values.get(name, f"new[{position}]") for position, name in enumerate(self._names["new"]))
            return _compiled(_tuple(after) if effects else "new")
        changes = _compiled(_tuple(_tuple([self._path(one), self._source(one.value)]) for one in effects))

        def apply(new: Variables, old: Variables, argument: tuple[Value, ...]) -> Variables:
            for path, value in changes(new, old, argument):
                new = replaced(new, path, value)
            return new

        return apply

    def _path(self, effect: Assign) -> str:
        position = self._names["new"].index(effect.variable)
        kind: Type = self._variables[position].type
        path = [str(position)]
        for step in effect.path:
            position = cast(Record, kind).position(step) if isinstance(step, str) else 0
            path.append(str(position) if isinstance(step, str) else self._source(step))
            kind = parts(kind)[position]
        return _tuple(path)

    def _source(self, expr: Expr) -> str:
        match expr:
            case Const():
                return repr(expr.value)
            case Ref(scope="element"):
                return expr.name
            case Ref():
                return f"{expr.scope}[{self._names[expr.scope].index(expr.name)}]"
            case Named():
                return self._source(expr.body)
            case Member():
                return f"{self._source(expr.record)}[{cast(Record, expr.record.type).position(expr.name)}]"
            case Fold() if wanted := expr.wanted:
                return _SEARCHES[expr.kind].format(self._source(expr.array), self._source(wanted))
            case Fold():
                tests = f"[{self._source(expr.test)} for {expr.element.name} in {self._source(expr.array)}]"
                return _FOLDS[expr.kind].format(tests)
        return _operation(expr, [self._source(operand) for operand in expr.operands])


def _operation(expr: Op, operands: list[str]) -> str:
    if expr.operator in ("record", "array"):
        return _tuple(operands)
    if expr.operator == "+" and len(operands) > _LONGEST_CHAIN:
        return f"sum({_tuple(operands)})"
    if expr.operator in _FORMS:
        return _FORMS[expr.operator].format(*operands)
    return f"({f' {expr.operator} '.join(operands)})"


def _tuple(items: Iterable[str]) -> str:
    return f"({''.join(f'{item}, ' for item in items)})"


def _compiled(source: str, **given: object) -> Function:
    names = {"__builtins__": {"any": any, "all": all, "sum": sum}, "least": min, "greatest": max, **given}
    return cast(Function, eval(f"lambda new, old, argument: {source}", names))
