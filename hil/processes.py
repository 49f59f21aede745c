"""Single processes for the benchmark and the campaigns."""

import contextlib
import ctypes
import signal
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import psutil

STOP_SECONDS = 10
_PR_SET_PDEATHSIG = 1
_PRCTL = getattr(ctypes.CDLL(None), "prctl", None)
# It tries for a while, since a process that is dying may still add a file.
_JANITOR = """
import os, shutil, sys, time
sys.stdin.read()
for _ in range(20):
    if os.path.exists(sys.argv[1]):
        time.sleep(0.1)
        shutil.rmtree(sys.argv[1], ignore_errors=True)
"""


def _die_with_parent() -> None:
    if _PRCTL:
        _PRCTL(_PR_SET_PDEATHSIG, signal.SIGKILL)


@contextlib.contextmanager
def scratch_folder(prefix: str, parent: str | Path) -> Iterator[Path]:
    """It is removed even if this process is killed."""
    with tempfile.TemporaryDirectory(prefix=prefix, dir=parent) as folder:
        command = [sys.executable, "-I", "-c", _JANITOR, folder]
        janitor = subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True)
        with janitor:
            try:
                yield Path(folder)
            finally:
                janitor.kill()


@contextlib.contextmanager
def running(command: Sequence[str | Path], log_file: Path, **options: Any) -> Iterator[psutil.Popen]:
    with log_file.open("a") as log:
        process = psutil.Popen(
            list(map(str, command)),
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            preexec_fn=_die_with_parent,
            **options,
        )
    try:
        yield process
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            process.terminate()
            try:
                process.wait(STOP_SECONDS)
            except psutil.TimeoutExpired:
                process.kill()
                process.wait()


def megabytes(process: psutil.Process) -> float:
    """Resident memory."""
    return round(process.memory_info().rss / 1e6, 1)


def cpu_seconds(process: psutil.Process) -> float:
    times = process.cpu_times()
    return times.user + times.system
