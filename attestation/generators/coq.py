"""A Coq development that proves a protocol safe without Z3, and that its decider never lets it go Wrong.

Enum values and texts are numbered, arrays are lists, and a name from the protocol gets a prefix that
ends in an apostrophe, so that it cannot collide with one of Coq's.
"""

from collections.abc import Iterable
from importlib.resources import files
from typing import cast

from attestation.errors import BadInput
from attestation.language import core
from attestation.language.core import Action, Assign, Branch, Check, Expr, Input, Protocol, Term
from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Text, Type, Value, parts

_INFIX = {"and": "&&", "or": "||", "==": "=?", "<": "<?", "<=": "<=?", "//": "/", "%": "mod"}
_FORMS = {
    "not": "(negb {0})",
    "if": "(if {0} then {1} else {2})",
    "index": "(get {0} {1})",
    "min": "(Z.min {0} {1})",
    "max": "(Z.max {0} {1})",
}

_THEOREMS = """\
Theorem starts_well : invariant the_protocol initial = true.
Proof. vm_compute. reflexivity. Qed.

Theorem safety : safe the_protocol.
Proof. prove_safe. Qed.

(** Before the first input, the current one can be any. *)
Theorem accepted_never_wrong : forall i trace,
  accepts the_protocol Skip (begin initial i) trace = true ->
  fold_left (machine the_protocol) trace (Ok (begin initial i)) <> Wrong.
Proof. intros i trace. exact (decider_sound the_protocol safety (begin initial i) trace starts_well). Qed.

Print Assumptions safety.
Print Assumptions accepted_never_wrong."""


def generate(protocol: Protocol) -> str:
    if protocol.is_shield:
        raise BadInput(f"Coq cannot cover {protocol.name}, since it is a shield; use `hbw generate smt2`")
    head = f"(* Generated from the protocol {protocol.name} by `hbw generate coq`. Check it with coqc. *)"
    semantics = files(__package__).joinpath("semantics.v").read_text().rstrip()
    return "\n\n".join([head, semantics, *_Development(protocol).sections(), _THEOREMS]) + "\n"


