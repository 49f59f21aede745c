"""Shows a journal's entries to the monitor once more, and notes where it disagrees with them."""

from collections.abc import Callable
from dataclasses import dataclass

from attestation import codec
from attestation.journal.store import Document
from attestation.language import Protocol
from attestation.monitor import Monitor, State

EVENT_KINDS = ("input", "reply", "command", "reading", "time", "reflex", "safe")


class Broken(Exception):
    pass


@dataclass
class Stretch:
    """Entries that form one trace. A latch, or a model that was set from outside, ends it."""

    first_seq: int
    last_seq: int
    state: Document
    events: int = 0


class Replay:
    def __init__(self, find_protocol: Callable[[str], Protocol | None]) -> None:
        """`find_protocol` gets a digest."""
        self.turns = self.latches = self.replayed = self.not_replayed = 0
        self.stretches: list[Stretch] = []
        self._find_protocol = find_protocol
        self._monitors: dict[str, tuple[Protocol, Monitor] | None] = {}
        self._digest: str | None = None
        # None while events cannot be replayed.
        self._state: State | None = None
        # None in a pruned journal, until an entry says.
        self._is_latched: bool | None = None
        self._is_stretch_open = False

    def apply(self, seq: int, entry: Document) -> None:
        match entry["kind"]:
            case kind if kind in EVENT_KINDS:
                self.turns += kind == "input"
                self._event(seq, entry)
            case "end":
                self._end(seq, entry)
            case "latch":
                self._latch(seq, entry)
            case "start":
                self._carry_over(entry, "a restart")
                self._continue_from(seq, entry)
            case "checkpoint":
                self._carry_over(entry, "a checkpoint")
                if self._state is None:
                    self._continue_from(seq, entry)
            case "adopt" | "reset" as kind:
                if kind == "reset":
                    self._is_latched = False
                self._continue_from(seq, entry)
            case "note" | "withheld" | "prune" | "migration" | "stop":
                pass
            case other:
                raise Broken(f"its kind, {other!r}, is unknown")

    def compare(self, summary: Document) -> None:
        if self._is_latched and not summary.get("latch"):
            raise Broken("the journal is latched here, but its head is not")
        if self._differs(summary.get("state")):
            raise Broken("the head's state is not the one that the entries lead to")

    def _event(self, seq: int, entry: Document) -> None:
        if self._is_latched:
            raise Broken("an event passed while the fail-safe was latched")
        if self._state is None:
            self.not_replayed += 1
            return
        event = codec.event_from_json(self._protocol, entry["event"])
        verdict = self._monitor.step(self._state, event)
        if not verdict.accepted:
            raise Broken(f"the monitor rejects {event}")
        self._state = verdict.state
        self.replayed += 1
        self._extend_stretch(seq)

    def _end(self, seq: int, entry: Document) -> None:
        if self._state is None:
            self._continue_from(seq, entry)
        elif self._differs(entry["state"]):
            raise Broken("its state is not the one that the monitor reaches")
        elif entry["outcome"] == "done" and self._state.expected:
            raise Broken(f"the turn is called done, but the monitor expects {self._state.expected}")

    def _latch(self, seq: int, entry: Document) -> None:
        self.latches += 1
        self._is_latched = True
        if entry["sent"] and self._state:
            self._extend_stretch(seq)
            self._is_stretch_open = False

    def _carry_over(self, entry: Document, what: str) -> None:
        if self._is_latched and not entry["latch"]:
            raise Broken(f"{what} lost the latch")
        self._is_latched = bool(entry["latch"])
        if entry["protocol"] == self._digest and self._differs(entry["state"]):
            raise Broken(f"{what} changed the state")

    def _continue_from(self, seq: int, entry: Document) -> None:
        digest, document = entry["protocol"], entry["state"]
        if digest not in self._monitors:
            protocol = self._find_protocol(digest)
            self._monitors[digest] = (protocol, Monitor(protocol)) if protocol else None
        known = self._monitors[digest]
        if known is None or document is None or entry.get("unprotected"):
            self._state, self._is_stretch_open = None, False
            return
        self._protocol, self._monitor = known
        variables = codec.variables_from_json(self._protocol, document)
        # A latch can leave the state in the middle of a turn, where the invariants need not hold.
        state = self._monitor.start(variables) if self._is_latched is False else State(variables)
        if (digest, state) != (self._digest, self._state) or not self._is_stretch_open:
            self.stretches.append(Stretch(seq, seq, document))
        self._digest, self._state, self._is_stretch_open = digest, state, True

    def _extend_stretch(self, seq: int) -> None:
        self.stretches[-1].last_seq = seq
        self.stretches[-1].events += 1

    def _differs(self, document: Document | None) -> bool:
        if self._state is None:
            return False
        return document != codec.variables_to_json(self._protocol, self._state.variables)
