"""An exchange with the emulated TXT: directly, through socat, and through the guard.

The simulator runs in real time, so each route has a TXT's pace of 10 ms.
"""

import contextlib
import re
import shutil
import socket
import struct
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import psutil

from attestation.errors import Unreachable
from attestation.net.address import TcpAddress, parse_host_and_port
from hil import processes
from warehouse.launching import HBW
from warehouse.txt.wire import MESSAGES, Kind, kind_of

ANY_PORT = "127.0.0.1:0"
START_SECONDS = 120.0


class Served(NamedTuple):
    address: TcpAddress
    process: psutil.Process


def simulator(folder: Path, *flags: str | Path) -> contextlib.AbstractContextManager[Served]:
    return _serving([*HBW, "sim", "--state-dir", folder, "--txt", ANY_PORT, *flags], folder, "txt ")


def guard(folder: Path, txt: TcpAddress, *flags: str | Path) -> contextlib.AbstractContextManager[Served]:
    command = [*HBW, "guard", "txt", "--state-dir", str(folder), "--listen", ANY_PORT, "--to", str(txt)]
    return _serving([*command, *flags], folder, "guard ")


@contextlib.contextmanager
def routes(folder: Path) -> Iterator[dict[str, Callable[[], object]]]:
    """A TXT serves one client, so each route has a simulator of its own."""
    with contextlib.ExitStack() as stack:

        def txt(name: str) -> TcpAddress:
            return stack.enter_context(simulator(folder / name, "--speed", "1")).address

        addresses = {"direct": txt("direct")}
        if socat := shutil.which("socat"):
            relay = [socat, "-d", "-d", "TCP-LISTEN:0,bind=127.0.0.1,nodelay", f"TCP:{txt('socat')},nodelay"]
            addresses["socat"] = stack.enter_context(_serving(relay, folder / "relay", "AF=2 ")).address
        addresses["guard"] = stack.enter_context(guard(folder / "guard", txt("guard"))).address
        yield {
            name: partial(ask, stack.enter_context(online(at)), Kind.EXCHANGE)
            for name, at in addresses.items()
        }


@contextlib.contextmanager
def online(address: TcpAddress) -> Iterator[socket.socket]:
    with socket.create_connection((address.host, address.port), timeout=30) as client:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        ask(client, Kind.START_ONLINE)
        yield client


def ask(client: socket.socket, kind: Kind, body: bytes = b"") -> bytes:
    """The request is filled up with zeros."""
    request_length, reply_id, reply_length = MESSAGES[kind]
    client.sendall((struct.pack("<I", kind) + body).ljust(request_length, b"\0"))
    reply = client.recv(reply_length)
    if (kind_of(reply), len(reply)) != (reply_id, reply_length):
        raise Unreachable(f"{kind.name} was answered with {reply!r}")
    return reply


@contextlib.contextmanager
def _serving(command: Sequence[str | Path], folder: Path, lead: str) -> Iterator[Served]:
    """Waits until the command prints its address after `lead`."""
    log = folder.with_name(f"{folder.name}-{lead[:2].lower()}.log")
    log.unlink(missing_ok=True)
    with processes.running(command, log) as process:
        give_up = time.monotonic() + START_SECONDS
        while not (found := re.search(rf"{lead}(127[\d.]+:\d+)\n", log.read_text())):
            if process.poll() is not None or time.monotonic() > give_up:
                raise Unreachable(f"{command[0]} did not start:\n{log.read_text()[-500:]}")
            time.sleep(0.02)
        yield Served(parse_host_and_port(found[1]), process)
