"""A whole stack as a user starts it: `hbw up` in a process of its own."""

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Self

import psutil

from attestation.errors import Unreachable
from warehouse.launching import HBW, LIFELINE_VARIABLE
from warehouse.site import Site

START_SECONDS = 90.0
STOP_SECONDS = 40.0
COMMAND_SECONDS = 120.0


class RunningStack:
    """A context manager. It listens on free ports, and logs to a file beside the state folder."""

    def __init__(
        self, state_dir: Path, *flags: str | Path, environment: Mapping[str, str] | None = None
    ) -> None:
        self.state_dir = state_dir.absolute()
        self.log_file = self.state_dir.with_name(f"{state_dir.name}.log")
        self._command = [*HBW, "up", "--state-dir", str(self.state_dir), "--port", "0", *map(str, flags)]
        self._environment = os.environ | dict(environment or {})

    def __enter__(self) -> Self:
        endpoints_file = Site(self.state_dir).endpoints_file
        endpoints_file.unlink(missing_ok=True)
        self.log_file.parent.mkdir(parents=True, exist_ok=True)
        # `hbw up` ends when this pipe closes, so it does not outlive a caller that is killed.
        lifeline, held_end = os.pipe()
        self._lifeline = os.fdopen(held_end, "wb")
        with self.log_file.open("a") as log, os.fdopen(lifeline, "rb"):
            self.process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment | {LIFELINE_VARIABLE: str(lifeline)},
                pass_fds=[lifeline],
                # Ctrl-C reaches our caller alone, which can then stop the motors before the stack goes.
                start_new_session=True,
            )
        try:
            _wait_until(lambda: endpoints_file.exists() or self.process.poll() is not None, "the stack hangs")
            if not endpoints_file.exists():
                raise Unreachable("the stack did not start:\n" + "\n".join(self.log.splitlines()[-5:]))
            self.site = Site.open(self.state_dir)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.process.send_signal(signal.SIGINT)
        try:
            self.process.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.process.kill()
            raise
        finally:
            self._lifeline.close()

    @property
    def endpoints(self) -> dict[str, Any]:
        return dict(json.loads(self.site.endpoints_file.read_text()))

    @property
    def log(self) -> str:
        return self.log_file.read_text(errors="replace")

    def hbw(self, *words: str | Path, stdin: str = "") -> subprocess.CompletedProcess[str]:
        command = [*HBW, *map(str, words), "--state-dir", str(self.state_dir)]
        return subprocess.run(
            command, input=stdin, capture_output=True, text=True, timeout=COMMAND_SECONDS, check=False
        )

    def kill(self, name: str) -> None:
        """kill -9 of one child, or of "up" itself. Returns when the next has been started."""
        if name == "up":
            orphans = psutil.Process(self.process.pid).children(recursive=True)
            self.process.kill()
            self.process.wait()
            self._lifeline.close()
            _wait_until(lambda: not any(map(is_alive, orphans)), "the children outlived their supervisor")
            self.__enter__()
            return
        pid = self.endpoints["pids"][name]
        os.kill(pid, signal.SIGKILL)
        _wait_until(lambda: self.endpoints["pids"].get(name, pid) != pid, f"the {name} was not started again")


def is_alive(process: psutil.Process) -> bool:
    """An orphan that has ended stays a zombie where nobody reaps it, as in some containers."""
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def _wait_until(condition: Callable[[], bool], complaint: str) -> None:
    give_up = time.monotonic() + START_SECONDS
    while not condition():
        if time.monotonic() > give_up:
            raise Unreachable(complaint)
        time.sleep(0.02)
