"""Readings, the clock, reflexes and the safe action in the running attestor."""

import asyncio
from asyncio import sleep

import pytest

from attestation.monitor import Event
from tests.proxy.shields import (
    heater,
    journal_of,
    jump,
    lamp,
    scene_of,
    stop,
)

STALE = "the machine breaks"


@scene_of(heater)
async def test_a_reading_sets_off_a_reflex_which_latches_nothing(scene):
    await scene.send("on")
    await scene.warm_to(59)
    assert scene.machine.commands == ["On"]
    await scene.warm_to(60)
    status = await scene.client.status()
    assert (scene.machine.commands, status.latch, status.safe_action) == (["On", "Off"], None, "none")
    assert (await scene.commander.state())["warmth"] == 60
    reading = (await journal_of(scene))[3]
    assert reading["event"] == {"event": "Reading", "warmth": 60}
    assert reading["acts"] == [{"event": {"event": "Off"}, "reason": "the reflex 'too warm'"}]


@scene_of(heater)
async def test_the_clock_sets_off_a_reflex_on_time(scene):
    await sleep(0.013)
    await scene.send("on")
    await sleep(4.998)
    assert scene.machine.commands == ["On"]
    await sleep(0.004)
    assert (scene.machine.commands, await scene.latch()) == (["On", "Off"], None)


@scene_of(heater)
async def test_a_reflex_follows_the_command_that_set_it_off_and_waits_for_no_move(scene):
    await scene.send("on")
    await scene.warm_to(61)
    scene.machine.move_seconds = 0.09
    command = await scene.begin(scene.send("on"))
    assert scene.machine.commands == ["On", "Off", "On", "Off"]
    assert (await command, await scene.latch()) == (None, None)


@scene_of(heater)
async def test_a_command_that_waited_for_a_move_is_judged_when_its_time_comes(scene):
    await scene.send("on")
    await scene.warm_to(59)
    scene.machine.commands, scene.machine.move_seconds, scene.machine.warmth = [], 0.09, 60
    sent = [await scene.begin(scene.send("on")) for _ in range(2)]
    await sleep(0.06)
    assert await scene.latch() is None
    assert await asyncio.gather(*sent) == [None, None]
    assert scene.machine.commands == ["On", "Off", "On", "Off"]


@scene_of(heater)
async def test_readings_and_time_go_on_within_a_turn(scene):
    await scene.send("on")
    await scene.warm_to(55)
    await scene.ask("Cool")
    await scene.warm_to(60)
    await scene.controller.reply(Event("Fine"))
    await sleep(0.52)
    await scene.send("off")
    assert (scene.machine.commands, (await scene.client.status()).recent[0].outcome) == (
        ["On", "Off", "Off"],
        "done",
    )


async def violate(scene):
    await scene.send("off")


async def ignore_a_request(scene):
    await asyncio.gather(await scene.ask("Cool"), return_exceptions=True)


async def slow_down(scene):
    scene.machine.sense_seconds = 0.102


async def lose_the_sensor(scene):
    scene.machine.warmth = None


async def read_nonsense(scene):
    scene.machine.warmth = 201


@pytest.mark.parametrize(
    ("mishap", "cause", "reason"),
    [
        (violate, "controller", "the controller sent Off unasked"),
        (ignore_a_request, "controller", "the controller did not send Fine within 2 s"),
        (stop, "operator", "stop"),
        (jump, "machine", "Reading 50 breaks"),
        (slow_down, "machine", STALE),
        (lose_the_sensor, "driver", "the driver cannot read its sensors: "),
        (read_nonsense, "driver", "the driver sent a malformed reading: "),
    ],
)
@scene_of(heater)
async def test_every_latch_runs_the_safe_action_once_and_a_reset_mends_it(scene, mishap, cause, reason):
    await scene.send("on")
    await mishap(scene)
    await sleep(1)
    status = await scene.client.status()
    assert (status.latch.cause, status.latch.reason[: len(reason)]) == (cause, reason)
    assert (scene.machine.commands, status.safe_action) == (["On", "Off"], "done")
    assert (status.latch.state["heat"], status.state["heat"]) == (True, False)
    assert status.violation_count == (cause == "controller")
    scene.machine.warmth, scene.machine.sense_seconds = 30, 0
    await scene.client.reset()
    await sleep(1)
    assert (await scene.send("on"), await scene.latch()) == (None, None)


@scene_of(heater)
async def test_the_safe_action_is_journalled_with_what_it_sent(scene):
    await scene.send("on")
    await stop(scene)
    (safe,) = [entry for entry in await journal_of(scene) if entry["kind"] == "safe"]
    assert safe["acts"] == [{"event": {"event": "Off"}, "reason": "the safe action"}]


@scene_of(heater)
async def test_readings_are_shown_but_not_journalled_while_latched(scene):
    await stop(scene)
    scene.machine.warmth = 15
    await sleep(10)
    assert (await scene.client.status()).state["warmth"] == 15
    await scene.attestor.aclose()
    assert scene.audit().entries < 10


@pytest.mark.parametrize(
    ("seconds", "reason"), [(0.11, None), (0.111, "the reflex 'too long' was 101 ms late")]
)
@scene_of(heater)
async def test_a_reflex_that_came_too_late_for_the_proof_latches(scene, seconds, reason):
    await scene.send("on")
    await sleep(4.99)
    asyncio.get_running_loop().stall(seconds)
    await sleep(0.01)
    # The latch does not count on a reflex that has not been confirmed.
    assert scene.machine.commands == ["On", "Off"] + ["Off"] * bool(reason)
    assert await scene.latch() == (reason and ("attestor", f"{reason}, and 100 ms are allowed"))


@scene_of(heater)
async def test_a_stale_reading_latches_even_if_there_is_nothing_to_switch_off(scene):
    scene.machine.sense_seconds = 60
    await sleep(0.6)
    assert ((await scene.latch())[0], scene.machine.commands) == ("machine", [])


@scene_of(heater)
async def test_a_command_of_a_turn_can_set_off_a_reflex(scene):
    await scene.send("on")
    await scene.warm_to(61)
    await scene.ask("Warm")
    await scene.controller.reply(Event("Fine"))
    scene.machine.move_seconds = 0.013
    assert (await scene.send("on"), scene.machine.commands[2:]) == (None, ["On", "Off"])
    command = next(
        entry for entry in await journal_of(scene) if entry["kind"] == "command" and "turn" in entry
    )
    assert command["acts"][0]["event"] == {"event": "Off"}


@scene_of(lamp)
async def test_a_protocol_that_goes_wrong_is_not_blamed_on_the_controller(scene):
    await scene.send("dim")
    cause, reason = await scene.latch()
    assert (cause, reason.partition(":")[0]) == ("attestor", "the protocol goes wrong at Dim")
    assert scene.machine.commands == ["Off"]
