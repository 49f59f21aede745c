"""What the attestor knows about a turn and about its latch. The proxy makes them; the journal keeps them."""

from dataclasses import dataclass, field
from typing import Any, Literal

from attestation.monitor import Event

# Whose doing a latch is. "controller" means a violation of the protocol.
Cause = Literal["controller", "driver", "attestor", "operator"]


@dataclass(slots=True)
class Turn:
    number: int
    # None only without protection, where a command needs no input.
    input: Event | None
    key: str = ""
    origin: str = ""
    time: float = 0.0
    reply: Event | None = None
    commands: list[Event] = field(default_factory=list)
    rejected: Event | None = None
    outcome: Literal["done", "failed"] | None = None
    reason: str | None = None
    unprotected: bool = False


@dataclass(frozen=True, slots=True)
class Latch:
    cause: Cause
    reason: str
    sent: Event | None = None
    expected: Event | None = None
    variables: Any = None
    turn: int | None = None
