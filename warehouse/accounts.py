"""What became of each request. It is read from the attestor's journal, so every reader finds the same.

The attestor journals a request only when its turn begins, and knows only how the turn ended. So a sender
notes its request before it joins the queue. And a turn that was cut short is settled by the stock with which
the warehouse goes back into service: the request is done if its workpiece has changed hands.
"""

import contextlib
import hashlib
import json
import re
import time
from dataclasses import dataclass
from typing import Any, Literal, Self, get_args

from pydantic import Field

from attestation.client import AttestorClient, AttestorStatus
from attestation.errors import Refused
from warehouse.vocabulary import BAYS, COLORS, Color, Operation, Value

Document = dict[str, Any]
State = Literal["waiting", "running", "done", "refused", "not done"]
Word = State | Literal["withdrawn", "dismissed", "asked again"]

# So many of the journal's latest entries are read, which is about 1,000 requests.
HORIZON = 6_000
PAGE_ENTRIES = 200
MAX_LISTED = 100
# A request is noted a moment before it joins the queue, and is sent again a moment after a restart.
JOINING_SECONDS = 2.0
LAB_ORIGIN = "lab"
CUT_SHORT = "it was cut short, and the recovery will show whether the workpiece has changed hands"
_ABANDONED = "its sender ended while it waited"
_RESTARTED = "the attestor stopped while it waited"
_OPERATIONS: dict[str, Operation] = {"StoreRequest": "store", "RetrieveRequest": "retrieve"}
_NOTE = re.compile(
    rf'request ("(?:[^"\\]|\\.)*") to (store|retrieve) ({"|".join(COLORS)}) '
    rf"is ({'|'.join((*get_args(State), 'withdrawn', 'dismissed', 'asked again'))})(?:: (.*))?"
)


class Account(Value):
    key: str
    operation: Operation
    color: Color
    origin: str
    state: State = Field(description="`done` means that the workpiece has changed hands.")
    reason: str = ""
    turn: int | None = None
    is_open: bool = Field(default=True, description="False once it is done, asked again or dismissed.")

    def __str__(self) -> str:
        return f"{self.operation} {self.color}"

    @property
    def key_of_retry(self) -> str:
        """Always the same, so that asking again twice runs once."""
        return (
            self.key if self.turn is None else f"again-{hashlib.sha256(self.key.encode()).hexdigest()[:24]}"
        )


@dataclass(frozen=True)
class Note:
    """A word on a request, as the text of one of the journal's notes."""

    key: str
    operation: Operation
    color: Color
    word: Word
    reason: str = ""

    def __str__(self) -> str:
        reason = f": {self.reason}" if self.reason else ""
        return f"request {json.dumps(self.key)} to {self.operation} {self.color} is {self.word}{reason}"

    @classmethod
    def read(cls, text: str) -> Self | None:
        if not (match := _NOTE.fullmatch(text)):
            return None
        key, operation, color, word, reason = list[Any](match.groups(""))
        try:
            return cls(json.loads(key), operation, color, word, reason)
        except ValueError:
            return None

    async def write(self, attestor: AttestorClient, who: str) -> None:
        """A journal that cannot be written is the attestor's to deal with: it latches at the next turn."""
        with contextlib.suppress(Refused):
            await attestor.note(who, str(self))


@dataclass
class _Line:
    account: Account
    seq: int
    time: float
    # The stock as its turn began, and the bay that the turn was to change.
    before: list[str] | None = None
    bay: int | None = None
    # Whether one entry of the journal says in so many words how it ended.
    is_spelled_out: bool = True
    # Why it is not done, should it turn out not to be in the queue.
    loss: str = _ABANDONED

    def becomes(self, state: State, reason: str = "", *, is_spelled_out: bool = True) -> None:
        changes = {"state": state, "reason": reason, "is_open": state != "done"}
        self.account, self.is_spelled_out = self.account.model_copy(update=changes), is_spelled_out

    @property
    def is_unsettled(self) -> bool:
        return self.account.reason == CUT_SHORT


