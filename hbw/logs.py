"""Logs go to standard error, one line per entry, as text or as JSON.

A process that can stop a machine must never wait for the reader of its log, which may be a paused
pager or a stalled ssh. So `start` puts both standard streams behind a bounded queue. A thread does the
writing, and what does not fit into the queue is dropped and counted.
"""

import atexit
import contextlib
import io
import json
import logging
import os
import select
import stat
import sys
import threading
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import TextIO

from attestation.errors import printable

MAX_MESSAGE_LENGTH = 4000
MAX_QUEUED_BYTES = 256 * 1024
# How long a process that ends waits for the reader of its log.
DRAIN_SECONDS = 1.0


class _Formatter(logging.Formatter):
    def __init__(self, process: str, as_json: bool) -> None:
        super().__init__()
        self._process = process
        self._as_json = as_json

    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, UTC)
        level = record.levelname.lower()
        message = record.getMessage()
        if record.exc_info:
            message += "\n" + self.formatException(record.exc_info)
        if self._as_json:
            stamp = time.isoformat(timespec="milliseconds")
            entry = {"time": stamp, "level": level, "process": self._process, "logger": record.name}
            return json.dumps(entry | {"message": message[:MAX_MESSAGE_LENGTH]})
        mark = "" if record.levelno <= logging.INFO else f"{level}: "
        return (
            f"{time.astimezone():%H:%M:%S} {self._process:<10} {mark}{printable(message, MAX_MESSAGE_LENGTH)}"
        )

    def loss(self, lines: int) -> str:
        message = f"dropped {lines} lines of this log, because it was not being read"
        return self.format(logging.LogRecord(__name__, logging.WARNING, "", 0, message, None, None))


class _Handler(logging.StreamHandler[TextIO]):
    """Looks standard error up each time, since a program may close a stream that it had put there."""

    def emit(self, record: logging.LogRecord) -> None:
        self.stream = sys.stderr
        super().emit(record)


class QueuedOutput(io.TextIOBase):
    """A stream whose `write` never waits. `describe_loss` words the line that stands for dropped ones."""

    encoding = "utf-8"

    def __init__(self, descriptor: int, describe_loss: Callable[[int], str]) -> None:
        self._descriptor = descriptor
        self._describe_loss = describe_loss
        self._changed = threading.Condition()
        self._unfinished = ""
        self._queue: deque[bytes] = deque()
        self._queued_bytes = 0
        self._dropped_lines = 0
        threading.Thread(
            target=self._keep_writing, args=(os.dup(descriptor),), name="log", daemon=True
        ).start()

    def fileno(self) -> int:
        return self._descriptor

    def write(self, text: str) -> int:
        with self._changed:
            # Whole lines only, since several processes share the reader.
            lines, newline, self._unfinished = (self._unfinished + text).rpartition("\n")
            self._unfinished = self._unfinished[:MAX_MESSAGE_LENGTH]
            if newline:
                # Once lines are dropped, all are until the reader has caught up, so one count covers the gap.
                if self._dropped_lines or self._queued_bytes >= MAX_QUEUED_BYTES:
                    self._dropped_lines += lines.count("\n") + 1
                else:
                    self._enqueue(lines)
        return len(text)

    def drain(self, seconds: float) -> bool:
        """Waits until all is written, and says whether it is."""
        with self._changed:
            return self._changed.wait_for(lambda: not self._queue, seconds)

    def _enqueue(self, lines: str) -> None:
        self._queue.append(f"{lines}\n".encode(errors="backslashreplace"))
        self._queued_bytes += len(self._queue[-1])
        self._changed.notify_all()

    def _keep_writing(self, descriptor: int) -> None:
        while True:
            with self._changed:
                data = self._changed.wait_for(lambda: self._queue)[0]
            # A reader that has gone, or a full disk, must not end the process.
            with contextlib.suppress(OSError):
                _write_all(descriptor, data)
            with self._changed:
                self._queued_bytes -= len(self._queue.popleft())
                if self._dropped_lines and not self._queue:
                    self._enqueue(self._describe_loss(self._dropped_lines))
                    self._dropped_lines = 0
                self._changed.notify_all()


def start(process: str, level: str, *, as_json: bool) -> None:
    formatter = _Formatter(process, as_json)
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        # A program that has put a stream of its own there keeps it.
        if stream and stream is getattr(sys, f"__{name}__"):
            stream.flush()
            setattr(sys, name, QueuedOutput(stream.fileno(), formatter.loss))
            _stop_blocking(stream.fileno())
    atexit.register(drain)
    handler = _Handler()
    handler.setFormatter(formatter)
    logging.basicConfig(level=level.upper(), handlers=[handler], force=True)


def drain() -> None:
    """Gives the reader a moment to take what is queued."""
    for stream in (sys.stderr, sys.stdout):
        if isinstance(stream, QueuedOutput):
            stream.drain(DRAIN_SECONDS)


def _write_all(descriptor: int, data: bytes) -> None:
    while data:
        try:
            data = data[os.write(descriptor, data) :]
        except BlockingIOError:
            select.select([], [descriptor], [])


def _stop_blocking(descriptor: int) -> None:
    """Native code writes past `sys.stderr`. On a pipe or a terminal, it now loses a line rather than wait.

    The file is opened anew, because the flag would otherwise also change for the shell that shares it.
    """
    with contextlib.suppress(OSError):
        if os.isatty(descriptor) or stat.S_ISFIFO(os.fstat(descriptor).st_mode):
            reopened = os.open(f"/proc/self/fd/{descriptor}", os.O_WRONLY | os.O_NONBLOCK | os.O_NOCTTY)
            os.dup2(reopened, descriptor)
            os.close(reopened)
