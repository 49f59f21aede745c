"""What an operator may call: watch, read the journal, latch, and reset."""

import sqlite3
import time
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

from attestation.errors import printable
from attestation.journal.recorder import Recorder
from attestation.journal.records import Latch, SafeAction, Turn, Waiting
from attestation.monitor import Event
from attestation.proxy.messages import Call, Unimplemented
from attestation.proxy.procedures import OPERATOR
from attestation.proxy.sessions import Answer

MAX_WAIT_MILLIS = 30_000
# The attestor has one thread, so a page is kept small enough not to hold up a turn.
MAX_JOURNAL_PAGE = 200
# Watchers hear of changes this often at most, however fast the turns run.
NOTIFY_SECONDS = 0.02
MAX_NAME_LENGTH = 100
MAX_NOTE_LENGTH = 1000
_JSON = OPERATOR["status"].results


class Outlook(NamedTuple):
    """How things stand, as far as the recorder does not know."""

    variables: Any
    latch: Latch | None
    controller_connected: bool
    driver_connected: bool
    expected: Event | None = None
    turn: Turn | None = None
    moving: bool = False
    queue: Sequence[Waiting] = ()
    unprotected: bool = False
    safe_action: SafeAction = "none"
    details: Mapping[str, Any] = MappingProxyType({})


class Attested(Protocol):
    """The attestor's core, or a guard's."""

    @property
    def recorder(self) -> Recorder: ...
    def outlook(self) -> Outlook: ...
    def stop(self, reason: str) -> None: ...
    def reset(
        self, is_wanted: Callable[[], bool], done: Callable[[str | None], None], who: str, word: str
    ) -> None:
        """Calls `done` with None, or with the reason why the latch stays."""


class Operator:
    def __init__(self, core: Attested, call_later: Callable[[float, Callable[[], None]], Any]) -> None:
        """`call_later` returns a handle with `cancel()`."""
        self._core = core
        self._call_later = call_later
        # Starts from the time, so that a watcher notices a restart.
        self._revision = time.time_ns() // 1000
        self._watchers: dict[Answer, Any] = {}
        self._is_notifying = False
        self._methods = {
            (p.interface, p.ordinal): (p, getattr(self, f"_{name}")) for name, p in OPERATOR.items()
        }
        core.recorder.on_change = self.changed

    def serve(self, call: Call, answer: Answer) -> None:
        if (call.interface, call.ordinal) not in self._methods:
            answer.fail(Unimplemented("this endpoint takes the operator's calls only"))
            return
        procedure, method = self._methods[call.interface, call.ordinal]
        try:
            params = call.params.read(procedure.params)
        except ValueError as error:
            answer.fail(f"bad request: {error}")
        else:
            method(answer, *params.values())

    def changed(self) -> None:
        self._revision += 1
        if self._watchers and not self._is_notifying:
            self._is_notifying = True
            self._call_later(NOTIFY_SECONDS, self._notify)

    def _notify(self) -> None:
        self._is_notifying = False
        watchers, self._watchers = self._watchers, {}
        status = self._describe()
        for answer, timer in watchers.items():
            timer.cancel()
            answer.give(_JSON, status)

    def _status(self, answer: Answer, after: int, wait_millis: int) -> None:
        def give_up() -> None:
            del self._watchers[answer]
            answer.give(_JSON, self._describe())

        if after == self._revision:
            self._watchers[answer] = self._call_later(min(wait_millis, MAX_WAIT_MILLIS) / 1000, give_up)
        else:
            answer.give(_JSON, self._describe())

    def _reset(self, answer: Answer, who: str, word: str) -> None:
        def done(problem: str | None) -> None:
            if problem:
                answer.fail(f"the fail-safe stays latched: {problem}")
            else:
                answer.give(_JSON, self._describe())

        self._core.reset(lambda: answer.is_awaited, done, printable(who, MAX_NAME_LENGTH), word)

    def _latch(self, answer: Answer, reason: str) -> None:
        self._core.stop(printable(reason) or "latched by the operator")
        answer.give(_JSON, self._describe())

    def _note(self, answer: Answer, who: str, text: str) -> None:
        try:
            self._core.recorder.noted(printable(who, MAX_NAME_LENGTH), printable(text, MAX_NOTE_LENGTH))
        except sqlite3.Error as error:
            answer.fail(f"the journal cannot be written: {error}")
        else:
            answer.give(_JSON, None)

    def _turn(self, answer: Answer, key: str) -> None:
        recorder = self._core.recorder
        turn = recorder.find(key) if key else None
        answer.give(_JSON, recorder.documents.turn(turn) if turn else None)

    def _journal(self, answer: Answer, before: int, limit: int) -> None:
        # SQLite's integers are signed.
        answer.give(_JSON, self._core.recorder.page(min(before, 2**63 - 1), min(limit, MAX_JOURNAL_PAGE)))

    def _describe(self) -> dict[str, Any]:
        now, recorder = self._core.outlook(), self._core.recorder
        documents = recorder.documents
        return {
            "revision": self._revision,
            "protocol": documents.protocol.name,
            "protocol_hash": documents.protocol.digest,
            "state": documents.state(now.variables),
            "expected": documents.event(now.expected),
            "latch": documents.latch(now.latch) if now.latch else None,
            "turn": documents.turn(now.turn) if now.turn else None,
            "moving": now.moving,
            "queue": [documents.waiting(request) for request in now.queue],
            "recent": recorder.recent_documents(),
            "turn_count": recorder.turn_count,
            "violation_count": recorder.violation_count,
            "controller_connected": now.controller_connected,
            "driver_connected": now.driver_connected,
            "unprotected": now.unprotected,
            "safe_action": now.safe_action,
            "anchor": recorder.anchor,
            "withheld": recorder.withheld_acts.recent,
            "withheld_count": recorder.withheld_acts.count,
            "details": dict(now.details),
        }
