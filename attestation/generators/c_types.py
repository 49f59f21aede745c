"""A protocol's types, values and names in C."""

import re
from collections.abc import Iterable

from attestation.language import layout
from attestation.language.syntax import Branch, Emit, Protocol, Term, texts
from attestation.language.types import Array, Bool, Enum, Field, Int, Record, Text, Type, Value, parts

# C's and C++'s lower-case keywords, and the lower-case macros of their headers and compilers.
_RESERVED = re.compile(
    "alignas|alignof|and|and_eq|asm|auto|bitand|bitor|bool|break|case|catch|char|class|compl|complex|const|"
    "constexpr|continue|default|delete|do|double|else|enum|errno|explicit|export|extern|false|float|for|friend|"
    "goto|i386|if|inline|int|linux|long|mutable|namespace|new|not|not_eq|nullptr|operator|or|or_eq|private|"
    "protected|public|register|restrict|return|short|signed|sizeof|static|static_assert|stderr|stdin|stdout|"
    "struct|switch|template|this|thread_local|throw|true|try|typedef|typeof|union|unix|unsigned|using|virtual|"
    "void|volatile|while|xor|xor_eq"
)


def snake(name: str) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", name).lower()


def member(name: str) -> str:
    # No name in a protocol ends in an underscore, so this one is free.
    return f"{snake(name)}_" if _RESERVED.fullmatch(snake(name)) else snake(name)


def function(signature: str, body: Iterable[str]) -> str:
    return "\n".join([f"static inline {signature}", "{", *indented(body), "}"])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {line}" for line in lines]


def conjunction(conditions: Iterable[str]) -> str:
    return " && ".join(conditions) or "true"


def longest_run(term: Term) -> int:
    """The most events that a term without choice sends."""
    return sum(
        max(longest_run(step.then), longest_run(step.otherwise))
        if isinstance(step, Branch)
        else isinstance(step, Emit)
        for step in term
    )


