"""A shield and its driver: polling, the start, the reset, a lost connection and the shutdown."""

import functools
import sqlite3
from asyncio import sleep

import pytest

from attestation.errors import Refused
from attestation.journal.writers import GroupedWriter
from attestation.monitor import Event
from attestation.proxy.server import Attestor
from hil import virtual_attestor
from tests.proxy.shields import egg_timer, heater, journal_of, lamp, now, scene_of, stop, thermometer


@scene_of(heater)
async def test_a_reading_counts_if_it_comes_within_the_latency(scene):
    scene.machine.sense_seconds = 0.1
    await sleep(3)
    assert (await scene.latch(), scene.machine.senses) == (None, pytest.approx(22, abs=1))


@scene_of(heater)
async def test_a_failed_reflex_latches_and_the_status_says_what_failed(scene):
    await scene.send("on")
    scene.machine.problem = "the relay sticks"
    await sleep(5.1)
    status = await scene.client.status()
    assert await scene.latch() == ("driver", "the relay sticks")
    assert (status.safe_action, status.details) == ("pending", {"failed_act": "Off failed: the relay sticks"})
    with pytest.raises(Refused, match="the relay sticks"):
        await scene.client.reset()
    scene.machine.problem = ""
    assert (await scene.client.reset()).details == {}


@scene_of(heater)
async def test_a_record_that_differs_after_a_reflex_latches(scene):
    await scene.send("on")
    scene.machine.record = lambda: {"heat": True}
    await sleep(5.1)
    assert (await scene.latch())[1].startswith('the driver\'s record {"heat": true} differs')
    assert (await scene.client.status()).safe_action == "pending"


@scene_of(heater)
async def test_a_driver_that_comes_back_gets_the_safe_action(scene):
    await scene.send("on")
    await scene.driver.aclose()
    await sleep(1)
    assert await scene.latch() == ("driver", "the connection to the driver was lost")
    assert (await scene.client.status()).safe_action == "pending"
    details = (await scene.client.status()).details
    assert details == {"failed_act": "the driver is not connected"}
    with pytest.raises(Refused, match="latched: the driver is not connected"):
        await scene.client.reset()
    await scene.start_driver()
    assert (scene.machine.commands, (await scene.client.status()).safe_action) == (["On", "Off"], "done")
    assert (await journal_of(scene))[-2]["text"] == "the safe action was sent: Off"


@scene_of(heater)
async def test_a_reset_waits_for_the_safe_action(scene):
    await scene.send("on")
    scene.machine.move_seconds = 1
    assert (await scene.client.latch("stop")).safe_action == "pending"
    started = now()
    assert (await scene.client.reset()).latch is None
    assert now() - started == pytest.approx(1, abs=0.1)


@scene_of(heater)
async def test_a_reset_that_waits_is_refused_if_the_driver_is_lost(scene):
    await scene.send("on")
    scene.machine.move_seconds = 1
    await stop(scene)
    reset = await scene.begin(scene.client.reset())
    await scene.driver.aclose()
    with pytest.raises(Refused, match="the driver is not connected"):
        await reset


@pytest.mark.parametrize(
    ("warmth", "seconds", "problem"),
    [(100, 0, "never boils"), (None, 0, "cannot read its sensors"), (20, 0.2, "no reading in time for 5 s")],
)
@scene_of(heater, started=False)
async def test_a_start_and_a_reset_need_a_fresh_reading_that_the_proof_covers(
    scene, warmth, seconds, problem
):
    machine = scene.machine
    machine.warmth, machine.sense_seconds, machine.state["heat"] = warmth, seconds, True
    await scene.start_driver()
    await scene.start()
    await sleep(5)
    assert (problem in (await scene.latch())[1], machine.commands) == (True, ["Off"])
    with pytest.raises(Refused, match=problem):
        await scene.client.reset()


@scene_of(heater, started=False)
async def test_a_driver_that_is_lost_before_its_first_reading_is_asked_again(scene):
    scene.machine.sense_seconds = 1
    await scene.start_driver()
    await scene.start()
    await scene.driver.aclose()
    scene.machine.sense_seconds = 0
    await scene.start_driver()
    await sleep(6)
    assert (await scene.send("on"), await scene.latch()) == (None, None)


