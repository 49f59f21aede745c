"""Where a process listens, and the rule that plain TCP stays on this machine."""

import ipaddress
import socket
from dataclasses import dataclass
from pathlib import Path

from attestation.errors import BadInput, printable

# sun_path holds 104 bytes on macOS and 108 on Linux, the final NUL included.
MAX_SOCKET_PATH_BYTES = 103


@dataclass(frozen=True)
class UnixAddress:
    path: Path

    def __str__(self) -> str:
        return f"unix:{self.path}"


@dataclass(frozen=True)
class TcpAddress:
    host: str
    port: int

    @property
    def family(self) -> socket.AddressFamily:
        return socket.AF_INET6 if ":" in self.host else socket.AF_INET

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass(frozen=True)
class InheritedSocket:
    """A socket that the parent opened, so that a confined process needs no path and no network."""

    fd: int

    def __str__(self) -> str:
        return f"fd:{self.fd}"


Address = UnixAddress | TcpAddress | InheritedSocket


def parse_address(text: str) -> Address:
    scheme, _, rest = text.partition(":")
    if scheme == "unix" and rest:
        if len(rest.encode()) > MAX_SOCKET_PATH_BYTES:
            raise BadInput(f"the socket path {rest} is over {MAX_SOCKET_PATH_BYTES} bytes; use a shorter one")
        return UnixAddress(Path(rest))
    if scheme == "fd" and rest.isdecimal():
        return InheritedSocket(int(rest))
    return parse_host_and_port(text, "unix:PATH or HOST:PORT")


def parse_host_and_port(text: str, forms: str = "HOST:PORT") -> TcpAddress:
    host, _, port = text.rpartition(":")
    if not host or not port.isdecimal() or int(port) > 65535:
        raise BadInput(f"'{printable(text)}' is not an address; write {forms}")
    return TcpAddress(host.strip("[]"), int(port))


def is_loopback(host: str) -> bool:
    """Never resolves a name: what it resolves to could change between the check and the use."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
