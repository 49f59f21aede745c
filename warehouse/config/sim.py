"""The [sim] section."""

from typing import Annotated, Literal

from pydantic import Field

from warehouse.config.section import HostAndPort, Section


class SimConfig(Section):
    # Plant seconds per second, or "max" for lock step at full speed.
    speed: Annotated[float, Field(ge=0.1, le=100)] | Literal["max"] = 4.0
    # Where the emulated TXT listens. It also takes the port two above, as a real one does.
    txt: HostAndPort = "127.0.0.1:65000"
    # Where to offer the hardware stop line over RFC 2217.
    safety_line: HostAndPort | None = None