@scene_of(heater, started=False)
async def test_a_reflex_that_is_due_at_the_start_is_sent(scene):
    scene.machine.warmth, scene.machine.state["heat"] = 65, True
    await scene.start_driver()
    await scene.start()
    assert (scene.machine.commands, await scene.latch()) == (["Off"], None)
    adopt = (await journal_of(scene))[1]
    assert adopt["reason"] == "the model is the driver's record and a fresh reading"
    assert adopt["acts"][0]["event"] == {"event": "Off"}


@scene_of(heater)
async def test_a_reset_knows_for_how_long_the_machine_has_been_still(scene):
    async def may_still_rise_for():
        await stop(scene)
        await sleep(0.03)
        return (await scene.client.reset()).state["warmth_rising"]

    await sleep(1)
    assert await may_still_rise_for() == 0
    await scene.send("on")
    assert await may_still_rise_for() == 170
    await scene.send("on")
    await stop(scene)
    await sleep(1)
    scene.machine.state["heat"] = True
    assert await may_still_rise_for() == 200


@pytest.mark.parametrize("is_confirmed", [True, False])
@scene_of(heater)
async def test_an_attestor_that_is_shut_down_leaves_the_machine_safe(scene, is_confirmed):
    await scene.send("on")
    scene.machine.move_seconds = 1.9 if is_confirmed else 2.1
    started = now()
    await scene.attestor.aclose()
    assert scene.machine.commands == ["On", "Off"]
    assert now() - started == pytest.approx(min(scene.machine.move_seconds, 2), abs=0.02)
    await scene.start()
    unconfirmed = "the attestor was shut down, and the driver did not confirm the safe action"
    assert await scene.latch() == (None if is_confirmed else ("attestor", unconfirmed))
    assert scene.machine.commands[2:] == ([] if is_confirmed else ["Off"])


@scene_of(heater)
async def test_a_journal_that_fails_does_not_hold_up_the_safe_action(scene, monkeypatch):
    def fail(*_):
        raise sqlite3.OperationalError("disk full")

    await scene.send("on")
    monkeypatch.setattr(GroupedWriter, "announce", fail)
    await sleep(0.2)
    assert await scene.latch() == ("attestor", "the journal cannot be written: disk full")
    assert scene.machine.commands == ["On", "Off"]


@scene_of(lamp)
async def test_a_protocol_with_only_a_safe_action(scene):
    assert not (await scene.client.status()).controller_connected
    await scene.send("on")
    assert ((await scene.client.status()).controller_connected, scene.controller.connections) == (True, 0)
    await scene.send("on")
    await scene.client.reset()
    assert (await scene.send("on"), scene.machine.commands) == (None, ["On", "Off", "On"])


@scene_of(egg_timer)
async def test_a_protocol_with_only_a_clock(scene):
    await scene.send("on")
    await sleep(1.001)
    assert scene.machine.commands == ["On", "Off"]
    assert (await scene.client.latch("stop")).safe_action == "none"


@pytest.mark.parametrize(("make", "senses"), [(heater, 100), (thermometer, 50)])
def test_the_sensors_are_read_ten_times_in_a_readings_life_and_in_a_second_at_least(make, senses):
    @scene_of(make)
    async def count(scene):
        before = scene.machine.senses
        await sleep(5)
        assert scene.machine.senses - before == senses

    count()


@scene_of(thermometer)
async def test_watchers_hear_when_the_safe_action_is_done_and_a_reset_waits_for_all_of_it(scene):
    scene.machine.move_seconds = 1
    pending = await scene.client.latch("stop")
    await sleep(0.5)
    scene.machine.sense_seconds = 5
    await sleep(0.2)
    status = await scene.client.status((await scene.client.status()).revision, 2)
    assert (pending.safe_action, status.safe_action, now() < 1.5) == ("pending", "done", True)
    scene.machine.sense_seconds = 0
    await scene.client.reset()
    await stop(scene)
    assert (await scene.client.reset()).latch is None


