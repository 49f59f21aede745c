"""The mediator of a guard that only watches: each of the program's outputs passes, and none is judged."""

from collections.abc import Sequence

from drivers.motion.signals import Inputs, Outputs, Ports
from guards.txt.crane import Load
from guards.txt.mediator import Mediator
from warehouse.txt.firmware import Reply, Request
from warehouse.wiring import Motor


class Relay(Mediator):
    _ports: Ports | None = None
    _move_ids: tuple[int, ...] = (0, 0, 0, 0)
    _has_moved = False

    @property
    def outputs(self) -> Outputs:
        return self._ports.wanted if self._ports else Outputs()

    @property
    def has_machine(self) -> bool:
        return self._ports is not None

    def cycle(self, inputs: Inputs, carried: int, reset_echoes: Sequence[int]) -> None:
        ports = self._ports = self._ports or Ports(inputs)
        counts, ports.inputs = zip(ports.inputs.counters, inputs.counters, strict=True), inputs
        self._txt.sense(
            (inputs.sensors[:8], tuple(new - old if new >= old else max(new, 0) for old, new in counts))
        )
        self._mind_silence(inputs.seconds)
        self.guard.observed((), (), carried)
        self._pass_on(ports, self._move_ids)

    def lose_machine(self, reason: str) -> None:
        super().lose_machine(reason)
        self._ports = None

    def exchange(self, request: Request) -> Reply | None:
        if not (self._ports and self._txt.online):
            return None
        reply = self._txt.reply()
        self._txt.accept(request)
        self._is_heard, self._silent_cycles, self._silent_seconds = True, 0, 0.0
        self._pass_on(self._ports, tuple(request.motor_ids))
        return reply

    def _pass_on(self, ports: Ports, move_ids: tuple[int, ...]) -> None:
        wanted = self._stale.without(self._txt.outputs(), is_latched=self.guard.latch is not None)
        if any(wanted) and not self._has_moved:
            # Nobody follows the containers now.
            self._has_moved = True
            self.ledger.follow(Load(doubt=True), is_belt_clear=False)
        may_run = self._is_heard and self._has_supply and self.ledger.is_on_disk
        for motor in Motor:
            power = wanted[motor] * may_run
            if move_ids[motor] != self._move_ids[motor] and motor in (Motor.X, Motor.Y):
                ports.move(motor, power, self._txt.remaining(motor) or 0)
            elif power != ports.wanted.speeds[motor]:
                ports.drive(motor, power)
        self._move_ids = move_ids
