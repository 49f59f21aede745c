"""A proof is about the plant. The adversary, which shares nothing with the prover, is the judge."""

import hashlib
import json
from dataclasses import replace
from fractions import Fraction
from pathlib import Path

import pytest

from attestation.errors import BadInput
from attestation.journal.archive import FOLDER_NAME, archived
from attestation.language import Array, Bool, Builder, Int, Parameter, Rate, choose, maximum
from attestation.language.syntax import Branch, Choice, Emit
from attestation.loader import load_protocol
from attestation.monitor import Event, Monitor
from attestation.prover.explain.vacuity import warnings
from attestation.prover.proof import prove
from hbw.cli import main
from hil.adversary.attack import attack
from hil.adversary.statements import listening
from hil.campaigns.adversary import trial
from tests.language.cases import FALSE, burner, kettle, lamp_and_fan, on, rim, series
from tests.language.shields import EXAMPLES, WINCH
from warehouse import planned

PROVED_BY_8F3D8BB = Path(__file__).parents[1] / "release/v2/false-proofs"


def attacked(make, protocol=None, runs=40):
    with listening() as said:
        built = make()
    proof = prove(built, hurry=True)
    return proof.status, attack(protocol or proof.protocol, said, seed=0, runs=runs, seconds=15)


@pytest.mark.parametrize("name", FALSE)
def test_what_was_falsely_proved_loses_to_the_adversary_and_is_now_disproved(name, tmp_path):
    text = (PROVED_BY_8F3D8BB / f"{name}.txt").read_bytes()
    digest = hashlib.sha256(text).hexdigest()
    (tmp_path / FOLDER_NAME).mkdir()
    (tmp_path / FOLDER_NAME / f"{digest}.txt").write_bytes(text)
    status, result = attacked(FALSE[name], archived(tmp_path, digest), runs=400)
    assert (status, "the plant breaks" in result.loss) == ("disproved", True)


@pytest.mark.parametrize(
    "make",
    [
        lambda: kettle(mark=471),
        lambda: series(each_alone=True),
        lambda: burner(reflex_ms=4800),
        lambda: lamp_and_fan(fan_first=False),
        *(
            lambda name=name: load_protocol(EXAMPLES / name / "protocol.py")
            for name in ("level", "torque", "tanks")
        ),
    ],
    ids=["kettle", "series", "burner", "lamp", "level", "torque", "tanks"],
)
def test_what_is_true_is_proved_and_holds(make):
    status, result = attacked(make, runs=15)
    assert (status, result.loss, result.runs > 4) == ("proved", None, True)


@pytest.mark.parametrize(
    "make", [lambda: kettle(mark=470), lambda: burner(reflex_ms=4801), lambda: burner(4800, limit_ms=4800)]
)
def test_the_room_that_the_prover_asks_for_is_exact(make):
    assert prove(make(), hurry=True).status == "disproved"


def test_a_start_with_the_heater_on_for_an_unknown_time_is_refused():
    monitor = Monitor(burner(reflex_ms=4800, limit_ms=6000))
    with pytest.raises(BadInput, match="for 5 s at most"):
        monitor.adopt((True,), (), now=4000, still_ms=4000)
    state = monitor.step(monitor.adopt((False,), ()).state, Event("Heat", (True,))).state
    assert monitor.advance(state, 20_000).acts[0].time == 4800


def test_a_safe_action_that_breaks_an_invariant_on_the_way_is_still_sent_whole():
    monitor = Monitor(lamp_and_fan())
    verdict = monitor.latch(monitor.start((True, True)))
    assert (verdict.blame, [act.event.name for act in verdict.acts]) == ("protocol", ["Fan", "Lamp"])


def test_a_sensor_without_rates_says_nothing_of_the_plant():
    p = Builder("Winch")
    motor, at_end = p.variable("motor", Bool(), False), p.sensor("at_end", Bool(), False, max_age_ms=30)
    Run = p.command("Run", on, effect=motor.becomes(on))
    p.allow(Run, on.implies(~at_end))
    p.reflex("stop", motor & at_end, Run(False))
    p.invariant("never pushes", ~(motor & at_end))
    (failure,) = prove(p.build()).failures
    assert "Give it rates with assume_rates, or use model_invariant" in failure.why_unknown
    assert prove(WINCH).status == "proved"


