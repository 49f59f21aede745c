"""A DC motor and the part that it moves."""

from sim.dimensions import STICTION_PWM
from warehouse.wiring import FULL_SPEED

# Dry friction ends a coast below this share of full speed.
_STANDSTILL = 0.02


class Drive:
    """Speed follows the voltage with a first-order lag, so the coast is proportional to the speed."""

    def __init__(
        self,
        full_speed: float,
        coast: float,
        position: float = 0.0,
        *,
        start_powers: tuple[int, int] = (STICTION_PWM, STICTION_PWM),
        play: float = 0.0,
    ) -> None:
        """`full_speed` is the way made in one cycle, and `coast` the way that it takes to stop from it.

        `start_powers` are for a positive and for a negative PWM value. `play` is the way that the motor
        makes alone after a change of direction.
        """
        self.full_speed = full_speed
        self.coast = coast
        self.position = position
        self.start_powers = start_powers
        self.play = play
        # How much of the play is taken up toward higher positions.
        self.taken_up = 0.0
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
        full_speed, way = self.full_speed, self.velocity
        if self.reversed:
            pwm = -pwm
        start = self.start_powers[pwm < 0]
        if pwm > start:
            target = full_speed * ((start - pwm) / (FULL_SPEED - start))
        elif -pwm > start:
            target = full_speed * ((-pwm - start) / (FULL_SPEED - start))
        else:
            target = 0.0
        way += (target - way) * full_speed / (full_speed + self.coast)
        if not target and abs(way) < _STANDSTILL * full_speed:
            way = 0.0
        self.velocity = way
        if self.play:
            wound = self.taken_up + way
            self.taken_up = self.play if wound > self.play else wound if wound > 0 else 0.0
            way = wound - self.taken_up
        self.position += way
        if self._contact is not None and abs(self.position - self._contact) > 2 * full_speed:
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
