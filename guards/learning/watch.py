"""Keeps the survey of a watching guard in its folder. It goes on from what an earlier run has seen."""

import contextlib
import logging
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

from attestation.disk import write_whole
from guards.learning.survey import FILE_NAME, Survey
from guards.modbus.frames import Frame

log = logging.getLogger(__name__)

SAVE_SECONDS = 1.0


@contextlib.contextmanager
def surveying(folder: Path) -> Iterator[Callable[[Frame, bytes | None], None]]:
    """A thread does the writing, so that no exchange waits for the disk."""
    path, lock, ending = folder / FILE_NAME, threading.Lock(), threading.Event()
    survey = Survey.load(path) if path.exists() else Survey()

    def take(frame: Frame, answer: bytes | None) -> None:
        with lock:
            survey.take(frame, answer)

    def keep_saving() -> None:
        saved, is_last = survey.requests, False
        while not is_last:
            is_last = ending.wait(SAVE_SECONDS)
            with lock:
                count, text = survey.requests, survey.text() if survey.requests != saved else ""
            try:
                if text:
                    write_whole(path, text)
                saved = count
            except OSError as error:
                log.warning("cannot write %s: %s", path, error.strerror)

    thread = threading.Thread(target=keep_saving, name="survey")
    thread.start()
    try:
        yield take
    finally:
        ending.set()
        thread.join()
