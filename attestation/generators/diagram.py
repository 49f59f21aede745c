"""A Mermaid flowchart. Inputs and other starts are rounded, replies flags, and commands boxes."""

import itertools
from collections.abc import Iterable

from attestation.language.expressions import ONLY_IF
from attestation.language.spelling import spell
from attestation.language.syntax import Branch, Check, Choice, Emit, Protocol, Term
from attestation.language.types import Field

_SHAPES = {
    "start": '(["{}"])',
    "reply": '>"{}"]',
    "command": '["{}"]',
    "skip": '("{}")',
    "branch": '{{"{}"}}',
    "choice": '{{{{"{}"}}}}',
}
# A node, and the arrow that leaves it.
_Exit = tuple[str, str]


def generate(protocol: Protocol) -> str:
    chart = _Chart(protocol)
    for request in protocol.inputs.values():
        chart.draw(request.turn, [(chart.node("start", _titled(request.name, request.parameters)), "-->")])
    if protocol.standing:
        idle = chart.node("start", "between turns" if protocol.inputs else "at any time")
        for standing in protocol.standing:
            title = _titled(standing.command, protocol.commands[standing.command].parameters)
            chart.node("command", title, [(idle, _arrow(_permitted(standing.permissions)))])
    for reflex in protocol.reflexes:
        start = chart.node("start", f"reflex: {reflex.name}")
        chart.draw(reflex.body, [(start, _arrow(spell(reflex.condition)))])
    faults = []
    if protocol.reading and protocol.clock:
        reading = chart.node("start", _titled(protocol.reading.name, protocol.sensors))
        checks = protocol.reading.checks + protocol.clock.fresh
        faults = [(reading, _arrow(f"breaks {one.claim}")) for one in checks if one.kind == "assumption"]
    if faults or protocol.safe_action:
        chart.draw(protocol.safe_action, [(chart.node("start", "latch", faults), "-->")])
    return "\n".join(chart.lines) + "\n"


class _Chart:
    def __init__(self, protocol: Protocol) -> None:
        self.lines = ["flowchart TD"]
        self._actions = protocol.actions
        self._numbers = itertools.count(1)

    def node(self, shape: str, text: str, exits: Iterable[_Exit] = ()) -> str:
        name = f"n{next(self._numbers)}"
        self.lines.append(f"  {name}{_SHAPES[shape].format(_escaped(text))}")
        self.lines.extend(f"  {source} {arrow} {name}" for source, arrow in exits)
        return name

    def draw(self, term: Term, exits: list[_Exit]) -> list[_Exit]:
        for step in term:
            if isinstance(step, Emit):
                text = " ".join([step.name, ", ".join(map(spell, step.arguments))])
                exits = [(self.node(self._actions[step.name].kind, text, exits), "-->")]
            elif isinstance(step, Branch):
                fork = self.node("branch", f"{spell(step.condition)}?", exits)
                exits = self.draw(step.then, [(fork, "-->|yes|")]) + self.draw(
                    step.otherwise, [(fork, "-->|no|")]
                )
            elif isinstance(step, Choice):
                fork, exits = self.node("choice", "the controller chooses", exits), []
                for option in step.options:
                    picks = _titled("any", option.picks) if option.picks else ""
                    label = ": ".join(filter(None, [picks, _permitted(option.permissions)]))
                    exits += self.draw(option.then, [(fork, _arrow(label))])
        return exits


def _titled(name: str, fields: tuple[Field, ...]) -> str:
    return " ".join([name, ", ".join(field.name for field in fields)])


def _permitted(checks: tuple[Check, ...]) -> str:
    """The author's own reasons, where there are any."""
    return "; ".join(one.claim.removeprefix(ONLY_IF) for one in checks if one.kind == "permission")


def _arrow(label: str) -> str:
    return f'-->|"{_escaped(label)}"|' if label else "-->"


def _escaped(text: str) -> str:
    return "".join(c if c.isalnum() or c in " _,.?=+-*/()[]:" else f"#{ord(c)};" for c in text.strip())
