"""The conveyor. Its light barriers are the only sensors that ever see a container."""

from drivers.backend import Failure
from drivers.motion.signals import Ports, Steps, cycles
from warehouse.config.driver import DriverConfig
from warehouse.wiring import FULL_SPEED, Motor, Sensor

INNER, OUTER = Sensor.INNER_BARRIER, Sensor.OUTER_BARRIER
_NAME = {INNER: "inner", OUTER: "outer"}
# The belt slips under a container that is held, so running it too long does no harm.
_OVERDUE = 2.5
_NUDGE_SECONDS = 0.5


class Belt:
    def __init__(self, ports: Ports, config: DriverConfig) -> None:
        self._ports = ports
        self._config = config

    @property
    def running(self) -> bool:
        return bool(self._ports.wanted.speeds[Motor.BELT])

    def blocked(self, barrier: Sensor) -> bool:
        return self._config.light_barriers and not self._ports.inputs.sensors[barrier]

    def require_clear(self, meaning: str) -> None:
        for barrier in (INNER, OUTER):
            if self.blocked(barrier):
                raise Failure(
                    "belt_occupied",
                    f"the {_NAME[barrier]} light barrier is interrupted: {meaning}; "
                    f"look at the belt, then check {barrier.port} and its lamp; "
                    "if the barriers are not wired, set driver.light_barriers = false",
                    barrier.port,
                )

    def send_out(self, *, from_fork: bool = True) -> Steps:
        seconds = self._config.belt_out_seconds
        return self._carry(INNER, OUTER, -FULL_SPEED, seconds, start_seen=not from_fork)

    def require_container(self) -> None:
        if self._config.light_barriers and not self.blocked(OUTER):
            raise _missing("no container stands at the end of the belt", OUTER)

    def take_in(self) -> Steps:
        self.require_container()
        return self._carry(OUTER, INNER, FULL_SPEED, self._config.belt_in_seconds, start_seen=True)

    def nudge(self, speed: int) -> Steps:
        self._ports.drive(Motor.BELT, speed)
        for _ in range(cycles(_NUDGE_SECONDS)):
            yield
        self._ports.drive(Motor.BELT, 0)

    def _carry(self, start: Sensor, goal: Sensor, speed: int, seconds: float, *, start_seen: bool) -> Steps:
        """Runs for the vendor's time at least, so a barrier that fails on the way cannot cut it short."""
        least, overrun = cycles(seconds), cycles(self._config.belt_overrun_seconds)
        at_goal = 0
        self._ports.drive(Motor.BELT, speed)
        for elapsed in range(round(least * _OVERDUE) + overrun):
            start_seen |= self.blocked(start)
            at_goal = at_goal + 1 if self.blocked(goal) else 0
            if elapsed >= least and (at_goal > overrun or not self._config.light_barriers):
                break
            yield
        self._ports.drive(Motor.BELT, 0)
        if self._config.light_barriers:
            self._check_arrival(start, goal, start_seen=start_seen, arrived=at_goal > overrun)

    def _check_arrival(self, start: Sensor, goal: Sensor, *, start_seen: bool, arrived: bool) -> None:
        if not start_seen and not arrived:
            raise _missing("the fork brought no container: the bay had none, or the lift missed it", start)
        if not arrived:
            raise Failure(
                "belt",
                f"the container did not reach the {_NAME[goal]} light barrier: the belt is jammed, "
                f"runs the wrong way, or lost it; check M1, then {goal.port}, "
                f"or raise driver.belt_{'out' if goal is OUTER else 'in'}_seconds",
                "M1",
            )
        if self.blocked(start):
            message = f"both light barriers are interrupted; check {start.port} and {goal.port}"
            raise Failure("barrier", message, start.port)
        if not start_seen:
            message = f"the {_NAME[start]} light barrier did not see the container; check {start.port}"
            raise Failure("barrier", message, start.port)


def _missing(symptom: str, barrier: Sensor) -> Failure:
    return Failure("no_container", f"{symptom}; if it is there, check {barrier.port}", barrier.port)
