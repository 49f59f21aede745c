"""A protocol's types, values and expressions in Coq.

Enum values and texts are numbered, arrays are lists, and a name from the protocol gets a prefix that
ends in an apostrophe, so that it cannot collide with one of Coq's.
"""

from collections.abc import Iterable
from typing import cast

from attestation.language import syntax
from attestation.language.syntax import Action, Assign, Check, Expr, Input, Protocol
from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Text, Type, Value, parts

_INFIX = {"and": "&&", "or": "||", "==": "=?", "<": "<?", "<=": "<=?", "//": "/", "%": "mod"}
_FORMS = {
    "not": "(negb {0})",
    "if": "(if {0} then {1} else {2})",
    "index": "(get {0} {1})",
    "min": "(Z.min {0} {1})",
    "max": "(Z.max {0} {1})",
}


class Spelling:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._texts = sorted({"", *syntax.texts(protocol)})
        self._records = [kind for kind in protocol.types if isinstance(kind, Record)]

    def _declarations(self) -> list[str]:
        protocol = self._protocol
        initial = [self._value(variable.type, variable.initial) for variable in protocol.variables]
        return [
            f"(** * The protocol {protocol.name} *)",
            "\n".join(f"Notation is'{s} := {n} (only parsing)." for n, s in enumerate(protocol.symbols)),
            *map(_record, self._records),
            f"Record vars : Set := Vars {{ {_members('var', protocol.state)} }}.",
            f"Definition initial : vars := {' '.join(['Vars', *initial])}.",
        ]

    def _invariant(self, checks: Iterable[Check]) -> str:
        types = (self._valid(f"(var'{name} v)", kind) for name, kind in self._protocol.state)
        body = conjunction([*types, *self._conditions(checks, "v")], "\n  ")
        return f"Definition the_invariant (v : vars) : bool :=\n  {body}."

    def _expansion(self, definitions: str) -> str:
        projections = [f"var'{field.name}" for field in self._protocol.state]
        projections += [f"{kind.name}'{field.name}" for kind in self._records for field in kind.fields]
        return (
            "Ltac expanded t ::=\n"
            f"  let t := eval cbv [any all {definitions}] in t in\n"
            f"  eval cbn [{' '.join(['size count find get', *projections])}] in t."
        )

    def _formed(self, event: Input | Action) -> str:
        return conjunction(self._valid(f"arg'{field.name}", field.type) for field in event.parameters)

    def _effect(self, action: Action) -> str:
        types = dict(self._protocol.state)
        values = {name: f"(var'{name} v)" for name in types}
        for effect in action.effects:
            name = effect.variable
            values[name] = self._assigned(types[name], values[name], effect.path, effect)
        return " ".join(["Vars", *values.values()]) if action.effects else "v"

    def _assigned(self, kind: Type, whole: str, path: tuple[str | Expr, ...], effect: Assign) -> str:
        if not path:
            return self._expr(effect.value, "v")
        if isinstance(path[0], str):
            record = cast(Record, kind)
            fields = {name: f"({record.name}'{name} {whole})" for name, _ in record.fields}
            fields[path[0]] = self._assigned(dict(record.fields)[path[0]], fields[path[0]], path[1:], effect)
            return _composite(record, fields.values())
        index = self._expr(path[0], "v")
        item = self._assigned(cast(Array, kind).element, f"(get {whole} {index})", path[1:], effect)
        return f"(set {whole} {index} {item})"

    def _conditions(self, checks: Iterable[Check], now: str) -> list[str]:
        return [self._expr(check.condition, now) for check in checks]

    def _expr(self, expr: Expr, now: str) -> str:
        match expr:
            case syntax.Const():
                return self._value(expr.type, expr.value)
            case syntax.Ref(scope="new") if expr.name[0].isupper():
                # Not a variable, but the monitor's own part of the state in a lemma.
                return "latched" if isinstance(expr.type, Bool) else "0"
            case syntax.Ref(scope="new" | "old"):
                return f"(var'{expr.name} {now if expr.scope == 'new' else '(old e)'})"
            case syntax.Ref():
                return f"arg'{expr.name}" if expr.scope == "argument" else expr.name
            case syntax.Named():
                return f"(* {expr.name} *) {self._expr(expr.body, now)}"
            case syntax.Member():
                return f"({cast(Record, expr.record.type).name}'{expr.name} {self._expr(expr.record, now)})"
            case syntax.Fold():
                test = f"(fun {expr.element.name} => {self._expr(expr.test, now)})"
                return f"({expr.kind} {test} {self._expr(expr.array, now)})"
        operands = [self._expr(operand, now) for operand in expr.operands]
        if expr.operator in ("record", "array"):
            return _composite(expr.type, operands)
        if expr.operator == "==" and isinstance(expr.operands[0].type, Bool):
            return f"(Bool.eqb {' '.join(operands)})"
        if expr.operator in _FORMS:
            return _FORMS[expr.operator].format(*operands)
        return f"({f' {_INFIX.get(expr.operator, expr.operator)} '.join(operands)})"

    def _value(self, kind: Type, value: Value) -> str:
        match kind:
            case Bool():
                return str(value).lower()
            case Int():
                return _integer(value)
            case Enum():
                return f"is'{value}"
            case Text():
                return str(self._texts.index(value))
        return _composite(kind, map(self._value, parts(kind), value))

    def _valid(self, value: str, kind: Type) -> str:
        match kind:
            case Int():
                return f"(({_integer(kind.low)} <=? {value}) && ({value} <=? {_integer(kind.high)}))"
            case Enum():
                return "(" + " || ".join(f"({value} =? is'{symbol})" for symbol in kind.values) + ")"
            case Record():
                fields = (self._valid(f"({kind.name}'{name} {value})", inner) for name, inner in kind.fields)
                return f"({conjunction(fields)})"
            case Array():
                each = self._valid("x", kind.element)
                return f"((size {value} =? {kind.size}) && all (fun x => {each}) {value})"
        return "true"


