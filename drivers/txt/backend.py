"""Runs the motion against a TXT, or against terminals that a bridge makes behave like one.

The motion lives on the link's thread, one step after each exchange. Orders reach it through a queue and
their ends come back through the event loop, so nothing that the service does can delay a cycle.
"""

import asyncio
import contextlib
import logging
import threading
import time
from collections import deque
from collections.abc import Callable

from attestation.errors import Refused, Unreachable
from drivers.backend import Failure, Owner
from drivers.crane_backend import CraneBackend
from drivers.link import Link, LinkDown
from drivers.links import link_for
from drivers.motion.core import Motion
from drivers.motion.signals import STAMPED, Inputs, Observer, Order, Outputs, next_id
from drivers.txt import checks
from drivers.txt.stop_line import StopLine
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Check
from warehouse.learned import Learned
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)

_REDIAL_SECONDS = 0.2
_POWER_UP_SECONDS = 5.0
_POLL_SECONDS = 0.002
# Time for the stop line to be read, after a fault that the loss of power would explain.
_LINE_SECONDS = 0.1
_BUTTON = "the stop button is pressed, or its wire to CTS is broken"


class TxtBackend(CraneBackend):
    def __init__(self, config: DriverConfig, observer: Observer | None = None) -> None:
        self._config = config
        self._observer = observer
        self.motion = Motion(config)
        self._line = StopLine(config.safety_line, self._on_line_thread) if config.safety_line else None
        self._connection = link_for(config, self._pause, self._cycle)
        self._peer = self._connection.peer
        self._link_trouble: str | None = f"{self._peer} has not answered yet"
        self.offline = self._link_trouble
        self._orders: deque[tuple[Order, asyncio.Future[None] | None]] = deque()
        # The end of the running order, as the event loop and as the link's thread know it.
        self._awaited: asyncio.Future[None] | None = None
        self._running: asyncio.Future[None] | None = None
        # The motion's last outputs, the same with their stamp, and whether a motor may not be off yet.
        self._wanted = self._sent = Outputs()
        self._may_run = False
        self._wake = threading.Event()
        self._first_cycle = threading.Event()
        self._closing = threading.Event()

    async def run(self, owner: Owner) -> None:
        self.owner = owner
        self._loop = asyncio.get_running_loop()
        # A daemon, since a dial into the void takes ftrobopy five seconds to give up.
        dialler = threading.Thread(target=self._dial, name="TXT dialler", daemon=True)
        dialler.start()
        if self._line:
            self._line.start()
        try:
            await asyncio.Future()
        finally:
            self.stop()
            self._closing.set()
            if self._first_cycle.is_set():
                await asyncio.to_thread(dialler.join, 3.0)
            if self._line:
                await asyncio.to_thread(self._line.close)

    async def execute(self, order: Order) -> None:
        done = self._awaited = self._loop.create_future()
        try:
            await self._power_up()
            if self.offline:
                raise Failure("link", self.offline)
            self._orders.append((order, done))
            self._wake.set()
            await done
        except Failure:
            if self._line:
                self._line.cut()
                # If the button is the cause, its own fault comes first and cancels this.
                await asyncio.sleep(_LINE_SECONDS)
            raise
        finally:
            self._awaited = None

    def recall(self, learned: Learned) -> None:
        self._orders.append((Order("recall", learned=learned), None))

    def stop(self) -> None:
        self.engaged = False
        if self._line:
            self._line.cut()
        self._orders.append((Order("halt"), None))
        self._wake.set()

    async def stopped(self) -> None:
        while self._may_run or self._running:
            if self._link_trouble:
                if self._may_run and not self._line:
                    raise Unreachable(f"a motor was on when the link was lost: {self._link_trouble}")
                return
            await asyncio.sleep(_POLL_SECONDS)

    async def reset(self) -> None:
        if self._line and self._line.pressed:
            raise Refused(f"{_BUTTON}; release it first")
        await super().reset()

    def diagnose(self) -> list[Check]:
        found = [
            *self._connection.checks(),
            *checks.sensors(self.motion.telemetry(), self._config, self.owner.waiting),
            *checks.set_keys(self._config),
        ]
        if self._line:
            message = _BUTTON if self._line.pressed else "the adapter is there and the button is released"
            found.append(Check(name="stop line", ok=not self._line.pressed, message=message, port="CTS"))
        return found

    async def _power_up(self) -> None:
        line = self._line
        if line is None or line.powered:
            return
        if line.pressed:
            raise Failure("emergency_stop", _BUTTON, "CTS")
        line.enable()
        deadline = time.monotonic() + _POWER_UP_SECONDS
        while not (line.powered or self.offline):
            if time.monotonic() > deadline:
                raise Failure("link", "the stop line did not switch the motors' supply on", "DTR")
            await asyncio.sleep(CYCLE_SECONDS)

    def _update(self, link_trouble: str | None) -> None:
        """On the event loop, when the link or the stop line has changed."""
        was = self.offline
        self._link_trouble = link_trouble
        self.offline = link_trouble or (self._line.trouble if self._line else None)
        if self.offline != was:
            # At a start the TXT may simply come up later. If it stays away, the service warns of that.
            trouble = f"waiting for {self._peer}" if link_trouble and not self.device else self.offline
            log.info("%s", trouble or f"connected to {self.device} at {self._config.address}")
            self.owner.link_changed()
        if self.offline and (self.engaged or self._awaited):
            self.owner.fail(Failure("link", self.offline).fault)
        elif self._line and self._line.pressed:
            self.owner.fail(Failure("emergency_stop", _BUTTON, "CTS").fault)
        elif was and self.fork_is_stray and not (self.offline or self.owner.fault):
            self.owner.fail(self.motion.crane.fork.not_retracted().fault)

    def _on_line_thread(self) -> None:
        self._soon(lambda: self._update(self._link_trouble))

    def _soon(self, call: Callable[[], None]) -> None:
        if not self._closing.is_set():
            # The loop may close between that test and this call.
            with contextlib.suppress(RuntimeError):
                self._loop.call_soon_threadsafe(call)

    def _dial(self) -> None:
        while not self._closing.is_set():
            self._first_cycle.clear()
            connection = self._connection = link_for(self._config, self._pause, self._cycle)
            try:
                connection.dial()
                trouble = self._keep(connection)
            except LinkDown as error:
                trouble = f"cannot reach {self._peer}: {error}"
            if self._line:
                self._line.cut()
            self._soon(lambda trouble=trouble: self._update(trouble))  # type: ignore[misc]
            connection.close()
            self._closing.wait(_REDIAL_SECONDS)

    def _keep(self, connection: Link) -> str:
        """Returns when the connection is over, with the reason."""
        while not (self._first_cycle.wait(CYCLE_SECONDS) or connection.ended.is_set()):
            pass
        if not connection.ended.is_set():
            self.device = connection.device
            self._soon(lambda: self._update(None))
        while not connection.ended.wait(0.05):
            if self._closing.is_set():
                # Time for the halt to go out.
                connection.ended.wait(3 * max(CYCLE_SECONDS, connection.exchange_seconds))
                break
        return f"lost the link to {self._peer}: {connection.cause}"

    def _pause(self, last_cycle: float) -> None:
        """Keeps the pace. With nothing to do, that is real time, however fast the simulator could go."""
        seconds = self._config.cycle_seconds
        if not (self.motion.busy or self._orders):
            seconds = max(seconds, CYCLE_SECONDS)
        if seconds and (left := last_cycle + seconds - time.monotonic()) > 0:
            self._wake.wait(left)

    def _cycle(self, inputs: Inputs) -> Outputs:
        if not self._first_cycle.is_set():
            self._orders.clear()
            self.motion, self._running = Motion(self._config, self._observer, self.owner.learned), None
        if self._wake.is_set():
            self._wake.clear()
        while self._orders:
            order, self._running = self._orders.popleft()
            self.motion.order(order)
        if failure := self._connection.take_failure():
            self.motion.abort(failure)
        self._stamp(self.motion.step(inputs))
        if self._running and not self.motion.busy:
            done, failure, self._running = self._running, self.motion.failure, None
            self._soon(lambda: _resolve(done, failure))
        if not self._first_cycle.is_set():
            self._first_cycle.set()
        return self._sent

    def _stamp(self, outputs: Outputs) -> None:
        stamp, echo = self._sent.reset_ids[STAMPED], self._connection.reset_echoes[STAMPED]
        if any(self._sent.speeds) and not any(outputs.speeds):
            stamp = next_id(stamp, unlike=echo)
        if outputs is not self._wanted:
            self._wanted, self._sent = outputs, outputs.resetting(STAMPED, stamp)
        self._may_run = any(outputs.speeds) or (self._may_run and echo != stamp)


def _resolve(done: asyncio.Future[None], failure: Failure | None) -> None:
    if done.cancelled():
        return
    if failure:
        done.set_exception(failure)
    else:
        done.set_result(None)
