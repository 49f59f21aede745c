"""Runs any confined command in real time, and leads every IP address to its simulator.

    unshare --user --map-root-user --net python outside.py CHANNEL IP COMMAND...

It stays outside the sandbox, in the network namespace that the two share and that has nothing else in it.
"""

import contextlib
import selectors
import socket
import struct
import subprocess
import sys
import time

# As in inside.py, which this script cannot import.
HEADER = struct.Struct("<dI")
PORTS, I2C_PORT = (65000, 502, 5020), 65002
MAX_CONNECTIONS = 32
_TICK_SECONDS = 0.05


def relay(
    channel: socket.socket, selector: selectors.BaseSelector, process: "subprocess.Popen[bytes]"
) -> None:
    began = time.monotonic()

    def call(request: bytes) -> bytes:
        channel.send(HEADER.pack(time.monotonic() - began, len(request)) + request)
        reply = channel.recv(8192)
        time.sleep(max(began + HEADER.unpack_from(reply)[0] - time.monotonic(), 0))
        return reply[HEADER.size :]

    while process.poll() is None:
        for key, _ in selector.select(_TICK_SECONDS):
            sock, listens, port = key.data
            if listens:
                peer = sock.accept()[0]
                if len(selector.get_map()) < MAX_CONNECTIONS:
                    peer.settimeout(1)
                    peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    selector.register(peer, selectors.EVENT_READ, (peer, False, port))
                continue
            with contextlib.suppress(OSError):
                if (request := sock.recv(2048)) and port != I2C_PORT:
                    sock.sendall(call(request))
                    continue
            selector.unregister(sock)
            sock.close()
        call(b"")


def main() -> int:
    channel, ip = socket.socket(fileno=int(sys.argv[1])), sys.argv[2]
    channel.set_inheritable(False)
    for words in ("link set lo up", "route add local default dev lo"):
        subprocess.run([ip, *words.split()], check=True)
    with selectors.DefaultSelector() as selector:
        for port in (*PORTS, I2C_PORT):
            listener = socket.create_server(("", port))
            selector.register(listener, selectors.EVENT_READ, (listener, True, port))
        with subprocess.Popen(sys.argv[3:], close_fds=False) as process:
            relay(channel, selector, process)
    return process.returncode


if __name__ == "__main__":
    sys.exit(main())
