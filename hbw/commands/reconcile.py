"""Tells the driver what is where after an interrupted job, and has it bring the container back.

Without flags it asks. With --container the machine moves without asking.
"""

import argparse
import contextlib
from typing import Literal, TypeVar, get_args

from attestation.errors import BadInput, Refused, Unreachable, printable
from hbw import operating, panel_session
from hbw.panel_session import Session, next_answer
from warehouse.driver_status import DriverStatus, Whereabouts
from warehouse.maintenance import Direction, fork_is_out
from warehouse.sim_client import SimClient
from warehouse.vendor import recovery
from warehouse.vocabulary import BAYS, COLORS, Bay, Color, Workpiece, choose

Choice = TypeVar("Choice", bound=str)
Seen = Color | Literal["empty"]
Where = Whereabouts | Literal["missing"]

_CONTENTS: tuple[Seen, ...] = ("empty", *COLORS)
_WHEREABOUTS: tuple[Whereabouts, ...] = get_args(Whereabouts)


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--container",
        choices=(*_WHEREABOUTS, "missing"),
        help="where the container is; the fork is retracted, and the container carried to its bay. "
        "Under the protocol planned, missing takes its bay out of use",
    )
    parser.add_argument(
        "--bay",
        action="append",
        default=[],
        metavar="BAY=CONTENT",
        help="what a bay's container holds, as in B2=red or C1=empty; may be repeated",
    )
    parser.add_argument("--all", action="store_true", help="ask about every bay")
    panel_session.add_options(parser)


def run(args: argparse.Namespace) -> int:
    seen = _parse_bays(args.bay)
    if args.all and (seen or args.container):
        raise BadInput("--all asks questions; it cannot be combined with --bay or --container")
    return panel_session.run(args, lambda session: _reconcile(session, seen, args.container, args.all))


async def _reconcile(session: Session, seen: dict[Bay, Seen], where: Where | None, every_bay: bool) -> int:
    panel = session.panel
    # Waits a moment for the link, without which the fork's switches cannot be read.
    await panel.diagnose()
    status = await panel.status()
    if status.busy:
        raise Refused("the machine is moving; wait for it, or run `hbw stop`")
    if not (seen or where):
        if not (every_bay or "unknown" in status.bays or fork_is_out(status)):
            print("Nothing is in doubt. To correct a bay all the same, use --bay or --all.")
            if status.fault:
                print(f"The driver is stopped: {printable(status.problem)}\nMend that, then run `hbw reset`.")
            return 0
        seen, where = await _interview(session, status, every_bay)
    if where and _moves(status, where):
        print("The machine is moving. Ctrl-C stops it.", flush=True)
    bays = {bay: _workpiece(status, bay, seen[bay]) for bay in seen}
    await session.moving(session.maintenance.reconcile(bays, where, stop_serial=session.stop_serial))
    status = await panel.status()
    print("  ".join(f"{bay}={content}" for bay, content in zip(BAYS, status.bays, strict=True)))
    if "unknown" in status.bays or fork_is_out(status):
        raise Refused("a bay is still unknown or the fork still out; run `hbw reconcile` again")
    if status.manual_control:
        print(await session.release())
    else:
        print(f"The vendor's program keeps a stock of its own. Now {recovery.AFTER_RECONCILING}.")
    return 0


async def _interview(
    session: Session, status: DriverStatus, every_bay: bool
) -> tuple[dict[Bay, Seen], Where | None]:
    await _describe(session, status)
    away = status.container_of
    where: Where | None = None
    if away:
        print(f"If it has fallen or stands askew, put it into {away} by hand and answer rack.")
        answers: tuple[Where, ...] = _WHEREABOUTS
        if status.protocol == "planned":
            print(f"If you have no container for it, answer missing. That takes {away} out of use.")
            answers = (*answers, "missing")
        where = await _answer(f"Where is the container of {away}?", answers)
    seen = {
        bay: await _answer(f"What is in the container of {bay}?", _CONTENTS)
        for bay, content in zip(BAYS, status.bays, strict=True)
        if (every_bay or content == "unknown") and (bay, where) != (away, "missing")
    }
    if fork_is_out(status):
        await _free_the_fork(session, status)
        where = where or "rack"
    if where and _moves(status, where):
        plan = {
            "fork": f"home slowly and carry the container to {away}",
            "belt": f"run the belt, home slowly and carry the container to {away}",
        }.get(where, "retract the fork")
        if await _answer(f"The machine will now {plan}. Are your hands clear of it?", ("yes", "no")) == "no":
            raise Refused("nothing was recorded; run `hbw reconcile` again when the machine may move")
    return seen, where


