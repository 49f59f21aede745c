"""What the operator's commands share: reaching the stack, and following a request to its end."""

import argparse
import asyncio
import contextlib
from collections.abc import Awaitable, Callable
from typing import TypeVar

from attestation.client import TurnView
from attestation.errors import Refused, Unreachable, UserError, printable
from attestation.net import rpc
from hbw import options
from warehouse.client import StopNotConfirmed, Warehouse, new_key
from warehouse.driver_status import Job
from warehouse.vocabulary import COLORS, Color, Operation, choose

T = TypeVar("T")
POLL_SECONDS = 10.0


def with_warehouse(args: argparse.Namespace, action: Callable[[Warehouse], Awaitable[T]]) -> T:
    site = options.site(args)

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


def configure_request(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("color", metavar="COLOR", help="red, white or blue")
    parser.add_argument("--key", help="a request with a key that ran already is reported, not run again")
    options.add_site(parser)
    options.add_json(parser)


def run_request(args: argparse.Namespace, operation: Operation) -> int:
    color = choose(args.color, COLORS, "color")
    say: Callable[[str], None] = (lambda _: None) if args.json else (lambda line: print(line, flush=True))
    turn = with_warehouse(
        args, lambda warehouse: _follow(warehouse, operation, color, args.key or new_key(), say)
    )
    if args.json:
        options.print_json(turn.model_dump())
    if turn.outcome == "failed":
        raise Refused(f"the {operation} failed: {turn.reason}\nSee `hbw status` for what to do next.")
    if not turn.commands:
        cause = "the rack is full" if operation == "store" else f"there is no {color} workpiece in the rack"
        say(f"Nothing was moved: {cause}.")
        return Refused.exit_status
    say(f"{operation.title()}d {color}.")
    return 0


async def _follow(
    warehouse: Warehouse, operation: Operation, color: Color, key: str, say: Callable[[str], None]
) -> TurnView:
    if (await warehouse.attestor.status()).turn:
        say("Waiting for the job ahead.")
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
            status = await warehouse.panel.status(revision, POLL_SECONDS)
            revision, job = status.revision, status.job
            if job and (job.phase, job.awaiting_handover) != shown:
                shown = job.phase, job.awaiting_handover
                say(f"  {job.progress:4.0%}  {job.bay}  {printable(job.phase)}")
                if job.awaiting_handover and not is_automatic:
                    say(f"  {handover_instruction(job)}, then confirm on the page or with `hbw handover`.")


def handover_instruction(job: Job) -> str:
    if job.operation == "store":
        return f"Put a {job.color} workpiece into the container"
    return f"Take the {job.color} workpiece out of the container"
