"""Choice and standing commands in the running attestor."""

import asyncio
from asyncio import sleep
from unittest import mock

import pytest

from attestation.errors import Refused
from attestation.journal.recorder import Recorder
from attestation.kernel.turns import Limits
from attestation.monitor import Event, Monitor
from attestation.proxy.unprotected import Bystander
from tests.proxy.shields import built, lift, scene_of

CROSSED = "a request came first; send this command again after its turn"


@pytest.mark.parametrize("last", ["ring", "skip"])
@scene_of(lift)
async def test_the_controller_picks_and_may_decline_an_optional_step(scene, last):
    request = await scene.ask("Call")
    await scene.controller.reply(Event("Going", (2,)))
    assert str((await request).reply) == "Going 2"
    assert [await scene.send("go", floor=2), await scene.send(last)] == [None, None]
    (turn,) = (await scene.client.status()).recent
    assert turn.outcome == "done"
    assert list(map(str, turn.commands)) == scene.machine.commands == ["Go 2", "Ring"][: 1 + (last == "ring")]


@pytest.mark.parametrize(
    ("floors", "reason"),
    [
        ([0], "the controller sent Going 0, but it must go elsewhere"),
        ([1, 2], "the controller sent Go 2 where the protocol expects Go 1"),
        ([1, 1], "the controller did not send Ring or Skip within 2 s"),
    ],
)
@scene_of(lift)
async def test_a_choice_that_is_not_allowed_latches(scene, floors, reason):
    request = await scene.ask("Call")
    await scene.controller.reply(Event("Going", (floors[0],)))
    for floor in floors[1:]:
        await scene.send("go", floor=floor)
    await asyncio.gather(request, sleep(2.1), return_exceptions=True)
    assert await scene.latch() == ("controller", reason)


@scene_of(lift)
async def test_standing_commands_pass_while_they_are_allowed_and_a_reset_clears_the_memory(scene):
    answers = [await scene.send("park", floor=floor) for floor in (1, 2, 3)]
    reason = "the controller sent Park 3, but it may park only twice"
    assert answers == [None, None, f"the fail-safe is latched: {reason}"]
    assert (await scene.client.reset()).state == {"at": 2, "idle": 0}


@scene_of(lift)
async def test_the_memory_survives_a_restart(scene):
    await scene.send("park", floor=1)
    await scene.attestor.aclose()
    await scene.start(flush="each")
    assert ((await scene.client.status()).state, await scene.latch()) == ({"at": 1, "idle": 1}, None)


@scene_of(lift)
async def test_a_restart_after_a_reply_that_changed_the_memory_latches(scene):
    await scene.send("park", floor=1)
    await scene.ask("Call")
    await scene.controller.reply(Event("Going", (2,)))
    await scene.attestor.aclose()
    await scene.start()
    assert await scene.latch() == ("attestor", "the attestor stopped during turn 1")


@scene_of(lift)
async def test_a_standing_command_that_crosses_a_request_is_declined_without_a_latch(scene):
    await scene.ask("Call")
    assert await scene.send("park", floor=1) == CROSSED
    early = await scene.begin(scene.send("ring"))
    await scene.controller.reply(Event("Going", (2,)))
    assert await early == CROSSED
    scene.machine.move_seconds = 1
    sent = [await scene.begin(scene.send("go", floor=2))]
    sent += [await scene.begin(scene.send("ring")) for _ in range(2)]
    assert await asyncio.gather(*sent) == [None, None, CROSSED]
    assert (scene.machine.commands, await scene.latch()) == (["Go 2", "Ring"], None)


@scene_of(lift)
async def test_a_request_waits_for_one_standing_command_and_no_more(scene):
    scene.machine.move_seconds = 5
    sent = [await scene.begin(scene.send("park", floor=floor)) for floor in (1, 2)]
    await scene.ask("Call")
    await sleep(4.9)
    status = await scene.client.status()
    assert (status.moving, status.turn, scene.controller.asked) == (True, None, 0)
    assert await asyncio.gather(*sent) == [None, CROSSED]
    await sleep(0.001)
    assert (scene.controller.asked, scene.machine.commands) == (1, ["Park 1"])


@scene_of(lift)
async def test_standing_commands_run_one_at_a_time_and_none_after_a_latch(scene, caplog):
    scene.machine.move_seconds = 1
    sent = [await scene.begin(scene.send("ring")) for _ in range(3)]
    await sleep(1.5)
    await scene.client.latch("stop")
    assert await asyncio.gather(*sent) == [None, None, "the fail-safe is latched: stop"]
    assert (scene.machine.commands, (await scene.client.status()).safe_action) == (["Ring", "Ring"], "none")
    assert "an error inside" not in caplog.text


@scene_of(lift)
async def test_a_command_of_a_turn_is_no_standing_command(scene):
    await scene.send("go", floor=1)
    assert await scene.latch() == ("controller", "the controller sent Go 1 unasked")
    with pytest.raises(Refused, match="latched"):
        await scene.client.submit({"event": "Call"})


@scene_of(lift, started=False)
async def test_a_standing_command_needs_the_driver(scene):
    await scene.start()
    assert (await scene.send("ring"), await scene.latch()) == (
        "the driver is not connected or not ready",
        None,
    )
    await scene.send("go", floor=1)
    assert await scene.latch() == ("controller", "the controller sent Go 1 unasked")


@scene_of(lift)
async def test_a_command_that_waits_for_a_move_is_judged_after_it(scene):
    scene.machine.move_seconds = 1
    await scene.send("park", floor=1)
    sent = [await scene.begin(scene.send("park", floor=floor)) for floor in (2, 3)]
    assert await scene.latch() is None
    await asyncio.gather(*sent)
    assert (await scene.latch())[0] == "controller"


def test_without_protection_a_standing_command_passes_in_a_turn_too():
    monitor, ports = Monitor(built(lift)[0]), mock.Mock()
    bystander = Bystander(monitor, monitor.start(), ports, Recorder(monitor.protocol), Limits(2, 2))
    bystander.peers_changed(None)
    bystander.command(Event("Park", (1,)), mock.Mock())
    ports.command_driver.assert_called_once_with(Event("Park", (1,)))
