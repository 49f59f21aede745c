"""What the driver tells the operator's side: its record, its job, and what its sensors read."""

from typing import Literal, get_args

from pydantic import Field

from warehouse.geometry import Place, Position
from warehouse.learned import NOTHING, Learned
from warehouse.vocabulary import Bay, Color, Content, Operation, Value, Workpiece

Part = Literal["x", "y", "fork", "belt"]
# What `hbw doctor` measures in one go.
Measurable = Literal["axes", "fork"]
Purpose = Literal["reconciling", "calibrating"]
# The paper's protocol has whole jobs. Under `planned` each command is one of the other three.
Step = Literal["whole", "fetch", "handover", "put_back"]
ProtocolName = Literal["paper", "planned"]
Whereabouts = Literal["rack", "fork", "belt"]
# The codes of a `Fault` that is only an operator holding the machine.
HOLDS: tuple[str, ...] = get_args(Purpose)


class Job(Value):
    # Rises with each job and is never used twice, restarts included.
    number: int
    # The driver is not told why it moves a container under `planned`, and goes by what that holds.
    operation: Operation
    # None only under `planned`, while an empty container is moved.
    color: Color | None
    bay: Bay
    phase: str
    progress: float = 0.0
    awaiting_handover: bool = False
    workpiece: Workpiece | None = None
    outcome: Literal["done", "failed"] | None = None
    seconds: float = 0.0
    step: Step = "whole"
    # The planner asked for it while no request waited.
    ahead: bool = False

    @property
    def task(self) -> str:
        """What it is for, such as "store red" or "fetch a container"."""
        moves = {"fetch": "fetch a container", "put_back": "put a container back"}
        return moves.get(self.step, f"{self.operation} {self.color}")


class Fault(Value):
    """Why the driver accepts no command. Only an operator's reset clears it."""

    # "emergency_stop", a `Purpose` while an operator holds the machine, or one of docs/driver.md.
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
    # What the attestor is told: the fault's message, or another reason to take no command. Else empty.
    problem: str = ""
    bays: tuple[Content, ...]
    workpieces: tuple[Workpiece | None, ...]
    # The bay whose container is away from the rack, and where that container is.
    container_of: Bay | None = None
    container_at: Literal["rack", "fork", "belt", "unknown"] = "rack"
    # What that container held when last known: a hint for the operator, whose word alone counts.
    container_held: Content = "unknown"
    job: Job | None = None
    last_job: Job | None = None
    telemetry: Telemetry = Telemetry()
    unprotected: bool = False
    # False on a back end that has no telemetry and cannot jog, teach or test motors.
    manual_control: bool = True
    # For each place whose teaching can be undone, the position that it had before.
    taught_over: dict[Place, Position] = Field(default_factory=dict)
    learned: Learned = NOTHING
    protocol: ProtocolName = "paper"
    # The bay whose container rests at the end of the belt between jobs. Its content is known, the fork
    # stays out, and nothing needs reconciling.
    waiting: Bay | None = None
    out_of_use: tuple[Bay, ...] = ()
    # Rises by one with each emergency stop, even one on top of a fault, and jumps when the driver restarts.
    stop_serial: int = 0
    # When the latest of them came, in seconds since 1970; 0 if there has been none in this run.
    stopped_at: float = 0
    # While a hand-over is awaited: after so many whole seconds more, the job fails.
    handover_seconds_left: int | None = None


class Findings(Value):
    """What an operator sees. None is an empty container; bays that are left out stay as recorded."""

    bays: dict[Bay, Workpiece | None] = Field(default_factory=dict)
    container_at: Whereabouts | None = None


class Check(Value):
    """One line of `hbw doctor`."""

    name: str
    # None if the sensors cannot tell. The message is then a question, to which yes means well.
    ok: bool | None
    message: str
    port: str | None = None
