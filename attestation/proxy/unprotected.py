"""A referee that checks nothing, to show on a simulator what the real one prevents."""

from attestation.monitor import Event, State
from attestation.proxy.turns import Referee, Waiter
from attestation.records import Turn

# Without the protocol nobody knows whether a command follows a reply. This is how long one is awaited.
COMMAND_WAIT_SECONDS = 0.5


class Bystander(Referee):
    """Forwards every reply and command, and waits for a silent controller for ever. Stops still latch."""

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

    def _proceed(self, turn: Turn) -> None:
        if self._held or turn.commands:
            super()._proceed(turn)
        else:
            self._ports.set_deadline(COMMAND_WAIT_SECONDS)

    def _step(self, event: Event) -> State:
        return self.state

    def _judge(self, event: Event) -> State:
        return self.state
