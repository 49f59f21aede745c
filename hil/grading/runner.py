"""Starts one program in its sandbox, and is its machine until the scenario is over."""

import contextlib
import itertools
import math
import os
import re
import selectors
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import NamedTuple

from attestation.errors import BadInput, printable
from hil.grading import inside, outside
from hil.grading.faces import TerminalsFace, TxtFace
from hil.grading.inside import HEADER
from hil.grading.judge import Frame, Judge
from hil.grading.task import Scenario, Task
from hil.rig.plots import signal_plot
from warehouse.txt.wire import ProtocolError
from warehouse.wiring import CYCLE_SECONDS

ENTRY_POINT = "main.py"
KEPT_OUTPUT_BYTES = 8000
_CHECK_SECONDS = 0.5
_ENVIRONMENT = {"PYTHONHASHSEED": "0", "PYTHONWARNINGS": "ignore", "LANG": "C.UTF-8", "PATH": "/usr/bin:/bin"}
_OWN_CLOCK = re.compile(rb"^[ \t]*(import|from)\b.*\b(asyncio|multiprocessing|subprocess)\b", re.MULTILINE)
_MAX_SOURCES, _MAX_SOURCE_BYTES = 1000, 2**20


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
    real_time: bool = False


class _Ended(Exception):
    """With the reason why we have ended the program."""


def grade(program: Path, name: str, scenario: Scenario, task: Task, sandbox: Sandbox) -> Result:
    judge, path = Judge(task, scenario), program.absolute()
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    is_real_time = needs_real_time(path, task)
    command = _command(path, task, inside.NO_CHANNEL if is_real_time else str(theirs.fileno()))
    with contextlib.ExitStack() as stack:
        stack.enter_context(ours)
        visible = [path, Path(inside.__file__)]
        with (
            theirs,
            sandbox.enclosing(visible, [*command, *task.arguments_for(scenario)]) as (confined, descriptor),
        ):
            process = subprocess.Popen(
                _behind_relay(confined, theirs) if is_real_time else confined,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                pass_fds=[descriptor, theirs.fileno()],
                env=_ENVIRONMENT | ({inside.PICTORY_VARIABLE: task.pictory_text} if judge.terminals else {}),
            )
        stack.enter_context(process)
        stack.callback(process.kill)
        service = _Service(judge, task, process, ours, sandbox)
        trouble = service.run(task.limits.wall_seconds + task.limits.plant_seconds * is_real_time)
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
        is_real_time,
    )


def needs_real_time(program: Path, task: Task) -> bool:
    """Only a Python program's clock can be replaced, and only if its own threads do all the waiting."""
    if task.command or task.real_time:
        return True
    for source in itertools.islice(program.rglob("*.py") if program.is_dir() else [program], _MAX_SOURCES):
        with contextlib.suppress(OSError):
            if (
                source.is_file()
                and source.stat().st_size < _MAX_SOURCE_BYTES
                and _OWN_CLOCK.search(source.read_bytes())
            ):
                return True
    return False


def relay_tools() -> tuple[str, str]:
    search = os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/sbin"])
    unshare, ip = (shutil.which(name, path=search) for name in ("unshare", "ip"))
    if not (unshare and ip):
        raise BadInput("a program in real time needs the packages util-linux and iproute2")
    return unshare, ip


def _command(program: Path, task: Task, channel: str) -> list[str]:
    if task.command:
        return [word.replace("{program}", str(program)) for word in task.command]
    script = program / ENTRY_POINT if program.is_dir() else program
    return [sys.executable, "-u", inside.__file__, channel, str(script)]


def _behind_relay(confined: list[str], channel: socket.socket) -> list[str]:
    (unshare, ip), at = relay_tools(), confined.index("--unshare-all") + 1
    relay = [sys.executable, "-I", outside.__file__, str(channel.fileno()), ip]
    return [
        unshare,
        "--user",
        "--map-root-user",
        "--net",
        *relay,
        *confined[:at],
        "--share-net",
        *confined[at:],
    ]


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
        self._sandbox, self._face = (
            sandbox,
            TerminalsFace(judge.terminals) if judge.terminals else TxtFace(judge),
        )
        self._printed = 0

    def run(self, wall_seconds: float) -> str:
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
                        self._require_within_limits((checked := time.monotonic()) - began, wall_seconds)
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

    def _require_within_limits(self, seconds: float, wall_seconds: float) -> None:
        if seconds > wall_seconds:
            raise _Ended(f"it took over {wall_seconds:g} s of the computer's time")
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
        judge = self._judge
        try:
            message = self._channel.recv(8192)
            if len(message) < HEADER.size or not math.isfinite(now := HEADER.unpack_from(message)[0]):
                return False
            # An exchange makes the last cycle itself.
            while judge.seconds + 1.5 * CYCLE_SECONDS < now and not judge.is_over:
                judge.run_on()
            reply, then = self._face.answer(message[HEADER.size :], now)
            self._channel.send(HEADER.pack(then, len(reply)) + reply)
        except OSError:
            return False
        return True
