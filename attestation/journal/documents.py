"""Turns and latches as JSON, for the journal and for the operator."""

from dataclasses import dataclass
from typing import Any

from attestation import codec
from attestation.journal.chain import Document
from attestation.journal.records import Latch, Turn, Waiting
from attestation.language import Protocol
from attestation.monitor import Act, Event


@dataclass(frozen=True)
class Documents:
    protocol: Protocol

    def event(self, event: Event | None) -> Document | None:
        return None if event is None else codec.event_to_json(self.protocol, event)

    def act(self, act: Act) -> Document:
        return {"event": self.event(act.event), "reason": act.reason}

    def state(self, variables: Any) -> Document | None:
        return None if variables is None else codec.variables_to_json(self.protocol, variables)

    def turn(self, turn: Turn) -> Document:
        return {
            "number": turn.number,
            "key": turn.key,
            "origin": turn.origin,
            "time": turn.time,
            "input": self.event(turn.input),
            "reply": self.event(turn.reply),
            "commands": [self.event(command) for command in turn.commands],
            "rejected": self.event(turn.rejected),
            "outcome": turn.outcome,
            "reason": turn.reason,
            "unprotected": turn.unprotected,
        }

    def latch(self, latch: Latch) -> Document:
        return {
            "cause": latch.cause,
            "reason": latch.reason,
            "sent": self.event(latch.sent),
            "expected": self.event(latch.expected),
            "state": self.state(latch.variables),
            "turn": latch.turn,
            "dropped": [self.waiting(request) for request in latch.dropped],
        }

    def waiting(self, request: Waiting) -> Document:
        return {"input": self.event(request.input), "key": request.key, "origin": request.origin}

    def read_turn(self, document: Document) -> Turn:
        events = {name: self._read_event(document[name]) for name in ("input", "reply", "rejected")}
        commands = [codec.event_from_json(self.protocol, command) for command in document["commands"]]
        fields: Document = {**document, **events, "commands": commands}
        return Turn(**fields)

    def read_latch(self, document: Document) -> Latch:
        sent, expected = self._read_event(document["sent"]), self._read_event(document["expected"])
        variables = self.read_state(document["state"])
        dropped = tuple(
            Waiting(codec.event_from_json(self.protocol, request["input"]), request["key"], request["origin"])
            for request in document.get("dropped", ())
        )
        cause, reason = document["cause"], document["reason"]
        return Latch(cause, reason, sent, expected, variables, document["turn"], dropped)

    def read_state(self, document: Document | None) -> Any:
        return None if document is None else codec.variables_from_json(self.protocol, document)

    def _read_event(self, document: Document | None) -> Event | None:
        return None if document is None else codec.event_from_json(self.protocol, document)
