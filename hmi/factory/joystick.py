"""When to answer the gripper's request to calibrate. No I/O: the caller says what time it is.

The operator picks "calibrate the warehouse" by pushing the stick. Our answer sends the gripper back to idle,
where the same push orders a white workpiece. So the answer waits until the stick has been let go.
"""

from math import inf

from warehouse.vendor.messages import Joystick

# A stick that is let go swings through the middle, and the far side orders blue.
SETTLE_SECONDS = 0.5
# All that we can do if we did not hear the push: give the operator time to let go.
UNHEARD_SECONDS = 3.0


class CalibrationAnswer:
    def __init__(self) -> None:
        self._is_pushed = False
        self._is_owed = False
        self._due = inf

    def hear_stick(self, stick: Joystick, now: float) -> None:
        if self._is_pushed and stick.is_centered:
            self._due = now + SETTLE_SECONDS
        self._is_pushed = not stick.is_centered

    def ask(self, now: float) -> None:
        self._is_owed, self._due = True, now + UNHEARD_SECONDS

    def settle(self) -> None:
        """It was given, or nobody waits for it any longer."""
        self._is_owed = False

    def is_due(self, now: float) -> bool:
        return self._is_owed and not self._is_pushed and now >= self._due
