"""The [hmi] section."""

from pydantic import Field

from warehouse.config.section import Section


class HmiConfig(Section):
    host: str = "127.0.0.1"
    port: int = Field(default=8080, ge=0, le=65535)
    # On the simulator, a simulated hand does each hand-over. Off, the operator confirms it.
    automatic_handover: bool = True
