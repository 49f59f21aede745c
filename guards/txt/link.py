"""The guard's own connection to the machine, which it keeps whether or not a program is there.

The link's thread makes the exchanges and keeps their pace. It hands each reading to the event loop, where
all decisions are made, and sends what stands in `offer` by the time the next exchange is due.
"""

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from functools import partial

from drivers.link import LinkDown
from drivers.links import link_for
from drivers.motion.signals import Inputs, Outputs
from warehouse.config.driver import DriverConfig
from warehouse.txt.extras import Extras

_REDIAL_SECONDS = 0.2
# If the whole PC has paused, the event loop has had no time yet.
_SECOND_LOOK_SECONDS = 0.5
_CLOSING_SECONDS = 3.0


class Link:
    def __init__(
        self,
        config: DriverConfig,
        on_inputs: Callable[[Inputs, int, tuple[int, ...]], None],
        on_loss: Callable[[str], None],
        *,
        is_strict: bool,
    ) -> None:
        """Both callbacks run on the event loop. Inputs come with the number of the offer they answer."""
        # As one value, since another thread reads it.
        self.offer = Outputs(), 0
        # What the latest exchange carried.
        self.sent, self._carried = self.offer
        # From one exchange to the next, unless `hurry` is called.
        self.period = config.cycle_seconds
        # What the latest cycle really took.
        self.last_cycle = config.cycle_seconds
        self.extras = Extras()
        self._new_connection = partial(
            link_for, config, _no_pause, self._cycle, self.extras, is_strict=is_strict
        )
        self.connection = self._new_connection()
        self._config = config
        self._on_inputs, self._on_loss = on_inputs, on_loss
        self._loop = asyncio.get_running_loop()
        self._due = self._began = 0.0
        self._heard, self._hurried, self._closing = (threading.Event() for _ in range(3))
        # A daemon, since a dial into the void takes ftrobopy five seconds to give up.
        self._thread = threading.Thread(target=self._dial, name="TXT dialler", daemon=True)

    @property
    def outputs(self) -> Outputs:
        return self.offer[0]

    def start(self) -> None:
        self._thread.start()

    def hurry(self) -> None:
        self._hurried.set()

    async def close(self) -> None:
        """Parting switches the outputs off."""
        self._closing.set()
        self.hurry()
        await asyncio.to_thread(self._thread.join, _CLOSING_SECONDS)

    def _dial(self) -> None:
        while not self._closing.is_set():
            self.sent, self._carried = Outputs(), 0
            connection = self.connection = self._new_connection()
            try:
                connection.dial()
                while not (connection.ended.wait(0.02) or self._closing.is_set()):
                    pass
                trouble = f"lost the link to {connection.peer}: {connection.cause}"
            except LinkDown as error:
                trouble = f"cannot reach {connection.peer}: {error}"
            if not self._closing.is_set():
                # No reading may follow the news.
                connection.ended.set()
                self._soon(self._on_loss, trouble)
            connection.close()
            self._closing.wait(_REDIAL_SECONDS)

    def _cycle(self, inputs: Inputs) -> Outputs:
        self._heard.clear()
        self._hurried.clear()
        now, period = time.monotonic(), self.period
        self.last_cycle, self._began = min(now - self._began, inputs.seconds), now
        self._soon(self._deliver, inputs, self._carried, self.connection.reset_echoes)
        # An exchange that was hurried is made up for, so that on average none is shorter than a cycle.
        self._due = max(self._due + period, now) if period == self._config.cycle_seconds else now + period
        self._hurried.wait(self._due - now)
        if not (
            self._heard.wait(self._config.link_timeout_seconds) or self._heard.wait(_SECOND_LOOK_SECONDS)
        ):
            raise LinkDown("the guard itself was held up")
        self.sent, self._carried = self.offer
        return self.sent

    def _deliver(self, inputs: Inputs, carried: int, reset_echoes: tuple[int, ...]) -> None:
        try:
            self._on_inputs(inputs, carried, reset_echoes)
        finally:
            self._heard.set()

    def _soon(self, call: Callable[..., None], *arguments: object) -> None:
        # The loop may have closed.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(call, *arguments)


def _no_pause(_: float) -> None:
    """A reading is passed on at once. The wait comes after that."""
