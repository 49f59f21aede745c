"""The [warehouse] section: the protocol, and how the planner uses the freedom of `planned`."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from warehouse import PROTOCOL_FILES
from warehouse.config.section import Section

Preference = Literal["nearest", "oldest"]


class WarehouseConfig(Section):
    protocol: Literal["paper", "planned"] = "paper"
    retrieve: Preference = "nearest"
    fetch_ahead: bool = True
    idle_seconds: float = Field(default=3.0, ge=0, le=3600)

    @property
    def protocol_file(self) -> Path:
        return PROTOCOL_FILES[self.protocol]
