"""A referee that checks nothing, to show on a simulator what the real one prevents."""

from attestation.journal.records import Latch, Turn
from attestation.kernel.enforcer import Enforcer
from attestation.kernel.turns import Limits, Log, Ports, Referee, Waiter
from attestation.monitor import Event, Monitor, State, Verdict

# Without the protocol nobody knows whether a command follows a reply. This is how long one is awaited.
COMMAND_WAIT_SECONDS = 0.5


class Bystander(Referee):
    """Forwards every reply and command, and waits for a silent controller for ever. Stops still latch."""

    def __init__(
        self,
        monitor: Monitor,
        state: State,
        ports: Ports,
        log: Log,
        limits: Limits,
        latch: Latch | None = None,
        *,
        enforcer: Enforcer | None = None,
    ) -> None:
        super().__init__(monitor, state, ports, log, limits, latch, enforcer=enforcer)
        # Each command belongs to a turn here, if need be to one of its own.
        self._standing = self._only_standing = set()

    def command(self, event: Event, waiter: Waiter) -> None:
        if self.turn is None and self.latch is None:
            if self._missing_peer == "driver":
                # The next driver may be a protected one, so nothing goes to it before it has said so.
                waiter.fail("the driver is not connected or not ready")
                return
            self.turn = self._log.began(None, "", "")
        super().command(event, waiter)

    def deadline_passed(self) -> None:
        if self.turn is None:
            super().deadline_passed()
        elif self._awaits_reply is None:
            self._end_turn(self.turn, None)

    def _proceed(self, turn: Turn | None) -> None:
        if self._held or (turn and turn.commands):
            super()._proceed(turn)
        else:
            self._ports.set_deadline(COMMAND_WAIT_SECONDS)

    def _step(self, event: Event) -> Verdict:
        return Verdict(True, self.state)

    def _judge(self, event: Event) -> Verdict:
        return self._step(event)
