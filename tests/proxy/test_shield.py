"""Readings, the clock, reflexes and the safe action in the running attestor."""

import asyncio
import contextlib
import json
import shutil
import sqlite3
from asyncio import sleep
from unittest import mock

import pytest

from attestation import traces
from attestation.errors import Refused
from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.journal.writers import GroupedWriter
from attestation.monitor import Event, Monitor
from attestation.proxy.shield import Shield
from attestation.proxy.turns import Limits, Request
from attestation.records import Latch
from hbw.cli import main
from tests.attestor.journals import edit, rehash
from tests.proxy.shields import built, egg_timer, heater, lamp, scene_of, thermometer

STALE = "the machine breaks"


def now():
    return asyncio.get_running_loop().time()


async def journal_of(scene):
    """Without the readings that set nothing off."""
    await scene.attestor.aclose()
    with contextlib.closing(sqlite3.connect(scene.folder / "journal.sqlite")) as db:
        entries = [json.loads(body) for (body,) in db.execute("SELECT body FROM entries")]
    return [entry for entry in entries if entry["kind"] != "reading" or "acts" in entry]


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
    scene.machine.move_seconds = 3
    command = await scene.begin(scene.send("on"))
    assert scene.machine.commands == ["On", "Off", "On", "Off"]
    assert (await command, await scene.latch()) == (None, None)


@scene_of(heater)
async def test_a_command_that_waited_for_a_move_is_judged_when_its_time_comes(scene):
    scene.machine.move_seconds = 4
    sent = [await scene.begin(scene.send("on")) for _ in range(2)]
    await scene.warm_to(59)
    scene.machine.warmth = 60
    await sleep(0.1)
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


async def stop(scene):
    await scene.client.latch("stop")


async def ignore_a_request(scene):
    await asyncio.gather(await scene.ask("Cool"), return_exceptions=True)


async def jump(scene):
    scene.machine.warmth = 50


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
async def test_a_reading_counts_if_it_comes_within_the_latency(scene):
    scene.machine.sense_seconds = 0.1
    await sleep(3)
    assert (await scene.latch(), scene.machine.senses) == (None, pytest.approx(22, abs=1))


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
    assert scene.machine.commands == ["On", "Off"]
    assert await scene.latch() == (reason and ("attestor", f"{reason}, and 100 ms are allowed"))


@scene_of(heater)
async def test_a_failed_reflex_latches_and_the_status_says_what_failed(scene):
    await scene.send("on")
    scene.machine.problem = "the relay sticks"
    await sleep(5.1)
    status = await scene.client.status()
    assert await scene.latch() == ("driver", "the relay sticks")
    assert (status.safe_action, status.details) == ("pending", {"failed_act": "Off failed: the relay sticks"})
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
    assert details == {"failed_act": "Off could not be sent: the driver is not connected"}
    with pytest.raises(Refused, match="latched: the driver is not connected or not ready"):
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
    assert await may_still_rise_for() == 70
    await scene.send("on")
    await stop(scene)
    await sleep(1)
    scene.machine.state["heat"] = True
    assert await may_still_rise_for() == 100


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
    assert (await journal_of(scene))[1]["state"]["warmth_rising"] == 100
    assert 1000 < (await journal_of(scene))[1]["now"] < 1200


class Ports(mock.Mock):
    time = 0

    def now(self):
        return self.time


@pytest.fixture
def shield():
    """Alone, with the heat on."""
    monitor, ports = Monitor(built(heater)[0]), Ports()
    shield = Shield(monitor, monitor.adopt((True,), (20,), 0).state, ports, mock.Mock(), Limits(2, 2))
    shield.peers_changed(None)
    return shield, ports


@pytest.mark.parametrize(
    "call",
    [
        lambda shield: shield.request(Request(Event("Cool"), mock.Mock())),
        lambda shield: shield.reply(Event("Fine")),
        lambda shield: shield.command(Event("On"), mock.Mock()),
        lambda shield: shield.moved(None),
        lambda shield: shield.peers_changed(None),
        lambda shield: shield.read(Event("Reading", (20,))),
    ],
)
def test_nothing_is_judged_by_a_stale_reading_even_if_the_alarm_is_late(shield, call):
    shield, ports = shield
    ports.time = 501
    call(shield)
    assert (shield.latch.cause, ports.act.call_args_list) == ("machine", [mock.call(Event("Off"))])


def test_a_clock_that_runs_backwards_is_the_attestors_fault(shield):
    shield, ports = shield
    ports.time = -1
    shield.tick()
    assert shield.latch.cause == "attestor"


def test_it_latches_even_if_the_safe_action_raises(shield):
    shield, ports = shield
    ports.act.side_effect = KeyError
    with pytest.raises(KeyError):
        shield.trip("operator", "stop")
    assert shield.latch.reason == "stop"


def test_nothing_passes_while_it_winds_down(shield):
    shield, _ = shield
    assert [shield.wind_down(), shield.wind_down()] == [True, False]
    assert shield.latch == Latch("attestor", "the attestor is shutting down")


@scene_of(lamp)
async def test_a_protocol_that_goes_wrong_is_not_blamed_on_the_controller(scene):
    await scene.send("dim")
    cause, reason = await scene.latch()
    assert (cause, reason.partition(":")[0]) == ("attestor", "the protocol goes wrong at Dim")
    assert scene.machine.commands == ["Off"]


@scene_of(heater, started=False)
async def test_a_pruned_journal_replays_from_its_checkpoint_and_exports_a_trace(
    scene, tmp_path, capsys, monkeypatch
):
    # The writer's thread goes by real time, in which this whole run may be a single group.
    report = GroupedWriter.report
    monkeypatch.setattr(
        GroupedWriter, "report", lambda writer, *what: report(writer, *what) or writer.flush()
    )
    await scene.start_driver()
    await scene.start(max_entries=60)
    await scene.send("on")
    await scene.warm_to(61)
    await sleep(2)
    await jump(scene)
    await sleep(0.1)
    await scene.attestor.aclose()
    assert scene.audit().pruned
    (tmp_path / "attestor").symlink_to(scene.folder)
    assert main(["audit", "--state-dir", str(tmp_path), "--export", str(tmp_path / "trace")]) == 0
    assert capsys.readouterr().out.startswith("From entry")
    with (tmp_path / "trace").open("rb") as file:
        result = traces.check(scene.protocol, file, "trace")
    assert (result.rejected, result.events > 30) == (Event("Reading", (50,)), True)


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ("json_remove(body, '$.acts') WHERE body LIKE '%too long%'", "has the attestor send Off here"),
        ("json_set(body, '$.kind', 'note') WHERE body LIKE '%too long%'", "the attestor had to act"),
        ("json_set(body, '$.kind', 'note') WHERE seq BETWEEN 20 AND 40", "the attestor had to act"),
        ("json_set(body, '$.event.warmth', 90) WHERE seq = 20", "has the attestor send Off here"),
        ("json_remove(body, '$.acts') WHERE body LIKE '%safe action%'", "has the attestor send Off here"),
    ],
)
@scene_of(heater)
async def test_the_audit_finds_an_act_that_is_missing(scene, tmp_path, change, problem):
    await scene.send("on")
    await sleep(5.1)
    await scene.send("on")
    await scene.attestor.aclose()
    shutil.copy(scene.folder / "journal.sqlite", tmp_path)
    edit(tmp_path, f"UPDATE entries SET body = {change}")
    rehash(tmp_path)
    with Store(tmp_path, read_only=True) as store:
        assert problem in audit(store, scene.protocol).problem
