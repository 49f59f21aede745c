"""The operator's calls on the driver. Each raises `Refused` with the reason, or `Unreachable`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from attestation.errors import BadInput
from attestation.net.endpoint import Endpoint
from attestation.net.rpc import Remote, load_schema
from warehouse.driver_status import Check, DriverStatus, Findings, Measurable, Part, Purpose, Whereabouts
from warehouse.geometry import Calibration, Place, Position
from warehouse.vocabulary import Bay, Workpiece, WorkpieceState

Panel = load_schema(Path(__file__).with_name("panel.capnp")).Panel
ANSWER_SECONDS = 10.0
MAX_WAIT_SECONDS = 60.0
MAX_JOG_PULSES = 500
# In place of a `stop_serial`: the call acknowledges whatever stop there is.
ANY_STOP = -1


class PanelClient:
    def __init__(self, endpoint: Endpoint) -> None:
        self._remote = Remote("driver", endpoint)

    def close(self) -> None:
        self._remote.close()

    async def status(self, after: int | None = None, wait: float = 0) -> DriverStatus:
        """Returns as soon as the revision is not `after`, or after `wait` seconds (60 at most)."""
        revision = -1 if after is None else after
        result = await self._call("status", wait + ANSWER_SECONDS, after=revision, wait=wait)
        return DriverStatus.model_validate_json(result.driverStatus)

    async def stop(self, reason: str) -> None:
        """The emergency stop."""
        await self._call("stop", reason=_sendable(reason))

    async def reset(self, hold_only: bool = False) -> None:
        """Clears the fault or the hold. Refused while a bay is unknown, the fork out or the button down.

        With `hold_only` it is also refused if a stop or a fault has come since the hold.
        """
        await self._call("endHold" if hold_only else "reset", timeout=None)

    async def confirm_handover(self, job: int, workpiece_id: str = "", state: WorkpieceState = "raw") -> None:
        """Says that the workpiece is in the container, or out of it. Saying so twice does no harm."""
        if not 0 <= job < 2**64:
            raise BadInput(f"{job} is not a job's number")
        await self._call("confirmHandover", job=job, workpieceId=_sendable(workpiece_id), state=state)

    async def set_protection(self, on: bool) -> None:
        await self._call("setProtection", on=on)

    async def hold(self, purpose: Purpose, *, stop_serial: int = ANY_STOP) -> None:
        """Takes the machine out of service until a reset, and acknowledges a stop or a fault.

        The calls below do this themselves, but only `reconcile` does it past a stop or a fault.
        Whoever asks a person first passes the `stop_serial` of the status from before the question.
        The call is then refused if an emergency stop has come since.
        """
        await self._call("hold", purpose=purpose, stopSerial=stop_serial)

    async def reconcile(
        self,
        bays: Mapping[Bay, Workpiece | None],
        container_at: Whereabouts | None = None,
        *,
        stop_serial: int = ANY_STOP,
    ) -> None:
        """Records what these bays hold; None is an empty container.

        With `container_at`, which is needed while a container is away or the fork is out, the machine
        MOVES: it retracts the fork, and carries a container from the fork or the belt to its bay.
        A container that only waits at the conveyor stays there, unless `container_at` is given.
        `stop_serial` is as for `hold`.
        """
        findings = Findings(bays=dict(bays), container_at=container_at)
        await self._call(
            "reconcile", timeout=None, findings=findings.model_dump_json(), stopSerial=stop_serial
        )

    async def set_in_use(self, bay: Bay, in_use: bool) -> None:
        """Only the protocol `planned` can do without a bay. Holds the machine until a reset."""
        await self._call("setInUse", bay=bay, inUse=in_use)

    async def home(self) -> None:
        """Like `go_to`, it first returns a container that waits at the conveyor."""
        await self._call("home", timeout=None)

    async def go_to(self, place: Place) -> None:
        """Travels to where the fork would enter, homing first if need be. The fork must be retracted."""
        await self._call("goTo", timeout=None, place=place)

    async def jog(self, part: Part, amount: int) -> None:
        """x and y move by `amount` pulses, positive away from the switch. For the others the sign counts:
        positive extends the fork fully or runs the belt inward for a moment.
        """
        check_jog(amount)
        await self._call("jog", timeout=None, part=part, amount=amount)

    async def teach(self, place: Place) -> Position:
        """Saves where the crane stands as the position of `place`."""
        result = await self._call("teach", place=place)
        return Position(result.x, result.y)

    async def undo_teach(self, place: Place) -> Position:
        """Gives `place` the position that it had before it was last taught. Moves nothing."""
        result = await self._call("undoTeach", place=place)
        return Position(result.x, result.y)

    async def calibration(self) -> Calibration:
        return Calibration.model_validate_json((await self._call("calibration")).calibration)

    async def diagnose(self) -> list[Check]:
        """Link, firmware, switches, barriers and stop line. Moves nothing and takes no hold."""
        return [Check.model_validate_json(text) for text in (await self._call("diagnose", None)).checks]

    async def test_motor(self, part: Part) -> Check:
        """Runs one motor slowly for a moment."""
        return Check.model_validate_json((await self._call("testMotor", timeout=None, part=part)).check)

    async def measure(self, what: Measurable) -> None:
        """MOVES: both axes to and fro and then to the conveyor, or the fork out and in again there.

        The result replaces what the driver had learned of that part, and is in the status.
        """
        await self._call("measure", timeout=None, what=what)

    async def forget(self) -> None:
        """Drops all that the driver has learned of its machine. Moves nothing."""
        await self._call("forget")

    async def _call(self, method: str, timeout: float | None = ANSWER_SECONDS, **params: Any) -> Any:
        return await self._remote.call(Panel, method, timeout=timeout, **params)


def check_jog(amount: int) -> None:
    if not 0 < abs(amount) <= MAX_JOG_PULSES:
        raise BadInput(f"a jog is 1 to {MAX_JOG_PULSES} pulses either way")


def _sendable(text: str) -> str:
    """Arguments and JSON can hold lone surrogates, which Cap'n Proto's text cannot."""
    return text.encode(errors="replace").decode()
