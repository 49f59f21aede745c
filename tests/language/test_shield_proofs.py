"""Choice, standing commands, sensors, time, reflexes and safe actions before the prover."""

import json

import pytest

from attestation.errors import BadInput
from attestation.language import Array, Bool, Builder, Enum, If, Int, Maybe, Parameter, Pick, Rate, When, old
from attestation.language.types import fits
from attestation.loader import load_protocol
from attestation.monitor import Monitor
from attestation.monitor.evaluation import Compiler
from attestation.prover.explain.vacuity import warnings
from attestation.prover.induction.space import Space
from attestation.prover.proof import prove
from hbw.cli import main
from tests.language.protocols import SAFE_TURN, SHIELDS, edited_file, seeds, small
from tests.language.shield_oracle import everything_that_can_happen, random_shield
from tests.language.shields import door

CLOSING_REFLEX = 'tank.reflex("close the valve at 1,000 mm", valve & (level >= 1000), SetValve(False))'


@pytest.mark.parametrize("name", SHIELDS)
def test_the_shipped_shields_are_proved_without_a_warning(name):
    protocol = load_protocol(SHIELDS[name])
    proof = prove(protocol)
    assert proof.status == "proved"
    assert warnings(protocol, 100, proof.lemmas) == []


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        (CLOSING_REFLEX, ""),
        ("max_age_ms=1000", "max_age_ms=4000"),
        pytest.param("safe_action(SetValve(False), ", "safe_action(", marks=pytest.mark.campaign),
        pytest.param("latency_ms=130", "latency_ms=1500", marks=pytest.mark.campaign),
        pytest.param("only_if=valve, lag_ms=500", "only_if=valve, lag_ms=3000", marks=pytest.mark.campaign),
        pytest.param("only_if=valve, ", "", marks=pytest.mark.campaign),
    ],
)
def test_a_flawed_tank_is_disproved_by_a_timed_trace_that_replays(tmp_path, capsys, right, wrong):
    path, trace = str(edited_file(tmp_path, "level", right, wrong)), tmp_path / "trace.jsonl"
    assert main(["prove", path, "--json", "--timeout", "20", "-o", str(trace)]) == 1
    result = json.loads(capsys.readouterr().out)
    claims = {one["claim"] for one in result["obligations"] if one["status"] == "disproved"}
    assert (result["status"], "the invariant 'never overflows'" in claims) == ("disproved", True)
    assert '"time"' in trace.read_text()
    assert main(["check", str(trace), "--protocol", path, "--json"]) == 1
    reason = json.loads(capsys.readouterr().out)["reason"]
    assert any(claim in reason for claim in claims)


@pytest.mark.parametrize(
    ("age", "status"), [(3028, "proved"), pytest.param(3029, "disproved", marks=pytest.mark.campaign)]
)
def test_the_longest_safe_age_is_the_one_that_arithmetic_gives(tmp_path, age, status):
    # 999 mm read, 5 of noise, and 50 mm/s for the reading's 130 ms, the age and 1 ms, and 760 ms to close.
    assert (1000 * (999 + 5) + 50 * (130 + age + 1 + 760) < 1_200_000) == (status == "proved")
    path = edited_file(tmp_path, "level", "max_age_ms=1000", f"max_age_ms={age}")
    path.write_text(path.read_text().replace("level > 250", "level > 100"))
    assert prove(load_protocol(path), hurry=True).status == status


@pytest.mark.parametrize("in_turn", [False, True])
def test_an_interlock_needs_a_permission_and_not_just_a_reflex(in_turn):
    (failure,) = prove(door(in_turn=in_turn)).failures
    assert (failure.status, failure.check.claim) == ("disproved", "the invariant 'never spins unlocked'")
    assert prove(door(in_turn=in_turn, interlocked=True)).status == "proved"


def test_a_reset_may_adopt_a_full_tank_unless_it_is_still_filling():
    monitor = Monitor(prove(load_protocol(SHIELDS["level"])).protocol)
    for level in 270, 600, 1180:
        assert monitor.adopt((False, False), (level,), still_ms=1000).accepted
    Monitor(load_protocol(SHIELDS["level"])).adopt((True, False), (1180,), still_ms=1000)
    with pytest.raises(BadInput, match="inferred invariant"):
        monitor.adopt((True, False), (1180,), still_ms=1000)


