import re

import pytest

from attestation.generators import capnp
from attestation.language.release import is_released
from attestation.loader import load_protocol
from attestation.prover.proof import prove
from tests.examples.console import ROOT, blocks

FURNACE = ROOT / "examples/furnace/protocol.py"
((_, _, SESSION),) = blocks(ROOT / "examples/README.md")


def actuations(console):
    return re.findall(r"^\w+ = \w+$", console.background_output(), re.MULTILINE)


def test_the_committed_schema_is_current_and_released():
    protocol = load_protocol(FURNACE)
    assert FURNACE.with_name("furnace.capnp").read_text() == capnp.generate(protocol)
    assert is_released(protocol, FURNACE)


@pytest.mark.campaign
def test_it_shuts_down_in_order_behind_the_attestor(console):
    (console.folder / "examples").symlink_to(ROOT / "examples")
    console.play(SESSION)
    assert actuations(console) == [
        "temperature = 1250",
        "fuel = False",
        "temperature = 1050",
        "temperature = 850",
        "temperature = 700",
        "blast = False",
        "purged = True",
        "gas_main = closed",
    ]


def test_a_hasty_controller_moves_nothing(console):
    (console.folder / "examples").symlink_to(ROOT / "examples")
    for command in re.findall(r"^\$ (.*) &$", SESSION, re.MULTILINE):
        console.start(command.replace("controller.py", "controller.py --hasty"))
    output = console.run("""python examples/ask.py furnace-state '{"event": "ShutdownRequest"}'""")
    assert "StopBlast" in output
    assert "StopFuel" in output
    assert "fail-safe" in output
    assert actuations(console) == []


@pytest.mark.parametrize(
    ("right", "wrong", "claim"),
    [
        ("StopBlast, Purge,", "Purge, StopBlast,", "the precondition of Purge"),
        ("Purge, CloseGasMain]", "CloseGasMain, Purge]", "the precondition of CloseGasMain"),
        ("[If(fuel, StopFuel), cool_down,", "[cool_down,", "the precondition of StopBlast"),
        ("] * 3", "] * 2", "the precondition of StopBlast"),
        ("(~fuel | (degrees >= IGNITION))", "True", "the invariant 'fuel burns'"),
    ],
)
def test_another_order_is_disproved(tmp_path, right, wrong, claim):
    assert right in FURNACE.read_text()
    (tmp_path / "wrong.py").write_text(FURNACE.read_text().replace(right, wrong))
    proof = prove(load_protocol(tmp_path / "wrong.py"))
    assert proof.status == "disproved"
    assert claim in [outcome.check.claim for outcome in proof.failures]
