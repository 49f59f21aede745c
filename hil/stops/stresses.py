"""A stack from `hbw up`, and the three things that must not hold up a stop."""

import contextlib
import fcntl
import functools
import os
import signal
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, Literal

from attestation.journal.store import Store
from drivers.record import Record
from hil.stack import RunningStack

Stress = Literal["stalled log", "flooding controller", "stalled disk"]
STRESSES: tuple[Stress, ...] = ("stalled log", "flooding controller", "stalled disk")
# A quick machine, since most of a trial is the way to the moment of the stop, and back.
_CONFIG = """
[attestor]
deadline_seconds = 60
[sim]
x_speed = 500
y_speed = 500
fork_seconds = 1.0
fork_release_seconds = 0.05
"""
_KEPT_LOG_BYTES = 4000


class StressedStack(RunningStack):
    """Its log is a pipe. Its driver and attestor write to the disk only while they can share a lock."""

    def __init__(self, folder: Path, speed: str, protocol: str = "paper") -> None:
        self._disk_lock = folder / "disk.lock"
        self._disk_lock.touch()
        (folder / "hbw.toml").write_text(_CONFIG)
        (folder / "sitecustomize.py").write_text(
            "import sys\nif {'attestor', 'driver'} & set(sys.orig_argv):\n"
            f"    from {__name__} import share_disk\n    share_disk({str(self._disk_lock)!r})\n"
        )
        program = Path(__file__).with_name("flooder.py").read_text()
        (folder / "flooder.py").write_text(program.replace('"paper"', repr(protocol)))
        flags = ["--config", str(folder / "hbw.toml"), "--speed", speed]
        flags += ["--protocol", protocol, "--controller", str(folder / "flooder.py")]
        super().__init__(folder / "state", *flags, environment={"PYTHONPATH": str(folder)})
        os.mkfifo(self.log_file)
        self._pipe = os.open(self.log_file, os.O_RDWR | os.O_NONBLOCK)
        self._log_tail = b""

    def __exit__(self, *_: object) -> None:
        super().__exit__()
        os.close(self._pipe)

    @property
    def log(self) -> str:
        """Its end."""
        self.read_log()
        return self._log_tail.decode(errors="replace")

    def read_log(self) -> None:
        with contextlib.suppress(BlockingIOError):
            while data := os.read(self._pipe, 2**16):
                self._log_tail = (self._log_tail + data.replace(b"\0", b""))[-_KEPT_LOG_BYTES:]

    @contextlib.contextmanager
    def under(self, stresses: Collection[Stress]) -> Iterator[None]:
        with contextlib.ExitStack() as relief:
            relief.callback(self.read_log)
            if "stalled log" in stresses:
                self._fill_log()
            if "flooding controller" in stresses:
                relief.enter_context(self.signalled("controller", signal.SIGUSR1, signal.SIGUSR2))
            if "stalled disk" in stresses:
                fcntl.flock(relief.enter_context(self._disk_lock.open()), fcntl.LOCK_EX)
            yield

    @contextlib.contextmanager
    def signalled(self, name: str, first: signal.Signals, last: signal.Signals) -> Iterator[None]:
        pid = self.endpoints["pids"][name]
        os.kill(pid, first)
        try:
            yield
        finally:
            os.kill(pid, last)

    def _fill_log(self) -> None:
        for size in (4096, 1):
            with contextlib.suppress(BlockingIOError):
                while True:
                    os.write(self._pipe, bytes(size))


def share_disk(lock_file: str) -> None:
    """Runs at the start of the driver's and the attestor's process."""

    def waiting(write: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(write)
        def wait_and_write(*args: Any, **options: Any) -> Any:
            with Path(lock_file).open() as lock:
                fcntl.flock(lock, fcntl.LOCK_SH)
            return write(*args, **options)

        return wait_and_write

    for kind, name in ((Record, "save"), (Store, "append"), (Store, "flush")):
        setattr(kind, name, waiting(getattr(kind, name)))
