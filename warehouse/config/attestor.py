"""The [attestor] section."""

from typing import Literal

from pydantic import Field

from warehouse.config.section import Section


class AttestorConfig(Section):
    # How long the controller has for each message of a turn.
    deadline_seconds: float = Field(default=2.0, ge=0.01, le=600)
    queue_limit: int = Field(default=32, ge=1, le=1024)
    journal_entries: int = Field(default=200_000, ge=1000, le=100_000_000)
    # "each" has every command on the disk before it is sent. "grouped" flushes in the background.
    flush: Literal["each", "grouped"] = "each"
    # Whether a client may use the protocol's exact structs under another file id, as the paper's do.
    accept_foreign_ids: bool = True
    # What the controller may send in a second, or in a turn if that is shorter. More latches.
    messages_per_second: int = Field(default=1000, ge=1000, le=100_000)
