"""A DC motor and the part that it moves."""

from sim.dimensions import STICTION_PWM
from warehouse.wiring import FULL_SPEED

# Dry friction ends a coast below this share of full speed.
_STANDSTILL = 0.02


class Drive:
    """Speed follows the voltage with a first-order lag, so the coast is proportional to the speed."""

    def __init__(self, full_speed: float, coast: float, position: float = 0.0) -> None:
        """`full_speed` is the way made in one cycle, and `coast` the way that it takes to stop from it."""
        self.full_speed = full_speed
        self.coast = coast
        self.position = position
        self.velocity = 0.0
        self.stalled = False
        self.reversed = False
        # Where it last met something. It must back off before a touch counts as a new one.
        self._contact: float | None = None
        self._pushing = 0
        self._reported = False

    def advance(self, pwm: int) -> None:
        """One cycle. A positive `pwm` lowers the position."""
        if self.stalled:
            self.velocity = 0.0
            return
        power = max(abs(pwm) - STICTION_PWM, 0) / (FULL_SPEED - STICTION_PWM)
        target = self.full_speed * (-power if (pwm > 0) != self.reversed else power)
        self.velocity += (target - self.velocity) * self.full_speed / (self.full_speed + self.coast)
        if not power and abs(self.velocity) < _STANDSTILL * self.full_speed:
            self.velocity = 0.0
        self.position += self.velocity
        if self._contact is not None and abs(self.position - self._contact) > 2 * self.full_speed:
            self._contact = None

    def hit(self, obstacle: float, gentle_speed: float = 0.0, gentle_cycles: int = 0) -> bool:
        """Stops at `obstacle`. True once for each contact that is too fast or pushed for too long."""
        if self._contact is None:
            self._contact, self._pushing, self._reported = obstacle, 0, False
        self._pushing += 1
        violent = abs(self.velocity) > gentle_speed * self.full_speed or self._pushing > gentle_cycles
        self.position, self.velocity = obstacle, 0.0
        if self._reported or not violent:
            return False
        self._reported = True
        return True
