"""An operator's changes to the driver's record. Each leaves a note in the journal that says who made it."""

import asyncio
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from attestation.client import AttestorClient
from attestation.errors import Refused, UserError
from warehouse.driver_status import DriverStatus, Whereabouts
from warehouse.geometry import Place, Position
from warehouse.panel_client import ANY_STOP, PanelClient
from warehouse.vocabulary import Bay, Workpiece

log = logging.getLogger(__name__)

Direction = Literal["up", "down"]
NUDGE_PULSES = 8
WHEREABOUTS: dict[Whereabouts, str] = {"rack": "in its bay", "fork": "on the fork", "belt": "on the belt"}
_NO_BAY_TO_SPARE = (
    "the paper's protocol uses all nine bays, so put a container there and say that it is in its bay"
)


def fork_is_out(driver: DriverStatus) -> bool:
    """False where its switches cannot be read, and where it rightly rests behind a waiting container."""
    is_read = driver.manual_control and driver.connected
    return is_read and driver.telemetry.fork != 0 and not driver.waiting


def needs_reconciling(driver: DriverStatus) -> bool:
    """Whether the driver needs an operator's word, or the fork brought in, before it takes a reset."""
    return not driver.busy and ("unknown" in driver.bays or bool(driver.fault and fork_is_out(driver)))


@dataclass(frozen=True)
class Maintenance:
    panel: PanelClient
    # None where a command has brought its own driver. No attestor runs then, and so no journal.
    attestor: AttestorClient | None
    who: str

    async def reconcile(
        self,
        bays: Mapping[Bay, Workpiece | None],
        container_at: Whereabouts | Literal["missing"] | None,
        *,
        stop_serial: int = ANY_STOP,
    ) -> None:
        """As `PanelClient.reconcile`, so the machine may MOVE. `missing` takes that bay out of use."""
        status = await self.panel.status()
        away = status.container_of or status.waiting
        findings = [f"{bay} holds {held.color}" if held else f"{bay} is empty" for bay, held in bays.items()]
        missing = None
        if container_at == "missing":
            if not away or status.protocol == "paper":
                raise Refused(_NO_BAY_TO_SPARE if away else "no container is away by the record")
            findings.append(f"the container of {away} is missing")
            missing, bays, container_at = away, {**bays, away: None}, "rack"
        elif container_at:
            where = WHEREABOUTS[container_at]
            findings.append(f"the container of {away} was {where}" if away else "the fork was clear")
        account = ", ".join(findings) or "nothing was changed"
        try:
            await self.panel.reconcile(bays, container_at, stop_serial=stop_serial)
        except (UserError, asyncio.CancelledError):
            # The record takes the operator's word before the move, and keeps it if the move is cut short.
            await self._note(f"began to reconcile, but did not finish: {account}")
            raise
        await self._note(f"reconciled: {account}")
        if missing:
            await self.set_in_use(missing, False)

    async def nudge(self, direction: Direction, *, stop_serial: int = ANY_STOP) -> None:
        """MOVES a fork that is out a little, past a stop or a fault, so that it comes free."""
        await self.panel.hold("reconciling", stop_serial=stop_serial)
        await self.panel.jog("y", NUDGE_PULSES if direction == "down" else -NUDGE_PULSES)

    async def set_in_use(self, bay: Bay, in_use: bool) -> None:
        await self.panel.set_in_use(bay, in_use)
        await self._note(f"put {bay} back into use" if in_use else f"took {bay} out of use")

    async def teach(self, place: Place) -> Position:
        position = await self.panel.teach(place)
        await self._note(f"taught {place} at x = {position.x}, y = {position.y}")
        return position

    async def undo_teach(self, place: Place) -> Position:
        position = await self.panel.undo_teach(place)
        await self._note(
            f"undid the teaching of {place}, which is back at x = {position.x}, y = {position.y}"
        )
        return position

    async def _note(self, text: str) -> None:
        try:
            if self.attestor:
                await self.attestor.note(self.who, text)
        except UserError as error:
            log.warning("the journal does not say that %s %s: %s", self.who, text, error)
