"""The [driver] section."""

from typing import Literal

from pydantic import Field

from warehouse.config.section import HostAndPort, Section


class DriverConfig(Section):
    # "txt" moves the motors itself; "mqtt" commands the vendor's program.
    backend: Literal["txt", "mqtt"] = "txt"
    # The TXT. Left out, `hbw up` starts a simulator and fills this in.
    txt: HostAndPort | None = None
    # The shortest time from one exchange to the next. `hbw up` lowers it for a fast simulator.
    cycle_seconds: float = Field(default=0.01, ge=0, le=0.05)
    # A serial device or a pyserial URL for the hardware stop line.
    safety_line: str | None = None
