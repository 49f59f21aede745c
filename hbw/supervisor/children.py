"""One child process, started again with a back-off whenever it dies."""

import asyncio
import contextlib
import logging
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import psutil

from attestation.errors import printable

log = logging.getLogger(__name__)

FIRST_BACKOFF_SECONDS = 0.1
MAX_BACKOFF_SECONDS = 10.0
# A child that lived this long did not die of the same cause as last time.
HEALTHY_SECONDS = 10.0
STOP_SECONDS = 5.0
RELAY_BYTES = 4096
# Reading slowly bounds what an untrusted child can put into the log.
RELAY_PAUSE_SECONDS = 0.1


@dataclass(frozen=True)
class Launch:
    name: str
    command: Sequence[str]
    environment: Mapping[str, str]
    descriptors: Sequence[int] = ()
    # Its output is relayed as quoted text, and it never holds our terminal or log file.
    is_untrusted: bool = False
    # Its first two processes are bubblewrap's.
    is_sandboxed: bool = False


class Child:
    def __init__(self, launch: Launch, on_started: Callable[[], None]) -> None:
        self.name = launch.name
        self.pid: int | None = None
        self.exit_status: int | None = None
        self._launch = launch
        self._on_started = on_started

    async def keep_running(self) -> None:
        """Until it is cancelled, which stops the child."""
        loop = asyncio.get_running_loop()
        backoff = FIRST_BACKOFF_SECONDS
        while True:
            started = loop.time()
            self.exit_status = await self._run_once()
            if loop.time() - started > HEALTHY_SECONDS:
                backoff = FIRST_BACKOFF_SECONDS
            await asyncio.sleep(backoff)
            log.warning("the %s ended with status %d; starting it again", self.name, self.exit_status)
            backoff = min(backoff * 2, MAX_BACKOFF_SECONDS)

    async def _run_once(self) -> int:
        launch = self._launch
        process = await asyncio.create_subprocess_exec(
            *launch.command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE if launch.is_untrusted else subprocess.DEVNULL,
            stderr=subprocess.STDOUT if launch.is_untrusted else None,
            env=launch.environment,
            pass_fds=launch.descriptors,
            # Ctrl-C reaches the supervisor alone, which then stops the children in order.
            start_new_session=True,
        )
        self.pid = process.pid
        relay = asyncio.create_task(self._relay(process.stdout)) if process.stdout else None
        try:
            if launch.is_sandboxed:
                self.pid = await _inside_sandbox(process)
            self._on_started()
            return await process.wait()
        finally:
            await self._stop(process)
            self.pid = None
            if relay:
                await asyncio.wait([relay], timeout=1)
                relay.cancel()

    async def _stop(self, process: asyncio.subprocess.Process) -> None:
        if process.returncode is not None:
            return
        with contextlib.suppress(psutil.Error):
            child = psutil.Process(self.pid)
            child.send_signal(signal.SIGTERM)
            child.resume()
        if not await _ends(process, STOP_SECONDS):
            log.warning("the %s did not stop within %g s; killing it", self.name, STOP_SECONDS)
            with contextlib.suppress(ProcessLookupError):
                process.kill()
            await _ends(process, 1)

    async def _relay(self, output: asyncio.StreamReader) -> None:
        unfinished = b""
        while data := await output.read(RELAY_BYTES):
            *lines, unfinished = (unfinished[:RELAY_BYTES] + data).split(b"\n")
            for line in lines:
                self._quote(line)
            await asyncio.sleep(RELAY_PAUSE_SECONDS)
        if unfinished:
            self._quote(unfinished)

    def _quote(self, line: bytes) -> None:
        log.info("the %s says: %s", self.name, printable(line.decode(errors="replace")))


async def _ends(process: asyncio.subprocess.Process, seconds: float) -> bool:
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await process.wait()
    return process.returncode is not None


async def _inside_sandbox(process: asyncio.subprocess.Process) -> int:
    while process.returncode is None:
        with contextlib.suppress(psutil.Error):
            for init in psutil.Process(process.pid).children():
                for program in init.children():
                    return program.pid
        await asyncio.sleep(0.01)
    return process.pid
