"""The monitor as a C99 header, for PLCs and microcontrollers. It follows attestation/monitor.py."""

from collections.abc import Iterable
from importlib.resources import files
from string import Template

from attestation.errors import BadInput
from attestation.generators.c_types import CTypes, function, indented, member, snake
from attestation.language import core
from attestation.language.core import Action, Branch, Check, Emit, Expr, Fold, Input, Op, Protocol, Term
from attestation.language.types import Array, Bool, Enum, Int, Text, Type

_INFIX = {"and": "&&", "or": "||", "+": "+", "-": "-", "*": "*"}
_HELPERS = {"<": "lt", "<=": "le", "//": "div", "%": "mod"}
# The result's type, what to do for an element, and what to return after the last.
_FOLDS = {
    "any": ("bool", "if ({test}) return true;", "false"),
    "all": ("bool", "if (!{test}) return false;", "true"),
    "count": ("int64_t", "if ({test}) total++;", "total"),
    "find": ("int64_t", "if ({test}) return i;", "{size}"),
}


def generate(protocol: Protocol) -> str:
    if protocol.is_shield:
        raise BadInput(f"the C monitor does not cover shields such as {protocol.name}")
    types = CTypes(protocol)
    initial = [types.initializer(variable.type, variable.initial) for variable in protocol.variables]
    return Template(files(__package__).joinpath("static/monitor.template").read_text()).substitute(
        name=protocol.name,
        digest=protocol.digest,
        p=types.prefix,
        P=types.prefix.upper(),
        types="\n\n".join(types.definitions()),
        functions="\n\n".join([*types.functions(), *_Functions(protocol, types).all()]),
        longest_turn=max(_longest(request.turn) for request in protocol.inputs.values()),
        initial=f"{{{', '.join(initial) or 0}}}",
    )


def _longest(term: Term) -> int:
    return sum(
        max(_longest(step.then), _longest(step.otherwise))
        if isinstance(step, Branch)
        else isinstance(step, Emit)
        for step in term
    )


