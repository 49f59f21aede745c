"""Writing so that a reader, or the next start after a crash, finds a whole file."""

import contextlib
import fcntl
import os
from pathlib import Path


def write_whole(path: Path, text: str, *, durable: bool = False, private: bool = False) -> None:
    """A `durable` file also survives a power cut. Only its owner can read a `private` one."""
    draft, mode = path.with_name(f".{path.name}.new"), 0o600 if private else 0o666
    try:
        # A draft that a crash has left would keep its own mode.
        draft.unlink(missing_ok=True)
        with open(
            draft, "x", encoding="utf-8", opener=lambda name, flags: os.open(name, flags, mode)
        ) as file:
            file.write(text)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        draft.replace(path)
    except OSError:
        with contextlib.suppress(OSError):
            draft.unlink()
        raise
    if durable:
        sync_folder(path.parent)


def sync_folder(folder: Path) -> None:
    """Makes a new or renamed entry survive a power cut."""
    descriptor = os.open(folder, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def flush_file(descriptor: int) -> None:
    """Makes what was written to an open file survive a power cut."""
    if hasattr(fcntl, "F_FULLFSYNC"):
        # On macOS, only this flushes the drive's own cache.
        fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    else:
        os.fdatasync(descriptor)
