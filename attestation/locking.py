"""One process at a time on a folder."""

import contextlib
import fcntl
import os
from collections.abc import Iterator
from pathlib import Path

from attestation.errors import BadInput


@contextlib.contextmanager
def exclusively(folder: Path, user: str) -> Iterator[Path]:
    """Creates `folder` and locks it. The lock dies with the process."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = os.open(folder, os.O_RDONLY)
    except OSError as error:
        raise BadInput(f"cannot use {folder}: {error.strerror}; choose another --state-dir") from None
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BadInput(
                f"{user} is already running on {folder}; stop it first, or choose another --state-dir"
            ) from None
        yield folder
    finally:
        os.close(lock)
