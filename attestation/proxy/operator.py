"""What an operator may call: watch, read the journal, latch, and reset."""

import time
from collections.abc import Callable
from typing import Any

from attestation.errors import printable
from attestation.proxy.core import Core
from attestation.proxy.messages import Call
from attestation.proxy.procedures import OPERATOR
from attestation.proxy.sessions import Answer

MAX_WAIT_MILLIS = 30_000
# The attestor has one thread, so a page is kept small enough not to hold up a turn.
MAX_JOURNAL_PAGE = 200
# Watchers hear of changes this often at most, however fast the turns run.
NOTIFY_SECONDS = 0.02
_JSON = OPERATOR["status"].results


class Operator:
    def __init__(self, core: Core, call_later: Callable[[float, Callable[[], None]], Any]) -> None:
        """`call_later` returns a handle with `cancel()`."""
        self._core = core
        self._call_later = call_later
        # Starts from the time, so that a watcher notices a restart.
        self._revision = time.time_ns() // 1000
        self._watchers: dict[Answer, Any] = {}
        self._is_notifying = False
        self._resets: set[Answer] = set()
        self._methods = {
            (p.interface, p.ordinal): (p, getattr(self, f"_{name}")) for name, p in OPERATOR.items()
        }
        core.recorder.on_change = self.changed

    def serve(self, call: Call, answer: Answer) -> None:
        if (call.interface, call.ordinal) not in self._methods:
            answer.fail("this endpoint takes the operator's calls only")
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

    def _reset(self, answer: Answer) -> None:
        def done(problem: str | None) -> None:
            self._resets.discard(answer)
            if problem:
                answer.fail(f"the fail-safe stays latched: {problem}")
            else:
                answer.give(_JSON, self._describe())

        self._resets.add(answer)
        self._core.reset(lambda: answer.is_awaited, done)

    def _latch(self, answer: Answer, reason: str) -> None:
        # A reset can wait for the end of a move, and must not then undo a latch that was asked for later.
        for reset in self._resets:
            reset.fail("the fail-safe stays latched: an operator latched it again")
        self._core.referee.trip("operator", printable(reason) or "latched by the operator")
        answer.give(_JSON, self._describe())

    def _turn(self, answer: Answer, key: str) -> None:
        recorder = self._core.recorder
        turn = recorder.find(key) if key else None
        answer.give(_JSON, recorder.documents.turn(turn) if turn else None)

    def _journal(self, answer: Answer, before: int, limit: int) -> None:
        # SQLite's integers are signed.
        answer.give(_JSON, self._core.recorder.page(min(before, 2**63 - 1), min(limit, MAX_JOURNAL_PAGE)))

    def _describe(self) -> dict[str, Any]:
        core = self._core
        referee, recorder, documents = core.referee, core.recorder, core.recorder.documents
        return {
            "revision": self._revision,
            "protocol": core.protocol.name,
            "protocol_hash": core.protocol.digest,
            "state": documents.state(referee.state.variables),
            "expected": None if referee.latch else documents.event(referee.state.expected),
            "latch": documents.latch(referee.latch) if referee.latch else None,
            "turn": documents.turn(referee.turn) if referee.turn else None,
            "moving": referee.is_moving,
            "queue": [
                {"input": documents.event(request.input), "key": request.key, "origin": request.origin}
                for request in referee.queue
                if request.waiter.is_waiting
            ],
            "recent": recorder.recent_documents(),
            "turn_count": recorder.turn_count,
            "violation_count": recorder.violation_count,
            "controller_connected": core.controller is not None,
            "driver_connected": core.is_driver_checked,
            "unprotected": core.is_unprotected,
        }
