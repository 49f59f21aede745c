"""What a controller and a client may send to a shield, and how often."""

import asyncio

import pytest

from attestation.errors import Refused
from attestation.proxy import messages
from attestation.proxy.procedures import Procedures
from hil.hostile.peer import Peer
from hil.virtual_attestor import endpoints_in
from tests.proxy.shields import built, heater, scene_of


async def raw(scene, endpoint):
    peer = await Peer.dial(str(getattr(endpoints_in(scene.folder), endpoint)))
    peer.send(messages.bootstrap())
    return peer


@pytest.mark.parametrize(("endpoint", "latches"), [("commands", True), ("requests", False)])
@scene_of(heater)
async def test_the_sensors_method_belongs_to_the_driver_alone(scene, endpoint, latches):
    peer = await raw(scene, endpoint)
    peer.send(messages.call(1, Procedures(built(heater)[1]).sense, None))
    assert isinstance(await peer.answer_to(1), str)
    assert bool(await scene.latch()) == latches
    await peer.hang_up()


@pytest.mark.parametrize(
    "event",
    [{"event": "Reading", "warmth": 20}, {"event": "Time", "time": 9}, {"event": "Latch"}, {"event": "On"}],
)
@scene_of(heater)
async def test_a_client_cannot_submit_a_reading_the_time_or_a_command(scene, event):
    with pytest.raises(Refused, match="is not an input"):
        await scene.client.submit(event)
    assert (await scene.latch(), scene.machine.commands) == (None, [])


@scene_of(heater)
async def test_a_controller_with_a_cycle_of_5_ms_stays_within_its_allowance(scene):
    for _ in range(300):
        await scene.commander.state()
        assert await scene.send("on") is None
        await asyncio.sleep(0.005)
    assert await scene.latch() is None


@scene_of(heater)
async def test_a_flood_ends_in_the_safe_action(scene):
    await scene.send("on")
    peer = await raw(scene, "commands")
    peer.send(messages.finish(9) * 3000)
    await peer.hang_up()
    await asyncio.sleep(0.01)
    assert await scene.latch() == ("controller", "the controller sent a flood of over 1000 messages a second")
    assert scene.machine.commands == ["On", "Off"]