@scene_of(heater)
async def test_a_latch_keeps_its_reason_when_the_attestor_is_shut_down_and_is_pending_until_a_driver_is_back(
    scene,
):
    await stop(scene)
    await scene.driver.aclose()
    await scene.attestor.aclose()
    await scene.start()
    assert (await scene.latch(), (await scene.client.status()).safe_action) == (
        ("operator", "stop"),
        "pending",
    )


@scene_of(heater, started=False)
async def test_a_reset_without_a_latch_does_nothing_even_without_a_driver(scene):
    await sleep(1)
    await scene.start()
    assert (await scene.client.reset()).latch is None
    await sleep(1)
    await scene.start_driver()
    # What the machine did before its driver came is not known.
    assert (await journal_of(scene))[1]["state"]["warmth_rising"] == 200
    assert 1000 < (await journal_of(scene))[1]["now"] < 1200


@scene_of(heater)
async def test_a_driver_that_comes_back_without_a_record_gets_the_safe_action_as_of_the_latch(scene):
    await scene.send("on")
    await scene.driver.aclose()
    scene.machine.record = lambda: None
    await scene.start_driver()
    assert scene.machine.commands == ["On", "Off"]


@scene_of(thermometer, started=False)
async def test_a_driver_with_a_problem_is_not_asked_for_a_reading_but_gets_the_safe_action(scene):
    async def observe(_context):
        _context.results.problem = "e-stop"

    scene.machine.observe, scene.machine.warmth = observe, None
    await scene.start_driver()
    await scene.start()
    assert await scene.latch() == ("driver", "e-stop")
    (note,) = [entry for entry in await journal_of(scene) if entry["kind"] == "note"]
    assert (note["who"], note["text"]) == ("the attestor", "the safe action was sent: Off, Ring")


@scene_of(lamp, started=False)
async def test_a_shield_never_runs_unprotected_even_where_that_is_allowed(scene, monkeypatch):
    async def observe(_context):
        _context.results.state, _context.results.unprotected = '{"heat": false}', True

    monkeypatch.setattr(virtual_attestor, "Attestor", functools.partial(Attestor, allow_unprotected=True))
    scene.machine.observe = observe
    await scene.start_driver()
    await scene.start()
    assert await scene.latch() == (
        "driver",
        "the driver runs unprotected, which this attestor does not allow",
    )


@pytest.mark.parametrize("is_latched", [False, True])
@scene_of(heater, started=False)
async def test_a_driver_that_is_lost_before_it_has_said_anything_is_no_error(scene, caplog, is_latched):
    scene.machine.observe = lambda _context: sleep(60)
    await scene.start_driver()
    await scene.start()
    if is_latched:
        await stop(scene)
    await scene.driver.aclose()
    assert (bool(await scene.latch()), "an error inside" in caplog.text) == (is_latched, False)


@scene_of(heater, started=False)
async def test_a_start_asks_again_for_a_reading_that_was_late_but_not_for_ever(scene):
    scene.machine.sense_seconds = 0.5
    await scene.start_driver()
    await scene.start()
    await sleep(6)
    before = scene.machine.senses
    await sleep(5.5)
    assert scene.machine.senses - before == 10
    reset = await scene.begin(scene.client.reset())
    scene.machine.sense_seconds = 0
    assert (await reset).latch is None


@scene_of(heater)
async def test_a_sensors_error_counts_even_if_it_is_late(scene):
    scene.machine.sense_seconds, scene.machine.warmth = 0.2, None
    await sleep(0.3)
    assert (await scene.latch())[0] == "driver"


@pytest.mark.parametrize("fails", ["On", "Off"])
@scene_of(heater)
async def test_a_command_that_left_the_heat_on_is_followed_by_the_safe_action_ten_times_a_second(
    scene, fails
):
    scene.machine.record = lambda: {"heat": True}
    if fails == "On":
        scene.machine.problem = "it smokes"
    await scene.send("on")
    if fails == "Off":
        await scene.ask("Cool")
        await scene.controller.reply(Event("Fine"))
        await scene.send("off")
    await sleep(1)
    assert set(scene.machine.commands[1:]) == {"Off"}
    assert 10 <= len(scene.machine.commands[1:]) <= 13
    assert (await scene.client.status()).safe_action == "pending"