def test_the_planners_invariants_hold_after_every_command_too():
    def checked(term):
        for step in term:
            if isinstance(step, Branch):
                step = replace(step, then=(*checked(step.then),), otherwise=(*checked(step.otherwise),))
            elif isinstance(step, Choice):
                step = replace(
                    step, options=tuple(replace(one, then=(*checked(one.then),)) for one in step.options)
                )
            yield from (step, *planned.protocol.invariants) if isinstance(step, Emit) else (step,)

    events = {name: replace(one, turn=(*checked(one.turn),)) for name, one in planned.protocol.inputs.items()}
    declarations = tuple({**planned.protocol.events, **events}.values())
    assert prove(replace(planned.protocol, declarations=declarations)).status == "proved"


def bounds_after(milliseconds, commands, **rates):
    """Of a level that was read as 500 long after the last command, in its units."""
    p = Builder("Tank", latency_ms=10)
    valves, speed = p.variable("valves", Array(Bool(), 2), False), p.variable("speed", Int(0, 8), 0)
    level, which, wanted = (
        p.sensor("level", Int(0, 1000), 500, 10_000),
        Parameter("which", Int(0, 1)),
        Parameter("wanted", Int(0, 8)),
    )
    p.assume_rates(level, **{side: make(valves, speed) for side, make in rates.items()})
    p.allow(p.command("Valve", which, on, effect=valves[which].becomes(on)))
    p.allow(p.command("Speed", wanted, effect=speed.becomes(wanted)))
    monitor = Monitor(protocol := p.build())
    start = monitor.step_all(
        monitor.adopt(None, (500,), still_ms=9999).state,
        [Event(name, tuple(args)) for name, *args in commands],
    ).state
    at = [list(dict(protocol.state)).index(name) for name in ("level_lowest", "level_highest")]
    after = monitor.advance(start, milliseconds).state
    assert monitor.advance(monitor.advance(start, 333).state, milliseconds).state == after
    return tuple(
        Fraction(after.variables[one] - start.variables[one], protocol.drifts[0].scale) for one in at
    )


BOTH = [("Valve", 0, True), ("Valve", 1, True)]
IN_TURN = [("Valve", 0, True), ("Valve", 0, False), ("Valve", 1, True)]


@pytest.mark.parametrize(
    ("commands", "rates", "moved"),
    [
        (
            BOTH,
            {"rises": lambda v, _: Rate(20, v[0]) + Rate(0.5, v[1]) + Rate(Fraction(1, 3))},
            (0, Fraction(125, 6)),
        ),
        (BOTH[:1], {"falls": lambda v, _: [Rate(20, v[0]), Rate(7, v[1])]}, (-20, 0)),
        ([("Speed", 4)], {"rises": lambda _, speed: Rate(speed)}, (0, 4)),
        (
            [("Speed", 3)],
            {"rises": lambda _, speed: Rate(10, times=speed, at_least=5)},
            (Fraction(98, 10), 40),
        ),
        (
            BOTH[:1],
            {"rises": lambda *_: Rate(10), "falls": lambda v, _: Rate(40, v[0], 480, at_least=30)},
            (-40, -5),
        ),
        (IN_TURN, {"rises": lambda v, _: Rate(100, v[0] & v[1], 480)}, (0, 50)),
        (IN_TURN, {"rises": lambda v, _: Rate(100, v.all(True), 480)}, (0, 50)),
        (BOTH[:1], {"rises": lambda v, _: Rate(100, v[0] & v[1], 480)}, (0, 0)),
    ],
    ids=["sum", "list", "commanded", "in steps", "minimum", "series", "any change", "one of a series"],
)
def test_how_far_the_bounds_move_in_a_second(commands, rates, moved):
    assert bounds_after(1000, commands, **rates) == moved


def test_a_guaranteed_minimum_is_what_lets_cooling_help():
    def cooled(at_least):
        p = Builder("Reactor")
        cooling, heat = p.variable("cooling", Bool(), False), p.sensor("heat", Int(0, 200), 20, 500)
        p.assume_rates(heat, noise=1, rises=Rate(2), falls=Rate(8, cooling, 1000, at_least=at_least))
        Cool = p.command("Cool", on, effect=cooling.becomes(on))
        p.allow(Cool, on | (heat < 80))
        p.reflex("warm", ~cooling & (heat >= 80), Cool(True))
        p.safe_action(Cool(True))
        p.invariant("never boils", heat < 90)
        return p.build()

    assert [prove(cooled(least), hurry=True).status for least in (2, 1.5, 0)] == [
        "proved",
        "disproved",
        "disproved",
    ]


