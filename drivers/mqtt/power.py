"""The optional hardware stop line, which is the only way to stop the vendor's program in a move."""

import asyncio
import contextlib
from collections.abc import Callable, Iterator

from drivers.backend import Failure
from drivers.txt.stop_line import StopLine
from warehouse.driver_status import Check

_SWITCH_SECONDS = 3.0
_POLL_SECONDS = 0.01


class Power:
    """Comes on with a job or a reset, and stays on until a stop."""

    def __init__(self, url: str | None, fail: Callable[[str, str], None]) -> None:
        self._line = StopLine(url, self._changed) if url else None
        self.has_line = self._line is not None
        self._fail = fail
        self._has_opened = False

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        self._loop = asyncio.get_running_loop()
        if self._line:
            self._line.start()
        try:
            yield
        finally:
            if self._line:
                self._line.close()

    async def switch_on(self) -> None:
        if self._line is None:
            return
        give_up = self._loop.time() + _SWITCH_SECONDS
        while not self._line.powered:
            if self._line.pressed or self._loop.time() > give_up:
                self._line.cut()
                raise Failure(*self._cause() or ("stop_line", "the stop line did not switch the motors on"))
            self._line.enable()
            await asyncio.sleep(_POLL_SECONDS)

    def cut(self) -> None:
        if self._line:
            self._line.cut()

    def diagnose(self) -> list[Check]:
        if self._line is None:
            return []
        cause = self._cause()
        return [Check(name="stop line", ok=not cause, message=cause[1] if cause else "the button is closed")]

    def _cause(self) -> tuple[str, str] | None:
        if self._line and self._line.pressed:
            return "emergency_stop", "emergency stop: the stop button is pressed"
        return ("stop_line", self._line.trouble) if self._line and self._line.trouble else None

    def _changed(self) -> None:
        """On the line's thread. The cause is read here, so that a short press is not missed."""
        cause = self._cause()
        # An adapter that is not there yet fails the first job instead.
        self._has_opened |= cause is None or cause[0] == "emergency_stop"
        if cause and self._has_opened:
            self._loop.call_soon_threadsafe(self._fail, *cause)
