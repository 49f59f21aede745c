"""Every module of attestation/ that 8f3d8bb had still imports, and a moved one has the names that it had."""

import importlib
import pickle
import subprocess
import sys
from pathlib import Path

import pytest

from attestation.language import syntax
from attestation.moved import MOVED

LINES = Path(__file__).with_name("attestation_8f3d8bb.txt").read_text().splitlines()
RELEASED = {module: names for module, *names in map(str.split, LINES)}
# The shields' own copy of the fail-safe. No manual, help or example offered these.
REPLACED = {"Shield", "ShieldPorts", "ShieldCore", "OnReading", "needs_shield"}


@pytest.mark.parametrize("released", RELEASED)
def test_a_released_module_imports_and_a_moved_one_keeps_its_names(released):
    module = importlib.import_module(released)
    assert (
        released not in MOVED
        or {name for name in RELEASED[released] if not hasattr(module, name)} <= REPLACED
    )


def test_each_form_of_import_finds_a_moved_module_in_a_fresh_process():
    program = """
import attestation.prover.smt
from attestation.language import core
from attestation.prover import report, search
from attestation.verdicts import *
from attestation.monitor import Monitor, Event as Same
assert Event is Same and core.Protocol and report
assert search.with_shortest_traces and attestation.prover.smt.Script
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_a_pickle_finds_a_moved_class():
    assert pickle.loads(b"cattestation.language.core\nProtocol\n.") is syntax.Protocol


def test_what_never_existed_is_still_missing():
    with pytest.raises(ImportError):
        importlib.import_module("attestation.language.kernel")
    assert not hasattr(importlib.import_module("attestation.verdicts"), "Monitor")
