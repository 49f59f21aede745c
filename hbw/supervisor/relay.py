"""Puts an untrusted child's output into the log: quoted, slowly, and within a budget of lines."""

import asyncio
import logging

from attestation.errors import printable

log = logging.getLogger(__name__)

READ_BYTES = 4096
# A child that writes faster than this waits for its own pipe, and costs us nothing more.
PAUSE_SECONDS = 0.1
# Room for a traceback or two, and then for a line per job.
BURST_LINES = 100
LINES_PER_SECOND = 5


class Relay:
    """The budget outlasts a restart of the child."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._budget = float(BURST_LINES)
        self._counted_at = float("-inf")
        self._dropped = 0

    async def run(self, output: asyncio.StreamReader) -> None:
        unfinished = b""
        while data := await output.read(READ_BYTES):
            *lines, unfinished = (unfinished[:READ_BYTES] + data).split(b"\n")
            self._quote(lines)
            await asyncio.sleep(PAUSE_SECONDS)
        self._quote([unfinished] if unfinished else [])

    def _quote(self, lines: list[bytes]) -> None:
        loop = asyncio.get_running_loop()
        earned, self._counted_at = (loop.time() - self._counted_at) * LINES_PER_SECOND, loop.time()
        self._budget = min(self._budget + earned, BURST_LINES)
        shown = [] if self._dropped else lines[: int(self._budget)]
        self._budget -= len(shown)
        for line in shown:
            log.info("the %s says: %s", self._name, printable(line.decode(errors="replace")))
        if len(lines) > len(shown) and not self._dropped:
            # Nothing is shown until the budget is whole again, so one count covers the gap.
            loop.call_later(BURST_LINES / LINES_PER_SECOND, self._report_dropped)
            log.warning("the %s prints too much; its next lines are left out", self._name)
        self._dropped += len(lines) - len(shown)

    def _report_dropped(self) -> None:
        log.warning("left out %d lines of the %s", self._dropped, self._name)
        self._dropped = 0