@pytest.mark.parametrize(
    "claim",
    [
        lambda on, t, x: choose(on, t, 0) <= 1200,
        lambda on, t, x: on == (on & (t // 2 <= 600)),
        lambda on, t, x: on.implies(maximum(t - 100, 0) * -2 >= -2200),
        lambda on, t, x: on.implies(t != 1201),
        lambda on, t, x: choose(on, t + x <= 1300, True),
    ],
)
def test_any_sum_of_true_values_gets_its_room(claim):
    def make(reflex_ms):
        p = Builder("Sums", latency_ms=100)
        heater, hot, x = (
            p.variable("heater", Bool(), False),
            p.timer("hot", 5000),
            p.sensor("x", Int(0, 100), 0, 9000),
        )
        p.assume_rates(x, noise=100, never_above_type=True)
        Heat = p.command("Heat", on, effect=[heater.becomes(on), hot.becomes(choose(heater, hot, 0))])
        p.allow(Heat)
        p.reflex("enough", heater & (hot >= reflex_ms), Heat(False))
        p.safe_action(Heat(False))
        p.invariant("brief", claim(heater, hot, x))
        return p.build()

    assert [prove(make(ms), hurry=True).status for ms in (1000, 1002)] == ["proved", "disproved"]


@pytest.mark.parametrize("seeds", [range(20), pytest.param(range(20, 150), marks=pytest.mark.campaign)])
def test_no_proved_random_shield_loses(seeds):
    trials = [trial(seed) for seed in seeds]
    assert [loss for status, loss, _ in trials if status == "proved" and loss] == []
    assert sum(status == "proved" for status, _, _ in trials) > len(seeds) / 3
    assert any(loss for _, loss, _ in trials)


def proved(tmp_path, capsys, lines, *flags):
    head = 'from attestation.language import *\np = Builder("P")\non = Parameter("on", Bool())\n'
    (tmp_path / "p.py").write_text(f"{head}{lines}\nprotocol = p.build()\n")
    status = main(["prove", str(tmp_path / "p.py"), "-o", str(tmp_path / "trace"), *flags])
    return status, capsys.readouterr().out


LOCK = """
locked, door = p.variable("locked", Bool(), False), p.variable("door", Bool(), False)
p.allow(p.command("Open", effect=door.becomes(True)), ~locked)
p.allow(p.command("Lock", effect=locked.becomes(True)), ~locked & ~door)
"""


def test_a_dead_end_is_a_warning_with_the_way_there_and_fails_a_strict_proof(tmp_path, capsys):
    status, text = proved(tmp_path, capsys, LOCK)
    assert (status, "dead end: after Lock, no command is ever allowed again" in text) == (0, True)
    assert proved(tmp_path, capsys, LOCK, "--strict")[0] == 1


@pytest.mark.parametrize(
    "way_out",
    [
        'p.allow(p.command("Free", effect=locked.becomes(False)), p.timer("t", 900) >= 900)',
        'p.allow(p.command("Free", effect=locked.becomes(False)), '
        'p.sensor("key", Int(0, 9999), 0, 50) == 4711)',
        'p.reflex("free", locked & (p.timer("t", 900) >= 900), '
        'p.command("Free", effect=locked.becomes(False)))',
    ],
)
def test_what_time_or_a_reading_can_end_is_no_dead_end(tmp_path, capsys, way_out):
    assert proved(tmp_path, capsys, LOCK + way_out, "--strict")[0] == 0


def test_a_demand_shows_its_way_or_fails_the_proof(tmp_path, capsys):
    status, text = proved(tmp_path, capsys, LOCK + 'p.reachable("open", door)')
    assert (status, "reachable: the demand 'open'" in text, "1. Open" in text) == (0, True, True)
    only_by_a_latch = (
        'p.reachable("both", door & locked); p.safe_action(p.command("Bar", effect=locked.becomes(True)))'
    )
    status, text = proved(tmp_path, capsys, LOCK + only_by_a_latch, "--json")
    assert (status, json.loads(text)["reachable"]) == (
        1,
        [{"claim": "the demand 'both'", "status": "disproved", "events": None}],
    )


@pytest.mark.parametrize("claim", ["all_of([t[n] <= 2 for n in range(4)])", "t.all(lambda x: x <= 2)"])
def test_a_failure_names_its_part(tmp_path, capsys, claim):
    lines = f"""
t, i = p.variable("t", Array(Int(0, 9), 4), 0), Parameter("i", Int(0, 3))
p.allow(p.command("Add", i, effect=t[i].becomes(t[i] + 1)), t[i] < choose(i == 2, 3, 2))
p.invariant("all low", {claim})"""
    assert ", in its part t[2] <= 2\n" in proved(tmp_path, capsys, lines)[1]


def test_an_empty_part_is_named_beside_one_that_says_something():
    proof = prove(rim(never_above_type=True))
    messages = [finding.message for finding in warnings(proof.protocol, 10, proof.lemmas)]
    assert (proof.status, len(messages), "the part level <= 1000 of the invariant" in messages[0]) == (
        "proved",
        1,
        True,
    )
