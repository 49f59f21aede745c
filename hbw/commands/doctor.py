"""Checks the link, the firmware and the switches. Then, if you agree, it runs and measures each motor.

It uses the running stack's driver, or connects to the TXT itself.
"""

import argparse
from collections.abc import Awaitable

from attestation.errors import Refused, Unreachable, printable
from hbw import options, panel_session
from hbw.panel_session import Session, next_answer
from warehouse.driver_status import Check, Measurable, Part
from warehouse.vocabulary import Bay

# The fork comes first: nothing else may move unless its switch is known to tell the truth.
_PARTS: tuple[Part, ...] = ("fork", "x", "y", "belt")
_MEASUREMENTS: tuple[tuple[Measurable, str], ...] = (
    ("axes", "To be measured, the crane travels to and fro at full speed and then to the conveyor. Go on?"),
    ("fork", "To be measured, the fork goes out and in twice. Does it line up with the conveyor?"),
)
_MARKS = {True: "ok", False: "FAILED", None: "unsure"}


def configure(parser: argparse.ArgumentParser) -> None:
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--yes", action="store_true", help="run the motors too, and ask nothing")
    choice.add_argument(
        "--forget", action="store_true", help="drop what the driver has measured, and move nothing"
    )
    panel_session.add_options(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if args.forget:
        return panel_session.run(args, lambda session: _forget(session, args.json))
    return panel_session.run(args, lambda session: _Doctor(session, args.yes, args.json).examine())


async def _forget(session: Session, as_json: bool) -> int:
    await session.panel.forget()
    if as_json:
        options.print_json({"ok": True, "learned": (await session.panel.status()).learned.model_dump()})
    else:
        print("The driver has forgotten its measurements. It takes new ones in its next job.")
    return 0


class _Doctor:
    def __init__(self, session: Session, agreed: bool, as_json: bool) -> None:
        self._session = session
        self._panel = session.panel
        self._agreed = agreed
        self._as_json = as_json
        self._checks: list[Check] = []

    @property
    def _well(self) -> bool:
        return all(check.ok is not False for check in self._checks)

    async def examine(self) -> int:
        for check in await self._panel.diagnose():
            self._note(check)
        status = await self._panel.status()
        advice = ""
        if self._well and status.manual_control and not status.busy and await self._may_move(status.waiting):
            await self._panel.hold("calibrating", stop_serial=self._session.stop_serial)
            if status.waiting:
                returning = self._panel.home()
                self._note(await self._attempt("container", returning, f"is back in {status.waiting}"))
            if self._well:
                await self._test_motors()
            # What only the moves could show.
            for check in await self._panel.diagnose():
                if all(check.name != earlier.name for earlier in self._checks):
                    self._note(check)
            advice = await self._session.release()
        elif status.fault:
            advice = f"The driver is stopped: {printable(status.problem)}"
        await self._conclude(advice)
        if not status.connected:
            raise Unreachable(
                "no link; check the address, the cable, and that no other program uses the machine"
            )
        return 0 if self._well else Refused.exit_status

    async def _conclude(self, advice: str) -> None:
        status = await self._panel.status()
        if self._as_json:
            checks = [check.model_dump() for check in self._checks]
            options.print_json({"ok": self._well, "checks": checks, "learned": status.learned.model_dump()})
            return
        if status.manual_control:
            print("What the driver knows of this machine:")
            for name, sentence in status.learned.lines():
                print(f"  {name:<10}{sentence}")
        if advice:
            print(advice)

    async def _may_move(self, waiting: Bay | None) -> bool:
        if self._agreed or self._as_json:
            return self._agreed
        question = "Each motor can now run slowly for a moment. Are hands and tools clear of the machine?"
        if waiting:
            question = f"The container of {waiting} goes back to its bay first. {question}"
        return await next_answer(question, ("yes", "no")) == "yes"

    async def _test_motors(self) -> None:
        unsure = []
        for part in _PARTS:
            check = await self._test(part)
            if check.ok is None and part in ("x", "y"):
                unsure.append(check)
            else:
                self._note(check)
            if not self._well:
                return
        homing = await self._attempt("homing", self._panel.home(), "both axes found their reference switches")
        for check in unsure if homing.ok else ():
            self._note(
                check.model_copy(update={"ok": True, "message": "turns the right way, as homing shows"})
            )
        self._note(homing)
        for what, question in _MEASUREMENTS:
            if not self._well or not (self._agreed or await next_answer(question, ("yes", "no")) == "yes"):
                return
            measuring = self._panel.measure(what)
            self._note(await self._attempt(what, measuring, "measured in both directions"))

    async def _test(self, part: Part) -> Check:
        while True:
            check = await self._session.moving(self._panel.test_motor(part))
            if check.ok is not None or self._agreed:
                return check
            answer = await next_answer(f"{check.port}: {check.message}", ("yes", "no", "again"))
            if answer is None:
                return check
            if answer != "again":
                mend = f"swap the wires of {check.port}; if nothing moved, check that they are plugged in"
                message = "turns the right way, as you saw" if answer == "yes" else mend
                return check.model_copy(update={"ok": answer == "yes", "message": message})

    async def _attempt(self, name: str, motion: Awaitable[None], success: str) -> Check:
        try:
            await self._session.moving(motion)
        except Refused as error:
            fault = (await self._panel.status()).fault
            return Check(name=name, ok=False, message=str(error), port=fault.port if fault else None)
        return Check(name=name, ok=True, message=success)

    def _note(self, check: Check) -> None:
        self._checks.append(check)
        if not self._as_json:
            line = f"{_MARKS[check.ok]:<7}{check.name:<15}{check.port or '':<4} {printable(check.message)}"
            print(line, flush=True)
