"""Whoever puts a workpiece into the container at the end of the belt, or takes it out."""

import asyncio
import contextlib
import os
import shutil
import signal
import termios
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from attestation.errors import Refused, printable
from warehouse.sim_client import SimClient
from warehouse.site import Site
from warehouse.vocabulary import Operation, Workpiece

# As for a password: it is there however pytest captures the output, and a pipe cannot answer for a person.
_TERMINAL = "/dev/tty"


class Operator(Protocol):
    def absence(self) -> str | None:
        """Why no hand-over could be done. Asked before a job starts."""

    async def hand_over(self, operation: Operation, workpiece: Workpiece) -> None:
        """Returns when it is done and the belt is free of hands. Raises `Refused`."""


class Person:
    def absence(self) -> str | None:
        try:
            os.close(os.open(_TERMINAL, os.O_RDWR | os.O_NOCTTY))
        except OSError:
            return "there is no terminal at which to ask for the hand-over; use one, or set [operator]"
        return None

    async def hand_over(self, operation: Operation, workpiece: Workpiece) -> None:
        piece = f"{workpiece.color} workpiece" + (f" {printable(workpiece.id)}" if workpiece.id else "")
        task = f"Put the {piece} into" if operation == "store" else f"Take the {piece} out of"
        loop, answered = asyncio.get_running_loop(), asyncio.Event()
        with contextlib.ExitStack() as stack:
            terminal = os.open(_TERMINAL, os.O_RDWR | os.O_NOCTTY)
            stack.callback(os.close, terminal)
            # An Enter that was typed too early would start the belt under a hand.
            termios.tcflush(terminal, termios.TCIFLUSH)
            prompt = f"\n\a{task} the container and stand clear. Enter moves the machine; `no` gives up: "
            os.write(terminal, prompt.encode())
            loop.add_reader(terminal, answered.set)
            stack.callback(loop.remove_reader, terminal)
            await answered.wait()
            if os.read(terminal, 1024) != b"\n":
                raise Refused("the operator gave up the hand-over")


@dataclass(frozen=True)
class Program:
    """A lab's own gripper. Exit status 0 confirms the hand-over."""

    command: tuple[str, ...]
    # Where it runs.
    folder: Path

    def absence(self) -> str | None:
        program = self.command[0]
        found = shutil.which(self.folder / program if os.sep in program else program)
        return None if found else f"the operator's command {printable(program)} is not a program"

    async def hand_over(self, operation: Operation, workpiece: Workpiece) -> None:
        process = await asyncio.create_subprocess_exec(
            *self.command,
            "place" if operation == "store" else "take",
            workpiece.color,
            workpiece.id,
            cwd=self.folder,
            stdin=asyncio.subprocess.DEVNULL,
            start_new_session=True,
        )
        try:
            if status := await process.wait():
                raise Refused(f"the operator's command ended with status {status}")
        finally:
            if process.returncode is None:
                # Its chance to stop its own motors.
                os.killpg(process.pid, signal.SIGTERM)
                with contextlib.suppress(TimeoutError):
                    async with asyncio.timeout(1):
                        await process.wait()


@dataclass(frozen=True)
class SimulatedHand:
    # The simulator's.
    site: Site

    def absence(self) -> str | None:
        return None

    async def hand_over(self, operation: Operation, workpiece: Workpiece) -> None:
        with contextlib.closing(SimClient(self.site.dialler("sim"))) as sim:
            wanted = "empty" if operation == "store" else workpiece.color
            if (found := (await sim.status()).at_handover) != wanted:
                raise Refused(f"the container at the end of the belt is {found or 'missing'}, not {wanted}")
            if operation == "store":
                await sim.place(workpiece)
            else:
                await sim.take()
