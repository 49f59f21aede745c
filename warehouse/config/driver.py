"""The [driver] section."""

from typing import Any, Literal

from pydantic import Field, model_validator

from warehouse.config.section import FilePath, HostAndPort, Section
from warehouse.config.terminals import TerminalsConfig
from warehouse.terminals.signals import with_terminal_names
from warehouse.wiring import FULL_SPEED

# The driver measures what these keys stand for, unless they are set. Their defaults are where it starts.
LEARNED_KEYS = frozenset({"slow_speed", "coast_pulses", "fork_seconds", "fork_release_seconds"})
_ON_TERMINALS = ("modbus", "revpi")
# There an axis stops only at the end of an exchange, and the rack has more room.
_TOLERANCE_ON_TERMINALS = 6


class DriverConfig(Section):
    # "mqtt" commands the vendor's program. The others move the motors, the last two on a 24 V machine.
    backend: Literal["txt", "mqtt", "modbus", "revpi"] = "txt"
    terminals: TerminalsConfig = TerminalsConfig()
    # The TXT. Left out, `hbw up` starts a simulator and fills this in.
    txt: HostAndPort | None = None
    # The shortest time from one exchange to the next. `hbw up` lowers it for a fast simulator.
    # Never lower it for a real TXT: the driver takes an exchange to last at least 10 ms.
    cycle_seconds: float = Field(default=0.01, ge=0, le=0.05)
    # A TXT that takes longer than this over one exchange counts as gone.
    link_timeout_seconds: float = Field(default=0.4, ge=0.1, le=10)
    # How long the link may be down between jobs, or at the start, before the attestor is told.
    reconnect_seconds: float = Field(default=10.0, ge=0, le=600)
    # A serial device or a pyserial URL for the hardware stop line.
    safety_line: str | None = Field(default=None, min_length=1)
    # How long a container waits at the end of the belt before its job fails.
    handover_seconds: float = Field(default=300.0, gt=0, le=86400)
    # Off, the belt runs by time alone and a missing container or a jam goes unnoticed.
    light_barriers: bool = True
    # Lets a guarded program use the TXT's first extension, which no rule protects.
    unguarded_extension: bool = False
    # Saves the TXT's inputs and outputs for `hbw replay`. If the file exists, the next free number is added.
    record: FilePath | None = None
    # Recording stops when that file and its numbered successors together reach this size.
    record_megabytes: float = Field(default=200.0, ge=0.001, le=100_000)

    # The PWM value, of 512, for meeting a switch and for small corrections.
    slow_speed: int = Field(default=256, ge=100, le=FULL_SPEED)
    # How far an axis may run on from full speed. Used after each start, until the driver has measured it.
    coast_pulses: int = Field(default=20, ge=0, le=60)
    # The fork's way from one switch to the other. One that takes a quarter longer is a fault.
    fork_seconds: float = Field(default=8.0, ge=0.2, le=20)
    # The time in which the fork, at full speed, gets off the switch that it rests on.
    fork_release_seconds: float = Field(default=1.0, ge=0.1, le=2)

    # The rest are estimates, not measurements of a real machine.
    # An axis has arrived within this many pulses of its target.
    position_tolerance: int = Field(default=3, ge=1, le=10)
    # How far the count may be off when the reference switch closes. More is a fault.
    drift_pulses: int = Field(default=20, ge=5, le=100)
    # On the way to the conveyor, an axis visits its switch if the job would take it past this much travel.
    reference_every_pulses: int = Field(default=3500, ge=0, le=100_000)
    # A driven axis that gives no pulse for this long has stalled.
    stall_seconds: float = Field(default=0.3, ge=0.1, le=2)
    # The share by which an axis's pulse rate may differ from what it has been. 1 accepts any rate.
    speed_tolerance: float = Field(default=0.25, ge=0.05, le=1)
    # The least that the belt runs, as in the vendor's program.
    belt_out_seconds: float = Field(default=1.2, ge=0.1, le=20)
    belt_in_seconds: float = Field(default=1.0, ge=0.1, le=20)
    # From interrupting a light barrier to resting at that end of the belt.
    belt_overrun_seconds: float = Field(default=0.2, ge=0, le=5)

    @model_validator(mode="before")
    @classmethod
    def _with_defaults_of_terminals(cls, keys: Any) -> Any:
        is_24v = isinstance(keys, dict) and str(keys.get("backend")).lower() in _ON_TERMINALS
        return {"position_tolerance": _TOLERANCE_ON_TERMINALS} | keys if is_24v else keys

    @property
    def is_24v(self) -> bool:
        return self.backend in _ON_TERMINALS

    @property
    def moves_motors(self) -> bool:
        return self.backend != "mqtt"

    @property
    def address(self) -> str | None:
        """Of the TXT or the terminals."""
        if self.backend == "revpi":
            return str(self.terminals.process_image or "/dev/piControl0")
        return self.terminals.modbus if self.backend == "modbus" else self.txt

    def worded(self, text: str) -> str:
        """With the names that this machine's ports have."""
        return with_terminal_names(text) if self.is_24v else text

    @property
    def left_to_learn(self) -> frozenset[str]:
        return LEARNED_KEYS - self.model_fields_set
