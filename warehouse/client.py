"""One warehouse as a client sees it: requests, status, the stop and the reset."""

import asyncio
import contextlib
import uuid
from collections.abc import Coroutine
from typing import Any, Self, TypeVar

from attestation.client import AttestorClient, AttestorStatus, TurnView
from attestation.errors import Refused, Unreachable, UserError, printable
from warehouse.accounts import LAB_ORIGIN, Account, Accounts, Note
from warehouse.driver_status import DriverStatus, Telemetry
from warehouse.geometry import Calibration
from warehouse.maintenance import Maintenance
from warehouse.panel_client import PanelClient
from warehouse.sim_client import SimClient
from warehouse.sim_status import PlantStatus
from warehouse.site import Site
from warehouse.vocabulary import Bay, Color, Content, Operation, Value

T = TypeVar("T")

# Long enough for the supervisor to restart an attestor.
RETRY_SECONDS = 15.0
RETRY_PAUSE_SECONDS = 0.2
POLL_SECONDS = 10.0
LATCH_SECONDS = 5.0
SAFE_ACTION_SECONDS = 5.0
# The word with which a reset tells a TXT guard that every container is in its bay, and the latch before it.
RESTOCKED = "restocked"
RESTOCKING = "an operator is putting the containers back"
MOTORS_MAY_RUN = "The motors may still run: stop the machine with its own button, or cut its power."


class StopNotConfirmed(Unreachable):
    def __init__(self, cause: UserError, latched: AttestorStatus | None) -> None:
        super().__init__(f"the stop is not confirmed: {cause}\n{MOTORS_MAY_RUN}")
        # The attestor's status, if at least it has latched.
        self.latched = latched


class Status(Value):
    # By the driver's record, in bay order.
    bays: tuple[Content, ...]
    # Why no request is served, or None.
    failsafe: str | None
    busy: bool
    unprotected: bool
    attestor: AttestorStatus
    driver: DriverStatus
    plant: PlantStatus | None

    @classmethod
    def of(cls, attestor: AttestorStatus, driver: DriverStatus, plant: PlantStatus | None) -> Self:
        reason = attestor.latch.reason if attestor.latch else driver.fault.message if driver.fault else None
        return cls(
            bays=driver.bays,
            failsafe=reason,
            busy=bool(attestor.turn or attestor.queue or driver.busy),
            unprotected=attestor.unprotected or driver.unprotected,
            attestor=attestor,
            driver=driver,
            plant=plant,
        )


class ShieldStatus(Value):
    """Of an attestor that has no warehouse driver beside it: another machine's, or a guard."""

    failsafe: str | None
    busy: bool
    unprotected: bool
    attestor: AttestorStatus
    plant: PlantStatus | None


class GuardedCrane(Value):
    """The machine as the TXT guard knows it."""

    telemetry: Telemetry
    calibration: Calibration
    # The bays in which no container stands.
    vacant: tuple[Bay, ...]
    on_fork: bool
    on_belt: bool

    @classmethod
    def of(cls, attestor: AttestorStatus) -> Self | None:
        return cls.model_validate(attestor.details["crane"]) if "crane" in attestor.details else None


def new_key() -> str:
    return uuid.uuid4().hex


