"""What the driver tells the operator's side: its record, its job, and what its sensors read."""

from typing import Literal

from warehouse.vocabulary import Bay, Color, Content, Operation, Value, Workpiece


class Job(Value):
    # Rises with each job and is never used twice, restarts included.
    number: int
    operation: Operation
    color: Color
    bay: Bay
    phase: str
    progress: float = 0.0
    awaiting_handover: bool = False
    workpiece: Workpiece | None = None
    outcome: Literal["done", "failed"] | None = None
    seconds: float = 0.0


class Fault(Value):
    """Why the driver accepts no command. Only an operator's reset clears it."""

    code: str
    message: str
    # The TXT port to look at, such as "M2" or "I6".
    port: str | None = None


class Telemetry(Value):
    """From sensors and outputs alone, so that it is the same on hardware. None means not known."""

    x: int | None = None
    y: int | None = None
    # 0 is retracted and 1 extended. Between the two switches it is estimated from the time.
    fork: float | None = None
    # 1 runs inward, -1 outward.
    belt: int = 0
    inner_barrier_blocked: bool = False
    outer_barrier_blocked: bool = False
    # The outputs M1 to M4, and the inputs I1 to I8.
    motors: tuple[int, ...] = (0, 0, 0, 0)
    inputs: tuple[int, ...] = ()


class DriverStatus(Value):
    # Rises whenever anything but the telemetry and a job's progress changes.
    revision: int
    connected: bool
    # Connected, homed or able to home, with no fault and nothing unknown.
    ready: bool
    busy: bool
    fault: Fault | None = None
    bays: tuple[Content, ...]
    workpieces: tuple[Workpiece | None, ...]
    # The bay whose container is away from the rack, and where that container is.
    container_of: Bay | None = None
    container_at: Literal["rack", "fork", "belt", "unknown"] = "rack"
    job: Job | None = None
    last_job: Job | None = None
    telemetry: Telemetry = Telemetry()
    unprotected: bool = False
