"""What the monitor takes and gives: events, states and verdicts."""

from typing import Any, Literal, NamedTuple, Self

from attestation.errors import printable
from attestation.language.syntax import Check
from attestation.language.types import Value
from attestation.monitor.evaluation import Variables

# "nobody" is for an event that came at a bad moment, and "protocol" for a check that a proof rules out.
Blame = Literal["controller", "machine", "protocol", "attestor", "nobody"]
# Why a verdict refuses. Decisions read this, and never the words of its reason.
Kind = Literal[
    "unexpected",  # Not what may come here.
    "malformed",  # Its arguments do not fit.
    "forbidden",  # A permission does not hold.
    "untimely",  # It crossed an input, or a reflex has to act first.
    "latched",
    "wrong",  # It breaks a check that a proof rules out.
    "fault",  # The machine or the clock has broken an assumption.
]


class Event(NamedTuple):
    name: str
    args: tuple[Value, ...] = ()

    def __str__(self) -> str:
        return printable(" ".join([self.name, *map(show, self.args)]))


def show(value: Value) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(show, value))})"
    if isinstance(value, str):
        return value if value.isidentifier() else repr(value)
    return str(value).lower()


Agenda = tuple[tuple[Event, Variables], ...]


class Position(NamedTuple):
    """Where a turn waits that cannot be planned whole."""

    input: str
    # Its number in the turn's flow.
    node: int
    old: Variables
    # The input's, then the picks, each None until it is picked.
    arguments: tuple[Value, ...]


class _Pair(NamedTuple):
    variables: Variables
    agenda: Agenda = ()


class State(_Pair):
    """It unpacks as variables and agenda, as programs expect. The others count in comparisons too."""

    turn: Position | None = None
    now: int = 0
    latched: bool = False

    def __new__(
        cls,
        variables: Variables,
        agenda: Agenda = (),
        turn: Position | None = None,
        now: int = 0,
        latched: bool = False,
    ) -> Self:
        state = tuple.__new__(cls, (variables, agenda))
        state.turn, state.now, state.latched = turn, now, latched
        return state

    def _replace(self, **changes: Any) -> Self:
        return type(self)(**{**self._asdict(), **vars(self), **changes})

    def _whole(self) -> tuple[object, ...]:
        beside = self.turn, self.now, self.latched
        return (*self, *beside) if any(beside) else tuple(self)

    def __eq__(self, other: object) -> bool:
        return self._whole() == (other._whole() if isinstance(other, State) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self._whole())

    def __repr__(self) -> str:
        return f"State{self._whole()!r}"

    @property
    def expected(self) -> Event | None:
        """In a turn that is planned whole, the one event that the controller may send now."""
        return self.agenda[0][0] if self.agenda else None

    @property
    def in_turn(self) -> bool:
        return bool(self.agenda or self.turn)


class Act(NamedTuple):
    """A command that the attestor itself must send, within the protocol's latency of `time`."""

    event: Event
    before: Variables
    after: Variables
    reason: str
    time: int


class _Answer(NamedTuple):
    accepted: bool
    state: State
    reason: str = ""


class Verdict(_Answer):
    """It unpacks as accepted, state and reason. Accepted or not, take `state` and send `acts`, in order."""

    acts: tuple[Act, ...] = ()
    # These three explain a verdict that is not accepted.
    kind: Kind | None = None
    blame: Blame = "controller"
    broken: Check | None = None

    def sending(self, acts: tuple[Act, ...]) -> Self:
        self.acts = acts
        return self

    def blaming(self, blame: Blame, broken: Check | None = None) -> Self:
        self.blame, self.broken = blame, broken
        return self

    def _replace(self, **changes: Any) -> Self:
        beside = {name: changes.pop(name, getattr(self, name)) for name in _BESIDE}
        verdict = _Answer._replace(self, **changes)
        vars(verdict).update(beside)
        return verdict

    def __eq__(self, other: object) -> bool:
        """`kind` and `broken` only repeat the reason. A plain tuple is compared with what this unpacks as."""
        if isinstance(other, Verdict) and (self.acts, self.blame) != (other.acts, other.blame):
            return False
        return tuple(self) == (tuple(other) if isinstance(other, tuple) else other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = _Answer.__hash__


_BESIDE = "acts", "kind", "blame", "broken"


def refusal(
    state: State, kind: Kind, reason: str, blame: Blame = "controller", broken: Check | None = None
) -> Verdict:
    verdict = Verdict(False, state, reason).blaming(blame, broken)
    verdict.kind = kind
    return verdict


class Plan(NamedTuple):
    """A turn as far as it gets, and the check that stops it there, if one does."""

    agenda: Agenda
    broken: Check | None
