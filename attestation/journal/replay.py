"""Shows a journal's entries to the monitor once more, and notes where it disagrees with them."""

from collections.abc import Callable
from dataclasses import dataclass

from attestation import codec
from attestation.journal.chain import Document
from attestation.language import Protocol
from attestation.monitor import Monitor, State, Verdict

EVENT_KINDS = ("input", "reply", "command", "reading", "time", "safe")


class Broken(Exception):
    pass


@dataclass
class Stretch:
    """Entries that form one trace. A latch, or a model that was set from outside, ends it."""

    first_seq: int
    last_seq: int
    state: Document
    events: int = 0
    # The monitor's time at its beginning.
    now: int = 0


class Replay:
    def __init__(self, find_protocol: Callable[[str], Protocol | None]) -> None:
        """`find_protocol` gets a digest."""
        self.turns = self.replayed = self.not_replayed = 0
        self.stretches: list[Stretch] = []
        self._find_protocol = find_protocol
        self._monitors: dict[str, tuple[Protocol, Monitor] | None] = {}
        self._digest: str | None = None
        # None while events cannot be replayed.
        self._state: State | None = None
        # None in a pruned journal, until an entry says.
        self._is_latched: bool | None = None
        # The safe action has run. The model is then no longer followed, until it is set anew.
        self._is_halted = False
        self._is_in_turn = False
        self._is_stretch_open = False

    def apply(self, seq: int, entry: Document) -> None:
        match entry["kind"]:
            case kind if kind in EVENT_KINDS:
                self.turns += kind == "input"
                self._is_in_turn |= kind == "input"
                self._event(seq, entry)
            case "end":
                self._is_in_turn = False
                self._end(seq, entry)
            case "latch":
                self._latch(seq, entry)
            case "start":
                self._carry_over(entry, "a restart")
                self._is_in_turn = self._is_halted = False
                self._continue_from(seq, entry)
            case "checkpoint":
                self._carry_over(entry, "a checkpoint")
                if self._state is None:
                    self._continue_from(seq, entry)
            case "adopt" | "reset" as kind:
                if kind == "reset":
                    self._is_latched = False
                self._is_in_turn = self._is_halted = False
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
        is_safe_action = entry["kind"] == "safe"
        if (self._is_latched or self._is_halted) and not is_safe_action:
            raise Broken("an event passed while the fail-safe was latched")
        if self._state is None:
            self.not_replayed += 1
            return
        event = codec.event_from_json(self._protocol, entry["event"])
        verdict = self._monitor.replay(self._state if entry["kind"] == "time" else self._at(entry), event)
        # A reading or the clock may well latch. What counts is that the attestor did as the monitor said.
        if not verdict.accepted and not (
            entry["kind"] in ("reading", "time", "safe") and verdict.state.latched
        ):
            raise Broken(f"the monitor rejects {event}")
        self._compare_acts(verdict, entry)
        self._state, self._is_halted = verdict.state, verdict.state.latched
        self.replayed += 1
        if not is_safe_action:
            self._extend_stretch(seq)

    def _at(self, entry: Document) -> State:
        """The state at the entry's time. Whatever the clock set off before it has an entry of its own."""
        assert self._state
        if "now" not in entry or self._is_halted:
            return self._state
        verdict = self._monitor.advance(self._state, entry["now"])
        if verdict.acts or not verdict.accepted:
            raise Broken(f"before it, the attestor had to act: {verdict.reason or verdict.acts[0].reason}")
        return verdict.state

    def _compare_acts(self, verdict: Verdict, entry: Document) -> None:
        sent = [codec.event_from_json(self._protocol, act["event"]) for act in entry.get("acts", ())]
        if sent != (due := [act.event for act in verdict.acts]):
            raise Broken(f"the monitor has the attestor send {', '.join(map(str, due)) or 'nothing'} here")

    def _end(self, seq: int, entry: Document) -> None:
        if self._state is None:
            self._continue_from(seq, entry)
            return
        self._state = self._at(entry)
        if self._differs(entry["state"]):
            raise Broken("its state is not the one that the monitor reaches")
        if entry["outcome"] == "done" and self._state.in_turn:
            awaited = self._monitor.awaited(self._state)
            raise Broken(f"the turn is called done, but the monitor expects {awaited}")

    def _latch(self, seq: int, entry: Document) -> None:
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
        state = State(variables, now=entry.get("now") or 0)
        # A latch can leave the state in the middle of a turn, where the invariants need not hold. Nor need
        # they after a shield's safe action, until it has taken the driver's record again.
        if self._is_latched is False and (
            entry["kind"] in ("adopt", "reset") or not self._protocol.is_shield
        ):
            self._monitor.start(variables)
        if (digest, state) != (self._digest, self._state) or not self._is_stretch_open:
            self.stretches.append(Stretch(seq, seq, document, now=state.now))
        self._digest, self._state, self._is_stretch_open = digest, state, True

    def _extend_stretch(self, seq: int) -> None:
        self.stretches[-1].last_seq = seq
        self.stretches[-1].events += 1

    def _differs(self, document: Document | None) -> bool:
        # A shield's replies and its clock change the state, which the head learns only when the turn ends.
        if self._state is None or self._is_halted or (self._is_in_turn and self._protocol.is_shield):
            return False
        return document != codec.variables_to_json(self._protocol, self._state.variables)
