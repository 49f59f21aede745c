"""What the two light barriers and the belt's own running say of a container on the belt."""

from typing import Literal

from drivers.motion.signals import Ports
from guards.txt.fork import least_share
from warehouse.wiring import FULL_SPEED, Motor

Holds = Literal["clear", "seated", "loose", "outer"]

# At full power, the whole belt takes less than this.
_CLEARING_SECONDS = 3.0
# For so many exchanges after the belt has stopped, it may still carry a container out of a barrier.
_COASTING = 10


class Belt:
    def __init__(self, ports: Ports, *, expects_container: bool) -> None:
        self.power = 0
        self.holds: Holds = "loose" if expects_container else "clear"
        self.inner = self.outer = False
        self._ports = ports
        self._coasting, self._ran_outward = 0, False
        # Since a barrier last changed, or the belt turned round. Inward is positive.
        self._run = 0.0

    def drive(self, power: int) -> None:
        self._ports.drive(Motor.BELT, power)
        self.power, self._ran_outward = power, power < 0 or (self._ran_outward and self._coasting > 0)
        if power * self._run < 0:
            self._run = 0.0

    def receive(self) -> None:
        """The fork has set a container down."""
        self.holds, self.inner, self._run = "seated", True, 0.0

    def give_up(self) -> None:
        """The fork has lifted the container off."""
        self.holds, self.inner = "clear", False

    def sense(self, inner: bool, outer: bool, seconds: float) -> None:
        """`inner` and `outer` say whether a container on the belt interrupts that barrier."""
        if inner != self.inner or (outer != self.outer and not inner):
            self._run = 0.0
        elif abs(self.power) >= FULL_SPEED // 2:
            self._run += seconds * least_share(self.power) * (1 if self.power > 0 else -1)
        self._coasting = _COASTING if self.power else self._coasting and self._coasting - 1
        if self.power > 0 and not inner:
            self._ran_outward = False
        if inner:
            self.holds = "loose" if outer or (self._ran_outward and self._coasting) else "seated"
        elif outer:
            self.holds = "outer"
        elif self.inner or self.outer:
            # Unless the belt has carried it on, someone has taken it away.
            self.holds = "loose" if self._coasting else "clear"
        elif abs(self._run) >= _CLEARING_SECONDS:
            self.holds = "clear"
        self.inner, self.outer = inner, outer
