"""The parts of a shield's C monitor that depend on the protocol. static/shield.template has the rest.

Each function works on a run `r`, and returns the first check that fails, or NULL.
"""

from collections.abc import Iterable
from dataclasses import replace

from attestation.errors import BadInput
from attestation.generators.c_expressions import CExpressions, Places, arguments_of, magnitude
from attestation.generators.c_types import CTypes, conjunction, function, indented, longest_run, member, snake
from attestation.language import flow
from attestation.language.parts import unchecked
from attestation.language.source import plain
from attestation.language.syntax import (
    MAX_TIME,
    Action,
    Branch,
    Check,
    Emit,
    Input,
    Protocol,
    Ref,
    Term,
    walk,
)
from attestation.language.types import MAX_INTEGER, Int
from attestation.monitor.reactions import MAX_ACTS

_BLAMES = {"permission": "CONTROLLER", "assumption": "MACHINE"}


class ShieldFunctions:
    def __init__(self, protocol: Protocol, types: CTypes) -> None:
        self._protocol, self._types, self._p = protocol, types, types.prefix
        self._expressions = CExpressions(types)
        self._checks_by_entry: dict[str, int] = {}
        self._actions: dict[tuple[str, Places], str] = {}
        self._action_functions: list[str] = []

    def parts(self) -> dict[str, str]:
        protocol, p = self._protocol, self._p
        inferred = tuple(map(_fit_for_c, protocol.inferred))
        functions = [
            self._routine("invariants", self._checks(protocol.invariants)),
            self._routine("may_start", self._checks(protocol.invariants + protocol.quiet + inferred)),
            self._routine("after_command", self._checks(protocol.after_command)),
            self._routine("settle", self._term(protocol.settle)),
            self._routine("safe_action", self._term(unchecked(protocol.safe_action))),
            self._routine("rehearse_safe_action", self._term(protocol.safe_action)),
            *self._clock(),
            *self._readings(),
            *self._turns(),
            *self._standing(),
        ]
        table = [f"{entry}," for entry in self._checks_by_entry]
        checks = "\n".join([f"static const {p}_check {p}_checks[] = {{", *indented(table), "};"])
        turns = {name: request.parameters + request.picks for name, request in protocol.inputs.items()}
        return {
            "functions": "\n\n".join(
                [*[checks] * bool(table), *self._expressions.functions, *self._action_functions, *functions]
            ),
            "arguments": self._types.union(turns),
            "most_acts": str(1 + max(longest_run(protocol.settle), longest_run(protocol.safe_action))),
            "has_clock": str(protocol.clock is not None).lower(),
            "acts_alone": str(protocol.acts_alone).lower(),
            "max_time": str(MAX_TIME),
            "max_overdue": str(MAX_ACTS),
        }

    def _routine(self, name: str, body: list[str], more: str = "", before: bool = False) -> str:
        """With `before`, the scope reads a copy of the state, so that the body may write the run's."""
        p, event = self._p, "event" if "*event" in more else "NULL"
        now = "&before" if before else "&r->now"
        opening = [
            *([f"const {p}_state before = r->now;"] if before else []),
            f"{p}_scope scope = {{{now}, &r->turn.old, {event}, &r->turn, 0}};",
            f"const {p}_scope *s = &scope;",
            "(void)s;",
        ]
        return function(f"const {p}_check *{p}_{name}({p}_run *r{more})", [*opening, *body, "return NULL;"])

    def _on_event(self, name: str, body: list[str], before: bool = False) -> str:
        return self._routine(name, body, f", const {self._p}_event *event", before)

    def _checks(self, checks: Iterable[Check], places: Places = ()) -> list[str]:
        lines = []
        for check in checks:
            entry = f'{{{self._p.upper()}_BLAME_{_BLAMES.get(check.kind, "PROTOCOL")}, "{check.claim}"}}'
            number = self._checks_by_entry.setdefault(entry, len(self._checks_by_entry))
            holds = self._expressions.spell(check.condition, places)
            lines.append(f"if (!{holds}) return &{self._p}_checks[{number}];")
        return lines

    def _call(self, call: str) -> str:
        return f"{self._p.upper()}_TRY({self._p}_{call});"

    def _perform(self, action: Action, event: str, around: Places = ()) -> str:
        places = (around if action.kind == "reply" else ()) + arguments_of(action)
        if (action.name, places) not in self._actions:
            name = self._actions[action.name, places] = f"do{len(self._actions) + 1}_{snake(action.name)}"
            body = self._checks(action.checks, places) + self._expressions.effects(action, places, "r->now.")
            self._action_functions.append(self._on_event(name, body, before=True))
        return self._call(f"{self._actions[action.name, places]}(r, {event})")

    def _filled(self, event: str, emit: Emit, places: Places) -> list[str]:
        arguments = zip(self._protocol.actions[emit.name].parameters, emit.arguments, strict=True)
        return [f"{event}.kind = {self._types.event_kind(emit.name)};"] + [
            f"{event}.as.{member(emit.name)}.{member(field.name)} = {self._expressions.spell(value, places)};"
            for field, value in arguments
        ]

    def _term(self, term: Term) -> list[str]:
        """Commands of the monitor's own."""
        lines = []
        for step in term:
            if isinstance(step, Check):
                lines += self._checks([step])
            elif isinstance(step, Emit):
                perform = self._perform(self._protocol.actions[step.name], "&r->acts[r->count]")
                lines += [*self._filled("r->acts[r->count]", step, ()), perform, "r->count++;"]
            elif isinstance(step, Branch):
                lines += [
                    f"if ({self._expressions.spell(step.condition, ())}) {{",
                    *indented(self._term(step.then)),
                ]
                lines += ["} else {", *indented(self._term(step.otherwise)), "}"] if step.otherwise else "}"
        return lines

    def _clock(self) -> list[str]:
        p, clock = self._p, self._protocol.clock
        effects = self._expressions.effects(clock.elapse, (("elapsed", "s->"),), "r->now.") if clock else []
        horizon = self._expressions.spell(clock.horizon, ()) if clock else f"{p.upper()}_MAX_TIME"
        scope = f"const {p}_scope scope = {{state, state, NULL, NULL, 0}}, *s = &scope;"
        return [
            self._routine("elapse", ["scope.elapsed = elapsed;", *effects], ", int64_t elapsed", before=True),
            self._routine("fresh", self._checks(clock.fresh if clock else ())),
            function(
                f"int64_t {p}_horizon(const {p}_state *state)", [scope, "(void)s;", f"return {horizon};"]
            ),
        ]

    def _readings(self) -> list[str]:
        protocol, p, reading = self._protocol, self._p, self._protocol.reading
        given = [member(name) for name, _ in protocol.recorded + protocol.sensors]
        adopt = ["(void)given, (void)still_ms;", *(f"r->now.{name} = given->{name};" for name in given)]
        take = [f"return &{p}_bad_reading;"]
        if reading:
            kind = self._types.event_kind(reading.name)
            take = [
                f"if (event->kind != {kind} || !({self._valid(reading)})) {take[0]}",
                self._perform(reading, "event"),
            ]
            kinds = {one.name: one.type for one in protocol.state if isinstance(one.type, Int)}
            for drift in protocol.drifts:
                ends = kinds[drift.lowest]
                for name, end in (drift.lowest, ends.low), (drift.highest, ends.high):
                    adopt.append(f"r->now.{member(name)} = {self._types.initializer(ends, end)};")
                for name in drift.countdowns:
                    adopt.append(f"r->now.{member(name)} = {p}_max({kinds[name].high} - still_ms, 0);")
            places = arguments_of(reading)
            ranges = self._checks((one for one in reading.checks if one.kind != "assumption"), places)
            body = ranges + self._expressions.effects(reading, places, "r->now.")
            self._action_functions.append(self._on_event("take_first", body, before=True))
            first = f"first.as.{member(reading.name)}"
            adopt += [
                f"if (!{p}_valid_state(&r->now)) return &{p}_bad_state;",
                f"{p}_event first;",
                f"first.kind = {kind};",
                *(f"{first}.{member(name)} = given->{member(name)};" for name, _ in protocol.sensors),
                self._call("take_first(r, &first)"),
            ]
        more = f", const {p}_state *given, int64_t still_ms"
        return [self._on_event("take", take), self._routine("take_over", adopt, more)]

    def _valid(self, event: Input | Action) -> str:
        return self._types.all_valid(event.parameters, f"event->as.{member(event.name)}.")

    def _turns(self) -> list[str]:
        """The nodes of all turns are numbered in one series, from 1."""
        p, base = self._p, 1
        routes: list[str] = []
        moves: list[str] = []
        beginnings: list[str] = []
        for request in self._protocol.inputs.values():
            nodes, held = flow.flow(request), f"as.{member(request.name)}."
            places = tuple((name, f"s->turn->{held}") for name, _ in request.parameters + request.picks)
            for number, node in enumerate(nodes, base):
                if isinstance(node, flow.Wait):
                    lines = [line for move in node.moves for line in self._move(move, places, held, base)]
                    moves += _case(number, [*lines, "break;"])
                else:
                    routes += _case(number, self._passage(node, request, places, base))
            is_script = not (request.choices or self._protocol.is_reactive)
            given = f"event->as.{member(request.name)}."
            beginning = [
                f"if (!({self._valid(request)})) return &{p}_unexpected;",
                *(f"r->turn.{held}{member(name)} = {given}{member(name)};" for name, _ in request.parameters),
                f"r->turn.old = r->now, r->turn.node = {base + len(nodes) - 1};",
                *([self._call("rehearse(*r)")] if is_script else []),
                f"return {p}_route(r);",
            ]
            beginnings += _case(self._types.event_kind(request.name), beginning)
            base += len(nodes)
        waits = f"{p}_invariants(r)" if self._protocol.is_reactive else "NULL"
        move = [f"{p}_event expected;", "(void)expected;", *_switch("r->turn.node", moves, "break;")]
        rehearsal = [
            self._call("route(&r)"),
            "while (r.turn.node) {",
            *indented([self._call("move(&r, NULL)"), self._call("route(&r)")]),
            "}",
            "return NULL;",
        ]
        return [
            self._routine(
                "route", ["for (;;)", *indented(_switch("r->turn.node", routes, f"return {waits};"))]
            ),
            "/* With no event, it takes the first move. */\n"
            + self._on_event("move", [*move, f"return &{p}_unexpected;"]),
            "/* Runs a turn without choice to its end, on a copy. */\n"
            + function(f"const {p}_check *{p}_rehearse({p}_run r)", rehearsal),
            self._on_event("begin", _switch("event->kind", beginnings, f"return &{p}_unexpected;")),
        ]

    def _passage(
        self, node: flow.End | flow.Test | flow.Fork, request: Input, places: Places, base: int
    ) -> list[str]:
        if isinstance(node, flow.Test):
            return [*self._checks([node.check], places), f"r->turn.node = {base + node.next};", "break;"]
        if isinstance(node, flow.Fork):
            holds = self._expressions.spell(node.condition, places)
            return [f"r->turn.node = {holds} ? {base + node.then} : {base + node.otherwise};", "break;"]
        guarantees = self._checks(request.guarantees, places)
        return [self._call("invariants(r)"), *guarantees, "r->turn.node = 0;", "return NULL;"]

    def _move(self, move: flow.Move, places: Places, held: str, base: int) -> list[str]:
        p, action = self._p, self._protocol.actions[move.emit.name]
        sources = {
            pick: action.parameters[move.emit.arguments.index(Ref("argument", *pick))].name
            for pick in move.picks
        }
        picked = {pick: f"event->as.{member(action.name)}.{member(name)}" for pick, name in sources.items()}
        valid = conjunction(
            [self._valid(action), *(self._types.valid(one.type, at) for one, at in picked.items())]
        )
        body = [
            f"if (event && !({valid})) break;",
            *(f"r->turn.{held}{member(pick.name)} = {place};" for pick, place in picked.items()),
            *self._checks(move.permissions + move.checks, places),
            *self._filled("expected", move.emit, places),
            f"if (event && !{p}_same_event(&expected, event)) break;",
            self._perform(action, "&expected", places),
            f"r->turn.node = {base + move.next};",
            "return NULL;",
        ]
        matches = (
            f"event {'&&' if picked else '== NULL ||'} event->kind == {self._types.event_kind(action.name)}"
        )
        return [f"if ({matches}) {{", *indented(body), "}"]

    def _standing(self) -> list[str]:
        p, protocol, cases = self._p, self._protocol, []
        for standing in protocol.standing:
            command = protocol.commands[standing.command]
            body = [
                f"if (!({self._valid(command)})) return &{p}_unexpected;",
                *self._checks(standing.permissions, arguments_of(command)),
                self._perform(command, "event"),
                "break;",
            ]
            cases += _case(self._types.event_kind(command.name), body)
        kinds = {"standing": [one.command for one in protocol.standing], "command": list(protocol.commands)}
        return [
            self._on_event("stand", _switch("event->kind", cases, f"return &{p}_unexpected;")),
            *(
                function(
                    f"bool {p}_is_{kind}(const {p}_event *event)",
                    self._types.switch(dict.fromkeys(names, "true")),
                )
                for kind, names in kinds.items()
            ),
        ]


def _fit_for_c(inferred: Check) -> Check:
    """The builder has not seen it, so nothing has limited its integers or the signs in its claim."""
    if any(magnitude(part) > MAX_INTEGER for part in walk(inferred.condition)):
        raise BadInput(
            f"C cannot check {inferred.claim}: it could exceed 64 bits; narrow the ranges of its variables"
        )
    return replace(inferred, claim=plain(inferred.claim))


def _case(label: object, body: list[str]) -> list[str]:
    return [f"case {label}:", *indented(body)]


def _switch(subject: str, cases: list[str], otherwise: str) -> list[str]:
    return [f"switch ({subject}) {{", *cases, "default:", f"    {otherwise}", "}"]