def _integer(value: int) -> str:
    return str(value) if value >= 0 else f"({value})"


def conjunction(conditions: Iterable[str], space: str = " ") -> str:
    return f" &&{space}".join(condition for condition in conditions if condition != "true") or "true"


def _type(kind: Type) -> str:
    if isinstance(kind, Array):
        return f"(list {_type(kind.element)})"
    return f"{kind.name}''type" if isinstance(kind, Record) else "bool" if isinstance(kind, Bool) else "Z"


def _composite(kind: Type, items: Iterable[str]) -> str:
    return f"({kind.name}''new {' '.join(items)})" if isinstance(kind, Record) else f"[{'; '.join(items)}]"


def _members(owner: str, fields: tuple[Field, ...]) -> str:
    return "; ".join(f"{owner}'{field.name} : {_type(field.type)}" for field in fields)


def _record(kind: Record) -> str:
    default = _composite(kind, ["default"] * len(kind.fields))
    return (
        f"Record {_type(kind)} := {kind.name}''new {{ {_members(kind.name, kind.fields)} }}.\n"
        f"#[global] Instance {kind.name}''default : Default {_type(kind)} := {default}."
    )


def constructor(event: Input | Action) -> str:
    return f"{'in' if isinstance(event, Input) else 'do'}'{event.name}"


def pattern(event: Input | Action) -> str:
    return " ".join([constructor(event), *(f"arg'{field.name}" for field in event.parameters)])


def inductive(name: str, events: Iterable[Input | Action]) -> str:
    lines = (
        " ".join(
            [f"\n| {constructor(event)}", *(f"(arg'{f.name} : {_type(f.type)})" for f in event.parameters)]
        )
        for event in events
    )
    return f"Inductive {name} : Set :={''.join(lines)}."


def cases(signature: str, subject: str, bodies: dict[str, str]) -> str:
    arms = "".join(f"  | {case} =>\n      {body}\n" for case, body in bodies.items())
    return f"Definition {signature} :=\n  match {subject} with\n{arms}  end."