@pytest.mark.parametrize("seed", seeds(8, 100))
def test_it_fails_exactly_what_the_monitor_can_be_made_to_fail(seed):
    protocol = random_shield(seed)
    broken, states = everything_that_can_happen(protocol)
    proof = prove(protocol)
    assert {outcome.status for outcome in proof.failures} <= {"disproved"}
    assert {outcome.check for outcome in proof.failures} == broken
    space = Space(protocol)
    lemmas = Compiler(space.fields, ()).values(proof.lemmas)
    for values in filter(None, map(space.values, states)):
        assert fits(values, space.fields)
        assert all(lemmas(values, (), ()))


@pytest.mark.parametrize(
    ("permission", "status"),
    [
        ("x == 1000 * n + 7", "proved"),
        ("(3 * x > 100 * n + 50) & (3 * x < 100 * n + 54)", "proved"),
        ("(3 * x > 100 * n + 50) & (3 * x < 100 * n + 53)", "disproved"),
        ("abs(x - 900) == n + 20", "proved"),
        ("x == 2500 * n", "disproved"),
    ],
)
def test_there_always_is_a_choice_among_many(tmp_path, permission, status):
    lines = 'x = Parameter("x", Int(-100, 20_000))', f'p.allow(p.command("C", x), {permission}, always=True)'
    assert prove(small(tmp_path, *lines, SAFE_TURN)).status == status


def test_a_choice_of_two_wide_arguments_that_depend_on_each_other(tmp_path):
    lines = (
        'x, y = (Parameter(name, Int(0, 10**6)) for name in "xy")',
        'p.allow(p.command("C", x, y), (x == y + 500) & (y == 77 * n + 3), always=True)',
    )
    assert prove(small(tmp_path, *lines, SAFE_TURN)).status == "proved"


@pytest.mark.parametrize(
    ("name", "right", "wrong", "message"),
    [
        (
            "level",
            "protocol =",
            'tank.assume("odd", (level > 900) & (level < 800))\nprotocol =',
            "unsatisfiable: nothing can keep the assumption 'odd'",
        ),
        (
            "level",
            "protocol =",
            'tank.reflex("never", pump & (level > 1600), SetPump(False))\nprotocol =',
            "unused: the reflex 'never' is never due",
        ),
        (
            "torque",
            "car.safe_action",
            'car.allow(car.command("C"), applied > 1500)\ncar.safe_action',
            "never allowed",
        ),
    ],
)
def test_what_can_never_matter_in_a_shield_gets_a_warning(tmp_path, name, right, wrong, message):
    protocol = load_protocol(edited_file(tmp_path, name, right, wrong))
    proof = prove(protocol)
    assert proof.status == "proved"
    found = [one.message for one in warnings(protocol, 100, proof.lemmas)]
    assert [message in one for one in found if one.startswith(message.split(":")[0])] == [True]


def oven(loads_by_reflex=False):
    """Its turn waits between a pick and the command that relies on it, while readings and reflexes go on."""
    p = Builder("Oven", latency_ms=50)
    heat = p.variable("heat", Bool(), False)
    trays = p.variable("trays", Array(Enum("Tray", ["empty", "full"]), 6), "empty")
    degrees = p.sensor("degrees", Int(0, 400), 20, max_age_ms=500)
    p.assume_rates(degrees, noise=2, rises=Rate(5, only_if=heat, lag_ms=3000), falls=Rate(10))
    p.invariant("not too hot", degrees < 280)
    on, slot = Parameter("on", Bool()), Parameter("slot", Int(0, 5))
    Heat = p.command("Heat", on, effect=heat.becomes(on))
    Load = p.command("Load", slot, requires=trays[slot] == "empty", effect=trays[slot].becomes("full"))
    At, Full = p.reply("At", slot), p.reply("Full")
    Bake = p.input("Bake", replies=[At, Full])
    load = Pick(slot, trays[slot] == "empty", [At(slot), Load(slot), Maybe(When(degrees < 200, Heat(True)))])
    p.turn(Bake, If(trays.any("empty"), load, Full))
    p.guarantee(Bake, "one more at most", trays.count("full") <= old(trays.count("full")) + 1)
    p.allow(p.command("Take", slot, effect=trays[slot].becomes("empty")), trays[slot] == "full")
    p.reflex("hot", heat & (degrees >= 250), Heat(False))
    if loads_by_reflex:
        p.reflex("cold", (degrees < 15) & (trays[0] == "empty"), Load(0))
    p.safe_action(Heat(False))
    return p.build()


def test_what_a_turn_has_seen_holds_while_it_waits():
    assert prove(oven(), timeout=20).status == "proved"


@pytest.mark.campaign
def test_a_reflex_that_takes_what_a_waiting_turn_has_picked_is_found():
    proof = prove(oven(loads_by_reflex=True), timeout=20, hurry=True)
    assert proof.status == "disproved"
    assert proof.failures[0].subject == "Bake"
