"""Jogs the crane, within the interlocks, and teaches it where each bay and the conveyor are.

It reads one command a line; `help` lists them.
"""

import argparse
import re
import sys

from attestation.errors import BadInput, Refused, UserError, printable
from hbw import options, panel_session
from hbw.panel_session import Session, next_line
from warehouse.geometry import PLACES, Calibration, Place
from warehouse.maintenance import fork_is_out
from warehouse.vocabulary import choose

_HELP = """\
  go PLACE       travel to a bay (A1 to C3) or to the conveyor; `next` goes to them in turn
  x N, y N       jog by N pulses: x +5 is away from the conveyor, y -5 is up
  out, in        extend or retract the fork
  belt out|in    run the belt for a moment
  teach [PLACE]  save this position, for the place last gone to unless you name one
  undo [PLACE]   put back the position that a place had before it was last taught
  home           travel to the reference switches
  show           list the positions
  resume         go on after a stop or a fault
  quit           retract the fork and leave. Ctrl-C is the emergency stop.
A place is right when the fork slides in centred, just under the container, without touching it."""
_JOG = re.compile(r"([xy]) ?([+-]?[0-9]{1,9})")


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--show", action="store_true", help="only list the positions; --json does too")
    panel_session.add_options(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    async def calibrate(session: Session) -> int:
        if args.json:
            options.print_json((await session.panel.calibration()).model_dump())
        elif args.show:
            _show(await session.panel.calibration())
        else:
            return await _Teacher(session).converse()
        return 0

    return panel_session.run(args, calibrate)


class _Teacher:
    def __init__(self, session: Session) -> None:
        self._session = session
        self._panel = session.panel
        self._place: Place | None = None
        # As of the last prompt: `resume` acknowledges no stop that came after it.
        self._stop_serial = 0

    async def converse(self) -> int:
        # Waits a moment for the link, without which the fork's switches cannot be read.
        await self._panel.diagnose()
        status = await self._panel.status()
        if not status.manual_control:
            raise Refused("this back end commands the vendor's program; calibrate with that program")
        if status.container_of and not status.job:
            raise Refused(f"the container of {status.container_of} is away; run `hbw reconcile` first")
        await self._panel.hold("calibrating", stop_serial=self._session.stop_serial)
        print("The warehouse is held for calibrating. Keep clear: the machine moves as soon as you enter")
        print(f"go, next, x, y, out, in, belt, home or quit.\n{_HELP}")
        if status.waiting:
            print(
                f"The container of {status.waiting} waits at the conveyor. `go` or `home` returns it first."
            )
        try:
            while (line := await next_line(await self._prompt())) not in (None, "quit", "exit", "q"):
                await self._attempt(line or "")
            if fork_is_out(await self._panel.status()):
                print("The fork is being retracted.", flush=True)
                await self._attempt("in")
        finally:
            print(await self._session.release())
        return 0

    async def _attempt(self, line: str) -> None:
        try:
            await self._session.moving(self._obey(" ".join(line.casefold().split())))
        except UserError as error:
            # A script must not go on to teach a position that the crane never reached.
            if not sys.stdin.isatty():
                raise
            print(error)

    async def _obey(self, line: str) -> None:
        if jog := _JOG.fullmatch(line):
            await self._panel.jog("x" if jog[1] == "x" else "y", int(jog[2]))
            return
        match line.split():
            case ["go", place]:
                await self._go(choose(place, PLACES, "place"))
            case ["next"]:
                await self._go(PLACES[(PLACES.index(self._place) + 1) % len(PLACES) if self._place else 0])
            case ["out" | "in" as way]:
                await self._panel.jog("fork", 1 if way == "out" else -1)
            case ["belt", "out" | "in" as way]:
                await self._panel.jog("belt", 1 if way == "in" else -1)
            case ["teach" | "undo" as verb]:
                await self._save(verb, self._place)
            case ["teach" | "undo" as verb, place]:
                await self._save(verb, choose(place, PLACES, "place"))
            case ["show"]:
                _show(await self._panel.calibration())
            case ["home"]:
                await self._panel.home()
            case ["resume"]:
                await self._panel.hold("calibrating", stop_serial=self._stop_serial)
            case ["help" | "?"]:
                print(_HELP)
            case [_, *_]:
                raise BadInput(f"unknown command '{printable(line, 40)}'; `help` lists them")

    async def _go(self, place: Place) -> None:
        await self._panel.go_to(place)
        self._place = place

    async def _save(self, verb: str, place: Place | None) -> None:
        if place is None:
            raise BadInput(f"say which place you mean, as in `{verb} B2`")
        maintenance = self._session.maintenance
        if verb == "teach":
            x, y = await maintenance.teach(place)
            print(f"Saved: {place} is at x = {x}, y = {y}. `undo` takes that back.")
        else:
            x, y = await maintenance.undo_teach(place)
            print(f"Undone: {place} is back at x = {x}, y = {y}. The crane has not moved.")

    async def _prompt(self) -> str:
        status = await self._panel.status()
        seen, self._stop_serial = status.telemetry, status.stop_serial
        where = "not homed" if seen.x is None or seen.y is None else f"x={seen.x} y={seen.y}"
        if not status.connected:
            where = "machine not connected"
        stopped = status.fault and status.fault.code != "calibrating"
        notes = (self._place, where, fork_is_out(status) and "fork out", stopped and "STOPPED, type `resume`")
        return f"[{', '.join(note for note in notes if note)}] > "


def _show(calibration: Calibration) -> None:
    for place in PLACES:
        x, y = calibration.positions[place]
        print(f"{place:<9} x = {x:>4}  y = {y:>4}")
