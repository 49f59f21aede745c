"""The monitor as a C99 header, for PLCs and microcontrollers. It follows attestation/monitor/monitor.py."""

from collections.abc import Iterable
from importlib.resources import files
from string import Template

from attestation.generators.c_expressions import CExpressions, Places, arguments_of
from attestation.generators.c_shield import ShieldFunctions
from attestation.generators.c_types import CTypes, function, indented, longest_run, member, snake
from attestation.language.syntax import Action, Branch, Check, Emit, Input, Protocol, Term

_PROVED = "The protocol is proved. The monitor starts only from states that the proof covers."
_NOT_PROVED = "The protocol is NOT PROVED. The monitor may refuse or latch too late for the machine."


def generate(protocol: Protocol, *, is_proved: bool = False) -> str:
    """A shield's header says whether it `is_proved`. If so, pass it with its inferred invariants."""
    types = CTypes(protocol)
    p = types.prefix
    if protocol.is_shield:
        template, parts = "shield", ShieldFunctions(protocol, types).parts()
        parts["proof"] = _PROVED if is_proved else _NOT_PROVED
    else:
        longest = max(longest_run(request.turn) for request in protocol.inputs.values())
        functions = "\n\n".join(_Functions(protocol, types).all())
        template, parts = "monitor", {"functions": functions, "longest_turn": str(longest)}
    initial = [types.initializer(variable.type, variable.initial) for variable in protocol.variables]
    return _template(template).substitute(
        parts,
        name=protocol.name,
        digest=protocol.digest,
        p=p,
        P=p.upper(),
        types="\n\n".join(types.definitions()),
        helpers="\n\n".join([_template("arithmetic").substitute(p=p).rstrip(), *types.functions()]),
        initial=f"{{{', '.join(initial) or 0}}}",
    )


def _template(name: str) -> Template:
    return Template(files(__package__).joinpath(f"static/{name}.template").read_text())


class _Functions:
    """Those of a script, which plans each turn whole."""

    def __init__(self, protocol: Protocol, types: CTypes) -> None:
        self._protocol, self._types, self._p = protocol, types, types.prefix
        self._expressions = CExpressions(types)
        self._expr = self._expressions.spell

    def all(self) -> list[str]:
        protocol, p = self._protocol, self._p
        invariants = ["(void)s;", *self._checks(protocol.invariants, ()), "return true;"]
        functions = [
            function(f"bool {p}_invariants(const {p}_scope *s)", invariants),
            *map(self._command, protocol.commands.values()),
            *map(self._turn, protocol.inputs.values()),
            self._begin_turn(),
        ]
        return [*self._expressions.functions, *functions]

    def _command(self, command: Action) -> str:
        p, places = self._p, arguments_of(command)
        body = [*self._checks(command.checks, places), *self._expressions.effects(command, places, "after->")]
        signature = f"bool {p}_do_{snake(command.name)}(const {p}_scope *s, {p}_state *after)"
        return function(signature, ["(void)s, (void)after;", *body, "return true;"])

    def _turn(self, request: Input) -> str:
        p = self._p
        well_formed = self._types.all_valid(request.parameters, f"input->as.{member(request.name)}.")
        body = [
            f"{p}_scope scope = {{&m->state, &m->state, input}}, *s = &scope;",
            f"{p}_planned *next;",
            f"if (!({well_formed})) return false;",
            *self._term(request.turn, arguments_of(request)),
            f"if (!{p}_invariants(s)) return false;",
            *self._checks(request.guarantees, arguments_of(request)),
            "return true;",
        ]
        return function(f"bool {p}_turn_{snake(request.name)}({p}_monitor *m, const {p}_event *input)", body)

    def _begin_turn(self) -> str:
        p = self._p
        cases = {name: f"{p}_turn_{snake(name)}(m, event)" for name in self._protocol.inputs}
        return function(
            f"bool {p}_begin_turn({p}_monitor *m, const {p}_event *event)", self._types.switch(cases)
        )

    def _checks(self, checks: Iterable[Check], places: Places) -> list[str]:
        return [
            f"if (!{self._expr(check.condition, places)}) return false; /* {check.claim} */"
            for check in checks
        ]

    def _term(self, term: Term, places: Places) -> list[str]:
        lines = []
        for step in term:
            if isinstance(step, Check):
                lines += self._checks([step], places)
            elif isinstance(step, Emit):
                lines += self._emit(step, places)
            elif isinstance(step, Branch):
                lines += [
                    f"if ({self._expr(step.condition, places)}) {{",
                    *indented(self._term(step.then, places)),
                ]
                lines += (
                    ["} else {", *indented(self._term(step.otherwise, places)), "}"]
                    if step.otherwise
                    else "}"
                )
        return lines

    def _emit(self, emit: Emit, places: Places) -> list[str]:
        p, action = self._p, self._protocol.actions[emit.name]
        lines = [f"next = {p}_plan(m, s, {self._types.event_kind(emit.name)});"]
        for field, argument in zip(action.parameters, emit.arguments, strict=True):
            lines.append(
                f"next->event.as.{member(emit.name)}.{member(field.name)} = {self._expr(argument, places)};"
            )
        if action.kind == "reply":
            lines += self._checks(action.checks, places)
        else:
            scope = f"&({p}_scope){{s->now, s->old, &next->event}}"
            lines.append(f"if (!{p}_do_{snake(emit.name)}({scope}, &next->after)) return false;")
        return [*lines, "s->now = &next->after;"]
