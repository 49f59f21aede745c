"""A real Mosquitto, and a plain paho client that shares no code with the product."""

import contextlib
import getpass
import json
import os
import signal
import socket
import subprocess
import threading
import time
from datetime import UTC, datetime

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from hbw.supervisor import ports
from hmi.factory.backlog import Backlog
from tests.support.tools import eventually, require_tool
from warehouse.vocabulary import Workpiece

DO, ACK, STATE, STOCK = "fl/vgr/do", "fl/hbw/ack", "f/i/state/hbw", "f/i/stock"
GRIPPER = "f/i/state/vgr"


def stamp(offset=0.0):
    return datetime.fromtimestamp(time.time() + offset, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3] + "Z"


def piece(color, tag="", state="RAW"):
    return {"id": tag, "type": color.upper(), "state": state}


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true\nset_tcp_nodelay true", logins=None):
        self.address = ports.claim("127.0.0.1:0")
        self.port = int(self.address.rpartition(":")[2])
        if logins:
            (folder / "hbw.passwords").write_text("".join(f"{u}:{p}\n" for u, p in logins.items()))
            subprocess.run([require_tool("mosquitto_passwd"), "-U", folder / "hbw.passwords"], check=True)
        self._config = folder / "mosquitto.conf"
        self._config.write_text(
            f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\nlog_type subscribe\n{settings}\n"
        )

    @property
    def log(self):
        """The subscriptions since its last start."""
        return self._config.with_suffix(".log").read_text()

    def __enter__(self):
        command = [require_tool("mosquitto"), "-c", self._config]
        with self._config.with_suffix(".log").open("w") as log:
            self._process = subprocess.Popen(command, stdout=log, stderr=log)
        eventually(self._listens)
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()

    start, kill = __enter__, __exit__

    def publish(self, topic, how, data):
        """`how` is -s for one message and -l for one a line."""
        command = [require_tool("mosquitto_pub"), "-h", "127.0.0.1", "-p", str(self.port), "-t", topic, how]
        subprocess.run(command, input=data, check=True)

    def freeze(self):
        self._process.send_signal(signal.SIGSTOP)

    def _listens(self):
        assert self._process.poll() is None, "mosquitto did not start"
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0


class Peer:
    """Records everything on the broker, and comes back after a restart."""

    def __init__(self, address, login=None, topic="#"):
        self.seen = []
        self.subscribed = threading.Event()
        self._client = client = Client(CallbackAPIVersion.VERSION2)
        if login:
            client.username_pw_set(*login)
        client.reconnect_delay_set(0.05, 0.05)
        client.on_connect = lambda *_: client.subscribe(topic, 1)
        client.on_subscribe = lambda *_: self.subscribed.set()
        client.on_disconnect = lambda *_: self.subscribed.clear()
        client.on_message = lambda _client, _data, message: self.seen.append((message.topic, message.payload))
        client.connect("127.0.0.1", int(address.rpartition(":")[2]))

    def __enter__(self):
        self._client.loop_start()
        assert self.subscribed.wait(30)
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()

    def raw(self, topic, payload, *, qos=1, retain=False):
        assert self.subscribed.wait(30)
        self._client.publish(topic, payload, qos=qos, retain=retain).wait_for_publish(30)
        return payload

    def send(self, topic, *, offset=0.0, retain=False, **fields):
        return self.raw(topic, json.dumps({"ts": stamp(offset)} | fields), retain=retain)

    def on(self, topic):
        return [json.loads(payload) for seen_on, payload in list(self.seen) if seen_on == topic and payload]

    def until(self, topic, test=lambda message: True):
        """Waits until the latest message on `topic` passes `test`."""
        return eventually(lambda: (seen := self.on(topic)) and test(seen[-1]) and seen[-1])

    def stock(self):
        items = self.until(STOCK)["stockItems"]
        return {item["location"]: item["workpiece"] for item in items if item["workpiece"]}


class Factory:
    """A stack in the warehouse's place, its broker, and a peer on that."""

    def __init__(self, broker, stack, peer):
        self.broker, self.stack, self.peer = broker, stack, peer

    @property
    def backlog(self):
        """The gateway's open requests. One stays a moment longer than its job."""
        return Backlog(self.stack.site.folder("hmi")).requests

    def ask(self, code, color, tag=""):
        self.peer.seen.clear()
        return self.peer.send(DO, code=code, workpiece=piece(color, tag))

    def place(self, color):
        self.stack.run(lambda warehouse: warehouse.sim.place(Workpiece(color=color)))

    def take(self):
        return self.stack.run(lambda warehouse: warehouse.sim.take())

    def until_waiting(self):
        eventually(lambda: (job := self.stack.status().driver.job) and job.awaiting_handover)

    def until_told(self, words):
        eventually(lambda: words in self.stack.log)

    def settled(self):
        """The number of jobs so far, once the machine rests and the stock is the plant's."""
        status = eventually(lambda: not (status := self.stack.status()).busy and status)
        assert (status.failsafe, status.bays, status.plant.collisions) == (None, status.plant.bays, 0)
        return status.driver.last_job.number if status.driver.last_job else 0

    def barrier(self):
        """Returns when the gateway has worked off all that was sent before."""
        self.peer.send(DO, code=1, workpiece=None)
        self.peer.until(STATE, lambda state: "no color" in state["description"])
        self.peer.send("f/o/state/ack")
        self.peer.until(STATE, lambda state: "no color" not in state["description"])

    def confirm_the_handover(self):
        job = self.stack.status().driver.job
        self.stack.run(lambda warehouse: warehouse.panel.confirm_handover(job.number))

    def restart_the_broker(self):
        """Returns when the gateway is back on it."""
        self.broker.kill()
        eventually(lambda: not self.peer.subscribed.is_set())
        self.broker.start()
        assert self.peer.subscribed.wait(30)
        eventually(lambda: "hbw-gateway 1" in self.broker.log)

    @contextlib.contextmanager
    def held_back(self):
        """No job begins meanwhile."""
        attestor = self.stack.endpoints["pids"]["attestor"]
        os.kill(attestor, signal.SIGSTOP)
        try:
            yield
        finally:
            os.kill(attestor, signal.SIGCONT)
