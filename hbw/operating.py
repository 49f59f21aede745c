"""What the operator's commands share: reaching the stack, and following a request to its end."""

import argparse
import asyncio
import contextlib
import getpass
import signal
import sys
from collections.abc import Awaitable, Callable, Iterable, Iterator
from typing import TypeVar

from attestation.client import TurnView, WaitingView
from attestation.errors import Refused, Unreachable, UserError, printable
from attestation.net import rpc
from hbw import options
from warehouse.accounts import Note
from warehouse.client import ShieldStatus, Status, StopNotConfirmed, Warehouse, new_key
from warehouse.driver_status import Job
from warehouse.sim_status import PlantStatus
from warehouse.site import Site
from warehouse.vocabulary import COLORS, Color, Operation, choose

T = TypeVar("T")
POLL_SECONDS = 10.0
WITHDRAW_SECONDS = 1.0
_AFTER_A_FAILURE = "See `hbw status` for what to do next, and for whether the workpiece has changed hands."


def with_warehouse(args: argparse.Namespace, action: Callable[[Warehouse], Awaitable[T]]) -> T:
    return at_site(options.site(args), action)


def at_site(site: Site, action: Callable[[Warehouse], Awaitable[T]]) -> T:
    async def act() -> T:
        with Warehouse(site) as warehouse:
            return await action(warehouse)

    try:
        return rpc.run(act())
    except Unreachable as error:
        has_advice = "\n" in str(error) and not isinstance(error, StopNotConfirmed)
        if has_advice or site.endpoints_file.exists():
            raise
        raise Unreachable(
            f"{error}\nThe stack is not running in {site.state_dir}: give its --state-dir, or start it "
            "with `hbw up`."
        ) from None


async def status(warehouse: Warehouse) -> Status | ShieldStatus:
    """A stack whose driver is down is still a warehouse, and its status is then an error."""
    site = warehouse.site
    is_warehouse = site.has_driver or (site.running_config_file.exists() and not site.is_guarded)
    return await (warehouse.status() if is_warehouse else warehouse.shield_status())


async def refuse_beside_a_guard(warehouse: Warehouse) -> None:
    with contextlib.suppress(Unreachable):
        if (await warehouse.attestor.status()).details.get("guard"):
            raise Refused(
                "a guard runs in this state folder, so only its program works the machine\nEnd it first."
            )


def who() -> str:
    """The person at this terminal, as the journal names them."""
    try:
        return f"cli:{getpass.getuser()}"
    except (KeyError, OSError):
        return "cli"


def tell(text: str) -> None:
    """For a person, whatever becomes of the standard output."""
    print(text, file=sys.stderr, flush=True)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Someone in a hurry presses Ctrl-C twice, and the second must not end us before the stop is out."""
    handler = signal.signal(signal.SIGINT, signal.SIG_IGN)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, handler)


def configure_request(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("color", metavar="COLOR", help="red, white or blue")
    parser.add_argument("--key", help="a request with a key that ran already is reported, not run again")
    options.add_site(parser)
    options.add_json(parser)


def run_request(args: argparse.Namespace, operation: Operation) -> int:
    color = choose(args.color, COLORS, "color")
    say: Callable[[str], None] = (lambda _: None) if args.json else (lambda line: print(line, flush=True))
    turn = with_warehouse(
        args, lambda warehouse: _see_through(warehouse, operation, color, args.key or new_key(), say)
    )
    if args.json:
        options.print_json(turn.model_dump())
    if turn.outcome == "failed":
        raise Refused(f"the {operation} failed: {turn.reason}\n{_AFTER_A_FAILURE}")
    if not turn.commands:
        cause = "the rack is full" if operation == "store" else f"there is no {color} workpiece in the rack"
        say(f"Nothing was moved: {cause}.")
        return Refused.exit_status
    say(f"{operation.title()}d {color}.")
    if options.site(args).config.warehouse.protocol == "planned":
        say("Keep clear: the crane may start by itself, to work ahead.")
    return 0


async def _see_through(
    warehouse: Warehouse, operation: Operation, color: Color, key: str, say: Callable[[str], None]
) -> TurnView:
    try:
        return await _follow(warehouse, operation, color, key, say)
    except asyncio.CancelledError:
        with uninterrupted():
            tell("\n" + await _interrupted(warehouse, Note(key, operation, color, "withdrawn")))
        raise


def _ctrl_c_stops() -> bool:
    """A person who presses it wants the machine to stand. A script that ends us may only tire of waiting."""
    return sys.stderr.isatty()


async def _interrupted(warehouse: Warehouse, withdrawal: Note) -> str:
    """Stops this request's own job and no other, and says what the machine does now."""
    key = withdrawal.key
    try:
        async with asyncio.timeout(WITHDRAW_SECONDS):
            # The attestor may begin the turn before it hears that we have left.
            seen = await warehouse.attestor.status()
            while any(waiting.key == key for waiting in seen.queue):
                await asyncio.sleep(0.02)
                seen = await warehouse.attestor.status()
            turn = await warehouse.attestor.turn(key)
            if turn is None:
                await withdrawal.write(warehouse.attestor, "cli")
    except (UserError, TimeoutError):
        pass
    else:
        if turn is None or turn.outcome:
            fate = "The request was withdrawn." if turn is None else "The request had already ended."
            return fate + (
                " The machine is still moving for another; `hbw stop` stops it." if seen.moving else ""
            )
    if not _ctrl_c_stops():
        return "The machine may still be moving, and finishes the job; `hbw stop` stops it."
    await warehouse.stop("Ctrl-C")
    return "Stopped, and the fail-safe is latched. `hbw status` says what is needed to go on."


