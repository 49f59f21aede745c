"""The MQTT back end on a real broker, against a vendor's program whose messages the test loses and mixes."""

import asyncio
import contextlib
import json
import random
import time

import pytest

from attestation.errors import Refused, Unreachable
from drivers.backend import Failure
from drivers.mqtt.backend import MqttBackend
from drivers.mqtt.stranding import Stranding
from tests.factory.bench import RED, Bench
from tests.factory.support import DO, STOCK, Mosquitto, Peer, piece
from warehouse.config import Config
from warehouse.driver_status import Job
from warehouse.site import Site
from warehouse.vendor.messages import Ack, Broadcast, Command, Do, Piece, Stock, WarehouseState, encode
from warehouse.vocabulary import BAYS, Workpiece

RETRIEVE = Job(number=1, operation="retrieve", color="red", bay="C1", phase="", workpiece=RED.workpiece)
STORE = Job(number=1, operation="store", color="blue", bay="B1", phase="", workpiece=Workpiece(color="blue"))
# With the TXT's clock this far ahead, a command is too old for it after a second.
AHEAD = 9.0


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.005)


class Rig:
    """Also the back end's owner."""

    def __init__(self, broker, peer, tmp_path, patience):
        config = Config().updated(factory={"broker": broker.address, "patience_seconds": patience})
        self.site = Site(tmp_path, config)
        self.backend = MqttBackend(self.site)
        self.bench, self.peer, self.faults, self.stocks = Bench(reds=1), peer, [], []
        self._stamp, self._taken = 0, 0

    def enter(self, phase):
        pass

    link_changed = staticmethod(lambda: None)

    def fail(self, fault):
        self.faults.append(fault)
        self.backend.stop()

    def stock_reported(self, stock):
        self.stocks.append(stock)

    def stamped(self, messages):
        for message in messages:
            self._stamp = max(self._stamp + 0.002, time.time() + AHEAD)
            yield message.topic, encode(message, self._stamp)

    async def deliver(self, stamped):
        """Returns when the back end has seen it all, which a marker on the same connection shows."""
        unreadable = self.backend._watch.inbox.unreadable
        unreadable.pop(Broadcast.topic, None)
        for topic, payload in [*stamped, (Broadcast.topic, b"marker")]:
            self.peer.raw(topic, payload)
        await until(lambda: Broadcast.topic in unreadable)

    async def say(self, messages):
        await self.deliver(self.stamped(messages))

    async def heartbeat(self):
        await self.say(self.bench.run(10))

    async def next_command(self):
        await until(lambda: len(self.peer.on(DO)) > self._taken)
        self._taken += 1
        return Command.model_validate(self.peer.on(DO)[self._taken - 1])

    async def obey(self):
        """What the program says while it carries out the next command, ending before a heartbeat."""
        return self.bench.work(await self.next_command())

    async def fetched(self, job):
        fetching = asyncio.create_task(self.backend.fetch(job))
        await self.say(await self.obey())
        await fetching

    async def idle_until(self, condition):
        async with asyncio.timeout(30):
            while not condition():
                await self.heartbeat()
                await asyncio.sleep(0.1)


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    with Mosquitto(tmp_path_factory.mktemp("broker")) as broker:
        yield broker


@pytest.fixture
def play(broker, tmp_path):
    def play(scene, patience=30):
        async def run():
            with Peer(broker.address, topic=DO) as peer:
                rig = Rig(broker, peer, tmp_path, patience)
                running = asyncio.create_task(rig.backend.run(rig))
                await until(lambda: "does not report" in rig.backend.offline)
                await rig.heartbeat()
                assert rig.backend.offline is None and rig.stocks[-1]["C1"] == RED.workpiece
                await scene(rig)
                running.cancel()
                with contextlib.suppress(asyncio.CancelledError):
                    await running
                return rig

        return asyncio.run(run())

    return play


def codes(rig):
    return [command["code"] for command in rig.peer.on(DO)]


def test_ready_in_the_middle_of_a_job_is_not_its_end(play):
    async def scene(rig):
        await rig.fetched(STORE)
        returning = asyncio.create_task(rig.backend.put_back(STORE))
        *before_the_last, last = await rig.obey()
        await rig.say(before_the_last)
        assert not returning.done()
        await rig.say([last])
        await returning

    rig = play(scene)
    assert (codes(rig), rig.faults) == ([1, 2], [])


@pytest.mark.parametrize("seed", range(4))
def test_duplicated_and_shuffled_reports_change_nothing(play, seed):
    job = (RETRIEVE, STORE)[seed % 2]

    async def scene(rig):
        for step in (rig.backend.fetch, rig.backend.put_back):
            task = asyncio.create_task(step(job))
            stamped = 2 * list(rig.stamped(await rig.obey()))
            random.Random(seed).shuffle(stamped)
            await rig.deliver(stamped)
            await task

    rig = play(scene)
    assert (len(codes(rig)), rig.faults) == (2, [])


def test_a_lost_ack_and_a_lost_end_are_read_from_the_heartbeat(play):
    async def scene(rig):
        for step in (rig.backend.fetch, rig.backend.put_back):
            task = asyncio.create_task(step(STORE))
            await rig.say((await rig.obey())[:2])
            assert not task.done()
            await rig.heartbeat()
            await task

    rig = play(scene)
    assert (codes(rig), rig.faults) == ([1, 2], [])


