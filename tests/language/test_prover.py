import itertools
from dataclasses import replace

import pytest

from attestation.errors import BadInput
from attestation.language.syntax import Emit
from attestation.loader import load_protocol
from attestation.monitor import Event, Monitor
from attestation.prover.explain import shortest
from attestation.prover.explain.shortest import with_shortest_traces
from attestation.prover.explain.vacuity import warnings
from attestation.prover.induction.obligations import Induction
from attestation.prover.induction.solver import Solver
from attestation.prover.proof import prove
from attestation.prover.search import inference
from hil.campaigns import protocol_mutants
from tests.language.protocols import FILES, FIRST_LINE, SAFE_TURN, edited_file, random_protocol, seeds, small
from tests.language.shield_oracle import everything_that_can_happen

# No solver knows that there are no such integers.
TOO_HARD = (
    'x, y, z = (p.variable(name, Int(1, 10**6), 1) for name in "xyz")',
    'C = p.command("C", requires=x * x * x + y * y * y != z * z * z)',
    'w = Parameter("w", Int(1, 10**6))',
    'Set = p.command("Set", w, effect=[x.becomes(y), y.becomes(z), z.becomes(w)])',
    'p.turn(Go, Yes, C); p.turn(p.input("Next", w, replies=[Yes]), Yes, Set(w))',
)


def first_failure(protocol):
    return with_shortest_traces(prove(protocol), 100).failures[0]


def inputs_of(example):
    return [str(turn[0]) for turn in example.turns]


@pytest.mark.parametrize("name", FILES)
def test_the_shipped_protocols_are_proved_without_a_warning(name):
    protocol = load_protocol(FILES[name])
    assert prove(protocol).status == "proved"
    assert warnings(protocol, 100) == []


def test_the_warehouses_proof_covers_each_claim():
    outcomes = prove(load_protocol(FILES["warehouse"])).outcomes
    common = ["the range 0..8 of the index into bays", "the rule of one reply, before any command"]
    for request, actions in (
        ("StoreRequest", ["NotFull", "IsFull", "Store"]),
        ("RetrieveRequest", ["HasColor", "DoesNotHaveColor", "Retrieve"]),
    ):
        assert {outcome.check.claim for outcome in outcomes if outcome.subject == request} == {
            *(f"the precondition of {action}" for action in actions),
            *common,
            "the guarantee 'accurate tracking'",
        }


@pytest.mark.parametrize("seed", seeds(6, 150))
def test_it_disproves_exactly_what_the_monitor_can_be_made_to_break(seed):
    protocol = random_protocol(seed)
    broken, _ = everything_that_can_happen(protocol)
    failures = prove(protocol).failures
    assert {outcome.status for outcome in failures} <= {"disproved"}
    assert {outcome.check for outcome in failures} == broken


@pytest.mark.parametrize("seed", seeds(20, 300))
def test_the_obligations_agree_with_the_monitor_in_every_state_reachable_or_not(seed):
    protocol = random_protocol(seed)
    monitor, broken = Monitor(protocol), set()
    rows, pairs = itertools.product(range(3), repeat=2), itertools.product([False, True], ["dark", "light"])
    for variables in itertools.product(range(-1, 3), rows, pairs):
        try:
            monitor.start(variables)
        except BadInput:
            continue
        broken |= {monitor.plan(variables, Event("Go", (k,))).broken for k in (-1, 0, 1)} - {None}
    induction = Induction(protocol)
    answers = Solver(100).ask(induction.script, [one.violation for one in induction.obligations])
    pairs = zip(induction.obligations, answers, strict=True)
    assert {obligation.check for obligation, answer in pairs if not answer.impossible} == broken


def test_a_sample_of_single_edits_to_the_warehouse_is_caught():
    original = load_protocol(FILES["warehouse"])
    sample = protocol_mutants.mutants()[::11]
    verdicts = {protocol_mutants.verdict(mutant, original) for mutant in sample}
    assert "SURVIVED" not in verdicts
    assert "disproved" in verdicts


def test_a_mutant_that_is_safe_but_behaves_otherwise_would_be_noticed():
    source = (
        FILES["warehouse"].read_text().replace('hbw.guarantee(request, "accurate tracking", tracked)', "")
    )
    mutant = protocol_mutants.Mutant("", source.replace("Store(color)", 'Store("red")'))
    assert protocol_mutants.verdict(mutant, load_protocol(FILES["warehouse"])) == "SURVIVED"


def test_a_dropped_guard_gives_the_shortest_trace_to_a_full_rack(tmp_path):
    path = edited_file(
        tmp_path, "warehouse", "If(full, IsFull, [NotFull, Store(color)])", "NotFull, Store(color)"
    )
    path.write_text(path.read_text().replace("rack(9)", "rack(5)"))
    failure = first_failure(load_protocol(path))
    assert failure.check.claim == "the precondition of NotFull"
    assert '"NotFull"' in path.read_text().splitlines()[failure.check.location.line - 1]
    assert failure.counterexample.is_shortest
    assert inputs_of(failure.counterexample) == ["StoreRequest red"] * 6


