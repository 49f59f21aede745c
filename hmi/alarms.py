"""The alarm list, as in ISA-18.2: an alarm stays until its cause has gone and someone has acknowledged it.

No I/O and no clock. Conditions come from hmi.conditions; events are over as soon as they are raised.
"""

from collections.abc import Callable, Collection, Iterable
from typing import Literal, NamedTuple, get_args

from pydantic import Field

from attestation.errors import printable
from hmi.files import Document
from warehouse.vocabulary import Value

Priority = Literal["high", "medium"]
Source = Literal["attestor", "driver", "simulator", "hmi"]
PRIORITIES: tuple[Priority, ...] = get_args(Priority)
MAX_OPEN = 100
MAX_CLOSED = 100
MAX_MESSAGE_LENGTH = 500


class Condition(NamedTuple):
    source: Source
    code: str
    priority: Priority
    message: str
    advice: str = ""
    # It must hold this long to count, so that a restart or a reset sets off no flood.
    delay: float = 0.0


class Alarm(Value):
    id: int
    source: Source
    code: str
    priority: Priority
    message: str
    advice: str
    raised: float = Field(description="Seconds since 1970, as all times.")
    active: bool = Field(description="Whether the cause is still there.")
    count: int = Field(default=1, description="How often it came while nobody had acknowledged it.")
    acknowledged: float | None = None
    acknowledged_by: str | None = None

    @property
    def key(self) -> tuple[str, ...]:
        return self.source, self.code, self.message


class Ledger(Document):
    last_id: int = 0
    open: list[Alarm] = Field(default_factory=list)
    closed: list[Alarm] = Field(default_factory=list)


class Alarms:
    def __init__(self, ledger: Ledger, on_change: Callable[[], None]) -> None:
        self._last_id = ledger.last_id
        self._open = {alarm.key: alarm for alarm in ledger.open}
        self._closed = ledger.closed
        self._holding_since: dict[Condition, float] = {}
        self._on_change = on_change

    @property
    def ledger(self) -> Ledger:
        return Ledger(last_id=self._last_id, open=self.open, closed=self._closed)

    @property
    def open(self) -> list[Alarm]:
        """What needs attention most comes first."""
        return sorted(
            self._open.values(),
            key=lambda a: (a.acknowledged is not None, PRIORITIES.index(a.priority), -a.id),
        )

    def observe(self, conditions: Iterable[Condition], blind_to: Collection[str], now: float) -> None:
        """`conditions` are all that hold. The alarms of a source that cannot be seen stay as they are."""
        self._holding_since = {c: self._holding_since.get(c, now) for c in conditions}
        holding = {_key(condition): condition for condition in self._holding_since}
        for alarm in self.open:
            if alarm.active and alarm.key not in holding and alarm.source not in blind_to:
                self._put(alarm.model_copy(update={"active": False}))
        for key, condition in holding.items():
            is_due = now - self._holding_since[condition] >= condition.delay
            if is_due and not (key in self._open and self._open[key].active):
                self._raise(condition, now, active=True)

    def event(self, condition: Condition, now: float) -> None:
        self._raise(condition, now, active=False)

    def acknowledge(self, ids: Collection[int], who: str, now: float) -> None:
        for alarm in self.open:
            if alarm.id in ids and alarm.acknowledged is None:
                self._put(alarm.model_copy(update={"acknowledged": now, "acknowledged_by": who}))

    def _raise(self, condition: Condition, now: float, *, active: bool) -> None:
        earlier = self._open.get(_key(condition))
        # A new id even for a repeat: an acknowledgement that is on its way was meant for the one before.
        self._last_id += 1
        alarm = Alarm(
            id=self._last_id,
            source=condition.source,
            code=condition.code,
            priority=condition.priority,
            message=_key(condition)[-1],
            advice=condition.advice,
            raised=now,
            active=active,
            count=earlier.count + 1 if earlier else 1,
        )
        self._put(alarm)
        if len(self._open) > MAX_OPEN:
            self._close(max(self.open, key=lambda a: (not a.active, PRIORITIES.index(a.priority), -a.id)))

    def _put(self, alarm: Alarm) -> None:
        self._open[alarm.key] = alarm
        if alarm.acknowledged is not None and not alarm.active:
            self._close(alarm)
        self._on_change()

    def _close(self, alarm: Alarm) -> None:
        del self._open[alarm.key]
        self._closed = [alarm, *self._closed[: MAX_CLOSED - 1]]


def _key(condition: Condition) -> tuple[str, ...]:
    return condition.source, condition.code, printable(condition.message, MAX_MESSAGE_LENGTH)
