"""The stack in the warehouse's place. The test plays the gripper, down to its hand."""

import json
import subprocess

import pytest

from attestation.errors import BadInput
from hbw.supervisor.plan import planned
from hmi.factory.backlog import Backlog, Request
from tests.factory.support import ACK, DO, GRIPPER, STATE, Factory, Mosquitto, Peer, piece, stamp
from tests.support.stack import QUICK, Stack, restock
from tests.support.tools import eventually, hbw, require_tool
from warehouse.config import Config
from warehouse.site import Site
from warehouse.vendor import files
from warehouse.vocabulary import BAYS, Workpiece


@pytest.fixture(scope="module")
def factory(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replace")
    stock = dict.fromkeys(BAYS, Workpiece(color="red", id="04c1")) | dict.fromkeys(["C3", "B3", "A3"])
    (folder / "stock").write_text(files.storage_text(stock))
    assert hbw("import", folder / "stock", "--state-dir", folder / "state").returncode == 0
    backlog = Backlog(folder / "state" / "hmi")
    backlog.requests.append(Request(key="old", operation="retrieve", workpiece=stock["C1"], sent=0))
    backlog.save()
    with Mosquitto(folder) as broker, Peer(broker.address) as peer:
        peer.send(DO, code=3, workpiece=piece("red"), retain=True, offset=5)
        config = f'[factory]\nbroker = "{broker.address}"\npatience_seconds = 2\nannounce_version = "0.8.1"'
        with Stack(folder, config=f"{config}\nannounce_exit = true\n{QUICK}") as stack:
            factory = Factory(broker, stack, peer)
            factory.until_told("has waited for over 10 minutes")
            factory.until_told("(retained, 1 so far)")
            assert factory.settled() == 0, "the retained or the expired request ran"
            assert not peer.on("fl/broadcast"), "greeted before the clocks were compared"
            peer.send(GRIPPER, station="vgr", code=1, target="hbw")
            assert peer.until("fl/broadcast")["softwareVersion"] == "0.8.1"
            yield factory
        peer.until(ACK, lambda ack: ack["code"] == 0)


def test_a_workpiece_keeps_its_id_and_state_and_duplicates_run_once(factory):
    peer, jobs = factory.peer, factory.settled()
    blue = piece("blue", "04b1", "PROCESSED")
    request = peer.raw(DO, factory.ask(1, "blue", "04b1"))
    assert peer.until(ACK) | {"ts": ""} == {"ts": "", "code": 1, "workpiece": piece("blue", "04b1")}
    assert peer.until(STATE)["code"] == 2
    factory.place("blue")
    handover = peer.raw(DO, peer.send(DO, code=2, workpiece=blue))
    peer.until(STATE, lambda state: state["code"] == 1)
    assert blue in peer.stock().values() and len(peer.on(ACK)) == 1

    factory.ask(3, "blue")
    assert peer.until(ACK)["workpiece"] == blue
    peer.raw(DO, handover)
    assert factory.take().color == "blue"
    peer.send(DO, code=4, workpiece=blue)
    peer.raw(DO, request)
    factory.barrier()
    assert factory.settled() == jobs + 2


def test_messages_out_of_order(factory):
    peer, jobs = factory.peer, factory.settled()
    early = json.dumps({"ts": stamp(-1), "code": 4, "workpiece": None})
    factory.ask(3, "red")
    peer.until(ACK)
    peer.raw(DO, early)
    peer.send(DO, code=2, workpiece=piece("red"))
    factory.until_told("code 2: no container waits")
    assert factory.stack.status().driver.job.awaiting_handover

    factory.take()
    overtaken = json.dumps({"ts": stamp(), "code": 4, "workpiece": None})
    factory.ask(1, "red")
    peer.raw(DO, overtaken)
    peer.until(ACK)
    factory.place("red")
    peer.send(DO, code=2, workpiece=piece("red"))
    assert factory.settled() == jobs + 2


def test_a_refusal_shows_as_an_error_until_the_dashboard_acknowledges_it(factory):
    peer, jobs = factory.peer, factory.settled()
    factory.ask(3, "white")
    error = peer.until(STATE, lambda state: state["code"] == 4)
    assert error["description"] == "could not retrieve white: no bay holds that color"
    peer.send("f/o/state/ack")
    peer.until(STATE, lambda state: state["code"] == 1)

    bays = factory.stack.status().bays
    factory.stack.run(lambda warehouse: restock(warehouse, ["red"] * 9))
    peer.send(DO, code=1, workpiece=piece("blue"))
    peer.until(STATE, lambda state: state["description"] == "could not store blue: the rack is full")
    factory.stack.run(lambda warehouse: restock(warehouse, bays))
    assert factory.settled() == jobs and not peer.on(ACK)


def test_the_broker_cannot_wipe_the_stock_clear_a_latch_or_replay_the_past(factory):
    peer, jobs, bays = factory.peer, factory.settled(), factory.stack.status().bays
    peer.send(DO, code=5, workpiece=None)
    peer.send(DO, code=3, workpiece=piece("red"), offset=-3600)
    factory.until_told("asked to wipe the stock")
    factory.until_told("set clock_offset_seconds = -360")

    factory.stack.run(lambda warehouse: warehouse.attestor.latch("on purpose"))
    peer.send("f/o/state/ack")
    peer.send(DO, code=3, workpiece=piece("red"))
    factory.until_told("could not retrieve red: the fail-safe is latched")
    assert "on purpose" in peer.until(STATE, lambda state: state["code"] == 4)["description"]
    factory.stack.run(lambda warehouse: warehouse.reset())
    assert (factory.settled(), factory.stack.status().bays) == (jobs, bays)


def test_a_flood_of_requests_for_what_is_absent_is_cut_down_and_told(factory):
    jobs, turns = factory.settled(), factory.stack.status().attestor.turn_count
    lines = (json.dumps({"ts": stamp(), "code": 3, "workpiece": piece("white", str(n))}) for n in range(2000))
    factory.broker.publish(DO, "-l", "\n".join(lines).encode())
    factory.until_told("floods us")
    factory.until_told("8 requests are open already")
    eventually(
        lambda: json.loads((factory.stack.site.folder("hmi") / "factory.json").read_text())["requests"] == []
    )
    assert factory.settled() == jobs
    assert factory.stack.status().attestor.turn_count - turns < 1000


def test_the_broker_restarts_in_a_job_and_the_ack_waits_for_the_gripper(factory):
    peer, jobs = factory.peer, factory.settled()
    # Holds the job back, or it could reach the hand-over before the gateway has missed the broker.
    with factory.held_back():
        factory.ask(3, "red")
        eventually(lambda: factory.backlog)
        factory.broker.kill()
    factory.until_waiting()
    eventually(lambda: not peer.subscribed.is_set())
    peer.seen.clear()
    factory.broker.start()
    factory.until_told("the broker is back")
    assert not peer.on(ACK)
    peer.send(GRIPPER, station="vgr", code=1, target="hbw")
    peer.until(ACK)
    factory.take()
    peer.send(DO, code=4, workpiece=None)
    assert factory.settled() == jobs + 1


def test_a_lost_ack_is_told_and_sent_again_only_on_request(factory):
    peer, jobs = factory.peer, factory.settled()
    factory.ask(1, "red")
    peer.until(STATE, lambda state: state["code"] == 4 and "overdue" in state["description"])
    factory.until_told("a message may be lost")
    assert len(peer.on(ACK)) == 1
    peer.send("f/o/state/ack")
    eventually(lambda: len(peer.on(ACK)) == 2)
    factory.place("red")
    peer.send(DO, code=2, workpiece=piece("blue"))
    factory.until_told("but put in blue")
    assert factory.stack.hbw("handover").returncode == 0
    assert factory.settled() == jobs + 1


def test_the_gateway_is_killed_at_the_handover(factory):
    peer, jobs = factory.peer, factory.settled()
    request = factory.ask(3, "red")
    peer.until(ACK)
    factory.take()
    factory.stack.kill("hmi")
    peer.raw(DO, request)
    peer.send(DO, code=4, workpiece=None)
    assert factory.settled() == jobs + 1 and len(peer.on(ACK)) == 1


def outages(factory):
    return factory.stack.log.count("the broker is back")


def deliver_and_order(stack, prefix=""):
    host, port = stack.endpoints["broker"].split(":")
    for topic, expected in (("sim/delivery", "white"), ("f/o/order", "empty")):
        message = json.dumps({"ts": stamp(), "type": "WHITE"})
        publish = [require_tool("mosquitto_pub"), "-h", host, "-p", port, "-t", prefix + topic, "-m", message]
        subprocess.run(publish, check=True)
        eventually(lambda want=expected: (s := stack.status()).bays[0] == want and not s.busy)
    plant = stack.status().plant
    assert (plant.bays, plant.collisions, plant.drops) == (("empty",) * 9, 0, 0)
    assert "the gripper took a white workpiece" in stack.log


@pytest.mark.campaign
def test_an_order_takes_a_workpiece_out_on_the_embedded_broker(tmp_path):
    with Stack(tmp_path, "--factory") as stack, Peer(stack.endpoints["broker"], topic="fl/#") as peer:
        deliver_and_order(stack)
        stack.process.terminate()
        stack.process.wait()
    assert [ack["code"] for ack in peer.on(ACK)] == [1, 1] and not peer.on("fl/broadcast")
    assert "Traceback" not in stack.log


@pytest.mark.campaign
def test_a_command_that_is_sent_the_moment_the_stack_is_ready_is_heard(tmp_path):
    with (
        Mosquitto(tmp_path) as broker,
        Peer(broker.address) as peer,
        Stack(tmp_path, config=f'factory.broker = "{broker.address}"'),
    ):
        peer.send(DO, code=3, workpiece=piece("red"))
        peer.until(STATE, lambda state: "no bay holds" in state["description"])


@pytest.mark.campaign
def test_an_order_for_one_warehouse_on_mosquitto_leaves_its_neighbour_untouched(factory, tmp_path):
    factory.peer.seen.clear()
    before = factory.settled(), factory.stack.status().attestor.turn_count, outages(factory)
    config = f'[factory]\nbroker = "{factory.broker.address}"\ntopic_prefix = "hall2"\n{QUICK}'
    with Stack(tmp_path, "--factory", config=config) as stack:
        deliver_and_order(stack, "hall2/")
        assert (factory.settled(), factory.stack.status().attestor.turn_count, outages(factory)) == before
        assert len(factory.peer.on("hall2/" + ACK)) == 2 and not factory.peer.on(ACK)
        factory.barrier()
        assert "no color" not in stack.log


@pytest.mark.parametrize("prefix", ["#", "a/+/", "$SYS/", "/", "a b"])
def test_a_prefix_is_plain_topic_levels(prefix):
    with pytest.raises(BadInput, match="topic_prefix"):
        Config().updated(factory={"topic_prefix": prefix})


def test_emulated_stations_are_kept_off_a_real_broker(tmp_path):
    config = Config().updated(hmi={"port": 0}, factory={"broker": "factory.invalid:1883"})
    with pytest.raises(BadInput, match="emulated stations"):
        planned(Site(tmp_path, config), "replace")