async def _describe(session: Session, status: DriverStatus) -> None:
    if status.fault:
        print(f"The driver is stopped: {printable(status.fault.message)}")
    if away := status.container_of:
        place = {"fork": "on the fork", "belt": "on the belt"}.get(
            status.container_at, "being lifted or set down"
        )
        content = "" if status.container_held == "unknown" else f" ({status.container_held})"
        print(f"When last seen, the container of {away}{content} was {place}. Go by what you see.")
    if session.site.is_simulated:
        with (
            contextlib.closing(SimClient(session.site.dialler("sim"))) as sim,
            contextlib.suppress(Unreachable),
        ):
            plant = await sim.status()
            place = "on the fork" if plant.on_fork else "on the belt" if plant.on_belt else "off the rack"
            contents = (
                f"{bay}={content}" + (f" ({place})" if bay in plant.vacant else "")
                for bay, content in zip(BAYS, plant.bays, strict=True)
            )
            print("A look at the simulator shows: " + "  ".join(contents))
            if plant.faults:
                print(f"Mind that {operating.injected_faults(plant)}.")


async def _free_the_fork(session: Session, status: DriverStatus) -> None:
    print("The fork is out, and will be pulled straight back. It must carry the container or be clear of it.")
    # In mid-stroke, the interlocks allow no move up or down.
    if status.telemetry.fork != 1:
        if await _answer("Is it so?", ("yes", "no")) == "no":
            raise Refused("nothing was recorded; free the fork by hand, and run `hbw reconcile` again")
        return
    question = "Is it so? If not, up or down moves it a little, at once."
    while (answer := await _answer(question, ("yes", "up", "down"))) != "yes":
        try:
            direction: Direction = "up" if answer == "up" else "down"
            await session.moving(session.maintenance.nudge(direction, stop_serial=session.stop_serial))
        except Refused as error:
            if (await session.panel.status()).stop_serial != session.stop_serial:
                raise
            print(error)


async def _answer(question: str, choices: tuple[Choice, ...]) -> Choice:
    answer = await next_answer(question, choices)
    if answer is None:
        raise BadInput("no answer, so nothing was recorded; in a script, use --container and --bay")
    return answer


def _moves(status: DriverStatus, where: Where) -> bool:
    return (
        fork_is_out(status) or bool(status.waiting) or (status.manual_control and where in ("fork", "belt"))
    )


def _workpiece(status: DriverStatus, bay: Bay, seen: Seen) -> Workpiece | None:
    """A workpiece of the color that the record had there keeps its tag."""
    if seen == "empty":
        return None
    known = status.workpieces[BAYS.index(bay)]
    if known is None and bay == status.container_of and status.last_job:
        known = status.last_job.workpiece
    return known if known and known.color == seen else Workpiece(color=seen)


def _parse_bays(pairs: list[str]) -> dict[Bay, Seen]:
    seen: dict[Bay, Seen] = {}
    for pair in pairs:
        name, equals, content = pair.partition("=")
        if not equals:
            raise BadInput(f"--bay {printable(pair, 40)}: write BAY=CONTENT, as in B2=red")
        bay = choose(name, BAYS, "bay")
        if bay in seen:
            raise BadInput(f"--bay names {bay} twice")
        seen[bay] = choose(content, _CONTENTS, "content")
    return seen
