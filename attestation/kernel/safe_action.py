"""What a device is owed after a latch, until it has shown it.

The safe action may depend on the state, as in `If(heat, Off)`, and after a failure neither the model nor the
device's record need be true. So it is worked out for each state that the device may be in, and a command
stays owed until an attempt that held it has been answered without a failure.
"""

from collections.abc import Iterable

from attestation.monitor import Event, Monitor, State, Verdict
from attestation.monitor.evaluation import Variables

# The least time between two attempts, so that a device which fails at once is not flooded.
RETRY_MS = 100
# How long an attempt may go without a result. It doubles, so that a slow device is not cut off for ever.
PATIENCE_MS = 3000


class SafeAction:
    def __init__(self, monitor: Monitor) -> None:
        self.attempts = 0
        # When the next attempt is due.
        self.again_at = self._began = 0
        # Whether the present attempt may still succeed.
        self.counts = False
        self._monitor = monitor
        self._owed: list[Event] = []
        # The record that would show the present attempt.
        self._result: Variables | None = None
        self._patience = PATIENCE_MS

    def owe(self, possible: Iterable[Variables]) -> None:
        for variables in possible:
            self._owed = _ending_with(self._owed, self._monitor.latch(State(variables)))

    def attempt(self, verdict: Verdict, now: int) -> list[Event]:
        """Returns the commands to send. `verdict` is the monitor's for a latch in the likeliest state."""
        # These may be the reason for the latch. Any other check has kept a command from being sent.
        is_whole = verdict.broken is None or verdict.broken.kind in ("invariant", "assumption")
        self._result = self._monitor.record(verdict.state.variables) if is_whole else None
        self._began, self.again_at, self.counts = now, now + self._patience, True
        self.attempts += 1
        return _ending_with(self._owed, verdict)

    def is_shown_by(self, record: Variables) -> bool:
        """Ask only with a record that was taken after all commands had been answered."""
        if self.counts:
            self._owed = []
        return self.counts and record == self._result

    def discount(self) -> None:
        if self.counts:
            self.counts = False
            self.again_at = self._began + (RETRY_MS if self.attempts > 1 else 0)

    def be_more_patient(self) -> None:
        self._patience *= 2


def _ending_with(owed: list[Event], verdict: Verdict) -> list[Event]:
    commands = [act.event for act in verdict.acts]
    return [*(one for one in owed if one not in commands), *commands]
