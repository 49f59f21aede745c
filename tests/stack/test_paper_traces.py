"""The paper's six traces, live: a stock pycapnp client and controller on either side of the attestor."""

import asyncio
import contextlib

import capnp
import pytest

from attestation.net import rpc
from tests.support.paper import TRACES
from tests.support.stack import QUICK, Stack, restock
from tests.support.tools import hbw

REPLIES = {
    "storeRequest": ("NotFull", "IsFull"),
    "retrieveRequest": ("HasColor", "DoesNotHaveColor"),
}


def method(event):
    return event["event"][0].lower() + event["event"][1:]


def reply_number(request, reply):
    """A reply is a bare number on the wire. One of the other request's type is sent as the wrong one."""
    own = REPLIES[method(request)]
    return own.index(reply["event"]) if reply["event"] in own else 1


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("paper"), "--controller", "external", config=QUICK) as running:
        yield running


@pytest.fixture(scope="module")
def schema(tmp_path_factory):
    path = tmp_path_factory.mktemp("schema") / "generated.capnp"
    path.write_text(hbw("generate", "capnp").stdout)
    parser = capnp.SchemaParser()
    yield parser.load(str(path))


async def dial(address, schema):
    stream = await capnp.AsyncIoStream.create_unix_connection(address.removeprefix("unix:"))
    return capnp.TwoPartyClient(stream).bootstrap().cast_as(schema.HbwRpc)


async def play(endpoints, schema, events):
    """Returns how many commands came back as carried out."""
    turns = [events[start : start + 3] for start in range(0, len(events), 3)]
    script, sent = iter(turns), asyncio.Queue()
    commands = await dial(endpoints["commands"], schema)

    class Scripted(schema.HbwRpc.Server):
        async def storeRequest(self, color, _context):
            request, reply, command = next(script)
            sent.put_nowait(getattr(commands, method(command))({"v": command["color"]}))
            _context.results.v = reply_number(request, reply)

        retrieveRequest = storeRequest

    async def converse(stream):
        await capnp.TwoPartyServer(stream, bootstrap=Scripted()).on_disconnect()

    path = endpoints["controller"].removeprefix("unix:")
    done = 0
    with contextlib.closing(await capnp.AsyncIoStream.create_unix_server(converse, path)):
        client = await dial(endpoints["requests"], schema)
        for request, _, _ in turns:
            with contextlib.suppress(capnp.KjException):
                await getattr(client, method(request))({"v": request["color"]})
            with contextlib.suppress(capnp.KjException):
                await (await sent.get())
                done += 1
    return done


@pytest.mark.parametrize("trace", TRACES, ids=lambda trace: trace.name)
def test_verdict(stack, schema, trace):
    stack.run(lambda warehouse: restock(warehouse, trace.bays))
    cycles = stack.status().plant.motor_cycles

    done = rpc.run(play(stack.endpoints, schema, trace.events))

    status = stack.status()
    assert list(status.bays) == list(status.plant.bays) == trace.final_bays
    assert status.plant.collisions == 0
    if trace.first_rejected_index is None:
        assert (done, status.failsafe) == (4, None)
    else:
        assert (done, status.plant.motor_cycles) == (0, cycles)
        latch = status.attestor.latch
        assert latch.cause == "controller"
        assert (latch.expected.event in ("Store", "Retrieve")) == (trace.first_rejected_index == 2)
