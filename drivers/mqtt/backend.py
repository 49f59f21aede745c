"""Commands the vendor's program in the gripper's role.

That program runs a command as often as it gets it, and keeps one that comes at the wrong time for later.
So a command goes out only while it is heard to be ready, and again only with proof that it was not taken.
"""

import asyncio
import contextlib
import logging
from collections.abc import Callable
from math import inf

from attestation.errors import Refused, Unreachable
from drivers.backend import Backend, Failure, Owner, Phase
from drivers.mqtt.picture import Contents
from drivers.mqtt.power import Power
from drivers.mqtt.stranding import Stranding
from drivers.mqtt.watch import SILENT, Watch
from warehouse.driver_status import Check, Fault, Job
from warehouse.factory.inbox import Received
from warehouse.site import Site
from warehouse.vendor import recovery
from warehouse.vendor.messages import (
    FRESH_SECONDS,
    Ack,
    Acked,
    Broadcast,
    Command,
    Do,
    FaultAck,
    Lamp,
    Piece,
    Stock,
    WarehouseState,
)
from warehouse.vocabulary import Workpiece

log = logging.getLogger(__name__)

_ATTEMPTS = 2
_TICK_SECONDS = 0.2
# The vendor's program looks for an acknowledgement once a second.
_ACKNOWLEDGE_SECONDS = 5.0


