"""The emulated TXT on the network. Its one client's exchanges are the plant's clock.

When they stop, the plant runs on by the wall clock with the last outputs, as a real TXT may.
"""

import contextlib
import logging
import select
import socket
import threading
import time

from sim.shared import PATIENCE_SECONDS, Pace, SharedMachine
from warehouse.txt.firmware import Txt
from warehouse.txt.listeners import I2C_PORT_OFFSET, txt_listeners
from warehouse.txt.wire import EXCHANGES, Kind, ProtocolError, Session, kind_of, take_request
from warehouse.wiring import CYCLE_SECONDS

__all__ = ["I2C_PORT_OFFSET", "PATIENCE_SECONDS", "SPLIT_SECONDS", "TxtServer", "txt_listeners"]

log = logging.getLogger(__name__)

# Long enough that the two pieces of a split reply are not read as one.
SPLIT_SECONDS = 0.05
# In cycles. After a longer gap it was this process that stood still, and the client may be waiting.
_LONGEST_CATCH_UP = 5
_SEND_SECONDS = 1.0


class TxtServer:
    def __init__(
        self, shared: SharedMachine, pace: Pace, listeners: tuple[socket.socket, socket.socket], name: str
    ) -> None:
        self._shared = shared
        self._pace = pace
        self._listener, self._i2c_listener = listeners
        self._name = name
        self._client: socket.socket | None = None
        self._i2c_client: socket.socket | None = None
        # The TXT that accepted the client. A restart puts another in its place.
        self._txt: Txt | None = None
        self._buffer = bytearray()
        # Whether the client's latest request was a stop-online. Straight after a query of the status,
        # ftrobopy_server takes that for a greeting of ftScratchTXT, and keeps the client.
        self._parted = self._asked_status = False
        # The wall-clock time up to which the plant has had its cycles.
        self._clock = time.monotonic()
        with shared as machine:
            machine.txt.go_offline()
            # For looking only.
            self._machine = machine
        self._session = Session(machine, name)

    def run(self, stopping: threading.Event) -> None:
        try:
            while not stopping.is_set():
                self._turn()
        finally:
            self._drop_client()

    def _turn(self) -> None:
        if self._client and self._machine.txt is not self._txt:
            self._drop_client()
        if self._machine.hung or "silent_link" in self._machine.effects.names:
            # Requests and new connections wait in the kernel, as they would for a retransmission.
            self._clock = min(self._clock, time.monotonic())
            time.sleep(CYCLE_SECONDS)
        else:
            sockets = [self._i2c_listener, self._listener, *filter(None, [self._client])]
            ready = select.select(sockets, [], [], CYCLE_SECONDS)[0]
            if self._i2c_listener in ready:
                self._accept_i2c()
            readable = self._client in ready
            if self._client:
                self._serve(self._client, readable=readable)
            # A client that has left is read to its end before its successor is judged.
            if self._listener in ready and not readable:
                self._accept()
        self._run_on()

    def _run_on(self) -> None:
        cycles = int((time.monotonic() - self._clock) / CYCLE_SECONDS)
        if cycles > 0:
            self._clock += cycles * CYCLE_SECONDS
            with self._shared as machine:
                for _ in range(min(cycles, _LONGEST_CATCH_UP)):
                    machine.run_on()

    def _accept(self) -> None:
        with contextlib.suppress(ConnectionError):
            client, _ = self._listener.accept()
            if self._client or not self._machine.reachable:
                client.close()
                return
            client.settimeout(_SEND_SECONDS)
            self._client, self._txt = client, self._machine.txt
            self._session = Session(self._machine, self._name, self._machine.extras)
            self._pace.new_client()

    def _accept_i2c(self) -> None:
        """Nothing is on the bus, but ftrobopy insists on connecting."""
        with contextlib.suppress(ConnectionError):
            client, _ = self._i2c_listener.accept()
            if self._i2c_client:
                self._i2c_client.close()
            self._i2c_client = client

    def _serve(self, client: socket.socket, *, readable: bool) -> None:
        try:
            if readable:
                if not (data := client.recv(4096)):
                    self._lose_client(reset=False)
                    return
                self._buffer += data
            while (request := take_request(self._buffer)) and self._answer(client, request):
                pass
        except ProtocolError as error:
            log.warning("dropped the TXT's client: %s", error)
            self._drop_client()
        except (ConnectionError, TimeoutError) as error:
            # A pipe breaks when the client had closed before our reply came.
            self._lose_client(reset=not isinstance(error, BrokenPipeError))

    def _lose_client(self, *, reset: bool) -> None:
        with self._shared as machine:
            if machine.txt is self._txt and not self._parted:
                machine.lose_client(reset=reset)
        self._drop_client()

    def _answer(self, client: socket.socket, request: bytes) -> bool:
        """False if the link has just fallen silent. The request then waits for its return."""
        with self._shared as machine:
            if machine.txt is not self._txt:
                raise ConnectionResetError
            if not machine.reachable:
                self._buffer[:0] = request
                return False
            if (kind := kind_of(request)) in EXCHANGES:
                for _ in range(self._pace.owed(driven=any(machine.txt.outputs()))):
                    machine.run_on()
            self._parted = kind == Kind.STOP_ONLINE and not self._asked_status
            self._asked_status = kind == Kind.QUERY_STATUS
            before = machine.plant.cycles
            reply = self._session.answer(request)
            cycles = machine.plant.cycles - before
            split = machine.effects.split_at(len(reply))
        if cycles:
            self._pace.wait(cycles)
            self._clock = time.monotonic() + PATIENCE_SECONDS
        client.sendall(reply[:split])
        if split:
            time.sleep(SPLIT_SECONDS)
            client.sendall(reply[split:])
        return True

    def _drop_client(self) -> None:
        for sock in filter(None, (self._client, self._i2c_client)):
            sock.close()
        self._client = self._i2c_client = None
        self._buffer.clear()
        self._parted = self._asked_status = False
        self._clock = min(self._clock, time.monotonic())
