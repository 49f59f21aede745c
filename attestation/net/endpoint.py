"""One end of a link: its address, who may be at the other end, and how that is checked."""

import contextlib
import os
import socket
import ssl
import stat
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from attestation.errors import BadInput
from attestation.net.address import Address, InheritedSocket, TcpAddress, UnixAddress, is_loopback
from attestation.net.tls import Credentials, certificate_name, peer_role

# A cut cable sends no reset. The kernel gives a silent TCP peer up after this long.
DEAD_PEER_SECONDS = 3
TLS_HANDSHAKE_SECONDS = 5


@dataclass(frozen=True)
class Endpoint:
    address: Address
    # The roles that may connect to a listener, or the one role that a dialler expects.
    peers: tuple[str, ...] = ()
    credentials: Credentials | None = None

    def __post_init__(self) -> None:
        address = self.address
        if isinstance(address, TcpAddress) and not self.credentials and not is_loopback(address.host):
            raise BadInput(
                f"{address} is off loopback, where plain TCP is refused\n"
                "Create certificates with `hbw certs` and name their folder (--certs, or endpoints.certs)."
            )

    def __str__(self) -> str:
        return str(self.address)

    @contextlib.contextmanager
    def listening(self) -> Iterator[dict[str, Any]]:
        """Binds, and yields the keywords for `create_server`. Removes its socket file at the end."""
        with listening_socket(self.address) as sock:
            if self.credentials and sock.family != socket.AF_UNIX:
                context = self.credentials.context(server=True)
                yield {"sock": sock, "ssl": context, "ssl_handshake_timeout": TLS_HANDSHAKE_SECONDS}
            else:
                yield {"sock": sock}

    def dialling(self) -> dict[str, Any]:
        """The keywords for `create_unix_connection` if they hold a `path`, else for `create_connection`."""
        match self.address:
            case UnixAddress(path):
                return {"path": str(path)}
            case TcpAddress(host, port) if self.credentials:
                (role,) = self.peers
                context = self.credentials.context(server=False)
                return {"host": host, "port": port, "ssl": context, "server_hostname": certificate_name(role)}
            case TcpAddress(host, port):
                return {"host": host, "port": port}
        raise BadInput(f"{self} can be listened on but not dialled; write unix:PATH or HOST:PORT")

    def admits(self, transport: Any) -> bool:
        """Whether a new connection comes from an allowed role. Without TLS, access to the socket decides."""
        if transport.get_extra_info("ssl_object") is None:
            return True
        return peer_role(transport.get_extra_info("peercert")) in self.peers


def why(error: OSError) -> str:
    """The cause alone: asyncio and `socket` put the address into their messages."""
    if isinstance(error, ssl.SSLError | socket.gaierror) or not error.errno:
        return error.strerror or "no answer"
    return os.strerror(error.errno)


def notice_dead_peer(transport: Any) -> None:
    sock = transport.get_extra_info("socket")
    if sock is None or sock.family == socket.AF_UNIX:
        return
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    options = {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1, "TCP_USER_TIMEOUT": DEAD_PEER_SECONDS * 1000}
    for name, value in options.items():
        if hasattr(socket, name):
            sock.setsockopt(socket.IPPROTO_TCP, getattr(socket, name), value)


@contextlib.contextmanager
def listening_socket(address: Address) -> Iterator[socket.socket]:
    try:
        sock = _bind(address)
    except OSError as error:
        raise BadInput(
            f"cannot listen on {address}: {why(error)}\nStop what uses it, or choose another address."
        ) from None
    try:
        yield sock
    finally:
        sock.close()
        if isinstance(address, UnixAddress):
            address.path.unlink(missing_ok=True)


def _bind(address: Address) -> socket.socket:
    if isinstance(address, InheritedSocket):
        return socket.socket(fileno=address.fd)
    if isinstance(address, TcpAddress):
        sock = socket.create_server((address.host, address.port), family=address.family)
        # asyncio skips this for sockets that it did not create; accepted ones inherit it.
        sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return sock
    address.path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    _remove_if_abandoned(address)
    sock = socket.socket(socket.AF_UNIX)
    try:
        sock.bind(str(address.path))
        # Owner and group: a deployment gives each endpoint's folder the group of its clients.
        address.path.chmod(0o660)
        sock.listen()
    except OSError:
        sock.close()
        raise
    return sock


def _remove_if_abandoned(address: UnixAddress) -> None:
    if address.path.exists() and stat.S_ISSOCK(address.path.stat().st_mode):
        with socket.socket(socket.AF_UNIX) as probe:
            probe.settimeout(1)
            try:
                probe.connect(str(address.path))
            except ConnectionRefusedError:
                address.path.unlink()
