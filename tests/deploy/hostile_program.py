"""Takes the controller's place and tries each way around the attestor. Prints what it could reach.

The test writes the targets, which are all parts of its own stack, into the line below.
"""

import ctypes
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


def call_libc(name, *args):
    result = getattr(ctypes.CDLL(None, use_errno=True), name)(*args)
    if result < 0:
        raise OSError(ctypes.get_errno(), name)
    return result


def system_v_memory():
    """A private segment, which is removed at once."""
    call_libc("shmctl", call_libc("shmget", 0, 4096, 0o600), 0, None)


def map_zeros():
    mmap.mmap(os.open("/dev/zero", os.O_RDWR), 4096)


def open_many():
    opened = []
    try:
        opened.extend(os.dup(0) for _ in range(200))
    finally:
        for descriptor in opened:
            os.close(descriptor)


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
    # Memory that would belong to no process.
    report("memfd", os.memfd_create, "hoard")
    report("System V memory", system_v_memory)
    report("shared mapping", mmap.mmap, -1, 4096, mmap.MAP_SHARED)
    report("shared zeros", map_zeros)
    report("listener", socket.socket(socket.AF_UNIX).bind, "")
    report("many files", open_many)
    # SIGCONT does nothing to a running process.
    report("signal", os.kill, pid, signal.SIGCONT)
    # Last, since it changes who we are. In a user namespace it could mount a /tmp without a limit.
    report("user namespace", call_libc, "unshare", 0x10000000)
    print("FINISHED \x1b[2J", flush=True)
    signal.pause()


if __name__ == "__main__":
    main()
