"""What the service needs of whatever moves the containers. Every call is made on the event loop."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from enum import StrEnum
from typing import Protocol

from warehouse.driver_status import Check, Fault, Job, Telemetry
from warehouse.geometry import Calibration
from warehouse.learned import Learned
from warehouse.vocabulary import Bay, Workpiece


class Phase(StrEnum):
    """A job's steps, in order. In the first nothing has been touched yet."""

    APPROACH = "going to the bay"
    PICK = "lifting the container"
    CARRY_OUT = "going to the conveyor"
    DELIVER = "sending the container out"
    HANDOVER = "waiting for the hand-over"
    COLLECT = "taking the container in"
    CARRY_BACK = "going back to the bay"
    SHELVE = "setting the container down"


class Failure(Exception):
    """Ends a motion. The service latches the fault."""

    def __init__(self, code: str, message: str, port: str | None = None) -> None:
        super().__init__(message)
        self.fault = Fault(code=code, message=message, port=port)


class Owner(Protocol):
    """What a back end may ask of the service."""

    # What is latched, if anything.
    fault: Fault | None

    @property
    def calibration(self) -> Calibration: ...

    @property
    def waiting(self) -> Bay | None:
        """The bay whose container was left at the end of the belt."""

    @property
    def learned(self) -> Learned: ...

    def learn(self, learned: Learned) -> None:
        """Keeps what the back end has measured of its machine."""

    async def announce(self, phase: Phase) -> None:
        """Call before acting. Returns once the phase is on disk, or raises `Failure`. Any may be skipped."""

    def enter(self, phase: Phase) -> None:
        """As `announce`, but no stop is read until the disk has answered."""

    def link_changed(self) -> None:
        """`Backend.offline` has changed."""

    def fail(self, fault: Fault) -> None:
        """At any time: stops the back end, cancels the job, and latches."""

    def stock_reported(self, stock: Mapping[Bay, Workpiece | None]) -> None:
        """What the machine itself says it holds. Ignored during a job.

        A record that has never been written to adopts it. Otherwise each bay that differs in color
        becomes unknown, and the driver latches.
        """


class Backend(ABC):
    # Why the machine cannot be reached, or None while it can.
    offline: str | None = "not connected yet"
    # The name that the machine gives itself.
    device: str = ""
    manual_control = False
    # The least time in seconds to allow the link for coming up, whatever `driver.reconnect_seconds` says.
    patience = 0.0

    @abstractmethod
    async def run(self, owner: Owner) -> None:
        """Keeps the link up, redialling, until cancelled. Leaves the machine stopped."""

    @abstractmethod
    async def fetch(self, job: Job) -> None:
        """Brings the container of `job.bay` to the hand-over. Raises `Failure`; cancelled after `stop`."""

    async def carry_to_conveyor(self) -> None:
        """The second half of `fetch`. Only a back end that moves the motors itself is asked for it."""
        raise NotImplementedError

    def leave_waiting(self) -> None:  # noqa: B027
        """The job ends with its container at the hand-over."""

    async def present(self) -> None:  # noqa: B027
        """A container that has waited is to be handed over. Raises `Failure` if it is not there."""

    @abstractmethod
    async def put_back(self, job: Job) -> None:
        """Returns it. `job.workpiece` is what was put in or taken out."""

    @abstractmethod
    def stop(self) -> None:
        """Stops the motors as fast as this back end can. Must not block."""

    async def stopped(self) -> None:  # noqa: B027
        """After `stop`: returns when the machine has been told. Raises `Unreachable` if it cannot be."""

    @abstractmethod
    async def reset(self) -> None:
        """An operator clears the fault. Raises `Refused` if its cause is still there."""

    @abstractmethod
    def diagnose(self) -> list[Check]:
        """What `hbw doctor` shows while the link is up. Moves nothing."""

    def telemetry(self) -> Telemetry:
        return Telemetry()

    def progress(self) -> float:
        """How much of the current phase is done, from 0 to 1."""
        return 0.0
