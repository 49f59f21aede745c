"""Starts one program in its sandbox, and is its TXT until the scenario is over."""

import contextlib
import math
import os
import selectors
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from attestation.errors import printable
from hil.grading import inside
from hil.grading.inside import HEADER
from hil.grading.judge import Frame, Judge
from hil.grading.task import Scenario, Task
from hil.rig.plots import signal_plot
from warehouse.txt.wire import ProtocolError, Session, take_request
from warehouse.wiring import CYCLE_SECONDS

ENTRY_POINT = "main.py"
KEPT_OUTPUT_BYTES = 8000
_CHECK_SECONDS = 0.5


class Sandbox(NamedTuple):
    # Takes what may be seen and a command. Gives the confined command, and a descriptor that it needs.
    enclosing: Callable[[Sequence[Path], Sequence[str]], AbstractContextManager[tuple[list[str], int]]]
    # Which limit the sandbox with this process id is over, if any.
    excess: Callable[[int], str | None]


class Result(NamedTuple):
    program: str
    scenario: str
    passed: bool
    reason: str
    plant_seconds: float
    output: str
    plot: str
    frames: list[Frame]


class _Ended(Exception):
    """With the reason why we have ended the program."""


def grade(program: Path, name: str, scenario: Scenario, task: Task, sandbox: Sandbox) -> Result:
    judge, path = Judge(task, scenario), program.absolute()
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    script = path / ENTRY_POINT if path.is_dir() else path
    command = [
        sys.executable,
        "-u",
        inside.__file__,
        str(theirs.fileno()),
        str(script),
        *task.arguments_for(scenario),
    ]
    with contextlib.ExitStack() as stack:
        stack.enter_context(ours)
        with theirs, sandbox.enclosing([path, Path(inside.__file__)], command) as (confined, descriptor):
            process = subprocess.Popen(
                confined,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[descriptor, theirs.fileno()],
                env={"PYTHONHASHSEED": "0", "PYTHONWARNINGS": "ignore", "LANG": "C.UTF-8"},
            )
        stack.enter_context(process)
        stack.callback(process.kill)
        service = _Service(judge, task, process, ours, sandbox)
        trouble = service.run()
    judge.finish()
    reason, output = judge.objection(trouble), service.output.decode(errors="replace")
    return Result(
        str(program),
        name,
        not reason,
        reason,
        round(judge.seconds, 1),
        output,
        signal_plot(judge.samples),
        judge.frames,
    )


class _Service:
    def __init__(
        self,
        judge: Judge,
        task: Task,
        process: "subprocess.Popen[bytes]",
        channel: socket.socket,
        sandbox: Sandbox,
    ) -> None:
        self.output = b""
        self._judge, self._limits, self._process, self._channel = judge, task.limits, process, channel
        self._sandbox, self._session, self._unread = sandbox, Session(judge, "TXT simulator"), bytearray()
        self._printed = 0

    def run(self) -> str:
        """How the program has ended, or nothing if that was in good order."""
        assert self._process.stdout
        began = checked = time.monotonic()
        self._channel.setblocking(False)
        with selectors.DefaultSelector() as selector:
            selector.register(self._channel, selectors.EVENT_READ, self._serve)
            selector.register(self._process.stdout, selectors.EVENT_READ, self._read_output)
            try:
                while not self._judge.is_over and (selector.get_map() or self._is_running()):
                    for key, _ in selector.select(_CHECK_SECONDS) if selector.get_map() else ():
                        if not key.data():
                            selector.unregister(key.fileobj)
                    if time.monotonic() > checked + _CHECK_SECONDS:
                        self._require_within_limits((checked := time.monotonic()) - began)
            except (_Ended, ProtocolError) as error:
                return f"It was ended at {self._judge.seconds:.1f} s: {error}."
        last_line = printable(self.output.decode(errors="replace").strip().rpartition("\n")[2], 200)
        status = self._process.returncode
        return (
            f"It failed at {self._judge.seconds:.1f} s with exit status {status}: {last_line}"
            if status
            else ""
        )

    def _is_running(self) -> bool:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(_CHECK_SECONDS)
        return self._process.returncode is None

    def _require_within_limits(self, seconds: float) -> None:
        if seconds > self._limits.wall_seconds:
            raise _Ended(f"it took over {self._limits.wall_seconds:g} s of the computer's time")
        if excess := self._sandbox.excess(self._process.pid):
            raise _Ended(f"it used over {excess}")

    def _read_output(self) -> bool:
        assert self._process.stdout
        data = os.read(self._process.stdout.fileno(), 65536)
        self.output, self._printed = (self.output + data)[-KEPT_OUTPUT_BYTES:], self._printed + len(data)
        if self._printed > 1000 * self._limits.output_kilobytes:
            raise _Ended(f"it printed over {self._limits.output_kilobytes:,} kB")
        return bool(data)

    def _serve(self) -> bool:
        judge, reply = self._judge, b""
        try:
            message = self._channel.recv(4096)
            if len(message) < HEADER.size or not math.isfinite(now := HEADER.unpack_from(message)[0]):
                return False
            # An exchange makes the last cycle itself.
            while judge.seconds + 1.5 * CYCLE_SECONDS < now and not judge.is_over:
                judge.run_on()
            self._unread += message[HEADER.size :]
            while not judge.is_over and (request := take_request(self._unread)):
                reply += self._session.answer(request)
            self._channel.send(HEADER.pack(judge.seconds, len(reply)) + reply)
        except OSError:
            return False
        return True
