"""A real Mosquitto, and a plain paho client that shares no code with the product."""

import getpass
import json
import signal
import socket
import subprocess
import threading
import time
from datetime import UTC, datetime

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion

from hbw.supervisor import ports
from tests.support.tools import eventually, require_tool

DO, ACK, STATE, STOCK = "fl/vgr/do", "fl/hbw/ack", "f/i/state/hbw", "f/i/stock"


def stamp(offset=0.0):
    return datetime.fromtimestamp(time.time() + offset, UTC).strftime("%Y-%m-%dT%H:%M:%S.%f")[:-3] + "Z"


def piece(color, tag="", state="RAW"):
    return {"id": tag, "type": color.upper(), "state": state}


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true", logins=None):
        self.address = ports.claim("127.0.0.1:0")
        self.port = int(self.address.rpartition(":")[2])
        if logins:
            (folder / "hbw.passwords").write_text("".join(f"{u}:{p}\n" for u, p in logins.items()))
            subprocess.run([require_tool("mosquitto_passwd"), "-U", folder / "hbw.passwords"], check=True)
        self._config = folder / "mosquitto.conf"
        self._config.write_text(f"user {getpass.getuser()}\nlistener {self.port} 127.0.0.1\n{settings}\n")

    def __enter__(self):
        command = [require_tool("mosquitto"), "-c", self._config]
        self._process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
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
        return [json.loads(payload) for seen_on, payload in list(self.seen) if seen_on == topic]

    def until(self, topic, test=lambda message: True):
        """Waits until the latest message on `topic` passes `test`."""
        return eventually(lambda: (seen := self.on(topic)) and test(seen[-1]) and seen[-1])

    def stock(self):
        items = self.until(STOCK)["stockItems"]
        return {item["location"]: item["workpiece"] for item in items if item["workpiece"]}
