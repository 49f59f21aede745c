"""What the attestor knows about a turn and about its latch. The proxy makes them; the journal keeps them."""

from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple

from attestation.monitor import Event

# Whose doing a latch is. "controller" means a violation of the protocol, and "machine" a reading that
# breaks an assumption or comes too late.
Cause = Literal["controller", "driver", "attestor", "operator", "machine"]
# "none" while there is no latch, or no safe action. "pending" until the driver has confirmed all of it.
SafeAction = Literal["none", "pending", "done"]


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


class Waiting(NamedTuple):
    """A request in the queue."""

    input: Event
    key: str
    origin: str


@dataclass(frozen=True, slots=True)
class Latch:
    cause: Cause
    reason: str
    sent: Event | None = None
    expected: Event | None = None
    variables: Any = None
    turn: int | None = None
    # The requests that were waiting, and were refused.
    dropped: tuple[Waiting, ...] = ()
