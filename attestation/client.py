"""A client's and an operator's way to a running attestor, for any protocol."""

import json
from pathlib import Path
from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

from attestation.journal.records import Cause, SafeAction
from attestation.net import rpc
from attestation.net.endpoint import Endpoint

SCHEMA = rpc.load_schema(Path(__file__).with_name("attestor.capnp"))
ANSWER_SECONDS = 5.0


class _View(BaseModel):
    model_config = ConfigDict(frozen=True)


class EventView(_View):
    """An event as in a trace: its name, and its arguments as further fields."""

    model_config = ConfigDict(extra="allow")
    event: str

    @property
    def arguments(self) -> dict[str, Any]:
        return self.model_extra or {}

    def __str__(self) -> str:
        return " ".join([self.event, *map(str, self.arguments.values())])


class TurnView(_View):
    number: int
    key: str
    origin: str
    time: float
    # None only without protection, where a command needs no input.
    input: EventView | None
    reply: EventView | None
    commands: list[EventView]
    rejected: EventView | None
    # None while the turn runs.
    outcome: Literal["done", "failed"] | None
    reason: str | None
    # Nothing in this turn was checked.
    unprotected: bool


class WaitingView(_View):
    input: EventView
    key: str
    origin: str


class LatchView(_View):
    cause: Cause
    reason: str
    sent: EventView | None
    expected: EventView | None
    state: dict[str, Any] | None
    turn: int | None
    # The requests that were waiting, and were refused.
    dropped: list[WaitingView] = []


class WithheldView(_View):
    """An act that a guard refused without latching. `time` is that of the last of its `count` tries."""

    event: EventView | None
    reason: str
    origin: str
    time: float
    count: int


class AttestorStatus(_View):
    revision: int
    protocol: str
    # An attestor only starts on a protocol that is proved.
    protocol_hash: str
    state: dict[str, Any]
    # What the controller must send next. None between turns, and in a turn with choice.
    expected: EventView | None
    latch: LatchView | None
    turn: TurnView | None
    moving: bool
    queue: list[WaitingView]
    # The latest turns of this run, oldest first.
    recent: list[TurnView]
    turn_count: int
    violation_count: int
    controller_connected: bool
    driver_connected: bool
    unprotected: bool
    safe_action: SafeAction = "none"
    # As `hbw audit --expect` takes it. None without a journal.
    anchor: str | None = None
    # The latest of this run, oldest first.
    withheld: list[WithheldView] = []
    withheld_count: int = 0
    # What only this kind of attestor or guard has to say.
    details: dict[str, Any] = {}


class AttestorClient:
    def __init__(self, requests: Endpoint, operator: Endpoint) -> None:
        self._requests = rpc.Remote("attestor", requests)
        self._operator = rpc.Remote("attestor", operator)

    def close(self) -> None:
        self._requests.close()
        self._operator.close()

    async def submit(self, event: dict[str, Any], key: str = "", origin: str = "") -> TurnView:
        """Waits in the queue and returns with the checked reply. With a key, it is safe to retry."""
        answer = await self._requests.call(
            SCHEMA.Requests, "submit", timeout=None, event=json.dumps(event), key=key, origin=origin
        )
        return TurnView.model_validate_json(answer.json)

    async def status(self, after: int | None = None, wait: float = 0) -> AttestorStatus:
        """With `after`, waits up to `wait` seconds for a status of another revision."""
        answer = await self._ask(
            "status", wait + ANSWER_SECONDS, after=after or 0, waitMillis=int(wait * 1000)
        )
        return AttestorStatus.model_validate_json(answer)

    async def turn(self, key: str) -> TurnView | None:
        document = json.loads(await self._ask("turn", key=key))
        return TurnView.model_validate(document) if document else None

    async def reset(self, who: str = "", word: str = "") -> AttestorStatus:
        """Waits for the end of a move that was authorised before the latch."""
        return AttestorStatus.model_validate_json(await self._ask("reset", None, who=who, word=word))

    async def latch(self, reason: str) -> AttestorStatus:
        return AttestorStatus.model_validate_json(await self._ask("latch", reason=reason))

    async def note(self, who: str, text: str) -> None:
        """Puts what an operator did elsewhere into the journal, such as reconciling or teaching."""
        await self._ask("note", who=who, text=text)

    async def journal(self, before: int = 0, limit: int = 200) -> list[dict[str, Any]]:
        """At most 200 entries, newest first. For the next page, pass the last one's `seq` as `before`."""
        entries: list[dict[str, Any]] = json.loads(await self._ask("journal", before=before, limit=limit))
        return entries

    async def _ask(self, method: str, timeout: float | None = ANSWER_SECONDS, **params: Any) -> str:
        return str((await self._operator.call(SCHEMA.Operator, method, timeout=timeout, **params)).json)
