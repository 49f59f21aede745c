"""Mosquitto is killed at a seeded moment of every job. The job ends well, or the operator is told."""

import asyncio
import random
import time
from collections import Counter

import pytest

from tests.factory.support import STATE, Mosquitto, Peer
from tests.support.stack import QUICK, Stack
from tests.support.tools import eventually
from warehouse.client import new_key
from warehouse.vocabulary import workpiece_of

pytestmark = [pytest.mark.campaign, pytest.mark.timeout(1800)]

JOBS = 30
# At this speed, on the quick machine, a job in the first column takes about a second.
SPEED = "--speed", "20"


def restart(broker, chance):
    time.sleep(chance.uniform(0, 1))
    broker.kill()
    time.sleep(chance.uniform(0, 0.5))
    broker.start()


def at_rest(stack):
    return eventually(lambda: not (status := stack.status()).busy and status, timeout=90)


def test_replacing_the_vendors_program(tmp_path):
    chance, endings = random.Random(1), Counter()
    with Mosquitto(tmp_path) as broker, Peer(broker.address) as peer:
        config = f'[factory]\nbroker = "{broker.address}"\npatience_seconds = 5\n{QUICK}'
        with Stack(tmp_path, "--factory", *SPEED, config=config) as stack:
            for number in range(1, JOBS + 1):
                # Both stations must be back before the next job is asked for.
                peer.seen.clear()
                peer.until("f/i/state/vgr")
                peer.until(STATE)
                content = "red" if number % 2 else "empty"
                peer.send("sim/delivery" if number % 2 else "f/o/order", type="RED")
                eventually(lambda: stack.status().busy)
                restart(broker, chance)
                peer.seen.clear()
                state = peer.until(STATE, lambda state: state["code"] != 2)
                status = stack.status()
                if state["code"] == 1:
                    endings["done"] += 1
                else:
                    lost = "hand-over" if status.plant.at_handover == content else "ack"
                    endings[f"told of a lost {lost}"] += 1
                    # After an outage this must not send the ack again: the next store would be dropped.
                    peer.send("f/o/state/ack")
                    assert stack.hbw("handover").returncode == 0
                status = at_rest(stack)
                assert (status.failsafe, status.driver.last_job.number) == (None, number)
                assert status.bays == status.plant.bays == (content, *["empty"] * 8)
                assert (status.plant.collisions, status.plant.drops) == (0, 0)
    print(dict(endings))


def test_keeping_the_vendors_program(tmp_path):
    chance, endings = random.Random(2), Counter()
    with Mosquitto(tmp_path) as broker:
        config = f'[factory]\nbroker = "{broker.address}"\n{QUICK}'
        with Stack(tmp_path, "--factory", "stock", *SPEED, config=config) as stack:
            for number in range(1, JOBS + 1):
                operation, content = ("store", "red") if number % 2 else ("retrieve", "empty")
                expected = (content, *["empty"] * 8)
                stack.run(lambda warehouse, op=operation: warehouse.request(op, "red", new_key(), "test"))
                restart(broker, chance)
                status = at_rest(stack)
                assert (status.plant.collisions, status.plant.drops) == (0, 0)
                if status.failsafe:
                    endings["told of a lost message"] += 1
                    assert "was lost" in status.failsafe and status.bays[0] == "unknown"
                    stack.run(lambda warehouse, bays=expected: recover(warehouse, bays))
                else:
                    endings["done"] += 1
                    assert status.bays == status.plant.bays == expected and not status.plant.vacant
    print(dict(endings))


async def recover(warehouse, bays):
    await warehouse.sim.restock(bays)
    held = workpiece_of(bays[0])
    # The restarted program must be heard first.
    await asyncio.sleep(1)
    await warehouse.panel.reconcile({"C1": held}, "rack")
    await warehouse.reset()
