"""The mutation run's own parts. The run itself is `python -m hil.campaigns.mutation`."""

import importlib
import os
from pathlib import Path

import pytest

from hil.campaigns.mutants import mutants, units
from hil.campaigns.mutation import complaints, in_child

SOURCE = """
LIMIT = 3

class Gate:
    @property
    def is_open(self) -> bool:
        "Not a site."
        return self.count < LIMIT and not self.locked
"""


@pytest.fixture
def sample(tmp_path, monkeypatch):
    (tmp_path / "mutated_sample.py").write_text(SOURCE)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return {mutant.change: mutant for unit in units(Path("mutated_sample.py")) for mutant in mutants(unit)}


def test_each_change_takes_effect_in_its_child_alone(sample):
    gate = importlib.import_module("mutated_sample").Gate()
    gate.count, gate.locked = 3, False
    both = "self.count < LIMIT and (not self.locked)"
    assert {
        change: in_child(lambda mutant=mutant: mutant.unit.install() or [gate.is_open])
        for change, mutant in sample.items()
    } == {
        "LIMIT = 3 -> LIMIT = 4": [True],
        f"return {both} -> pass": [None],
        f"{both} -> self.count < LIMIT or not self.locked": [True],
        f"{both} -> not self.locked": [True],
        f"{both} -> self.count < LIMIT": [False],
        "self.count < LIMIT -> self.count <= LIMIT": [True],
        "not self.locked -> self.locked": [False],
    }
    assert gate.is_open is False


def test_a_child_that_fails_gives_nothing():
    assert [in_child(lambda: 1 / 0), in_child(lambda: os._exit(1))] == [None, None]


def test_a_survivor_needs_an_explanation_and_an_explanation_a_survivor():
    explained = {("f", "a"): "the same", ("f", "b"): " ", ("g", "a"): "was the same"}
    assert complaints([("f", "a"), ("f", "b"), ("f", "c")], explained) == [
        'unexplained: ["f"] "b"',
        'unexplained: ["f"] "c"',
        'stale: ["g"] "a"',
    ]
