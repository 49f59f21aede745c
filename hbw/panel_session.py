"""What the commands that talk to a person at the machine share: the way to the driver, and questions."""

import argparse
import asyncio
import contextlib
import dataclasses
import logging
import math
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from typing import TypeVar

from attestation.client import AttestorClient
from attestation.errors import BadInput, Unreachable, UserError
from attestation.net import rpc
from drivers import server
from hbw import operating, options
from hbw.supervisor.folder import adopt_model, check_machine
from hil.recording.recorder import recording
from warehouse.client import StopNotConfirmed, Warehouse
from warehouse.maintenance import Maintenance
from warehouse.panel_client import ANY_STOP, PanelClient
from warehouse.site import Site
from warehouse.vocabulary import choose

T = TypeVar("T")
Choice = TypeVar("Choice", bound=str)

# What the standard input has given beyond the lines that were asked for.
_typed_ahead = bytearray()


@dataclasses.dataclass(frozen=True)
class Session:
    site: Site
    panel: PanelClient
    # No stack runs, so this process has brought its own driver.
    alone: bool
    attestor: AttestorClient | None = None
    # As of the moment when the command was given. It may acknowledge no stop that came later.
    stop_serial: int = ANY_STOP

    @property
    def maintenance(self) -> Maintenance:
        return Maintenance(self.panel, self.attestor, operating.who())

    async def moving(self, motion: Awaitable[T]) -> T:
        """Ctrl-C stops the machine. Left to itself, a motion outlives its caller."""
        try:
            return await motion
        except asyncio.CancelledError:
            try:
                with operating.uninterrupted():
                    await self.panel.stop("Ctrl-C")
            except UserError as error:
                raise StopNotConfirmed(error, None) from None
            operating.tell("\nStopped.")
            raise

    async def release(self) -> str:
        """Ends the hold, but no stop or fault, if no attestor has seen it. Returns what is left to do."""
        if not self.alone:
            return "Run `hbw reset` to put the warehouse back into service."
        try:
            await self.panel.reset(hold_only=True)
        except UserError as error:
            return f"The driver stays stopped: {error}\nRun `hbw reset` once the stack has started."
        return "Done. If the stack shows a fail-safe when it next starts, run `hbw reset`."


def add_options(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    parser.add_argument("--txt", metavar="HOST:PORT", help="the TXT, when no stack is running")


def run(args: argparse.Namespace, action: Callable[[Session], Awaitable[int]]) -> int:
    site = options.site(args)
    if args.txt:
        site = dataclasses.replace(site, config=site.config.updated(driver={"txt": args.txt}))

    async def act() -> int:
        async with contextlib.AsyncExitStack() as stack:
            warehouse = stack.enter_context(Warehouse(site))
            panel = warehouse.panel
            alone = bool(args.txt) or not await _answers(panel, site)
            if alone:
                # A driver of our own would reach the TXT past it.
                await operating.refuse_beside_a_guard(warehouse)
                site.state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                adopt_model(site, None)
                check_machine(site)
                # All that its log would say reaches the person through the panel.
                logging.getLogger("drivers").setLevel(logging.ERROR)
                backend = server.open_backend(site, stack.enter_context(recording(site.config.driver)))
                await stack.enter_async_context(server.running(site, backend, for_attestor=False))
            attestor, status = None if alone else warehouse.attestor, await panel.status()
            has_stopped_since = status.stopped_at > getattr(args, "given_at", math.inf)
            return await action(Session(site, panel, alone, attestor, status.stop_serial - has_stopped_since))

    return rpc.run(act())


async def next_line(prompt: str) -> str | None:
    """None at the end of the input. The loop runs on meanwhile, since it may serve the driver's stop."""
    print(prompt, end="", flush=True)
    while b"\n" not in _typed_ahead and (more := await _read_input()):
        _typed_ahead.extend(more)
    line, newline, _typed_ahead[:] = _typed_ahead.partition(b"\n")
    if not (line or newline):
        print()
        return None
    try:
        return _entered(line.decode(sys.stdin.encoding, sys.stdin.errors or "strict"))
    except UnicodeDecodeError:
        raise BadInput("the input is not text") from None


async def next_answer(question: str, choices: tuple[Choice, ...]) -> Choice | None:
    """Has no default, since a guess is what these commands exist to avoid. The first letter will do."""
    while (line := await next_line(f"{question} [{'/'.join(choices)}] ")) is not None:
        if choice := _chosen(line, choices):
            return choice
    return None


def read_line(prompt: str) -> str | None:
    """As `next_line`, but it blocks: a driver in this process hears no stop until it returns."""
    # asyncio's handler only cancels a task, which cannot happen while this one waits for a line.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        line = input(prompt)
    except EOFError:
        print()
        return None
    except UnicodeDecodeError:
        raise BadInput("the input is not text") from None
    finally:
        signal.signal(signal.SIGINT, handler)
    return _entered(line)


def ask(question: str, choices: tuple[Choice, ...]) -> Choice | None:
    """As `next_answer`, but it blocks like `read_line`."""
    while (line := read_line(f"{question} [{'/'.join(choices)}] ")) is not None:
        if choice := _chosen(line, choices):
            return choice
    return None


async def _read_input() -> bytes:
    """Uses no thread, which Ctrl-C could not end, and leaves the shell's descriptor blocking."""
    if sys.stdin is None:
        return b""
    loop, descriptor, readable = asyncio.get_running_loop(), sys.stdin.fileno(), asyncio.Event()
    try:
        loop.add_reader(descriptor, readable.set)
    except PermissionError:
        # A file cannot be watched, and keeps nobody waiting.
        loop.call_soon(readable.set)
    try:
        await readable.wait()
    finally:
        loop.remove_reader(descriptor)
    return os.read(descriptor, 65536)


def _entered(line: str) -> str:
    if not sys.stdin.isatty():
        print()
    return line.removeprefix("\ufeff").strip()


def _chosen(line: str, choices: tuple[Choice, ...]) -> Choice | None:
    starting = [choice for choice in choices if line and choice.startswith(line.casefold())]
    try:
        return starting[0] if len(starting) == 1 else choose(line, choices, "answer")
    except BadInput as error:
        print(error)
        return None


async def _answers(panel: PanelClient, site: Site) -> bool:
    try:
        await panel.status()
    except Unreachable as error:
        driver = site.config.driver
        if driver.address or not driver.moves_motors:
            return False
        raise Unreachable(
            f"{error}\nStart the stack with `hbw up`, or name the TXT with --txt or in a --config file."
        ) from None
    return True
