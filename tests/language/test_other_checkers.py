"""cvc5 answers the prover's own queries. Coq proves the protocol anew, trusting neither."""

import re
import subprocess

import pytest

from attestation.generators import coq, smt2
from attestation.loader import load_protocol
from attestation.prover.proof import prove
from examples.two_phase import two_phase_commit
from tests.language.peterson import peterson
from tests.language.protocols import FILES, SHIELDS, edited_file, small
from tests.language.shield_oracle import everything_that_can_happen, random_shield
from tests.support.paper import TRACES
from tests.support.tools import require_tool


def cvc5(protocol):
    command = [require_tool("cvc5"), "--incremental", "--lang=smt2"]
    done = subprocess.run(command, input=smt2.generate(protocol), capture_output=True, text=True, check=True)
    return re.findall(r"^(?:sat|unsat|unknown)$", done.stdout, re.MULTILINE)


@pytest.mark.parametrize("name", FILES)
def test_cvc5_confirms_each_obligation(name):
    protocol = load_protocol(FILES[name])
    assert cvc5(protocol) == ["sat"] + ["unsat"] * len(prove(protocol).outcomes)


@pytest.mark.parametrize(
    "protocol",
    [
        *(load_protocol(SHIELDS[name]) for name in ("level", "torque")),
        pytest.param(load_protocol(SHIELDS["planned"]), marks=pytest.mark.campaign),
        peterson(),
        *(pytest.param(two_phase_commit(n), marks=pytest.mark.campaign) for n in (3, 6)),
    ],
    ids=lambda protocol: protocol.name,
)
def test_cvc5_confirms_shields_and_inferred_invariants(protocol):
    first, *others = cvc5(protocol)
    assert (first, set(others)) == ("sat", {"unsat"})


def test_cvc5_does_not_confirm_a_tank_without_its_reflex(tmp_path):
    assert "sat" in cvc5(load_protocol(edited_file(tmp_path, "level", 'tank.reflex("close', "#")))[1:]


@pytest.mark.campaign
@pytest.mark.parametrize("seed", range(30))
def test_cvc5_confirms_exactly_the_random_shields_that_no_run_breaks(seed):
    protocol = random_shield(seed)
    assert ("sat" in cvc5(protocol)[1:]) == bool(everything_that_can_happen(protocol)[0])


def test_cvc5_refutes_the_same_obligations_as_z3(tmp_path):
    protocol = load_protocol(edited_file(tmp_path, "warehouse", "Store(color)", 'Store("blue")'))
    expected = ["unsat" if outcome.status == "proved" else "sat" for outcome in prove(protocol).outcomes]
    assert expected.count("sat") == 1
    assert cvc5(protocol)[1:] == expected


def coqc(folder, source):
    (folder / "Proof.v").write_text(source)
    return subprocess.run([require_tool("coqc"), "Proof.v"], cwd=folder, capture_output=True, text=True)


def assert_closed(folder, protocol, more=""):
    source = coq.generate(protocol)
    assert not re.search(r"\b(Admitted|admit|Axiom|Parameter|Hypothesis|Unset)\b", source)
    done = coqc(folder, source + more)
    assert (done.returncode, done.stderr) == (0, "")
    assert done.stdout == "Closed under the global context\n" * 2


def decides(trace, length, verdict):
    """A Coq example: the monitor's verdict on the beginning of one of the paper's traces."""
    events = [
        f"Input (in'{name} {color})" if name.endswith("Request") else f"Command (do'{name} {color})"
        for event in trace.events[:length]
        for name, color in [(event["event"], f"is'{event['color']}" if "color" in event else "")]
    ]
    bays = "; ".join(f"is'{bay}" for bay in trace.bays)
    start = f"(begin (Vars [{bays}]) (in'StoreRequest is'red))"
    return f"Goal accepts the_protocol Skip {start} [{'; '.join(events)}] = {verdict}. now vm_compute. Qed.\n"


@pytest.mark.campaign
def test_coq_proves_the_warehouse_and_its_monitor_gives_the_papers_verdicts(tmp_path):
    examples = [decides(trace, trace.first_rejected_index, "true") for trace in TRACES]
    examples += [decides(trace, trace.first_rejected_index + 1, "false") for trace in TRACES[1:]]
    assert_closed(tmp_path, load_protocol(FILES["warehouse"]), "".join(examples))


@pytest.mark.timeout(600)
@pytest.mark.campaign
def test_coq_proves_the_furnace(tmp_path):
    assert_closed(tmp_path, load_protocol(FILES["furnace"]))


def test_coq_fails_on_a_dropped_guard(tmp_path):
    path = edited_file(
        tmp_path, "warehouse", "If(full, IsFull, [NotFull, Store(color)])", "NotFull, Store(color)"
    )
    done = coqc(tmp_path, coq.generate(load_protocol(path)))
    assert done.returncode != 0
    assert "cannot prove" in done.stderr


@pytest.mark.campaign
@pytest.mark.timeout(1800)
def test_coq_proves_every_type_and_operator(tmp_path):
    assert_closed(tmp_path, load_protocol(FILES["depot"]))


@pytest.mark.campaign
def test_coq_relates_different_tests_of_one_array(tmp_path):
    lines = (
        'row = p.variable("row", Array(Int(0, 9), 4), 0); p.invariant("low", row.all(lambda x: x < 5))',
        'p.turn(Go, Yes, p.command("C", requires=~row.any(7)))',
    )
    assert_closed(tmp_path, small(tmp_path, *lines))


@pytest.mark.campaign
@pytest.mark.parametrize(
    "lines",
    [
        "p.turn(Go, If(n + k <= 11, [Yes, Add(k)], No))",
        'p.invariant("low", n < 10); p.turn(Go, If(n + k <= 10, [Yes, Add(k)], No))',
        'p.invariant("started", n > 0); p.turn(Go, No)',
        'p.turn(Go, No); p.guarantee(Go, "grows", n > old(n))',
    ],
)
def test_coq_fails_on_each_kind_of_broken_check(tmp_path, lines):
    done = coqc(tmp_path, coq.generate(small(tmp_path, lines)))
    assert re.search("cannot prove|Unable to unify", done.stderr)


@pytest.mark.campaign
def test_coq_proves_the_inferred_invariants_of_a_script(tmp_path):
    lines = 'm = p.variable("m", Int(0, 20), 0); Up = p.command("Up", k, effect=m.becomes(m + 2 * k))'
    assert_closed(tmp_path, small(tmp_path, lines, "p.turn(Go, If(n + k <= 10, [Yes, Add(k), Up(k)], No))"))
