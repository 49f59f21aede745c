"""Invariants that are true but not inductive need no hints, and only a run from the start disproves."""

import itertools
import json

import pytest

from attestation.errors import BadInput
from attestation.language.syntax import Const, Op, Ref
from attestation.language.types import Bool, Int
from attestation.monitor import Event, Monitor
from attestation.prover.explain import report
from attestation.prover.induction.obligations import INFERRED
from attestation.prover.proof import prove
from attestation.prover.search import exploration, inference
from attestation.prover.search.runs import Runs, goal
from examples.jugs import jugs
from examples.two_phase import two_phase_commit
from hbw.cli import main
from hbw.commands import prove as prove_command
from tests.language.peterson import peterson
from tests.language.protocols import small, small_file
from tests.language.shield_oracle import everything_that_can_happen

TWINS = (
    'a, b = (p.variable(name, Int(0, 10**9), 0) for name in "ab")',
    'Up = p.command("Up", k, effect=[a.becomes(a + k), b.becomes(b + 2 * k)])',
    "p.turn(Go, If(a < 10**8, [Yes, Up(k)], No))",
)


@pytest.mark.parametrize(
    "protocol",
    [
        peterson(),
        two_phase_commit(3),
        jugs(4, 6, wanted=3),
        pytest.param(two_phase_commit(6), marks=pytest.mark.campaign),
    ],
    ids=["Peterson", "three managers", "even jugs", "six managers"],
)
def test_a_classic_is_proved_without_hints(protocol):
    proof = prove(protocol)
    assert proof.status == "proved"
    assert proof.protocol.inferred


def test_a_proof_finds_the_same_lemmas_whatever_was_proved_before_it():
    assert len({prove(two_phase_commit(3)).lemmas for _ in range(3)}) == 1


@pytest.mark.parametrize(
    ("managers", "states"), [(3, 288), pytest.param(6, 50_816, marks=pytest.mark.campaign)]
)
def test_two_phase_commit_has_as_many_states_as_tlc_counts(managers, states):
    protocol = two_phase_commit(managers)
    runs = Runs(protocol, [goal("Commit", protocol.invariants[0])])
    search = exploration.Exploration(runs)
    search.breadth_first(10**7)
    assert (search.is_exhausted, len(runs.states)) == (True, states)


@pytest.mark.parametrize(
    "protocol", [jugs(3, 5, wanted=4), peterson(polite=False)], ids=["Die Hard", "impolite lock"]
)
def test_a_false_invariant_is_disproved_in_six_steps(protocol):
    failure = prove(protocol).failures[0]
    example = failure.counterexample
    assert (failure.status, example.variables) == ("disproved", protocol.initial)
    assert (len(example.turns), example.is_shortest) == (6, True)


def test_no_state_that_may_be_adopted_leads_to_a_failure_and_each_reachable_one_may_be():
    proved = prove(peterson()).protocol
    monitor, adoptable = Monitor(proved), set()
    lines, flags = proved.state[0].type.element.values, [False, True]
    for variables in itertools.product(
        itertools.product(lines, lines), itertools.product(flags, flags), (0, 1)
    ):
        try:
            adoptable.add(monitor.start(variables).variables)
        except BadInput:
            continue
    for variables, name, who in itertools.product(adoptable, proved.inputs, (0, 1)):
        agenda, broken = monitor.plan(variables, Event(name, (who,)))
        assert (broken, agenda[-1][1] in adoptable) == (None, True)
    assert {state.variables for state in everything_that_can_happen(proved)[1]} <= adoptable


@pytest.mark.parametrize(
    "lines",
    [
        TWINS,
        # Each product stays within 0..10, which no linear argument shows.
        ('p.turn(Go, Yes, p.command("C", k, requires=n != 5, effect=n.becomes((n * n + 3) % 11)) (k))',),
        (
            'word = p.variable("word", Text(4), "a"); Swap = p.command("Swap", effect=word.becomes("b"))',
            'p.turn(Go, Yes, Swap, p.command("C", requires=n == 0))',
            'p.turn(p.input("Ask", replies=[Yes]), Yes, If((word != "a") & (word != "b"), Add(1)))',
        ),
    ],
    ids=["too many states", "not linear", "text"],
)
def test_what_no_run_reaches_is_no_failure(tmp_path, lines):
    assert prove(small(tmp_path, *lines)).status == "proved"


@pytest.mark.parametrize(
    "lines",
    [
        (
            'a, b = (p.variable(name, Int(0, 10**9), 0) for name in "ab")',
            'Up = p.command("Up", k, effect=[a.becomes(a + 1), b.becomes(b + k)])',
            'p.invariant("far from the end", b <= 3 * 10**8); p.turn(Go, If(a < 10**8, [Yes, Up(k)], No))',
        ),
        (
            'mode = p.variable("mode", Enum("Mode", ["off", "slow", "fast"]), "off")',
            'word = p.variable("word", Text(4), "a")',
            'On = p.command("On", effect=[mode.becomes("slow"), word.becomes("b")])',
            'p.turn(Go, Yes, If(k == 1, On), If((mode == "fast") | (word == "c"), Add(3)))',
        ),
    ],
    ids=["a bound between integers", "enums and text"],
)
def test_spacer_alone_finds_lemmas(tmp_path, monkeypatch, lines):
    monkeypatch.setattr(inference, "QUESTIONS", 0)
    monkeypatch.setattr(inference, "EVENTS", 1)
    monkeypatch.setattr(exploration, "MAX_REPEATS", 1)
    monkeypatch.setattr(inference, "patterns", lambda _: [])
    assert prove(small(tmp_path, *lines), timeout=10).status == "proved"


def test_a_lemma_counts_only_if_it_is_proved_itself(tmp_path, monkeypatch):
    def settle(self, *_):
        self.lemmas = {Op("<", (Ref("new", "n", Int(0, 10)), Const(5, Int(5, 5))), Bool()): None}
        self.runs.open.clear()

    monkeypatch.setattr(inference.Inference, "settle", settle)
    proof = prove(small(tmp_path, "p.turn(Go, Yes, Add(k))"))
    assert proof.status == "unknown"
    assert {one.check.claim for one in proof.failures} == {INFERRED.claim, "the range 0..10 of n"}


def test_a_failure_too_deep_to_reach_is_not_proved_and_not_disproved(tmp_path):
    lines = (
        'row = p.variable("row", Array(Int(0, 99), 5), 0); m = p.variable("m", Int(0, 10**9), 0)',
        'p.turn(Go, Yes, p.command("Up", effect=m.becomes(m + 1)))',
    )
    proof = prove(small(tmp_path, *lines), timeout=0.3)
    example = proof.failures[0].counterexample
    assert (proof.status, example.reach, example.variables) == ("unknown", "undecided", (0, (0,) * 5, 10**9))
    text = report.as_text(proof, [])
    assert text.startswith("not proved: ")
    assert "add an invariant" in text


def test_the_command_shows_progress_apart_from_its_result(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(prove_command, "PROGRESS_SECONDS", 0.001)
    assert main(["prove", str(small_file(tmp_path, *TWINS)), "--json"]) == 0
    out, err = capsys.readouterr()
    assert json.loads(out)["inferred"]
    assert "states seen" in err
