"""A program that was written against a release keeps working."""

import re
import subprocess
import sys

import pytest

from attestation.generators.capnp import generate
from attestation.loader import load_protocol
from attestation.prover.proof import prove
from tests.release import surface
from tests.release.conftest import V1, V2
from warehouse.protocol import protocol

ROOT = V1.parents[2]
LINES = [line.split() for pins in (V1, V2) for line in (pins / "surface.txt").read_text().splitlines()]
DIGESTS = {
    "rack": "f364f8c17984636690d1386ee1404f7df556347ad92664bcfbef2dc572b5ecfa",
    "furnace": "3ff36c1c0a278eb747a78028e3b4c6afcb33cce01b8c2016129127382b8e4832",
}


def takes_the_same_calls(released, current):
    def positional(parameters):
        return [p.rstrip("=") for p in parameters if p[0] not in "@*"]

    def named(parameters):
        return {p.strip("@="): p.endswith("=") or p[0] == "*" for p in parameters}

    was_optional, is_optional = named(released), named(current)
    return (
        positional(current)[: len(positional(released))] == positional(released)
        and was_optional.keys() <= is_optional.keys()
        and all(is_optional[name] for name in is_optional if was_optional.get(name, True))
    )


@pytest.mark.parametrize(
    ("current", "verdict"),
    [
        ("a b= @c=", True),
        ("a= b= d= c= @e=", True),
        ("a d= b= @c=", False),
        ("a b @c=", False),
        ("a b= @c= @d", False),
        ("a b=", False),
    ],
)
def test_the_comparison_of_signatures(current, verdict):
    assert takes_the_same_calls(["a", "b=", "@c="], current.split()) == verdict


def test_every_callable_takes_the_calls_that_it_took():
    broken = []
    for name, *released in (line for line in LINES if line[0] != "hbw"):
        try:
            current = surface.parameters(surface.resolve(name))
        except (ImportError, AttributeError):
            broken.append(f"{name} is gone")
            continue
        if not takes_the_same_calls(released, current):
            broken.append(f"{name} took {released} and takes {current}")
    assert not broken, "\n".join(broken)


def test_every_command_has_its_flags():
    commands = [(line[1], set(line[2:])) for line in LINES if line[0] == "hbw"]
    assert {name for name, _ in commands} <= surface.SUMMARIES.keys()
    assert not {name: gone for name, flags in commands if (gone := flags - set(surface.flags(name)))}


def declarations(text):
    """The numbered lines of a schema, each under the declaration that holds it."""
    found, holders = set(), []
    for line in re.sub(r"#.*", "", text).splitlines():
        # A method may gain parameters at the end, so each stands by itself, with its place.
        head, _, rest = " ".join(line.split()).partition("(")
        parameters, _, results = rest.partition(")")
        if "@" in line:
            found.add((*holders, head, results))
            found |= {(*holders, head, *one) for one in enumerate(filter(None, parameters.split(", ")))}
        holders = [*holders, line.split()[1]] if line.rstrip().endswith("{") else holders
        holders = holders[:-1] if line.strip() == "}" else holders
    return found


@pytest.mark.parametrize(
    "released", [*V1.glob("schemas/*"), *V2.glob("schemas/*")], ids=lambda path: path.name
)
def test_schemas_only_grow(released):
    (current,) = [
        path
        for part in ("attestation", "warehouse", "examples/*")
        for path in ROOT.glob(f"{part}/{released.name}")
    ]
    assert declarations(released.read_text()) <= declarations(current.read_text())


def test_what_the_manual_and_the_examples_imported_is_there():
    program = (
        V2 / "imports.txt"
    ).read_text() + f"import runpy; runpy.run_path({str(V2 / 'programs/planner.py')!r})"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True, text=True).stderr == ""


@pytest.mark.parametrize("name", ["level", "torque", "planned"])
def test_a_released_shield_is_still_proved(name):
    assert prove(load_protocol(V2 / "programs" / f"{name}.py")).status == "proved"


@pytest.mark.parametrize(("name", "schema_file"), [("rack", "hbw.capnp"), ("furnace", "furnace.capnp")])
def test_a_released_protocol_keeps_its_digest_and_schema(name, schema_file):
    released = load_protocol(V1 / "programs" / f"{name}.py")
    assert released.digest == DIGESTS[name]
    assert declarations(generate(released)) == declarations((V1 / "schemas" / schema_file).read_text())


def test_the_warehouse_is_the_released_one():
    assert protocol.digest == DIGESTS["rack"]


def test_a_program_that_steps_the_monitor():
    output = subprocess.check_output([sys.executable, V1 / "programs" / "monitor.py"], text=True)
    assert output.splitlines() == [
        "NotFull, Store red",
        "True - NotFull 2 empty empty",
        "True - Store red 1 empty empty",
        "False expected Store red Store red 1 empty empty",
        "True - None 0 red empty",
    ]