class _Functions:
    """In each generated function, `s` is the scope. `owner` names the event whose arguments are in it."""

    def __init__(self, protocol: Protocol, types: CTypes) -> None:
        self._protocol, self._types, self._p = protocol, types, types.prefix
        self._folds: dict[tuple[Fold, str], str] = {}
        self._fold_functions: list[str] = []

    def all(self) -> list[str]:
        protocol, p = self._protocol, self._p
        invariants = ["(void)s;", *self._checks(protocol.invariants, ""), "return true;"]
        functions = [
            function(f"bool {p}_invariants(const {p}_scope *s)", invariants),
            *map(self._command, protocol.commands.values()),
            *map(self._turn, protocol.inputs.values()),
            self._begin_turn(),
            self._same_event(),
        ]
        return [*self._fold_functions, *functions]

    def _command(self, command: Action) -> str:
        p, body = self._p, self._checks(command.checks, command.name)
        for effect in command.effects:
            path = "".join(
                f".{member(step)}" if isinstance(step, str) else f".at[{self._expr(step, command.name)}]"
                for step in effect.path
            )
            body.append(f"after->{member(effect.variable)}{path} = {self._expr(effect.value, command.name)};")
        signature = f"bool {p}_do_{snake(command.name)}(const {p}_scope *s, {p}_state *after)"
        return function(signature, ["(void)s, (void)after;", *body, "return true;"])

    def _turn(self, request: Input) -> str:
        p = self._p
        well_formed = self._types.all_valid(request.parameters, f"input->as.{member(request.name)}.")
        body = [
            f"{p}_scope scope = {{&m->state, &m->state, input}}, *s = &scope;",
            f"{p}_planned *next;",
            f"if (!({well_formed})) return false;",
            *self._term(request.turn, request.name),
            f"if (!{p}_invariants(s)) return false;",
            *self._checks(request.guarantees, request.name),
            "return true;",
        ]
        return function(f"bool {p}_turn_{snake(request.name)}({p}_monitor *m, const {p}_event *input)", body)

    def _begin_turn(self) -> str:
        p = self._p
        cases = {name: f"{p}_turn_{snake(name)}(m, event)" for name in self._protocol.inputs}
        return function(f"bool {p}_begin_turn({p}_monitor *m, const {p}_event *event)", self._switch(cases))

    def _same_event(self) -> str:
        p = self._p
        cases = {
            name: self._types.all_same(
                one.parameters, f"expected->as.{member(name)}.", f"event->as.{member(name)}."
            )
            for name, one in self._protocol.actions.items()
        }
        body = ["if (event->kind != expected->kind) return false;", *self._switch(cases)]
        return function(f"bool {p}_same_event(const {p}_event *expected, const {p}_event *event)", body)

    def _switch(self, cases: dict[str, str]) -> list[str]:
        arms = [f"case {self._types.event_kind(name)}: return {result};" for name, result in cases.items()]
        return ["switch (event->kind) {", *arms, "default: return false;", "}"]

    def _checks(self, checks: Iterable[Check], owner: str) -> list[str]:
        return [
            f"if (!{self._expr(check.condition, owner)}) return false; /* {check.claim} */"
            for check in checks
        ]

    def _term(self, term: Term, owner: str) -> list[str]:
        lines = []
        for step in term:
            if isinstance(step, Check):
                lines += self._checks([step], owner)
            elif isinstance(step, Emit):
                lines += self._emit(step, owner)
            elif isinstance(step, Branch):
                lines += [
                    f"if ({self._expr(step.condition, owner)}) {{",
                    *indented(self._term(step.then, owner)),
                ]
                lines += (
                    ["} else {", *indented(self._term(step.otherwise, owner)), "}"] if step.otherwise else "}"
                )
        return lines

    def _emit(self, emit: Emit, owner: str) -> list[str]:
        p, action = self._p, self._protocol.actions[emit.name]
        lines = [f"next = {p}_plan(m, s, {self._types.event_kind(emit.name)});"]
        for field, argument in zip(action.parameters, emit.arguments, strict=True):
            lines.append(
                f"next->event.as.{member(emit.name)}.{member(field.name)} = {self._expr(argument, owner)};"
            )
        if action.kind == "reply":
            lines += self._checks(action.checks, owner)
        else:
            scope = f"&({p}_scope){{s->now, s->old, &next->event}}"
            lines.append(f"if (!{p}_do_{snake(emit.name)}({scope}, &next->after)) return false;")
        return [*lines, "s->now = &next->after;"]

    def _expr(self, expr: Expr, owner: str) -> str:
        """An integer is an int64_t, and a text, record or array is an lvalue."""
        match expr:
            case core.Const():
                value = self._types.initializer(expr.type, expr.value)
                return f"({self._types.name(expr.type)}){value}" if isinstance(expr.type, Text) else value
            case core.Ref():
                within = {"new": "s->now->", "old": "s->old->", "argument": f"s->event->as.{member(owner)}."}
                place = (
                    f"(*{expr.name})" if expr.scope == "element" else within[expr.scope] + member(expr.name)
                )
                return _widened(expr.type, place)
            case core.Named():
                return f"/* {expr.name} */ {self._expr(expr.body, owner)}"
            case core.Member():
                return _widened(expr.type, f"{self._expr(expr.record, owner)}.{member(expr.name)}")
            case Fold():
                return self._fold(expr, owner)
        return self._operation(expr, [self._expr(operand, owner) for operand in expr.operands])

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

    def _fold(self, fold: Fold, owner: str) -> str:
        outer = sorted(
            (ref for ref in core.free_refs(fold) if ref.scope == "element"), key=lambda ref: ref.name
        )
        if (fold, owner) not in self._folds:
            assert isinstance(fold.array.type, Array)
            name, size = self._types.name, fold.array.type.size
            result, each, afterwards = _FOLDS[fold.kind]
            body = [
                f"const {name(fold.array.type)} *array = &{self._expr(fold.array, owner)};",
                *(["int64_t total = 0;"] if fold.kind == "count" else []),
                f"for (int64_t i = 0; i < {size}; i++) {{",
                f"    const {name(fold.element.type)} *{fold.element.name} = &array->at[i];",
                f"    (void)s, (void){fold.element.name};",
                f"    {each.format(test=self._expr(fold.test, owner))}",
                "}",
                f"return {afterwards.format(size=size)};",
            ]
            self._folds[fold, owner] = f"{self._p}_{fold.kind}{len(self._folds) + 1}"
            parameters = [
                f"const {self._p}_scope *s",
                *(f"const {name(ref.type)} *{ref.name}" for ref in outer),
            ]
            self._fold_functions.append(
                function(f"{result} {self._folds[fold, owner]}({', '.join(parameters)})", body)
            )
        return f"{self._folds[fold, owner]}({', '.join(['s', *(ref.name for ref in outer)])})"


def _widened(kind: Type, place: str) -> str:
    return f"(int64_t){place}" if isinstance(kind, Int) else place
