"""Runs the controller under bubblewrap: no network, no other process, and of our files only its code.

It gets two things: a listening socket that is already open, and the `commands` socket.
"""

import importlib.util
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from pydantic import BaseModel

from attestation.net.address import UnixAddress, parse_address
from warehouse.site import ENDPOINT_ROLES, Site

COMMANDS_SOCKET = Path("/run/hbw/commands.sock")
CONTROLLER_PACKAGES = ("attestation", "warehouse", "controller", "hbw")
SYSTEM_FOLDERS = ("/usr", "/bin", "/lib", "/lib64", "/etc/ld.so.cache", "/etc/localtime")
SCRATCH_BYTES = 16 * 2**20
MAX_MEMORY_BYTES = 2**30
MAX_TASKS = 16
PROBE_SECONDS = 20


class Unavailable(Exception):
    """Why the controller cannot be confined here."""


def sandbox(site: Site, program: Path | None) -> list[str]:
    """The words that go in front of the controller's command. `program` is the user's own controller."""
    if sys.platform != "linux":
        raise Unavailable("confinement needs Linux")
    bwrap = _tool("bwrap", "bubblewrap")
    choom, prlimit = _tool("choom", "util-linux"), _tool("prlimit", "util-linux")
    commands = parse_address(site.address("commands"))
    if not isinstance(commands, UnixAddress):
        raise Unavailable("endpoints.commands is not a Unix socket, and a confined controller has no network")
    visible = [*_code(), Path(prlimit), *([program] if program else [])]
    # When memory runs out, the kernel kills it first, and never the driver in its place.
    words = [choom, "-n", "1000", "--", bwrap]
    words += ["--unshare-all", "--unshare-user", "--cap-drop", "ALL", "--die-with-parent", "--new-session"]
    words += ["--dev", "/dev", "--size", str(SCRATCH_BYTES), "--tmpfs", "/tmp"]
    for path in visible:
        words += ["--ro-bind-try", str(path), str(path)]
    # Set inside, where only its own tasks count.
    limited = ["--", prlimit, f"--as={MAX_MEMORY_BYTES}", f"--nproc={MAX_TASKS}", "--"]
    _probe([*words, *limited])
    words += [*_masks(visible, _private(site)), "--chdir", "/"]
    words += ["--ro-bind", str(commands.path), str(COMMANDS_SOCKET)]
    return [*words, "--remount-ro", "/dev", "--remount-ro", "/", *limited]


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
                yield from ("--ro-bind", "/dev/null", inside) if path.is_file() else ("--tmpfs", inside)


def _probe(words: list[str]) -> None:
    """bubblewrap may be there while the kernel, or a container around us, forbids namespaces."""
    command = [*words, sys.executable, "-c", "import controller"]
    result = subprocess.run(
        command, capture_output=True, text=True, timeout=PROBE_SECONDS, env={}, check=False
    )
    if result.returncode:
        raise Unavailable(f"bubblewrap does not work here ({result.stderr.strip().rpartition(chr(10))[2]})")
