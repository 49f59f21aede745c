"""What a protocol's author says, before the builder has made anything of it."""

import contextlib
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, NamedTuple
from unittest import mock

from attestation.language import Builder
from attestation.language.expressions import lift
from attestation.language.syntax import Action, Const, Expr, Fold, Member, Named, Op, Ref

# By name. An argument or an array's element goes in beside the variables.
Values = Mapping[Any, Any]
Formula = Callable[[Values], Any]

_BINARY: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "//": operator.floordiv,
    "%": operator.mod,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "min": min,
    "max": max,
    "index": operator.getitem,
}


class Flow(NamedTuple):
    # +1 if it raises the value.
    sign: int
    most: float
    least: float
    only_if: Expr
    times: Expr
    lag_ms: int


class Gauge(NamedTuple):
    flows: list[Flow]
    noise: int
    is_floor_real: bool
    is_ceiling_real: bool


@dataclass
class Statements:
    latency_ms: int = 100
    max_age_ms: int | None = None
    timers: list[str] = field(default_factory=list)
    gauges: dict[str, Gauge] = field(default_factory=dict)
    commands: dict[str, Action] = field(default_factory=dict)
    reflexes: list[Expr] = field(default_factory=list)
    invariants: dict[str, Expr] = field(default_factory=dict)


@contextlib.contextmanager
def listening() -> Iterator[Statements]:
    """Takes down what any builder is told meanwhile."""
    said = Statements()

    def built(_: Any, name: str, latency_ms: int = 100) -> None:
        said.latency_ms = latency_ms

    def sensor(_: Any, name: str, type: Any, initial: Any, max_age_ms: int) -> None:
        said.max_age_ms = min(max_age_ms, said.max_age_ms or max_age_ms)

    def rates(_: Any, sensor: Any, rises: Any = (), falls: Any = (), noise: int = 0, **ends: bool) -> None:
        flows = [
            Flow(
                sign,
                float(one.per_second),
                float(one.at_least),
                _node(one.only_if),
                _node(one.times),
                one.lag_ms,
            )
            for sign, given in ((1, rises), (-1, falls))
            for one in (given if isinstance(given, list | tuple) else [given])
        ]
        real = ends.get("never_below_type", False), ends.get("never_above_type", False)
        said.gauges[_node(sensor).name] = Gauge(flows, noise, *real)

    listeners: dict[str, Callable[..., object]] = {
        "__init__": built,
        "sensor": sensor,
        "assume_rates": rates,
        "timer": lambda _, name, *__, **___: said.timers.append(name),
        "command": lambda result, name, *_, **__: said.commands.update({name: result.event}),
        "reflex": lambda _, name, when, *__: said.reflexes.append(_node(when)),
        "invariant": lambda _, name, condition: said.invariants.update({name: _node(condition)}),
    }
    with mock.patch.multiple(Builder, **{name: _overheard(name, one) for name, one in listeners.items()}):
        yield said


def _overheard(name: str, listener: Callable[..., object]) -> Any:
    method = getattr(Builder, name)

    def call(builder: Builder, *arguments: Any, **options: Any) -> Any:
        result = method(builder, *arguments, **options)
        listener(result, *arguments, **options)
        return result

    return call


def _node(value: Any) -> Any:
    return lift(value).node


def formula(expr: Expr) -> Formula:
    """Its plain meaning, for values that need not be whole or within their types."""
    match expr:
        case Const(value):
            return lambda _: value
        case Ref(scope, name):
            return operator.itemgetter(name if scope == "new" else (scope, name))
        case Named(body=body):
            return formula(body)
        case Member(record, name):
            whole, at = formula(record), list(dict(record.type.fields)).index(name)  # type: ignore[union-attr]
            return lambda values: whole(values)[at]
        case Fold(kind, array, element, test):
            items, passes, key = formula(array), formula(test), (element.scope, element.name)
            folds: dict[str, Formula] = {"any": any, "all": all, "count": sum, "find": _first}  # type: ignore[dict-item]
            return lambda values: folds[kind]([passes({**values, key: one}) for one in items(values)])  # type: ignore[arg-type]
    return _operation(expr)


def _operation(expr: Op) -> Formula:
    parts = [formula(operand) for operand in expr.operands]
    match expr.operator, parts:
        case "not", [inner]:
            return lambda values: not inner(values)
        case "if", [test, then, otherwise]:
            return lambda values: then(values) if test(values) else otherwise(values)
        case "and", _:
            return reduce(lambda a, b: lambda values: a(values) and b(values), parts)
        case "or", _:
            return reduce(lambda a, b: lambda values: a(values) or b(values), parts)
        case "record" | "array", _:
            return lambda values: tuple(part(values) for part in parts)
    join = _BINARY[expr.operator]
    return reduce(lambda a, b: lambda values: join(a(values), b(values)), parts)


def _first(results: list[bool]) -> int:
    return [*results, True].index(True)


def variables_in(expr: Expr) -> list[str]:
    match expr:
        case Ref("new", name):
            return [name]
        case Op(operands=parts):
            return list(dict.fromkeys(name for part in parts for name in variables_in(part)))
        case Named(body=inner) | Member(record=inner):
            return variables_in(inner)
        case Fold(array=array, test=test):
            return list(dict.fromkeys(variables_in(array) + variables_in(test)))
    return []