class CTypes:
    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self.prefix = snake(protocol.name)
        self._composites = [kind for kind in protocol.types if isinstance(kind, Array | Record)]
        limits = [kind.max_bytes for kind in protocol.types if isinstance(kind, Text)]
        self._text_bytes = max([*limits, *(len(text.encode()) for text in texts(protocol))], default=None)

    def name(self, kind: Type) -> str:
        match kind:
            case Bool():
                return "bool"
            case Int():
                return f"{layout.wire_type(kind).lower().replace('uint64', 'int64')}_t"
        return f"{self.prefix}_{self._tag(kind)}"

    def symbol(self, value: str) -> str:
        return f"{self.prefix}_value_{snake(value)}".upper()

    def event_kind(self, name: str) -> str:
        return f"{self.prefix}_event_{snake(name)}".upper()

    def initializer(self, kind: Type, value: Value) -> str:
        match kind:
            case Bool():
                return str(value).lower()
            case Int():
                return f"INT64_C({value})" if value >= 0 else f"(-INT64_C({-value}))"
            case Enum():
                return self.symbol(value)
            case Text():
                plain = (chr(b) if chr(b).isalnum() and b < 128 else f"\\{b:03o}" for b in value.encode())
                return f'{{"{"".join(plain)}"}}'
        items = ", ".join(map(self.initializer, parts(kind), value))
        return f"{{{{{items}}}}}" if isinstance(kind, Array) else f"{{{items}}}"

    def valid(self, kind: Type, place: str) -> str:
        p = self.prefix
        match kind:
            case Bool():
                return "true"
            case Int():
                low, high = (self.initializer(kind, bound) for bound in (kind.low, kind.high))
                return f"{p}_le({low}, {place}) && {p}_le({place}, {high})"
            case Enum():
                return f"({' || '.join(f'{place} == {self.symbol(value)}' for value in kind.values)})"
            case Text():
                return f"{p}_valid_text(&{place}, {kind.max_bytes})"
        return f"{p}_valid_{self._tag(kind)}(&{place})"

    def same(self, kind: Type, left: str, right: str) -> str:
        if isinstance(kind, Bool | Int | Enum):
            return f"{self.prefix}_eq({left}, {right})"
        return f"{self.prefix}_same_{self._tag(kind)}(&{left}, &{right})"

    def all_valid(self, fields: tuple[Field, ...], owner: str) -> str:
        return conjunction(self.valid(field.type, owner + member(field.name)) for field in fields)

    def all_same(self, fields: tuple[Field, ...], left: str, right: str) -> str:
        return conjunction(self.same(f.type, left + member(f.name), right + member(f.name)) for f in fields)

    def definitions(self) -> list[str]:
        protocol, p = self._protocol, self.prefix
        blocks = []
        if protocol.symbols:
            # An integer of fixed width and not the enum itself, so that any bits can be read and refused.
            blocks.append(
                f"{_block('enum', map(self.symbol, protocol.symbols), ',')};\ntypedef uint16_t {p}_value;"
            )
        if self._text_bytes is not None:
            blocks.append(
                f"typedef struct {{\n    char bytes[{self._text_bytes + 1}]; /* ends in NUL */\n}} {p}_text;"
            )
        for kind in self._composites:
            if isinstance(kind, Array):
                lines = [f"{self.name(kind.element)} at[{kind.size}]"]
            else:
                lines = self._declarations(kind.fields)
            blocks.append(f"typedef {_block('struct', lines)} {self.name(kind)};")
        union = self.union({event.name: event.parameters for event in protocol.declarations})
        return [
            *blocks,
            f"typedef {_block('struct', self._declarations(protocol.state) or ['char none'])} {p}_state;",
            f"typedef {_block('enum', map(self.event_kind, protocol.events), ',')} {p}_event_kind;",
            f"typedef {_block('struct', [f'{p}_event_kind kind', union])} {p}_event;",
        ]

    def functions(self) -> list[str]:
        """What `valid` and `same` call."""
        p, blocks = self.prefix, []
        if self._text_bytes is not None:
            ends = [
                "for (size_t i = 0; i <= limit; i++)",
                "    if (a->bytes[i] == 0) return true;",
                "return false;",
            ]
            same = ["size_t i = 0;", "while (a->bytes[i] != 0 && a->bytes[i] == b->bytes[i]) i++;"]
            blocks += [
                function(f"bool {p}_valid_text(const {p}_text *a, size_t limit)", ends),
                function(
                    f"bool {p}_same_text(const {p}_text *a, const {p}_text *b)",
                    [*same, "return a->bytes[i] == b->bytes[i];"],
                ),
            ]
        for kind in self._composites:
            if isinstance(kind, Array):
                tests = self.valid(kind.element, "a->at[i]"), self.same(kind.element, "a->at[i]", "b->at[i]")
                loop = f"for (size_t i = 0; i < {kind.size}; i++)"
                valid, same = ([loop, f"    if (!({test})) return false;", "return true;"] for test in tests)
            else:
                valid = [f"return {self.all_valid(kind.fields, 'a->')};"]
                same = [f"return {self.all_same(kind.fields, 'a->', 'b->')};"]
            name, tag = self.name(kind), self._tag(kind)
            blocks.append(function(f"bool {p}_valid_{tag}(const {name} *a)", ["(void)a;", *valid]))
            blocks.append(function(f"bool {p}_same_{tag}(const {name} *a, const {name} *b)", same))
        valid_state = ["(void)a;", f"return {self.all_valid(self._protocol.state, 'a->')};"]
        return [
            *blocks,
            function(f"bool {p}_valid_state(const {p}_state *a)", valid_state),
            self._same_event(),
        ]

    def switch(self, cases: dict[str, str]) -> list[str]:
        """Returns a result for each name of an event."""
        arms = [f"case {self.event_kind(name)}: return {result};" for name, result in cases.items()]
        return ["switch (event->kind) {", *arms, "default: return false;", "}"]

    def union(self, members: dict[str, tuple[Field, ...]]) -> str:
        """Declares `as`, with a struct for each name that has fields."""
        structs = [
            f"struct {{ {'; '.join(self._declarations(fields))}; }} {member(name)}"
            for name, fields in members.items()
            if fields
        ]
        return "\n    ".join(f"{_block('union', structs or ['char none'])} as".splitlines())

    def _same_event(self) -> str:
        p = self.prefix
        cases = {
            name: self.all_same(one.parameters, f"expected->as.{member(name)}.", f"event->as.{member(name)}.")
            for name, one in self._protocol.actions.items()
        }
        body = ["if (event->kind != expected->kind) return false;", *self.switch(cases)]
        return function(f"bool {p}_same_event(const {p}_event *expected, const {p}_event *event)", body)

    def _tag(self, kind: Enum | Text | Record | Array) -> str:
        match kind:
            case Record():
                return f"record_{snake(kind.name)}"
            case Array():
                return f"array{[one for one in self._composites if isinstance(one, Array)].index(kind) + 1}"
        return "value" if isinstance(kind, Enum) else "text"

    def _declarations(self, fields: tuple[Field, ...]) -> list[str]:
        return [f"{self.name(field.type)} {member(field.name)}" for field in fields]


def _block(keyword: str, lines: Iterable[str], end: str = ";") -> str:
    return "\n".join([f"{keyword} {{", *(f"    {line}{end}" for line in lines), "}"])