def test_a_command_whose_every_answer_was_lost_is_not_sent_again(play):
    async def scene(rig):
        fetching = asyncio.create_task(rig.backend.fetch(RETRIEVE))
        await rig.obey()
        await rig.idle_until(fetching.done)
        await fetching

    assert codes(play(scene)) == [3]


def test_a_command_that_the_stock_proves_lost_is_sent_again(play):
    async def scene(rig):
        fetching = asyncio.create_task(rig.backend.fetch(RETRIEVE))
        await rig.next_command()
        await rig.idle_until(lambda: len(codes(rig)) == 2)
        await rig.say(await rig.obey())
        await fetching

    rig = play(scene)
    assert (codes(rig), rig.faults) == ([3, 3], [])


def test_a_loss_that_cannot_be_proved_is_told_and_needs_a_restart_even_after_ours(play):
    async def scene(rig):
        await rig.fetched(RETRIEVE)
        returning = asyncio.create_task(rig.backend.put_back(RETRIEVE))
        await rig.idle_until(returning.done)
        with pytest.raises(Failure, match="code 4 or its answer was lost"):
            await returning
        rig.backend.stop()
        with pytest.raises(Refused, match="restart the program"):
            await rig.backend.reset()
        with pytest.raises(Refused, match="has not heard it start again"):
            await MqttBackend(rig.site).reset()
        await rig.say([Broadcast(station="HBW")])
        await rig.backend.reset()
        await until(lambda: not Stranding(rig.site.folder("driver")).is_possible)

    assert codes(play(scene)) == [3, 4]


OTHER_STOCK = Stock.of(dict.fromkeys(BAYS) | {"A3": Piece(type="WHITE")})


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (OTHER_STOCK, "another stock in A3"),
        (WarehouseState(code=2), "moved during the hand-over"),
        (WarehouseState(code=4), "reports an error"),
        (Ack(code=1), "had not asked for"),
        (Ack(code=0), "has exited"),
        (Broadcast(station="HBW"), "restarted during the job"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_surprise_in_a_job_is_a_fault(play, message, words):
    async def scene(rig):
        await rig.fetched(RETRIEVE)
        await rig.say([message])

    assert words in play(scene).faults[0].message


def test_silence_in_a_job_is_a_fault(play):
    async def scene(rig):
        await rig.fetched(RETRIEVE)
        await until(lambda: rig.faults)

    assert "does not report" in play(scene, patience=2).faults[0].message


def test_every_command_that_is_not_ours_is_a_fault_even_a_copy_or_garbage(play):
    async def scene(rig):
        await rig.fetched(RETRIEVE)
        ours = rig.peer.seen[0][1]
        foreign = json.dumps({"ts": "2020-01-01T00:00:00Z", "code": Do.PRODUCE, "workpiece": piece("red")})
        await rig.deliver((DO, payload) for payload in (ours, foreign, b"{/**/}", b" " * 70_000))

    causes = [fault.message.partition(": ")[2] for fault in play(scene).faults]
    assert causes == ["a copy of our code 3", "code 7", *["a message that cannot be read"] * 2]


def test_removing_a_retained_command_and_the_grippers_start_are_no_fault(play):
    async def scene(rig):
        await rig.deliver([(DO, b"")])
        await rig.say([Broadcast(station="VGR"), WarehouseState(code=0)])
        await rig.fetched(RETRIEVE)

    assert play(scene).faults == []


def test_a_stock_that_cannot_be_read_is_not_called_silence(play):
    async def scene(rig):
        await rig.say([Broadcast(station="HBW"), WarehouseState(code=1)])
        topic, payload = next(rig.stamped([OTHER_STOCK]))
        await rig.deliver([(topic, payload.replace(b"WHITE", b"GREEN"))])
        await until(lambda: f"{STOCK} cannot be read: stockItems.2.workpiece.type" in rig.backend.offline)
        await rig.heartbeat()
        assert rig.backend.offline is None

    play(scene)


def test_a_whole_jobs_reports_within_one_millisecond_are_no_duplicates(play, caplog):
    async def scene(rig):
        for step in (rig.backend.fetch, rig.backend.put_back):
            task = asyncio.create_task(step(STORE))
            said, now = await rig.obey(), time.time() + AHEAD + 0.5
            *before_the_last, last = [(message.topic, encode(message, now)) for message in said]
            await rig.deliver(before_the_last)
            assert not task.done() or step == rig.backend.fetch
            await rig.deliver([last])
            await task

    assert play(scene).faults == [] and "duplicate" not in caplog.text


def test_a_stop_says_so_if_it_cannot_stop_a_move(play):
    async def scene(rig):
        await rig.backend.stopped()
        await rig.say([WarehouseState(code=2)])
        with pytest.raises(Unreachable, match="no message stops"):
            await rig.backend.stopped()

    play(scene)


def test_a_reset_acknowledges_the_programs_error(play):
    async def scene(rig):
        await rig.say([WarehouseState(code=4)])
        with Peer(rig.backend._watch.config.broker, topic="f/o/state/ack") as dashboard:
            resetting = asyncio.create_task(rig.backend.reset())
            await until(lambda: dashboard.seen)
        await rig.say([WarehouseState(code=1)])
        await resetting

    assert [fault.code for fault in play(scene).faults] == ["warehouse"]