class Warehouse:
    """Dials each process at the first need. `role` names the certificate, where links use TLS."""

    def __init__(self, site: Site, role: str = "operator") -> None:
        self.site = site
        self.attestor = AttestorClient(site.dialler("requests", role), site.dialler("operator", role))
        self.panel = PanelClient(site.dialler("panel", role))
        self.sim = SimClient(site.dialler("sim", role)) if site.is_simulated else None
        self._calls: set[asyncio.Task[Any]] = set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for call in self._calls:
            call.cancel()
        self.attestor.close()
        self.panel.close()
        if self.sim:
            self.sim.close()

    async def status(self) -> Status:
        # In the order in which a job starts, so that "not busy" is never older than the rest.
        attestor = await self.attestor.status()
        driver = await self.panel.status()
        return Status.of(attestor, driver, await self.sim.status() if self.sim else None)

    async def shield_status(self) -> ShieldStatus:
        attestor = await self.attestor.status()
        return ShieldStatus(
            failsafe=attestor.latch.reason if attestor.latch else None,
            busy=bool(attestor.turn or attestor.queue or attestor.moving),
            unprotected=attestor.unprotected,
            attestor=attestor,
            plant=await self.sim.status() if self.sim else None,
        )

    async def request(self, operation: Operation, color: Color, key: str, origin: str) -> TurnView:
        """Returns with the checked reply; the motion follows. Raises `Refused` if there is no such reply.

        The attestor runs a key once, so a request is sent again if the attestor restarts under it.
        """
        event = {"event": f"{operation.title()}Request", "color": color}
        # An attestor that is not there to begin with is an error at once.
        is_new = not await self.attestor.turn(key) and origin != LAB_ORIGIN
        if is_new:
            await Note(key, operation, color, "waiting").write(self.attestor, origin)
        while True:
            try:
                return await self.attestor.submit(event, key, origin)
            except Unreachable:
                await self._attestor_is_back()
            except Refused as error:
                if is_new:
                    await self._note_refusal(Note(key, operation, color, "refused", str(error)))
                raise

    async def accounts(self) -> list[Account]:
        """The requests that are open, and the one that was done last."""
        accounts = Accounts()
        await accounts.follow(self.attestor)
        return accounts.listed()

    async def finished(self, key: str) -> TurnView:
        """Waits for the end of the turn that `request` started with this key."""
        revision = None
        while True:
            try:
                revision = (await self.attestor.status(revision, POLL_SECONDS if revision else 0)).revision
                turn = await self.attestor.turn(key)
            except Unreachable:
                await self._attestor_is_back()
                continue
            if turn is None:
                raise Unreachable("the attestor no longer knows this request; see `hbw status`")
            if turn.outcome:
                return turn

    async def stop(self, reason: str, latch_seconds: float = LATCH_SECONDS) -> None:
        """The emergency stop. Raises `StopNotConfirmed` unless the driver says that it has taken it.

        Driver and attestor are told at the same moment, since either may hang, and a caller that is
        cancelled takes neither message back. The driver's word is enough: it tells the attestor too.
        A guard has no driver, and its word is that the machine has taken the safe action.
        """
        latching = self._detached(self.attestor.latch(f"emergency stop: {reason}"))
        cutting = self._detached(
            self._guard_stops(latching) if self.site.is_guarded else self.panel.stop(reason)
        )
        await asyncio.wait([cutting])
        await asyncio.wait([latching], timeout=latch_seconds)
        try:
            cutting.result()
        except UserError as error:
            latched = latching.result() if latching.done() and not latching.exception() else None
            raise StopNotConfirmed(error, latched) from None

    async def safe_action_taken(self, latched: AttestorStatus) -> None:
        """Waits for the machine's word on that, or raises `Unreachable`."""
        status = latched
        with contextlib.suppress(TimeoutError, Unreachable):
            async with asyncio.timeout(SAFE_ACTION_SECONDS):
                while status.safe_action == "pending":
                    status = await self.attestor.status(status.revision, SAFE_ACTION_SECONDS)
        if status.safe_action != "done":
            protocol = printable(status.protocol)
            raise Unreachable(
                f"the fail-safe is latched, but the machine has not confirmed the safe action of {protocol}"
            )

    async def reset(self, who: str = "", *, hold_only: bool = False) -> None:
        """Clears the driver's fault, then the attestor's latch. The journal names `who`.

        With `hold_only` it ends an operator's hold, and is refused if a stop or a fault has come since.
        """
        if self.site.is_guarded:
            await self.attestor.reset(who)
            return
        await self.panel.reset(hold_only)
        status = await self.attestor.status()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(RETRY_SECONDS):
                while status.latch and not status.driver_connected and not status.moving:
                    status = await self.attestor.status(status.revision, POLL_SECONDS)
        await self.attestor.reset(who)

    async def restocked(self, who: str, *, also_the_simulator: bool = False) -> None:
        """Stops the crane, and tells a TXT guard that every container is back in its bay."""
        if "crane" not in (await self.attestor.status()).details:
            raise Refused("no TXT guard runs in this folder; for the warehouse's driver, use `hbw reconcile`")
        # Not `stop`, which knows of a guard only if `hbw up` has started it.
        if (latched := await self.attestor.latch(RESTOCKING)).safe_action != "none":
            await self.safe_action_taken(latched)
        if self.sim and also_the_simulator:
            await self.sim.restock((await self.sim.status()).bays)
        await self.attestor.reset(who, RESTOCKED)

    async def resume(self, who: str) -> None:
        """Ends an operator's own hold. A stop, a fault or a violation needs a reset that is meant."""
        # The attestor may not have heard of the hold yet, and would then latch after the reset.
        latch = (await self.attestor.latch("an operator holds the machine")).latch
        if latch and latch.cause == "controller":
            raise Refused(f"that is done, but a violation needs a reset of its own: {latch.reason}")
        await self.reset(who, hold_only=True)

    async def set_in_use(self, bay: Bay, in_use: bool, who: str = "") -> bool:
        """Under `planned`. Returns whether the warehouse is in service, which it stays if it was."""
        was_in_service = not (await self.attestor.status()).latch
        await Maintenance(self.panel, self.attestor, who).set_in_use(bay, in_use)
        if was_in_service:
            await self.resume(who)
        return was_in_service

    async def _note_refusal(self, refusal: Note) -> None:
        """Unless the journal tells already that the request had a turn, or that a latch dropped it."""
        with contextlib.suppress(Unreachable):
            latch = (await self.attestor.status()).latch
            was_dropped = latch and any(waiting.key == refusal.key for waiting in latch.dropped)
            if not was_dropped and not await self.attestor.turn(refusal.key):
                await refusal.write(self.attestor, "")

    async def _guard_stops(self, latching: asyncio.Task[AttestorStatus]) -> None:
        await self.safe_action_taken(await latching)

    def _detached(self, call: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        def forget(task: asyncio.Task[T]) -> None:
            self._calls.discard(task)
            # Reads the error, which asyncio would otherwise log if the caller has stopped waiting.
            if not task.cancelled():
                task.exception()

        task = asyncio.create_task(call)
        self._calls.add(task)
        task.add_done_callback(forget)
        return task

    async def _attestor_is_back(self) -> None:
        give_up = asyncio.get_running_loop().time() + RETRY_SECONDS
        while True:
            await asyncio.sleep(RETRY_PAUSE_SECONDS)
            try:
                await self.attestor.status()
                return
            except Unreachable as error:
                if asyncio.get_running_loop().time() > give_up:
                    raise Unreachable(f"{error}\nThe request may have run; see `hbw status`.") from None