async def _follow(
    warehouse: Warehouse, operation: Operation, color: Color, key: str, say: Callable[[str], None]
) -> TurnView:
    await refuse_beside_a_guard(warehouse)
    if (await warehouse.attestor.status()).turn:
        say("Waiting for the job ahead. The crane goes on to this one without asking.")
    try:
        turn = await warehouse.request(operation, color, key, "cli")
    except Refused as error:
        if (await warehouse.attestor.status()).latch:
            raise Refused(f"{error}\nSee `hbw status`; `hbw reset` clears it.") from None
        raise
    if turn.reply:
        say(f"Turn {turn.number}: {turn.input} -> {turn.reply}")
    progress = asyncio.create_task(_show_progress(warehouse, say))
    try:
        return await warehouse.finished(key)
    finally:
        progress.cancel()


async def _show_progress(warehouse: Warehouse, say: Callable[[str], None]) -> None:
    revision, shown = None, None
    is_automatic = warehouse.sim is not None and warehouse.site.config.hmi.automatic_handover
    # Progress is a courtesy. If the driver is lost, the attestor's outcome says so.
    with contextlib.suppress(UserError):
        while True:
            driver = await warehouse.panel.status(revision, POLL_SECONDS)
            revision, job = driver.revision, driver.job
            if job and shown is None:
                say(f"The machine is moving. {'Ctrl-C' if _ctrl_c_stops() else '`hbw stop`'} stops it.")
            if job and (job.phase, job.awaiting_handover) != shown:
                if shown is None or job.phase != shown[0]:
                    say(f"  {job.progress:4.0%}  {job.bay}  {printable(job.phase)}")
                shown = job.phase, job.awaiting_handover
                if job.awaiting_handover and not is_automatic:
                    say(f"  {handover_instruction(job)}, and take your hands away.")
                    say(f"  Then confirm, on the page or with `hbw handover`. {after_handover(job)}")


def injected_faults(plant: PlantStatus) -> str:
    names = printable(", ".join(fault.name for fault in plant.faults))
    return f"the simulator's fault ({names}) comes back until you run `hbw fault clear`"


def requests(waiting: Iterable[WaitingView]) -> str:
    return ", ".join(str(request.input) for request in waiting)


def after_handover(job: Job) -> str:
    if job.step == "handover" and job.operation == "retrieve":
        return "The container stays, but the belt can then start at any moment."
    return "The belt starts at once."


def handover_instruction(job: Job) -> str:
    if job.operation == "store":
        return f"Put a {job.color} workpiece into the container"
    return f"Take the {job.color} workpiece out of the container"
