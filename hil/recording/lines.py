"""The recording's format: JSON Lines in gzip. A cycle's line holds only the signals that have changed."""

import json
from collections.abc import Iterable, Iterator
from typing import Annotated, Any, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from drivers.motion.signals import Inputs, Order, Outputs
from warehouse.config.driver import DriverConfig

FORMAT = "hbw-recording"
# Since 2, an order can carry what the driver has learned, and the header leaves out the keys that it learns.
# Since 3, an order has the machine's lift, and the header says if the recording is a guard's.
VERSION = 3
MAX_REPEATS = 1000
# They have no bearing on the motion, and a recording may be passed around.
_PRIVATE_KEYS = {"txt", "terminals", "safety_line", "record", "record_megabytes", "unguarded_extension"}
_SIGNALS = (*Inputs._fields, *Outputs._fields)


class Begin(NamedTuple):
    """A new connection to the TXT, and with it a motion that knows nothing. `at` is Unix time."""

    at: float


class Given(NamedTuple):
    order: Order
    at: float


class Cycle(NamedTuple):
    inputs: Inputs
    outputs: Outputs


class Mark(NamedTuple):
    """All that happened before this time is in the file."""

    at: float


class End(NamedTuple):
    why: str


Entry = Begin | Given | Cycle | Mark | End


def header(config: DriverConfig, *, of_a_guard: bool = False) -> str:
    """Spells the keys out, so that a later change of a default does not change the replay."""
    driver = config.model_dump(mode="json", exclude=_PRIVATE_KEYS | config.left_to_learn)
    return _line(
        {"format": FORMAT, "version": VERSION, "driver": driver} | ({"guard": True} if of_a_guard else {})
    )


class Encoder:
    def __init__(self) -> None:
        self._signals: tuple[Any, ...] = (None,) * len(_SIGNALS)

    def lines(self, entries: Iterable[Entry]) -> Iterator[str]:
        for entry, count in _runs(entries):
            match entry:
                case Cycle(inputs, outputs):
                    before, self._signals = self._signals, (*inputs, *outputs)
                    signals = zip(_SIGNALS, before, self._signals, strict=True)
                    changed = {name: new for name, old, new in signals if new != old}
                    yield _line(changed | {"cycles": count} if count > 1 or not changed else changed)
                case Given(order, at):
                    yield _line({"order": order._asdict(), "at": round(at, 4)})
                case Begin(at):
                    yield _line({"begin": True, "at": round(at, 4)})
                case Mark(at):
                    yield _line({"at": round(at, 4)})
                case End(why):
                    yield _line({"end": why})


_Word = Annotated[int, Field(ge=-(2**15), lt=2**16)]
_Four = Annotated[tuple[_Word, ...], Field(min_length=4, max_length=4)]


class _Line(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
    sensors: Annotated[tuple[_Word, ...], Field(min_length=8, max_length=8)] | None = None
    counters: _Four | None = None
    finished_ids: _Four | None = None
    seconds: float | None = Field(default=None, gt=0, le=1e9)
    speeds: _Four | None = None
    distances: _Four | None = None
    move_ids: _Four | None = None
    reset_ids: _Four | None = None
    cycles: int = Field(default=1, ge=1, le=MAX_REPEATS)
    order: Order | None = None
    begin: bool = False
    at: float | None = None
    end: str | None = None


class Decoder:
    def __init__(self) -> None:
        self._signals: list[Any] = [None] * len(_SIGNALS)
        self._begun = False

    def entries(self, text: str) -> Iterable[Entry]:
        """Raises `ValueError`."""
        line = _Line.model_validate_json(text)
        if line.end is not None:
            return [End(line.end)]
        if line.begin:
            self._begun = True
            return [Begin(line.at or 0.0)]
        if line.at is not None and not line.order:
            return [Mark(line.at)]
        if not self._begun:
            raise ValueError("no connection has begun")
        if line.order:
            return [Given(line.order, line.at or 0.0)]
        for index, name in enumerate(_SIGNALS):
            self._signals[index] = getattr(line, name) or self._signals[index]
        if None in self._signals:
            raise ValueError(f"the first cycle has no {_SIGNALS[self._signals.index(None)]}")
        split = len(Inputs._fields)
        return [Cycle(Inputs(*self._signals[:split]), Outputs(*self._signals[split:]))] * line.cycles


def _runs(entries: Iterable[Entry]) -> Iterator[tuple[Entry, int]]:
    held: Entry | None = None
    count = 0
    for entry in entries:
        if isinstance(entry, Cycle) and entry == held and count < MAX_REPEATS:
            count += 1
            continue
        if held:
            yield held, count
        held, count = entry, 1
    if held:
        yield held, count


def _line(document: dict[str, Any]) -> str:
    return json.dumps(document, separators=(",", ":"), default=BaseModel.model_dump) + "\n"
