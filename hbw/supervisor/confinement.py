"""Runs the controller under bubblewrap: no network, no other process, and of our files only its code.

It gets two things: a listening socket that is already open, and the `commands` socket.

Its memory is bounded in three steps. The kernel limits each process, the filter of `syscalls` refuses
memory that belongs to no process, and `excess` adds up what all its processes hold.
"""

import contextlib
import importlib.util
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import psutil
from pydantic import BaseModel

from attestation.net.address import UnixAddress, parse_address
from hbw.supervisor.syscalls import seccomp_filter
from warehouse.site import ENDPOINT_ROLES, Site

COMMANDS_SOCKET = Path("/run/hbw/commands.sock")
CONTROLLER_PACKAGES = ("attestation", "warehouse", "controller", "hbw")
SYSTEM_FOLDERS = ("/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/localtime")
SCRATCH_BYTES = 16 * 2**20
MAX_MEMORY_BYTES = 2**30
MAX_TASKS = 16
# Each pipe and socket holds a buffer in the kernel, and even an empty file takes memory.
MAX_OPEN_FILES = 128
MAX_SCRATCH_FILES = 4096
PROBE_SECONDS = 20
_SEALED = ("--remount-ro", "/dev", "--remount-ro", "/")


class Unavailable(Exception):
    """Why the controller cannot be confined here."""


def sandbox(site: Site, program: Path | None) -> list[str]:
    """The words that go in front of the controller's command. `program` is the user's own controller."""
    visible = [*_code(), *([program] if program else [])]
    words, limited = _enclosure(visible)
    commands = parse_address(site.address("commands"))
    if not isinstance(commands, UnixAddress):
        raise Unavailable("endpoints.commands is not a Unix socket, and a confined controller has no network")
    _probe([*words, *limited])
    words += [*_masks(visible, _private(site)), "--chdir", "/"]
    words += ["--ro-bind", str(commands.path), str(COMMANDS_SOCKET)]
    return [*words, *_SEALED, *limited]


def require_available() -> None:
    words, limited = _enclosure(_code())
    _probe([*words, *limited])


def enclosing(
    visible: Sequence[Path], command: Sequence[str]
) -> AbstractContextManager[tuple[list[str], int]]:
    """For any Python program, as `filtered`. It sees `visible`, and works in the first or in /tmp."""
    words, limited = _enclosure([*_code(), *visible])
    folder = visible[0] if visible[0].is_dir() else "/tmp"
    return filtered([*words, "--chdir", str(folder), *_SEALED, *limited, *command])


def _enclosure(visible: Sequence[Path]) -> tuple[list[str], list[str]]:
    """bubblewrap with its options, and the words that must follow the last of those."""
    if sys.platform != "linux":
        raise Unavailable("confinement needs Linux")
    bwrap = _tool("bwrap", "bubblewrap")
    choom, prlimit = _tool("choom", "util-linux"), _tool("prlimit", "util-linux")
    # When memory runs out, the kernel kills it first, and never the driver in its place.
    words = [choom, "-n", "1000", "--", bwrap]
    words += ["--unshare-all", "--unshare-user", "--cap-drop", "ALL", "--die-with-parent", "--new-session"]
    # In a user namespace of its own, it could mount a /tmp of any size.
    words += ["--disable-userns", "--size", str(SCRATCH_BYTES), "--tmpfs", "/tmp"]
    # /dev/full also reads as zeros, but cannot be mapped as shared memory.
    words += ["--dev", "/dev", "--dev-bind", "/dev/full", "/dev/zero"]
    for path in [*visible, prlimit]:
        words += ["--ro-bind-try", str(path), str(path)]
    # Set inside, where only its own tasks count.
    limited = ["--", prlimit, f"--as={MAX_MEMORY_BYTES}", f"--nproc={MAX_TASKS}"]
    return words, [*limited, f"--nofile={MAX_OPEN_FILES}", "--core=0", "--"]


@contextlib.contextmanager
def filtered(command: Sequence[str]) -> Iterator[tuple[list[str], int]]:
    """A sandboxed command with the system call filter, and the descriptor to pass. Good for one start."""
    program = seccomp_filter()
    if program is None:
        raise Unavailable("the system call filter exists for x86_64 and aarch64 only")
    readable, writable = os.pipe()
    with os.fdopen(readable, "rb"):
        with os.fdopen(writable, "wb") as pipe:
            pipe.write(program)
        at = command.index("--unshare-all")
        yield [*command[:at], "--seccomp", str(readable), *command[at:]], readable


def excess(bwrap_pid: int) -> str | None:
    """Which limit the sandbox as a whole is over, if any. The kernel exempts root from the one on tasks."""
    memory = tasks = files = 0
    with contextlib.suppress(psutil.Error):
        # The first is bubblewrap's own.
        for process in psutil.Process(bwrap_pid).children(recursive=True)[1:]:
            with contextlib.suppress(psutil.Error, OSError):
                memory += process.memory_info().rss
                tasks += process.num_threads()
                scratch = os.statvfs(f"/proc/{process.pid}/root/tmp")
                files = scratch.f_files - scratch.f_ffree
    if memory > MAX_MEMORY_BYTES:
        return f"{MAX_MEMORY_BYTES // 2**20} MiB of memory"
    if tasks > MAX_TASKS:
        return f"{MAX_TASKS} processes and threads"
    return f"{MAX_SCRATCH_FILES} files in /tmp" if files > MAX_SCRATCH_FILES else None


def _tool(name: str, package: str) -> str:
    if found := shutil.which(name):
        return found
    raise Unavailable(f"{package} is not installed")


def _code() -> list[Path]:
    """Never the checkout as a whole: the state folder and the secrets usually lie in it."""
    specs = map(importlib.util.find_spec, CONTROLLER_PACKAGES)
    packages = [Path(spec.origin).parent for spec in specs if spec and spec.origin]
    python = [Path(sys.base_prefix), Path(sys.prefix), Path(sys.executable).resolve()]
    return [*map(Path, SYSTEM_FOLDERS), *python, *packages]


def _private(site: Site) -> Iterator[Path]:
    yield site.state_dir
    for name in ENDPOINT_ROLES:
        if isinstance(address := parse_address(site.address(name)), UnixAddress):
            yield address.path.parent
    yield from _configured_paths(site.config)


def _configured_paths(section: BaseModel) -> Iterator[Path]:
    for _, value in section:
        if isinstance(value, BaseModel):
            yield from _configured_paths(value)
        elif isinstance(value, Path):
            yield value


def _masks(visible: list[Path], private: Iterator[Path]) -> Iterator[str]:
    """Covers what is private but lies inside a visible folder, such as a state folder under /usr."""
    for path in sorted({path.resolve() for path in private}, reverse=True):
        for folder in visible:
            if path.is_relative_to(folder.resolve()):
                inside = str(folder / path.relative_to(folder.resolve()))
                if path.is_file():
                    yield from ("--ro-bind", "/dev/null", inside)
                else:
                    yield from ("--tmpfs", inside, "--remount-ro", inside)


def _probe(words: list[str]) -> None:
    """bubblewrap may be there while the kernel, or a container around us, forbids namespaces."""
    with filtered([*words, sys.executable, "-c", "import controller"]) as (command, descriptor):
        result = subprocess.run(
            command,
            capture_output=True,
            text=True,
            timeout=PROBE_SECONDS,
            env={},
            pass_fds=[descriptor],
            check=False,
        )
    if result.returncode:
        raise Unavailable(f"bubblewrap does not work here ({result.stderr.strip().rpartition(chr(10))[2]})")
