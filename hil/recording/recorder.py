"""Saves what the driver's motion sees and does.

The control cycle only appends to a queue. A thread of its own writes, so a slow or full disk ends the
recording and nothing else.
"""

import contextlib
import errno
import logging
import os
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path

from attestation.errors import BadInput
from drivers.motion.signals import Inputs, Order, Outputs
from hil.recording.lines import Begin, Cycle, Encoder, End, Entry, Given, Mark, header
from warehouse.config.driver import DriverConfig

log = logging.getLogger(__name__)

# The most that is lost when the driver is killed, and when the PC loses power.
FLUSH_SECONDS = 0.05
SYNC_SECONDS = 2.0
# A quarter of an hour of a real machine, and some 50 MB.
MAX_BACKLOG = 100_000
GZIP = 16 + zlib.MAX_WBITS
_CLOSE_SECONDS = 2.0
_ENTRIES_AT_ONCE = 2000
# For the last line and gzip's trailer.
_RESERVE_BYTES = 256


@contextlib.contextmanager
def recording(config: DriverConfig, *, of_a_guard: bool = False) -> Iterator["Recorder | None"]:
    """The observer that the configuration asks for, if any."""
    if config.record is None:
        yield None
        return
    if not config.moves_motors:
        raise BadInput("driver.record needs the txt back end: over MQTT the TXT's signals cannot be seen")
    recorder = _start(config.record, config, header(config, of_a_guard=of_a_guard))
    try:
        yield recorder
    finally:
        if recorder:
            recorder.close()


def parts(path: Path) -> Iterator[Path]:
    """run.jsonl.gz, run.2.jsonl.gz, and so on: each start of the driver takes the first that is free."""
    yield path
    stem, dot, suffixes = path.name.partition(".")
    for number in count(2):
        yield path.with_name(f"{stem}.{number}{dot}{suffixes}")


def _start(path: Path, config: DriverConfig, first_line: str) -> "Recorder | None":
    if path.is_dir():
        raise BadInput(f"cannot record to {path}: it is a folder; name a file, such as run.jsonl.gz")
    room = round(config.record_megabytes * 1e6)
    for part in parts(path):
        if room < len(first_line) + _RESERVE_BYTES:
            log.warning("not recording: %s and its successors have reached driver.record_megabytes", path)
            break
        try:
            descriptor = os.open(part, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        except FileExistsError:
            room -= part.lstat().st_size
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT):
                raise BadInput(f"cannot record to {part}: {error.strerror}; name another file") from None
            log.warning("not recording to %s: %s", part, error.strerror)
            break
        else:
            log.info("recording to %s", part)
            return Recorder(part, descriptor, room, first_line)
    return None


class Recorder:
    """An `Observer` of the motion."""

    def __init__(self, path: Path, descriptor: int, room: int, first_line: str) -> None:
        self.path = path
        self._descriptor = descriptor
        self._room = room - _RESERVE_BYTES
        self._queue: deque[Entry] = deque()
        self._encoder = Encoder()
        self._compressor = zlib.compressobj(wbits=GZIP)
        # Why nothing more is taken. What is in the queue by then has no gap.
        self._ended: str | None = None
        self._closing = threading.Event()
        # A daemon, so that a disk that hangs cannot keep the driver from ending.
        self._thread = threading.Thread(target=self._run, args=(first_line,), name="recorder", daemon=True)
        self._thread.start()

    def begin(self) -> None:
        self._take(Begin(time.time()))

    def order(self, order: Order) -> None:
        self._take(Given(order, time.time()))

    def cycle(self, inputs: Inputs, outputs: Outputs) -> None:
        self._take(Cycle(inputs, outputs))

    def close(self) -> None:
        self._closing.set()
        self._thread.join(_CLOSE_SECONDS)
        if self._thread.is_alive():
            log.warning("the end of %s may be missing: the disk does not answer", self.path)

    def _take(self, entry: Entry) -> None:
        if self._ended is None:
            self._queue.append(entry)
            if len(self._queue) > MAX_BACKLOG:
                self._ended = "the disk was too slow"

    def _run(self, first_line: str) -> None:
        try:
            self._write(first_line)
            why = self._keep_writing()
            self._put(self._compressor.compress(self._text([End(why)]).encode()) + self._compressor.flush())
            os.fsync(self._descriptor)
        except OSError as error:
            why = str(error.strerror)
        finally:
            self._ended = "it is closed"
            self._queue.clear()
            with contextlib.suppress(OSError):
                os.close(self._descriptor)
        if why:
            log.warning("stopped recording to %s: %s. The machine goes on.", self.path, why)

    def _keep_writing(self) -> str:
        """Returns why it stopped early, or nothing."""
        synced = time.monotonic()
        while True:
            closing, ended, mark = self._closing.wait(FLUSH_SECONDS), self._ended, Mark(time.time())
            waiting = [*(self._queue.popleft() for _ in range(len(self._queue))), mark]
            for start in range(0, len(waiting), _ENTRIES_AT_ONCE):
                if not self._write(self._text(waiting[start : start + _ENTRIES_AT_ONCE])):
                    return "it reached driver.record_megabytes"
            if closing or ended:
                return ended or ""
            if time.monotonic() - synced > SYNC_SECONDS:
                os.fsync(self._descriptor)
                synced = time.monotonic()

    def _text(self, entries: list[Entry]) -> str:
        return "".join(self._encoder.lines(entries))

    def _write(self, text: str) -> bool:
        """Leaves the file readable to its last line. False, with nothing written, if there is no room."""
        trial = self._compressor.copy()
        data = trial.compress(text.encode()) + trial.flush(zlib.Z_SYNC_FLUSH)
        if len(data) > self._room:
            return False
        self._compressor, self._room = trial, self._room - len(data)
        self._put(data)
        return True

    def _put(self, data: bytes) -> None:
        while data:
            data = data[os.write(self._descriptor, data) :]
