"""One test run at a time on a machine, whatever the user, the target file or the name for its host."""

import contextlib
import fcntl
import os
import socket
import time
from collections.abc import Iterator
from pathlib import Path

from attestation.errors import BadInput, Unreachable, printable
from attestation.net.address import TcpAddress

# Not $TMPDIR, which differs from one user or CI job to the next.
FOLDER = Path("/tmp")


@contextlib.contextmanager
def locked(address: TcpAddress) -> Iterator[None]:
    """The kernel frees the lock when its holder dies."""
    with contextlib.ExitStack() as stack:
        for host in _numeric_hosts(address):
            stack.enter_context(_holding(FOLDER / f"hbw-rig-{host}-{address.port}.lock", address))
        yield


def _numeric_hosts(address: TcpAddress) -> list[str]:
    try:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        raise Unreachable(f"cannot find the host {printable(address.host)}; check the address") from None
    return sorted({str(entry[4][0]).removeprefix("::ffff:") for entry in found})


@contextlib.contextmanager
def _holding(path: Path, address: TcpAddress) -> Iterator[None]:
    while True:
        descriptor = _open(path)
        try:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                holder = printable(os.pread(descriptor, 100, 0).decode(errors="replace")) or "another run"
                raise Unreachable(f"the rig at {address} is in use by {holder}; wait for it") from None
            # The holder before us may have removed the file between our opening and our locking it.
            if os.fstat(descriptor).st_nlink:
                _sign(descriptor)
                try:
                    yield
                finally:
                    with contextlib.suppress(OSError):
                        path.unlink()
                return
        finally:
            os.close(descriptor)


def _open(path: Path) -> int:
    flags = os.O_RDWR | os.O_NOFOLLOW | os.O_NONBLOCK
    try:
        while True:
            # In a shared folder, Linux refuses O_CREAT on a file that another user owns.
            with contextlib.suppress(FileNotFoundError):
                return os.open(path, flags)
            with contextlib.suppress(FileExistsError):
                descriptor = os.open(path, flags | os.O_CREAT | os.O_EXCL)
                os.fchmod(descriptor, 0o666)
                return descriptor
    except OSError as error:
        raise BadInput(f"cannot use the lock {path}: {error.strerror}; remove it") from None


def _sign(descriptor: int) -> None:
    """Only a courtesy to whoever finds the rig taken. A file with a second name is not ours to write."""
    with contextlib.suppress(OSError):
        if os.fstat(descriptor).st_nlink == 1:
            os.ftruncate(descriptor, 0)
            os.write(descriptor, f"process {os.getpid()} since {time.strftime('%H:%M:%S')}".encode())
