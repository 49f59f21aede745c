"""The level example's monitor against its simulated tank, in lock step and with the worst delays allowed."""

import random
import runpy
from collections import deque

import pytest

from attestation import codec
from attestation.generators import capnp
from attestation.language.release import is_released
from attestation.monitor import Event, Monitor
from tests.language.shields import EXAMPLES, LEVEL

Tank = runpy.run_path(str(EXAMPLES / "level/tank.py"))["Tank"]
MONITOR = Monitor(LEVEL)
STEP_MS = 50
LATENCY_STEPS = LEVEL.clock.latency_ms // STEP_MS
LATEST_COMMAND_MS = 2 * LEVEL.clock.latency_ms // STEP_MS * STEP_MS


def run(tank, commands, seed, seconds):
    """Yields each verdict. Commands arrive late, and readings are old and rare."""
    dice, switches = random.Random(seed), {"SetValve": tank.set_valve, "SetPump": tank.set_pump}
    state = MONITOR.adopt(None, (tank.reading(),)).state
    readings, under_way, read_at = deque([tank.reading()], LATENCY_STEPS + 1), deque(), 0
    for now in range(STEP_MS, seconds * 1000, STEP_MS):
        tank.step(STEP_MS)
        readings.append(tank.reading())
        events = [Event("Time", (now,)), *dice.sample(commands, dice.randint(0, len(commands)))]
        if now >= read_at:
            events.insert(1, Event("Reading", (dice.choice([readings[0], readings[-1]]),)))
            read_at = now + dice.choice([STEP_MS, LEVEL.clock.max_age_ms])
        for event in events:
            verdict = MONITOR.replay(state, event)
            state = verdict.state
            sent = [event] * (verdict.accepted and event.name in switches) + [
                act.event for act in verdict.acts
            ]
            under_way += [(now + dice.choice([0, LATEST_COMMAND_MS]), command) for command in sent]
            yield verdict
        while under_way and under_way[0][0] <= now:
            name, (on,) = under_way.popleft()[1]
            switches[name](on)


def test_the_committed_schema_is_current_and_released():
    assert (EXAMPLES / "level/level.capnp").read_text() == capnp.generate(LEVEL)
    assert is_released(LEVEL, EXAMPLES / "level/protocol.py")


@pytest.mark.parametrize(
    ("commands", "reached"),
    [
        ([Event("SetValve", (True,))], 1060),
        ([Event("SetPump", (True,))], 290),
        ([Event(name, (on,)) for name in ("SetValve", "SetPump") for on in (True, False)], 600),
    ],
    ids=["fills", "drains", "toggles"],
)
def test_the_true_level_stays_within_the_monitors_bounds_and_the_tank_is_never_blamed(commands, reached):
    tanks = [Tank(seed=seed) for seed in range(12)]
    for seed, tank in enumerate(tanks):
        for verdict in run(tank, commands, seed, seconds=12):
            state = codec.variables_to_json(LEVEL, verdict.state.variables)
            assert not verdict.state.latched
            assert 250_000 < state["level_lowest"] <= 1000 * tank.level <= state["level_highest"] < 1_200_000
    assert min(tank.lowest for tank in tanks) <= reached <= max(tank.highest for tank in tanks)


@pytest.mark.campaign
def test_live_an_honest_controller_is_not_refused_and_the_driver_outlives_the_attestor(console):
    (console.folder / "level").symlink_to(EXAMPLES / "level")
    console.start("python level/driver.py live --level 640")
    attestor = console.start("hbw attestor --protocol level/protocol.py --state-dir live")
    console.start("python level/controller.py live honest")
    console.wait_for("pump on at")
    assert "latched" not in console.background_output()
    attestor.kill()
    console.wait_for(r"pump on at(?s:.*)pump off at")


def test_a_leak_that_no_two_readings_in_a_row_show_is_blamed_on_the_machine():
    tank = Tank(leak=0.5)
    verdict = next(verdict for verdict in run(tank, [], seed=0, seconds=120) if not verdict.accepted)
    assert (verdict.blame, verdict.broken.claim) == ("machine", "the assumption on how level falls")
    assert tank.level > 565