class MqttBackend(Backend):
    device = "the vendor's program"

    def __init__(self, site: Site) -> None:
        self.patience = site.config.factory.patience_seconds
        self._watch = Watch(site.config.factory, self)
        self._picture = self._watch.picture
        self._power = Power(site.config.driver.safety_line, self._fail)
        # The stocks that it may report. Empty between jobs.
        self._expected: list[Contents] = []
        self._ack_is_due = False
        # After this time, by its clock, it must stand still for the hand-over.
        self._still_since = inf
        self._stranding = Stranding(site.folder("driver"))

    async def run(self, owner: Owner) -> None:
        self._owner = owner
        with self._watch.connected(), self._power.watched():
            while True:
                self.link_changed()
                if self._expected and self._watch.is_lost:
                    self._fail("link", f"gave up the job after {self.patience:g} s: {self._silence()}")
                await asyncio.sleep(_TICK_SECONDS)

    async def fetch(self, job: Job) -> None:
        assert job.color, "only the protocol planned moves a container for no color"
        before = self._picture.contents
        wanted = "empty" if job.operation == "store" else job.color
        choice = next((bay for bay, content in before.items() if content == wanted), "no bay")
        if choice != job.bay:
            raise Failure(
                "foreign_stock", f"by its own stock the warehouse would go to {choice}, not {job.bay}"
            )
        self._expected = [before]
        await self._power.switch_on()
        await self._watch.until(lambda: self._picture.at_rest)
        await self._announce(Phase.PICK)
        await self._stranding.begin()
        self._ack_is_due = True
        code = Do.FETCH_CONTAINER if job.operation == "store" else Do.FETCH_WORKPIECE
        piece = Piece.of(job.workpiece or Workpiece(color=job.color))
        mark = await self._command(Command(code=code, workpiece=piece), {**before, job.bay: "empty"})
        await self._watch.until(lambda: self._picture.fetched_since(mark))
        self._still_since = self._picture.newest

    async def put_back(self, job: Job) -> None:
        assert job.color, "only the protocol planned moves a container for no color"
        after: Contents = {**self._expected[-1], job.bay: job.color if job.operation == "store" else "empty"}
        await self._announce(Phase.COLLECT)
        code = Do.STORE_WORKPIECE if job.operation == "store" else Do.STORE_CONTAINER
        piece = Piece.of(job.workpiece or Workpiece(color=job.color))
        mark = await self._command(Command(code=code, workpiece=piece), after)
        self._stranding.note(possible=False)
        await self._watch.until(lambda: self._picture.finished_since(mark))
        self._expected = [after]
        if difference := self._unexpected_stock():
            raise Failure("foreign_stock", difference)
        self._expected, self._ack_is_due = [], False

    def stop(self) -> None:
        """No message stops the vendor's program. Only the hardware stop line does."""
        self._power.cut()
        self._expected, self._still_since = [], inf

    async def stopped(self) -> None:
        if self._picture.lamp == Lamp.BUSY and not self._power.has_line:
            raise Unreachable("no message stops the vendor's program, and there is no driver.safety_line")

    async def reset(self) -> None:
        try:
            await self._power.switch_on()
        except Failure as failure:
            raise Refused(str(failure)) from None
        if self._stranding.is_possible:
            raise Refused(
                "the vendor's program may still be in the middle of the job, since the stack has not heard "
                f"it start again; {recovery.AFTER_RECONCILING}"
            )
        if self._picture.lamp == Lamp.ERROR:
            self._watch.send(FaultAck())
            await self._within(_ACKNOWLEDGE_SECONDS, lambda: self._picture.lamp != Lamp.ERROR)
        if self._picture.lamp in (Lamp.ERROR, Lamp.CALIBRATING):
            raise Refused("the vendor's program is still in error or calibrating; restart it")
        self._report_stock()

    def diagnose(self) -> list[Check]:
        watch = self._watch
        clock = watch.clock_problem or f"{watch.clock_error or 0:+.1f} s from ours"
        dropped = ", ".join(f"{count} {reason}" for reason, count in watch.inbox.dropped.items() if count)
        is_well = self._picture.lamp in (Lamp.READY, Lamp.BUSY)
        return [
            Check(
                name="broker",
                ok=True,
                message=f"{watch.config.broker}; dropped messages: {dropped or 'none'}",
            ),
            Check(name="factory clock", ok=not watch.clock_problem, message=clock),
            Check(
                name="warehouse",
                ok=is_well,
                message=f"it reports state {self._picture.lamp} (1 is ready, 2 busy)",
            ),
            *self._power.diagnose(),
        ]

    def link_changed(self) -> None:
        if self._watch.trouble != self.offline:
            self.offline = self._watch.trouble
            self._owner.link_changed()

    def intruded(self, what: str) -> None:
        self._fail("foreign_command", f"someone else sent the warehouse a command on {Command.topic}: {what}")

    def heard(self, received: Received) -> None:
        match received.message:
            case Stock() if not self._expected:
                self._report_stock()
            case Stock() if difference := self._unexpected_stock():
                self._fail("foreign_stock", difference)
            case WarehouseState(code=Lamp.ERROR | Lamp.CALIBRATING as code):
                self._stranding.note(possible=False)
                doing = "reports an error" if code == Lamp.ERROR else "is being calibrated"
                self._fail("warehouse", f"the vendor's program {doing}")
            case WarehouseState(code=Lamp.BUSY) if received.sent > self._still_since:
                self._fail(
                    "foreign_command", "the warehouse moved during the hand-over, and we had not told it to"
                )
            case Ack(code=Acked.FETCHED) if self._ack_is_due:
                self._ack_is_due = False
            case Ack(code=Acked.FETCHED):
                self._fail("foreign_command", "the warehouse fetched a container that we had not asked for")
                self._stranding.note(possible=True)
            case Ack(code=Acked.EXIT):
                self._fail("warehouse", "the vendor's program has exited")
            case Broadcast():
                self._stranding.note(possible=False)
                self._ack_is_due = False
                if self._expected:
                    self._fail(
                        "warehouse", f"the vendor's program restarted during the job; {recovery.ALL_STEPS}"
                    )

    async def _announce(self, phase: Phase) -> None:
        # An owner that was written for the first release has only `enter`.
        if hasattr(self._owner, "announce"):
            await self._owner.announce(phase)
        else:
            self._owner.enter(phase)

    async def _command(self, command: Command, after: Contents) -> float:
        """Returns once it is seen to be taken, with the time of the last thing that was heard before."""
        picture, before = self._picture, self._expected[-1]
        # Only a command that changes the stock can be proved not to have run while we heard nothing.
        for attempt in range(_ATTEMPTS if after != before else 1):
            await self._watch.until(lambda: picture.lamp == Lamp.READY)
            if attempt:
                log.warning("the warehouse did not get code %d; sending it again", command.code)
            mark, self._still_since = picture.newest, inf
            self._expected = [before, after]
            while not self._watch.command(command):
                await asyncio.sleep(_TICK_SECONDS)
                await self._watch.until(lambda: picture.lamp == Lamp.READY)
            if await self._is_taken(mark):
                return mark
        raise Failure("lost_message", f"code {command.code} or its answer was lost; {recovery.ALL_STEPS}")

    async def _is_taken(self, mark: float) -> bool:
        picture, expired = self._picture, self._watch.now() + FRESH_SECONDS
        await self._watch.until(
            lambda: picture.worked_since(mark) or (picture.at_rest and picture.lamp_at > expired)
        )
        return picture.worked_since(mark)

    async def _within(self, seconds: float, condition: Callable[[], object]) -> None:
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(seconds):
                await self._watch.until(condition)

    def _silence(self) -> str:
        """The program exits without a word when an axis jams."""
        if self._watch.trouble == SILENT:
            return f"the warehouse's TXT does not report, as after a jam; {recovery.ALL_STEPS}"
        return str(self.offline)

    def _unexpected_stock(self) -> str | None:
        contents = self._picture.contents
        if contents in self._expected:
            return None
        bays = ", ".join(bay for bay, content in contents.items() if content != self._expected[-1][bay])
        return f"the machine reports another stock in {bays}"

    def _report_stock(self) -> None:
        if colorless := [bay for bay, content in self._picture.contents.items() if content == "unknown"]:
            self._fail(
                "foreign_stock", f"the machine reports a workpiece of no color in {', '.join(colorless)}"
            )
        elif pieces := self._picture.pieces:
            self._owner.stock_reported(
                {bay: piece.workpiece if piece else None for bay, piece in pieces.items()}
            )

    def _fail(self, code: str, message: str) -> None:
        self._owner.fail(Fault(code=code, message=message))
