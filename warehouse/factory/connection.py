"""A thread that keeps a paho client connected.

Every connection gets a new client. paho would send unacknowledged messages again after a reconnect, and
the vendor's stations run a command as often as they get it. So a message is sent at most once, and the
layers above find out what was lost.
"""

import logging
import ssl
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from typing import Any

from paho.mqtt.client import Client, MQTTMessage
from paho.mqtt.enums import CallbackAPIVersion, MQTTErrorCode

from attestation.net.endpoint import why
from warehouse.factory.login import Login
from warehouse.vendor.messages import MAX_PAYLOAD_BYTES

log = logging.getLogger(__name__)

KEEPALIVE_SECONDS = 5
# After a broker's restart, what is published before we are back is lost to us.
RETRY_SECONDS = 0.25
# A login that was refused is not tried again as eagerly.
REFUSED_RETRY_SECONDS = 5.0
MAX_UNSENT_MESSAGES = 200
_POLL_SECONDS = 0.5
_FLUSH_SECONDS = 1.0
# Room for the longest topic, a packet id, and one byte more than the payload may have.
_KEPT_BYTES = 2 + 0xFFFF + 2 + MAX_PAYLOAD_BYTES + 1


class _BoundedClient(Client):
    """paho holds a whole packet, up to 256 MB, and MQTT 3.1.1 cannot ask for less. This keeps its start."""

    def _sock_recv(self, bufsize: int) -> bytes:
        del self._in_packet["packet"][_KEPT_BYTES:]
        return super()._sock_recv(min(bufsize, MAX_PAYLOAD_BYTES))


class Connection:
    """The callbacks run on its thread. `on_change` gets None once it is subscribed, else the problem."""

    def __init__(
        self,
        login: Login,
        client_id: str,
        subscriptions: Mapping[str, int],
        on_message: Callable[[MQTTMessage], None],
        on_change: Callable[[str | None], None],
        *,
        keep_session: bool,
        optional: Collection[str] = (),
    ) -> None:
        self._login = login
        self._client_id = client_id
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_change = on_change
        self._keep_session = keep_session
        self._optional = optional
        # When each message was sent that the broker has yet to confirm. It confirms them in order.
        self._unconfirmed: deque[float] = deque()
        self._subscribed: Client | None = None
        self._refusal: str | None = None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name=client_id, daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Sends what is still queued, if it can."""
        self._stopping.set()
        if client := self._subscribed:
            client.disconnect()
            self._thread.join(_FLUSH_SECONDS)

    def publish(self, topic: str, payload: bytes) -> bool:
        """From any thread. False if it was certainly not sent."""
        client = self._subscribed
        if client is None:
            return False
        unconfirmed = self._unconfirmed
        unconfirmed.append(time.monotonic())
        is_queued = client.publish(topic, payload, qos=1).rc == MQTTErrorCode.MQTT_ERR_SUCCESS
        if not is_queued:
            unconfirmed.pop()
        return is_queued

    @property
    def unconfirmed_seconds(self) -> float:
        """How long the oldest message on this connection has waited for the broker's receipt."""
        oldest = self._unconfirmed.copy()
        return time.monotonic() - oldest[0] if oldest and self._subscribed else 0.0

    def _run(self) -> None:
        while not self._stopping.is_set():
            self._refusal = None
            problem = self._attempt()
            if not self._stopping.is_set():
                self._on_change(self._refusal or problem)
            self._stopping.wait(REFUSED_RETRY_SECONDS if self._refusal else RETRY_SECONDS)

    def _attempt(self) -> str:
        broker = f"the broker at {self._login.address}"
        client = self._new_client()
        try:
            client.connect(self._login.address.host, self._login.address.port, KEEPALIVE_SECONDS)
            self._converse(client)
            if self._subscribed:
                return f"lost the connection to {broker}"
            return f"{broker} did not accept the connection; check the port and factory.tls"
        except ssl.SSLCertVerificationError as error:
            self._refusal = f"{broker} is not trusted: {error.verify_message}; check factory.ca_file"
            return self._refusal
        except OSError as error:
            return f"cannot reach {broker}: {why(error)}"
        except Exception as error:
            # Whatever a broker's bytes make paho raise, this thread must go on.
            log.debug("the MQTT client failed", exc_info=True)
            return f"the connection to {broker} failed ({type(error).__name__})"
        finally:
            self._subscribed = None
            if sock := client.socket():
                sock.close()

    def _converse(self, client: Client) -> None:
        give_up = time.monotonic() + 2 * KEEPALIVE_SECONDS
        while client.loop(_POLL_SECONDS) == MQTTErrorCode.MQTT_ERR_SUCCESS and not self._refusal:
            if not self._subscribed and (self._stopping.is_set() or time.monotonic() > give_up):
                return

    def _new_client(self) -> Client:
        client = _BoundedClient(
            CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=not self._keep_session,
            reconnect_on_failure=False,
        )
        if self._login.username:
            client.username_pw_set(self._login.username, self._login.password)  # type: ignore[arg-type]
        if self._login.tls:
            client.tls_set_context(self._login.tls)
        client.max_queued_messages_set(MAX_UNSENT_MESSAGES)
        self._unconfirmed = deque()
        client.on_publish = self._confirmed
        client.on_connect = self._connected
        client.on_subscribe = self._granted
        client.on_message = lambda _client, _data, message: self._on_message(message)
        # With this set, `publish` only queues, and no other thread touches the socket.
        client.on_socket_register_write = lambda *_: None
        return client

    def _confirmed(self, *_: Any) -> None:
        self._unconfirmed.popleft()

    def _connected(self, client: Client, _data: Any, _flags: Any, reason: Any, _properties: Any) -> None:
        if reason.is_failure:
            self._refusal = (
                f"the broker at {self._login.address} refused the login ({reason}); "
                "check factory.username and the password"
            )
        else:
            client.subscribe(list(self._subscriptions.items()))

    def _granted(self, client: Client, _data: Any, _mid: int, reasons: Any, _properties: Any) -> None:
        denied = [
            topic
            for topic, reason in zip(self._subscriptions, reasons, strict=True)
            if reason.is_failure and topic not in self._optional
        ]
        if denied:
            self._refusal = (
                f"the broker at {self._login.address} does not let us read {denied[0]}; check its ACL"
            )
        else:
            self._subscribed = client
            self._on_change(None)
