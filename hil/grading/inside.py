"""Runs a Python program with the plant's clock, and leads its machine's address to the simulator.

    python inside.py CHANNEL PROGRAM ARGUMENT...

It is not trusted, and uses only the standard library. Time stands still while a thread works, and jumps to
the end of the next sleep once all threads wait. A thread that spins counts as waiting after a little CPU
time. So what a program does depends on neither the computer's speed nor its load.
"""

import contextlib
import datetime
import io
import itertools
import json
import os
import runpy
import socket
import struct
import sys
import threading
import time
import traceback
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

# The plant's time, and the length of the message that follows.
HEADER = struct.Struct("<dI")
# These begin a message that is no network traffic, but reads or writes a Revolution Pi's process image.
IMAGE_READ, IMAGE_WRITE = b"image read", b"image write"
PICTORY_VARIABLE = "HBW_PICTORY"
# The channel of a program that runs in real time, behind outside.py.
NO_CHANNEL = "-"
_TXT_PORTS, _CAMERA_PORT, _MODBUS_PORTS = range(65000, 65536), 65001, (502, 5020)
_SPIN_SECONDS, _POLL_SECONDS, _BLOCKED_SECONDS = 0.001, 0.0003, 0.3
_TICK_SECONDS, _WAIT_SECONDS, _LOOK_SECONDS = 0.25, 0.005, 1e-6
_wall_clock, _wait = time.monotonic, threading.Condition.wait


class Clock:
    def __init__(self) -> None:
        self.now = 0.0
        # A thread that waits for the simulator is never overtaken.
        self.in_call = threading.Lock()
        self._changed, self._order = threading.Condition(), itertools.count()
        self._sleepers: dict[int, tuple[float, int]] = {}
        # For each thread: its CPU time when the clock last moved, and when we last saw that change.
        self._budgets: dict[int, float] = {}
        self._progress: dict[int, tuple[float, float]] = {}

    def read(self) -> float:
        self.now += _LOOK_SECONDS
        return self.now

    def sleep(self, seconds: float) -> None:
        if not seconds >= 0:
            raise ValueError("sleep length must be non-negative")
        me = threading.get_native_id()
        with self._changed:
            due = self._sleepers[me] = self.now + seconds, next(self._order)
            has_waited = False
            while not ((is_next := min(self._sleepers.values()) == due) and self._all_wait()):
                if not has_waited:
                    self._changed.notify_all()
                has_waited = True
                _wait(self._changed, _POLL_SECONDS if is_next else None)
            del self._sleepers[me]
            self.now, self._budgets = max(self.now, due[0]), {me: _cpu_seconds(me)}
            if has_waited:
                self._changed.notify_all()

    def _all_wait(self) -> bool:
        awake = {thread.native_id for thread in threading.enumerate()} - self._sleepers.keys()
        return not self.in_call.locked() and all(one and self._has_had_its_turn(one) for one in awake)

    def _has_had_its_turn(self, thread: int) -> bool:
        used = _cpu_seconds(thread)
        if self._progress.get(thread, (None,))[0] != used:
            self._progress[thread] = used, _wall_clock()
        is_blocked = _wall_clock() - self._progress[thread][1] > _BLOCKED_SECONDS
        return is_blocked or used - self._budgets.setdefault(thread, used) >= _SPIN_SECONDS


def _cpu_seconds(thread: int) -> float:
    try:
        # Linux's number for that thread's clock.
        return time.clock_gettime(~thread << 3 | 6)
    except OSError:
        return 0.0


def _nanoseconds(read: Callable[[], float]) -> int:
    return int(1e9 * read())


def keep_time_by(clock: Clock) -> None:
    epoch = time.time()

    def wait(condition: Any, timeout: float | None = None) -> bool:
        waiter, end = threading.Lock(), clock.now + (float("inf") if timeout is None else timeout)
        waiter.acquire()
        condition._waiters.append(waiter)
        held = condition._release_save()
        while waiter.locked() and clock.now < end:
            clock.sleep(min(_WAIT_SECONDS, max(end - clock.now, 0)))
        condition._acquire_restore(held)
        if is_late := waiter.locked():
            condition._waiters.remove(waiter)
        return not is_late

    def join(thread: threading.Thread, timeout: float | None = None) -> None:
        end = clock.now + (float("inf") if timeout is None else timeout)
        while thread.is_alive() and clock.now < end:
            clock.sleep(_WAIT_SECONDS)

    class Moment(datetime.datetime):
        @classmethod
        def now(cls, tz: Any = None) -> Any:
            return cls.fromtimestamp(time.time(), tz)

    readers = {"time": lambda: epoch + clock.read(), "monotonic": clock.read, "perf_counter": clock.read}
    for name, read in readers.items():
        vars(time).update({name: read, f"{name}_ns": partial(_nanoseconds, read)})
    vars(time)["sleep"], vars(datetime)["datetime"], vars(threading)["_time"] = (
        clock.sleep,
        Moment,
        clock.read,
    )
    for owner, name, method in ((threading.Condition, "wait", wait), (threading.Thread, "join", join)):
        setattr(owner, name, method)


