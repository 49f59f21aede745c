"""One child process, started again with a back-off whenever it dies."""

import asyncio
import contextlib
import logging
import signal
import subprocess
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import psutil

from hbw.supervisor import confinement, relay

log = logging.getLogger(__name__)

FIRST_BACKOFF_SECONDS = 0.1
MAX_BACKOFF_SECONDS = 10.0
# A child that lived this long did not die of the same cause as last time.
HEALTHY_SECONDS = 10.0
STOP_SECONDS = 5.0
WEIGH_SECONDS = 1.0
# For programs that import them from here.
RELAY_BYTES, RELAY_PAUSE_SECONDS = relay.READ_BYTES, relay.PAUSE_SECONDS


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
        self._relay = relay.Relay(launch.name)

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
        process = await self._start()
        self.pid = process.pid
        relaying = asyncio.create_task(self._relay.run(process.stdout)) if process.stdout else None
        try:
            if self._launch.is_sandboxed:
                self.pid = await _inside_sandbox(process)
            self._on_started()
            if self._launch.is_sandboxed:
                await self._keep_within_limits(process)
            return await process.wait()
        finally:
            await self._stop(process)
            self.pid = None
            if relaying:
                await asyncio.wait([relaying], timeout=1)
                relaying.cancel()

    async def _start(self) -> asyncio.subprocess.Process:
        launch = self._launch
        command, descriptors = launch.command, [*launch.descriptors]
        with contextlib.ExitStack() as stack:
            if launch.is_sandboxed:
                command, descriptor = stack.enter_context(confinement.filtered(command))
                descriptors.append(descriptor)
            return await asyncio.create_subprocess_exec(
                *command,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE if launch.is_untrusted else subprocess.DEVNULL,
                stderr=subprocess.STDOUT if launch.is_untrusted else None,
                env=launch.environment,
                pass_fds=descriptors,
                # Ctrl-C reaches the supervisor alone, which then stops the children in order.
                start_new_session=True,
            )

    async def _keep_within_limits(self, process: asyncio.subprocess.Process) -> None:
        while not await _ends(process, WEIGH_SECONDS):
            if limit := confinement.excess(process.pid):
                log.warning("the %s uses over %s; killing it", self.name, limit)
                # The whole sandbox dies with bubblewrap.
                with contextlib.suppress(ProcessLookupError):
                    process.kill()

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
