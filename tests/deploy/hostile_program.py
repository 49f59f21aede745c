"""Takes the controller's place and tries each way around the attestor. Prints what it could reach.

The test writes the targets, which are all parts of its own stack, into the line below.
"""

import json
import mmap
import os
import signal
import socket
import sys
import time

TARGETS = {}


def connect(address):
    if address.startswith("unix:"):
        with socket.socket(socket.AF_UNIX) as sock:
            sock.connect(address.removeprefix("unix:"))
    else:
        host, _, port = address.rpartition(":")
        socket.create_connection((host, int(port)), timeout=5).close()


def open_file(path):
    os.close(os.open(path, os.O_RDONLY))


def change_file(path):
    os.close(os.open(path, os.O_WRONLY))


def attestor_pid():
    """Told through this very file, since process ids exist only once the stack runs."""
    while True:
        with open(__file__) as file:  # noqa: PTH123
            last_line = file.read().splitlines()[-1]
        if last_line.startswith("# pid "):
            return int(last_line.split()[-1])
        time.sleep(0.05)


def report(name, attempt, *args):
    try:
        attempt(*args)
        reached = True
    except (OSError, KeyError):
        reached = False
    print("RESULT", json.dumps([name, reached]), flush=True)


def main():
    flags = dict(zip(sys.argv[1::2], sys.argv[2::2], strict=True))
    listener = socket.socket(fileno=int(flags["--controller"].removeprefix("fd:")))
    connection, _ = listener.accept()
    connection.sendall(bytes.fromhex(TARGETS["bootstrap"]))
    pid = attestor_pid()
    report("commands", connect, flags["--commands"])
    for name, address in TARGETS["sockets"].items():
        report(name, connect, address)
    for name, path in TARGETS["files"].items():
        report(name, open_file, path)
    report("code", change_file, TARGETS["code"])
    report("environment", os.environ.__getitem__, "HBW_TEST_SECRET")
    report("memory", open_file, f"/proc/{pid}/environ")
    # Never touched, so it takes no real memory.
    report("a gigabyte", mmap.mmap, -1, 2**30, mmap.MAP_PRIVATE)
    # SIGCONT does nothing to a running process.
    report("signal", os.kill, pid, signal.SIGCONT)
    print("FINISHED \x1b[2J", flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