class _Development:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._texts = core.texts(protocol)
        self._records = [kind for kind in protocol.types if isinstance(kind, Record)]

    def sections(self) -> list[str]:
        protocol = self._protocol
        inputs, actions = protocol.inputs.values(), protocol.actions.values()
        variables = [(f"(var'{field.name} v)", field.type) for field in protocol.state]
        invariant = [*(self._valid(*one) for one in variables), *self._conditions(protocol.invariants, "v")]
        initial = [self._value(variable.type, variable.initial) for variable in protocol.variables]
        return [
            f"(** * The protocol {protocol.name} *)",
            "\n".join(f"Notation is'{s} := {n} (only parsing)." for n, s in enumerate(protocol.symbols)),
            *map(_record, self._records),
            f"Record vars : Set := Vars {{ {_members('var', protocol.state)} }}.",
            _inductive("input", inputs),
            _inductive("command", actions),
            f"Definition initial : vars := {' '.join(['Vars', *initial])}.",
            "Definition the_invariant (v : vars) : bool :=\n  " + _conjunction(invariant, "\n  ") + ".",
            _cases("the_well_formed (i : input) : bool", "i", {_pattern(i): self._formed(i) for i in inputs}),
            _cases(
                "the_precondition (c : command) (e : @env vars input) : bool",
                "c",
                {_pattern(action): self._precondition(action) for action in actions},
            ),
            _cases(
                "the_effect (c : command) (v : vars) : vars",
                "c",
                {_pattern(a): self._effect(a) for a in actions},
            ),
            _cases(
                "the_turn (i : input) : @term vars input command",
                "i",
                {_pattern(i): self._term(i.turn + i.guarantees, "      ") for i in inputs},
            ),
            "Definition the_command_eq_dec (a b : command) : {a = b} + {a <> b}.\n"
            "Proof. repeat decide equality. Defined.",
            "Definition the_protocol : protocol := Build_protocol\n"
            "  the_well_formed the_invariant the_precondition the_effect the_turn the_command_eq_dec.",
            self._expansion(),
        ]

    def _expansion(self) -> str:
        projections = [f"var'{field.name}" for field in self._protocol.state]
        projections += [f"{kind.name}'{field.name}" for kind in self._records for field in kind.fields]
        return (
            "Ltac expanded t ::=\n"
            "  let t := eval cbv [begin after now old request well_formed invariant precondition effect\n"
            "    any all the_protocol the_well_formed the_invariant the_precondition the_effect] in t in\n"
            f"  eval cbn [{' '.join(['size count find get', *projections])}] in t."
        )

    def _formed(self, request: Input) -> str:
        return _conjunction(self._valid(f"arg'{field.name}", field.type) for field in request.parameters)

    def _precondition(self, action: Action) -> str:
        conditions = _conjunction(self._conditions(action.checks, "(now e)"))
        if action.kind == "command":
            return conditions
        inputs = self._protocol.inputs.values()
        cases = [f"| {_pattern(i)} => {conditions if action.name in i.replies else 'false'}" for i in inputs]
        return "\n      ".join(["match request e with", *cases, "end"])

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

    def _term(self, term: Term, indent: str) -> str:
        return f" ;;\n{indent}".join(self._step(step, indent) for step in term) or "Skip"

    def _step(self, step: core.Step, indent: str) -> str:
        if isinstance(step, core.Emit):
            arguments = (self._expr(argument, "(now e)") for argument in step.arguments)
            return f"Do (fun e => {' '.join([_constructor(self._protocol.actions[step.name]), *arguments])})"
        assert not isinstance(step, core.Choice)
        test = f"(fun e => {self._expr(step.condition, '(now e)')})"
        if not isinstance(step, Branch):
            return f"(* {step.claim} *) Require {test}"
        sides = (f"\n{indent}  ({self._term(side, indent + '   ')})" for side in (step.then, step.otherwise))
        return f"If {test}{''.join(sides)}"

    def _conditions(self, checks: Iterable[Check], now: str) -> list[str]:
        return [self._expr(check.condition, now) for check in checks]

    def _expr(self, expr: Expr, now: str) -> str:
        match expr:
            case core.Const():
                return self._value(expr.type, expr.value)
            case core.Ref(scope="new" | "old"):
                return f"(var'{expr.name} {now if expr.scope == 'new' else '(old e)'})"
            case core.Ref():
                return f"arg'{expr.name}" if expr.scope == "argument" else expr.name
            case core.Named():
                return f"(* {expr.name} *) {self._expr(expr.body, now)}"
            case core.Member():
                return f"({cast(Record, expr.record.type).name}'{expr.name} {self._expr(expr.record, now)})"
            case core.Fold():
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
                return f"({_conjunction(fields)})"
            case Array():
                each = self._valid("x", kind.element)
                return f"((size {value} =? {kind.size}) && all (fun x => {each}) {value})"
        return "true"


def _integer(value: int) -> str:
    return str(value) if value >= 0 else f"({value})"


def _conjunction(conditions: Iterable[str], space: str = " ") -> str:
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


def _constructor(event: Input | Action) -> str:
    return f"{'in' if isinstance(event, Input) else 'do'}'{event.name}"


def _pattern(event: Input | Action) -> str:
    return " ".join([_constructor(event), *(f"arg'{field.name}" for field in event.parameters)])


def _inductive(name: str, events: Iterable[Input | Action]) -> str:
    cases = (
        " ".join(
            [f"\n| {_constructor(event)}", *(f"(arg'{f.name} : {_type(f.type)})" for f in event.parameters)]
        )
        for event in events
    )
    return f"Inductive {name} : Set :={''.join(cases)}."


def _cases(signature: str, subject: str, cases: dict[str, str]) -> str:
    arms = "".join(f"  | {pattern} =>\n      {body}\n" for pattern, body in cases.items())
    return f"Definition {signature} :=\n  match {subject} with\n{arms}  end."
