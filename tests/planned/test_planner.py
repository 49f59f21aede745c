"""The planner against the monitor. They share no logic, so their agreement means something."""

from dataclasses import replace
from pathlib import Path
from random import Random

import pytest

from attestation.codec import variables_to_json
from attestation.errors import BadInput
from attestation.monitor import Event, Monitor
from controller.planner import Command, Planner, Rack, load_planner
from warehouse.planned import protocol
from warehouse.vocabulary import BAYS, COLORS

MONITOR = Monitor(protocol)
EXAMPLE = Path(__file__).parents[2] / "examples" / "planner.py"


def accept(state, name, argument=None):
    verdict = MONITOR.step(state, Event(name, () if argument is None else (argument,)))
    assert verdict.accepted, verdict.reason
    return verdict.state


def rack_of(state):
    return Rack.from_state(variables_to_json(protocol, state.variables))


def rack(waiting=None, unused=(), **held):
    bays = tuple(held.get(bay, "empty") for bay in BAYS)
    return Rack(bays, tuple(bay == waiting for bay in BAYS), tuple(bay in unused for bay in BAYS), spare=2)


def after(before, command):
    """What the command should do to the rack, worked out without the protocol."""
    name, argument = command
    if name in ("Load", "Unload"):
        held = argument if name == "Load" else "empty"
        bays = tuple(held if out else was for was, out in zip(before.bays, before.out, strict=True))
        return replace(before, bays=bays)
    out = tuple(bay == argument for bay in range(len(BAYS)))
    return replace(before, out=out, spare=before.spare - (name in ("FetchAhead", "PutAway")))


def story(commands):
    return ", ".join(
        f"{name} {BAYS[what] if isinstance(what, int) else what or ''}".strip() for name, what in commands
    )


@pytest.mark.parametrize("new_planner", [Planner, lambda: Planner("oldest"), lambda: load_planner(EXAMPLE)])
def test_the_monitor_accepts_every_plan_from_any_state(new_planner):
    random, planner = Random(1), new_planner()
    for _ in range(60):
        unused, waiting = [random.random() < 0.2 for _ in BAYS], random.randrange(18)
        bays = tuple(random.choice([*COLORS, "empty"]) for _ in BAYS)
        out = tuple(bay == waiting and not unused[bay] for bay in range(9))
        state = MONITOR.adopt((bays, out, tuple(unused))).state
        assert planner.while_idle(rack_of(state)) is None
        for _ in range(15):
            operation, color = random.choice(["store", "retrieve"]), random.choice(COLORS)
            reply, commands = planner.answer(rack_of(state), operation, color)
            state = accept(accept(state, f"{operation.title()}Request", color), reply)
            predicted = rack_of(state)
            for command in commands:
                state, predicted = accept(state, *command), after(predicted, command)
            while random.random() < 0.5 and (command := planner.while_idle(predicted)):
                state, predicted = accept(state, *command), after(predicted, command)
            assert (state.in_turn, predicted) == (False, rack_of(state))


@pytest.mark.parametrize(
    ("before", "operation", "plan"),
    [
        (rack(), "store", "Fetch C1, Load red, PutBack"),
        (rack(unused=["C1"], B1="blue"), "store", "Fetch A1, Load red, PutBack"),
        (rack(waiting="A3"), "store", "Load red, PutBack"),
        (rack(waiting="C1", C1="blue"), "store", "PutBack, Fetch B1, Load red, PutBack"),
        (rack(A3="red", B2="red"), "retrieve", "Fetch B2, Unload red"),
        (rack(waiting="C1", A3="red"), "retrieve", "PutBack, Fetch A3, Unload red"),
        (rack(waiting="A3", A3="red", C1="red"), "retrieve", "Unload red"),
        (rack(unused=["A3"], A3="red"), "retrieve", ""),
    ],
)
def test_near_bays_come_first_and_the_waiting_container_is_reused(before, operation, plan):
    assert story(Planner().answer(before, operation, "red").commands) == plan


@pytest.mark.parametrize(("preference", "bay"), [("nearest", "C1"), ("oldest", "A3")])
def test_a_retrieve_takes_the_nearest_or_the_oldest(preference, bay):
    planner = Planner(preference)
    planner.answer(rack(waiting="A3"), "store", "red")
    planner.answer(rack(A3="red"), "store", "red")
    assert planner.answer(rack(A3="red", C1="red"), "retrieve", "red").commands[0].argument == BAYS.index(bay)


def test_it_works_ahead_only_if_it_may():
    assert Planner().while_idle(rack(C1="red")) == Command("FetchAhead", BAYS.index("B1"))
    assert Planner(fetch_ahead=False).while_idle(rack()) is None
    assert Planner().while_idle(rack(waiting="A3")) is None


@pytest.mark.parametrize(
    ("source", "error"), [("planner = 3", "defines no planner"), ("1 / 0", "ZeroDivision")]
)
def test_a_bad_planner_file_is_explained(tmp_path, source, error):
    (tmp_path / "mine.py").write_text(source)
    with pytest.raises(BadInput, match=error):
        load_planner(tmp_path / "mine.py")


def test_a_controller_cannot_wear_the_machine_out():
    state = MONITOR.start()
    assert list(MONITOR.choices(state)) == []
    state = accept(accept(state, "RetrieveRequest", "red"), "DoesNotHaveColor")
    state = accept(accept(state, "FetchAhead", 8), "PutAway")
    assert (
        MONITOR.step(state, Event("FetchAhead", (8,))).reason
        == "at most two moves are allowed between requests"
    )
