"""The fork. It has a switch at each end and no encoder, so only time can show that a switch lies.

A switch that closes sooner than it has before is proved: the fork backs off until it opens, and returns.
That costs a moment and is never a false alarm.
"""

from collections.abc import Generator

from drivers.backend import Failure
from drivers.motion.signals import Ports, Steps, cycles
from warehouse.config.driver import DriverConfig
from warehouse.wiring import CYCLE_SECONDS, FULL_SPEED, Motor, Sensor

RETRACTED, EXTENDED = Sensor.FORK_RETRACTED, Sensor.FORK_EXTENDED
_TOWARD = {RETRACTED: 1, EXTENDED: -1}
_NAME = {RETRACTED: "retracted", EXTENDED: "extended"}
# A stroke that is this much of the longest so far needs no proof, and one this much longer has failed.
_FULL_STROKE = 0.97
_OVERDUE = 1.25
_TRY = cycles(0.45)


class Fork:
    def __init__(self, ports: Ports, config: DriverConfig) -> None:
        self._ports = ports
        self._config = config
        self.distrust()
        # 0 is retracted and 1 extended.
        self._estimate: float | None = None

    def distrust(self) -> None:
        self._proved = False
        # The longest stroke toward each switch, in exchanges and in seconds.
        self._longest: dict[Sensor, tuple[int, float]] = {}

    @property
    def retracted(self) -> bool:
        return self._at(RETRACTED) and not self._at(EXTENDED)

    @property
    def extension(self) -> float | None:
        return 0.0 if self.retracted else 1.0 if self._at(EXTENDED) else self._estimate

    def extend(self) -> Steps:
        return self._stroke(RETRACTED, EXTENDED)

    def retract(self) -> Steps:
        return self._stroke(EXTENDED, RETRACTED)

    def make_sure_retracted(self) -> Steps:
        """Before the first travel: a switch that is stuck would say the same with the fork in the rack."""
        if not self.retracted:
            raise self.not_retracted()
        if not self._proved:
            yield from self._prove(RETRACTED)

    def not_retracted(self) -> Failure:
        if self._at(RETRACTED):
            return Failure("fork", "the fork reads both retracted and extended; check I6 and I7", "I7")
        message = "the fork is not retracted, or its switch I6 is broken; run `hbw reconcile`"
        return Failure("fork_out", message, "I6")

    def _at(self, switch: Sensor) -> bool:
        return bool(self._ports.inputs.sensors[switch])

    def _stroke(self, start: Sensor, goal: Sensor) -> Steps:
        if self._at(goal):
            return
        whole = self._at(start)
        exchanges = yield from self._leave(start, FULL_SPEED)
        seconds = exchanges * CYCLE_SECONDS
        nominal = cycles(self._config.fork_seconds)
        known, known_seconds = self._longest.get(goal, (nominal, 0.0))
        self._ports.drive(Motor.FORK, _TOWARD[goal] * FULL_SPEED)
        while not self._at(goal):
            # On a slow link a stroke has few exchanges, so what was measured gives the tighter limit.
            overdue = exchanges > known * _OVERDUE and seconds > known_seconds * _OVERDUE
            if overdue or exchanges > nominal * _OVERDUE:
                raise _not_arriving(goal)
            if self._at(start):
                message = (
                    f"the switch {start.port} closed behind the fork; check it, and M3 for swapped wires"
                )
                raise Failure("fork", message, start.port)
            share = min(exchanges / known, 1.0)
            self._estimate = (share if goal is EXTENDED else 1 - share) if whole else None
            yield
            exchanges += 1
            seconds += self._ports.inputs.seconds
        self._ports.drive(Motor.FORK, 0)
        longest = self._longest.get(goal)
        if longest is None or exchanges < longest[0] * _FULL_STROKE:
            yield from self._prove(goal)
        if whole:
            self._longest[goal] = max((exchanges, seconds), longest or (0, 0.0))

    def _prove(self, switch: Sensor) -> Steps:
        speed = self._config.slow_speed
        yield from self._leave(switch, speed)
        self._ports.drive(Motor.FORK, _TOWARD[switch] * speed)
        for _ in range(self._release_cycles(speed)):
            if self._at(switch):
                break
            yield
        else:
            raise _not_arriving(switch)
        self._ports.drive(Motor.FORK, 0)
        self._proved |= switch is RETRACTED

    def _leave(self, switch: Sensor, speed: int) -> Generator[None, None, int]:
        """Returns the exchanges that it took, with the motor still running."""
        # Each try is a little longer than the last, so a fork that is wired backwards never pushes for long.
        for limit in range(_TRY, self._release_cycles(speed) + _TRY, _TRY):
            for exchanges in range(limit):
                if not self._at(switch):
                    return exchanges
                self._ports.drive(Motor.FORK, -_TOWARD[switch] * speed)
                yield
            # If the switch is stuck the fork has moved, and each new attempt would take it further.
            self._ports.drive(Motor.FORK, _TOWARD[switch] * speed)
            for waited in range(limit):
                yield
                if not self._at(switch) and waited > _TRY // 2:
                    raise Failure("reversed", "the fork runs the wrong way; swap the wires of M3", "M3")
        raise Failure(
            "fork",
            f"the fork's '{_NAME[switch]}' switch stays pressed; check {switch.port}, and that M3 turns",
            switch.port,
        )

    def _release_cycles(self, speed: int) -> int:
        return cycles(self._config.fork_release_seconds * FULL_SPEED / speed)


def _not_arriving(switch: Sensor) -> Failure:
    return Failure(
        "fork",
        f"the fork did not reach its '{_NAME[switch]}' switch in time; check {switch.port} and M3, "
        "or raise driver.fork_seconds",
        switch.port,
    )
