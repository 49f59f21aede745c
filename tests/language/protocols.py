"""Protocols for the tests: the shipped ones, small ones from a few lines, and random ones."""

import random
import textwrap
from pathlib import Path

import pytest

from attestation.language import Array, Bool, Builder, Enum, If, Int, Parameter, Record, choose, old
from attestation.language import types as language_types
from attestation.language.source import Mistake
from attestation.loader import load_protocol
from attestation.monitor import Event
from warehouse import PROTOCOL_FILE

FILES = {
    "warehouse": PROTOCOL_FILE,
    "furnace": Path(__file__).parents[2] / "examples/furnace/protocol.py",
    "depot": Path(__file__).with_name("depot.py"),
}
SHIELDS = {
    "level": Path(__file__).parents[2] / "examples/level/protocol.py",
    "torque": Path(__file__).parents[2] / "examples/torque/protocol.py",
    "planned": PROTOCOL_FILE.with_name("planned.py"),
}

PRELUDE = """\
from attestation.language import *
p = Builder("Small")
n = p.variable("n", Int(0, 10), initial=0)
k = Parameter("k", Int(1, 3))
Yes, No = p.reply("Yes"), p.reply("No")
Go = p.input("Go", k, replies=[Yes, No])
Add = p.command("Add", k, effect=n.becomes(n + k))
"""
FIRST_LINE = PRELUDE.count("\n") + 1
SAFE_TURN = "p.turn(Go, If(n + k <= 10, [Yes, Add(k)], No))"


def small_file(folder, *lines):
    """PRELUDE and then these lines, the first of which is FIRST_LINE."""
    path = folder / "small.py"
    path.write_text(PRELUDE + "\n".join(map(textwrap.dedent, lines)) + "\nprotocol = p.build()\n")
    return path


def small(folder, *lines):
    return load_protocol(small_file(folder, *lines))


def edited_file(folder, name, right, wrong):
    source = (FILES | SHIELDS)[name].read_text()
    assert source.count(right) == 1
    (folder / "edited.py").write_text(source.replace(right, wrong))
    return folder / "edited.py"


def seeds(quick, in_all):
    return [*range(quick), *(pytest.param(n, marks=pytest.mark.campaign) for n in range(quick, in_all))]


def random_value(kind, dice):
    match kind:
        case language_types.Bool():
            return dice.random() < 0.5
        case language_types.Int():
            return dice.randint(kind.low, kind.high)
        case language_types.Enum():
            return dice.choice(kind.values)
        case language_types.Text():
            return dice.choice([text for text in ("", "ok", "é", "abcd", "fine ✓") if text in kind])
    return tuple(random_value(part, dice) for part in language_types.parts(kind))


def random_event(declarations, dice):
    declared = dice.choice(list(declarations))
    return Event(declared.name, tuple(random_value(field.type, dice) for field in declared.parameters))


def random_protocol(seed):
    """Mostly unsafe, and with so few states that a test can try them all."""
    dice = random.Random(seed)
    while True:
        try:
            return _random_protocol(dice)
        except Mistake:
            continue


def _random_protocol(dice):
    p = Builder("Random")
    n = p.variable("n", Int(-1, 2), initial=0)
    row = p.variable("row", Array(Int(0, 2), 2), initial=0)
    Tint = Enum("Tint", ["dark", "light"])
    pair = p.variable("pair", Record("Pair", on=Bool(), tint=Tint), initial={"on": False, "tint": "dark"})
    k = Parameter("k", Int(-1, 1))

    def number(depth, atoms):
        if depth == 0:
            return dice.choice(atoms)
        left, right = (number(dice.randrange(depth), atoms) for _ in range(2))
        return dice.choice(
            [
                lambda: left + right,
                lambda: left - dice.randint(0, 2),
                lambda: left * right,
                lambda: left // right,
                lambda: left % dice.randint(2, 3),
                lambda: row[left],
                lambda: row[row.find(left)],
                lambda: row.find(lambda x: condition(depth - 1, [*atoms, x, x])),
                lambda: row.count(left),
                lambda: row.count(lambda x: condition(depth - 1, [*atoms, x, x])),
                lambda: choose(condition(depth - 1, atoms), left, right),
            ]
        )()

    def condition(depth, atoms):
        left, right = number(depth, atoms), number(0, atoms)
        simple = [lambda: left < right, lambda: left == right, lambda: left >= 1, lambda: pair["on"]]
        compound = [
            lambda: condition(depth - 1, atoms) & condition(depth - 1, atoms),
            lambda: (pair["tint"] == "dark") | condition(depth - 1, atoms),
            lambda: row.any(left),
            lambda: row.all(left),
            lambda: row.all(lambda x: condition(depth - 1, [*atoms, x, x])),
        ]
        return dice.choice(simple + compound * (depth > 0))()

    def effect():
        value = number(dice.randint(0, 2), [n, k])
        return dice.choice(
            [
                lambda: n.becomes(value),
                lambda: row[number(1, [n, k])].becomes(value),
                lambda: [row[0].becomes(row[1]), row[1].becomes(value % 3)],
                lambda: pair.becomes({"on": value > 0, "tint": choose(pair["on"], "dark", "light")}),
            ]
        )()

    def commands():
        first, second = (dice.choice(actions)(number(dice.randint(0, 1), [k])) for _ in range(2))
        return [If(condition(2, [n, k]), first, dice.choice([[], second])), second]

    p.invariant("random", (n == 0) | condition(1, [n]))
    Yes = p.reply("Yes")
    Go = p.input("Go", k, replies=[Yes])
    actions = [p.command(name, k, requires=condition(1, [n, k]) | (k > -1), effect=effect()) for name in "AB"]
    p.turn(Go, Yes, commands())
    p.guarantee(Go, "random", number(1, [n, k]) <= old(number(1, [n, k])) + 1)
    return p.build()
