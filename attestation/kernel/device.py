"""What a wire must offer the enforcer, and the commands that it has yet to confirm."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

from attestation.journal.records import Cause
from attestation.language.syntax import MAX_TIME
from attestation.monitor import Event
from attestation.monitor.evaluation import Variables


class Device(ABC):
    """It reports back through the enforcer's `answered`, `observed`, `failed` and `lost`.

    A number counts as answered only when the device has answered a frame that carried those commands.
    What the wire meant to send is no evidence.
    """

    # Whose doing a latch is that the device brings about.
    party: Cause = "machine"
    absence = "the device does not answer"
    # How long an answer may take, in place of the protocol's latency, if the proof does not rest on that.
    answer_ms: int | None = None

    @abstractmethod
    def send(self, commands: Sequence[Event], number: int) -> None:
        """Delivers them in order, and does not block. Numbers count up from 1."""

    def look(self) -> None:  # noqa: B027
        """The enforcer wants the device's record. A wire that polls anyway needs to do nothing."""

    def hang_up(self, reason: str) -> None:  # noqa: B027
        """Gives up on all answers that are owed. A wire whose frames time out needs to do nothing."""


class Promised(Device):
    """A released port, which takes no numbers and promises to report what it cannot deliver in time."""

    answer_ms = MAX_TIME

    def __init__(self, deliver: Callable[[Sequence[Event]], None], answered: Callable[[int], None]) -> None:
        self._deliver, self._answered = deliver, answered

    def send(self, commands: Sequence[Event], number: int) -> None:
        self._deliver(commands)
        self._answered(number)


class Sent(NamedTuple):
    # The model's variables as they are if these commands never arrive.
    before: Variables
    # In the enforcer's milliseconds. None for a move that may take as long as it likes.
    due: int | None
    what: str


class Deliveries:
    def __init__(self, device: Device) -> None:
        self.last_number = 0
        self.open: dict[int, Sent] = {}
        self._device = device

    def send(self, commands: Sequence[Event], sent: Sent) -> None:
        self.last_number += 1
        self.open[self.last_number] = sent
        self._device.send(commands, self.last_number)

    def first_late(self) -> int | None:
        return min((sent.due + 1 for sent in self.open.values() if sent.due is not None), default=None)

    def late(self, now: int) -> Sent | None:
        return next((sent for sent in self.open.values() if sent.due is not None and sent.due < now), None)