def connect_to(channel: socket.socket, clock: Clock) -> None:
    def call(request: bytes) -> bytes:
        with clock.in_call:
            channel.send(HEADER.pack(clock.now, len(request)) + request)
            reply = channel.recv(8192)
        if not reply:
            os._exit(1)
        # An exchange takes a cycle, even if the program never sleeps.
        if (ahead := HEADER.unpack_from(reply)[0] - clock.now) > 0:
            clock.sleep(ahead)
        return reply[HEADER.size :]

    ports = _MODBUS_PORTS if PICTORY_VARIABLE in os.environ else _TXT_PORTS

    class Socket(socket.socket):
        _unread: bytes | None = None

        def connect(self, address: Any) -> None:
            if self.family != socket.AF_INET or address[1] not in ports or address[1] == _CAMERA_PORT:
                raise ConnectionRefusedError(f"only the machine can be reached here, and not {address}")
            self._unread = b""

        def send(self, data: Any, *flags: int) -> int:
            if self._unread is None:
                return super().send(data, *flags)
            self._unread += call(bytes(data))
            return len(data)

        def sendall(self, data: Any, *flags: int) -> None:
            if self._unread is None:
                super().sendall(data, *flags)
            else:
                self.send(data)

        def recv(self, size: int, *flags: int) -> bytes:
            if self._unread is None:
                return super().recv(size, *flags)
            data, self._unread = self._unread[:size], self._unread[size:]
            return data

    def tick() -> None:
        while True:
            clock.sleep(_TICK_SECONDS)
            call(b"")

    vars(socket)["socket"] = Socket
    if PICTORY_VARIABLE in os.environ:
        lend_process_image(call)
    threading.Thread(target=tick, daemon=True).start()


def lend_process_image(call: Callable[[bytes], bytes]) -> None:
    """Whatever paths the program gives to revpimodio2."""

    class Image(io.RawIOBase):
        _at = 0

        def seek(self, offset: int, *_: int) -> int:
            self._at = offset
            return offset

        def readinto(self, buffer: Any) -> int:
            data = call(IMAGE_READ)[self._at :][: len(buffer)]
            buffer[: len(data)] = data
            return len(data)

        def write(self, data: Any) -> int:
            call(IMAGE_WRITE + self._at.to_bytes(2) + bytes(data))
            return len(data)

    with contextlib.suppress(ImportError):
        from revpimodio2 import RevPiModIO

        RevPiModIO._create_myfh = lambda _: Image()
        RevPiModIO.get_jconfigrsc = lambda _: json.loads(os.environ[PICTORY_VARIABLE])


def connect_to_loopback() -> None:
    """For names, since outside.py has all addresses."""

    class Socket(socket.socket):
        def connect(self, address: Any) -> None:
            super().connect(("127.0.0.1", address[1]) if self.family == socket.AF_INET else address)

    vars(socket)["socket"] = Socket


def main() -> None:
    descriptor, sys.argv, sys.path[0] = sys.argv[1], sys.argv[2:], str(Path(sys.argv[2]).parent)
    vars(socket)["getaddrinfo"] = lambda _host, port, *_, **__: [
        (socket.AF_INET, socket.SOCK_STREAM, 0, "", ("127.0.0.1", port))
    ]
    if descriptor == NO_CHANNEL:
        connect_to_loopback()
        runpy.run_path(sys.argv[0], run_name="__main__")
        return
    channel, clock, status = socket.socket(fileno=int(descriptor)), Clock(), 0
    sys.setswitchinterval(_POLL_SECONDS)
    keep_time_by(clock)
    connect_to(channel, clock)
    try:
        runpy.run_path(sys.argv[0], run_name="__main__")
        for thread in threading.enumerate():
            if not (thread.daemon or thread is threading.current_thread()):
                thread.join()
    except SystemExit as end:
        status = end.code if isinstance(end.code, int) else int(end.code is not None)
        print(end.code if isinstance(end.code, str) else "", file=sys.stderr)
    except BaseException:
        traceback.print_exc()
        status = 1
    with clock.in_call:
        channel.send(HEADER.pack(clock.now, 0))
        channel.recv(4096)
        os._exit(status)


if __name__ == "__main__":
    main()