def test_a_long_way_to_an_overflow_is_found(tmp_path):
    lines = 'm = p.variable("m", Int(0, 2000), 0); p.turn(Go, Yes, p.command("Up", effect=m.becomes(m + 1)))'
    assert len(first_failure(small(tmp_path, lines)).counterexample.turns) == 2001


def test_wide_integers_and_text_are_searched_by_the_solver(tmp_path):
    protocol = small(
        tmp_path,
        'code, word = Parameter("code", Int(0, 2**40)), Parameter("word", Text(8))',
        'Try = p.input("Try", code, word, replies=[Yes, No])',
        'p.turn(Try, If((code == 123456789 + n) & (word == "open"), [Yes, Add(3)], No))',
        "p.turn(Go, No)",
    )
    example = first_failure(protocol).counterexample
    assert example.is_shortest
    assert inputs_of(example) == [f"Try {123456789 + n} open" for n in (0, 3, 6, 9)]


def test_the_solver_goes_on_where_breadth_first_search_gives_up(tmp_path, monkeypatch):
    monkeypatch.setattr(inference, "EVENTS", 1)
    monkeypatch.setattr(shortest, "MAX_TURNS", 1)
    example = first_failure(small(tmp_path, "p.turn(Go, Yes, If(k == 1, Add(3), Add(1)))")).counterexample
    assert (len(example.turns), example.is_shortest) == (4, True)


def test_a_search_that_runs_out_claims_no_more_than_it_tried(tmp_path, monkeypatch):
    monkeypatch.setattr(inference, "EVENTS", 15)
    monkeypatch.setattr(shortest, "MAX_TURNS", 15)
    proof = prove(small(tmp_path, "p.turn(Go, Yes, Add(k))"), hurry=True)
    example = with_shortest_traces(proof, 0).failures[0].counterexample
    assert (example.reach, example.is_shortest, example.turns_searched) == ("reachable", False, 2)


def test_a_long_turn_of_branches_on_an_array_does_not_explode(tmp_path):
    lines = (
        'row = p.variable("row", Array(Bool(), 3), False)',
        'Set = p.command("Set", effect=row[0].becomes(True))',
        "p.turn(Go, Yes, [If(~row[0], Set)] * 60)",
        'p.guarantee(Go, "set", row.count(True) > 0)',
    )
    assert prove(small(tmp_path, *lines)).status == "proved"


def test_an_invariant_must_hold_at_the_start_however_well_it_is_kept(tmp_path):
    failure = first_failure(small(tmp_path, 'p.invariant("never", n < 0)', SAFE_TURN))
    assert (failure.subject, failure.status, failure.check.location.line) == (
        "start",
        "disproved",
        FIRST_LINE,
    )


@pytest.mark.parametrize("names", [[], ["Yes", "No"], ["Tick", "Yes"]])
def test_the_rule_of_one_reply_is_proved_and_not_assumed(tmp_path, names):
    protocol = small(tmp_path, 'p.command("Tick")', SAFE_TURN)
    go = protocol.inputs["Go"]
    bad = replace(go, turn=tuple(Emit(name, (), go.location) for name in names))
    (failure,) = prove(replace(protocol, declarations=(bad, *protocol.actions.values()))).failures
    assert (failure.check.kind, failure.status) == ("reply", "disproved")


def test_a_time_out_is_never_a_pass(tmp_path):
    proof = prove(small(tmp_path, *TOO_HARD), timeout=0.3)
    assert proof.status == "unknown"
    assert "the precondition of C" in [outcome.check.claim for outcome in proof.failures]


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        (["p.turn(Go, If(n > 10, Yes, No))"], "dead branch: for Go this condition never holds"),
        (["p.turn(Go, If(n < 5, Yes, No))", 'p.invariant("low", n < 5)'], "this condition never fails"),
        (['p.invariant("typed", n <= 10)', SAFE_TURN], "the invariant 'typed' holds for any values at all"),
        (['p.invariant("i", (n > 10).implies(n == 3))', SAFE_TURN], "the premise in the invariant 'i' never"),
        (
            ['p.guarantee(Go, "g", (n < old(n)).implies(k == 1))', SAFE_TURN],
            "the premise in the guarantee 'g' never holds",
        ),
        (
            ['C = p.command("C", k, requires=k > 0)', "p.turn(Go, Yes, C(k))"],
            "the precondition of C holds for any",
        ),
        (
            ['m = p.variable("m", Int(0, 99), 5); p.invariant("low", (n > 3).implies(m < 50))', SAFE_TURN],
            "the invariant 'low' holds only because nothing writes m",
        ),
        (['p.invariant("low", p.variable("m", Int(0, 99), 5) < 50)', SAFE_TURN], "nothing writes m"),
        (['p.command("Idle")', SAFE_TURN], "no turn has the command Idle"),
        (['p.turn(p.input("Ask", replies=[Yes, No]), Yes)', SAFE_TURN], "Ask never gets the reply No"),
    ],
)
def test_what_can_never_matter_gets_a_warning(tmp_path, lines, message):
    protocol = small(tmp_path, *lines)
    proof = prove(protocol)
    assert proof.status == "proved"
    found = warnings(protocol, 100, proof.lemmas)
    assert [one.location.line for one in found if message in one.message] == [FIRST_LINE]