class Accounts:
    def __init__(self) -> None:
        self._lines: dict[str, _Line] = {}
        self._seq = 0
        self._hash = ""
        self._variables: Document = {}
        self._running: _Line | None = None

    async def follow(self, attestor: AttestorClient) -> AttestorStatus:
        """Reads what is new in the journal. The status is older, so no request slips between the two."""
        status = await attestor.status()
        news: list[Document] = []
        limit = 16
        while len(news) < HORIZON and (not news or news[-1]["hash"] != self._hash):
            page = await attestor.journal(news[-1]["seq"] if news else 0, limit)
            known = next((at + 1 for at, entry in enumerate(page) if entry["hash"] == self._hash), None)
            news += page[:known]
            if len(page) < limit:
                break
            limit = PAGE_ENTRIES
        if news and news[-1]["hash"] == self._hash:
            news.pop()
        else:
            # Too much has happened since, or this is another journal.
            self._lines, self._variables, self._running = {}, {}, None
        for entry in reversed(news):
            self.read(entry)
        self._lines = {key: line for key, line in self._lines.items() if line.seq > self._seq - HORIZON}
        self.compare({waiting.key for waiting in status.queue}, time.time())
        return status

    def find(self, key: str) -> Account | None:
        return self._lines[key].account if key in self._lines else None

    def listed(self) -> list[Account]:
        """Oldest first: those that are open, and the one that was done last."""
        accounts = [line.account for line in self._lines.values()]
        last_done = [account for account in accounts if account.state == "done"][-1:]
        return [account for account in accounts if account.is_open or account in last_done][-MAX_LISTED:]

    def unwritten(self) -> list[Note]:
        """The outcomes that follow from the journal, but that no entry states yet."""
        accounts = (line.account for line in self._lines.values() if not line.is_spelled_out)
        return [Note(one.key, one.operation, one.color, one.state, one.reason) for one in accounts]

    def compare(self, queued: set[str], now: float) -> None:
        """A request waits only while it is in the attestor's queue."""
        for key, line in self._lines.items():
            if key in queued and line.account.reason in (_ABANDONED, _RESTARTED):
                # Its sender was only late.
                line.becomes("waiting")
            elif key not in queued and line.account.state == "waiting" and now > line.time + JOINING_SECONDS:
                line.becomes("not done", line.loss, is_spelled_out=False)

    def read(self, entry: Document) -> None:
        self._seq, self._hash = entry["seq"], entry["hash"]
        match entry:
            case {"kind": "note"} if note := Note.read(entry["text"]):
                self._noted(note, entry)
            case {"kind": "input"}:
                self._began(entry)
            case {"kind": "reply", "event": {"event": reply}} if self._running:
                if reason := self._refusal(self._running.account, reply):
                    self._running.becomes("refused", reason, is_spelled_out=False)
                    self._running = None
            case {"kind": "end"} if self._running:
                self._ended(self._running, entry)
            case {"kind": "latch"}:
                self._dropped(entry)
            case {"kind": "start"}:
                self._restarted(entry)
            case {"kind": "reset" | "adopt", "state": {"bays": bays}}:
                for line in self._lines.values():
                    if line.is_unsettled:
                        _settle(line, bays)
        if entry["kind"] != "latch" and entry.get("state"):
            self._variables = entry["state"]

    def _open(self, key: str, request: Document, origin: str, entry: Document) -> _Line | None:
        operation = _OPERATIONS.get(request["event"])
        if operation is None or request.get("color") not in COLORS or origin == LAB_ORIGIN:
            return None
        account = Account(
            key=key, operation=operation, color=request["color"], origin=origin, state="waiting"
        )
        self._lines.pop(key, None)
        line = self._lines[key] = _Line(account, entry["seq"], entry["time"])
        return line

    def _noted(self, note: Note, entry: Document) -> None:
        line = self._lines.get(note.key)
        if note.word == "waiting":
            if line is None or line.account.turn is None:
                request = {"event": f"{note.operation.title()}Request", "color": note.color}
                self._open(note.key, request, entry["who"], entry)
        elif line is None or line is self._running:
            return
        elif note.word in ("withdrawn", "dismissed", "asked again"):
            if note.word == "withdrawn" and line.account.turn is None:
                line.becomes("not done", "it was withdrawn")
            if line.account.state not in ("waiting", "running"):
                line.account = line.account.model_copy(update={"is_open": False})
        elif note.word == line.account.state:
            line.is_spelled_out = True
        elif line.account.state == "waiting" or (line.account.turn is None and not line.is_spelled_out):
            # The journal's word stands over what this reader has concluded by itself.
            line.becomes(note.word, note.reason)

    def _began(self, entry: Document) -> None:
        key = entry["key"] or f"turn-{entry['turn']}"
        line = self._running = (
            self._open(key, entry["event"], entry["origin"], entry) if entry["event"] else None
        )
        if line:
            line.account = line.account.model_copy(update={"state": "running", "turn": entry["turn"]})
            line.before = self._variables.get("bays")

    def _refusal(self, account: Account, reply: str) -> str:
        if reply not in ("IsFull", "DoesNotHaveColor"):
            return ""
        wanted = "empty" if account.operation == "store" else account.color
        bays = zip(BAYS, self._variables.get("bays", ()), self._variables.get("out_of_use", ()), strict=False)
        unused = [bay for bay, content, is_out_of_use in bays if is_out_of_use and content == wanted]
        lack = (
            "the rack is full" if reply == "IsFull" else f"there is no {account.color} workpiece in the rack"
        )
        are = "is" if len(unused) == 1 else "are"
        return f"{lack}, but for {' and '.join(unused)}, which {are} out of use" if unused else lack

    def _ended(self, line: _Line, entry: Document) -> None:
        self._running = None
        line.bay = _changed_bay(line.before, entry.get("state"))
        if entry["outcome"] == "done":
            line.becomes("done")
        elif line.before and line.bay is None:
            line.becomes("not done", entry["reason"], is_spelled_out=False)
        else:
            line.becomes("running", CUT_SHORT)

    def _dropped(self, latch: Document) -> None:
        for number, waiting in enumerate(latch.get("dropped", ())):
            key = waiting["key"] or f"dropped-{latch['seq']}-{number}"
            if line := self._open(key, waiting["input"], waiting["origin"], latch):
                line.becomes("not done", "the fail-safe latched while it waited")

    def _restarted(self, start: Document) -> None:
        if line := self._running:
            self._running, line.bay = None, _changed_bay(line.before, start.get("state"))
            line.becomes("running", CUT_SHORT)
        for line in self._lines.values():
            if line.account.state == "waiting":
                line.time, line.loss = start["time"], _RESTARTED


def _changed_bay(before: list[str] | None, variables: Document | None) -> int | None:
    pairs = zip(before or (), (variables or {}).get("bays", ()), strict=False)
    return next((bay for bay, (held, holds) in enumerate(pairs) if held != holds), None)


def _settle(line: _Line, bays: list[str]) -> None:
    """By its own bay if that is known, since the operator may have corrected others too."""
    color, is_store = line.account.color, line.account.operation == "store"
    if line.before is None:
        line.becomes("not done", "it was cut short too long ago to tell; look at the stock")
        return
    places = range(len(bays)) if line.bay is None else [line.bay]
    gained = sum((bays[at] == color) - (line.before[at] == color) for at in places)
    if gained > 0 if is_store else gained < 0:
        line.becomes("done", is_spelled_out=False)
    else:
        where = "did not reach the rack" if is_store else "is still in the rack"
        line.becomes("not done", f"it was cut short, and the workpiece {where}", is_spelled_out=False)
