"""The [sim] section."""

from typing import Annotated, Literal

from pydantic import Field

from warehouse.config.section import HostAndPort, Section


class SimConfig(Section):
    # Plant seconds per second, or "max" for lock step at full speed.
    speed: Annotated[float, Field(ge=0.1, le=100)] | Literal["max"] = 4.0
    # Where the emulated TXT listens. It also takes the port two above, as a real one does.
    txt: HostAndPort = "127.0.0.1:65000"
    # Where to offer the hardware stop line over RFC 2217. If set, the motors have no power without it.
    safety_line: HostAndPort | None = None
    # Emulated stations on factory.broker: the gripper, or the vendor's program in the TXT server's place.
    station: Literal["gripper", "warehouse"] | None = None
    # Where to run a broker of its own. It takes any login, so it stays on loopback.
    broker: HostAndPort | None = None

    # The rest are estimates, not measurements of a real machine.
    # Pulses per second at full power.
    x_speed: float = Field(default=150.0, ge=20, le=1000)
    y_speed: float = Field(default=150.0, ge=20, le=1000)
    # How many pulses an axis runs on when it is switched off at full speed.
    x_coast: float = Field(default=4.0, ge=0, le=100)
    y_coast: float = Field(default=4.0, ge=0, le=100)
    # From one switch of the fork to the other, at full power.
    fork_seconds: float = Field(default=2.0, ge=0.2, le=20)
    # A container's way from one end of the belt to the other. The vendor allows it 1.0 s.
    belt_seconds: float = Field(default=0.85, ge=0.1, le=20)
