"""A Mermaid flowchart of every turn: inputs are rounded, replies are flags, and commands are boxes."""

import itertools

from attestation.language.core import Branch, Emit, Protocol, Term
from attestation.language.spelling import spell

_SHAPES = {"input": '(["{}"])', "reply": '>"{}"]', "command": '["{}"]', "branch": '{{"{}"}}'}
# A node, and the arrow that leaves it.
_Exit = tuple[str, str]


def generate(protocol: Protocol) -> str:
    lines, numbers = ["flowchart TD"], itertools.count(1)

    def node(shape: str, text: str, exits: list[_Exit]) -> str:
        name = f"n{next(numbers)}"
        lines.append(f"  {name}{_SHAPES[shape].format(_escaped(text))}")
        lines.extend(f"  {source} {arrow} {name}" for source, arrow in exits)
        return name

    def draw(term: Term, exits: list[_Exit]) -> list[_Exit]:
        for step in term:
            if isinstance(step, Emit):
                text = " ".join([step.name, ", ".join(map(spell, step.arguments))])
                exits = [(node(protocol.actions[step.name].kind, text, exits), "-->")]
            elif isinstance(step, Branch):
                fork = node("branch", f"{spell(step.condition)}?", exits)
                exits = draw(step.then, [(fork, "-->|yes|")]) + draw(step.otherwise, [(fork, "-->|no|")])
        return exits

    for request in protocol.inputs.values():
        title = " ".join([request.name, ", ".join(field.name for field in request.parameters)])
        draw(request.turn, [(node("input", title, []), "-->")])
    return "\n".join(lines) + "\n"


def _escaped(text: str) -> str:
    return "".join(c if c.isalnum() or c in " _,.?=+-*/()[]:" else f"#{ord(c)};" for c in text.strip())
