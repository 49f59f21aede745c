"""The fork. It has a switch at each end and no encoder, so only time can show that a switch lies.

A switch that closes sooner than it has before is proved: the fork backs off until it opens, and returns.
That costs a moment and is never a false alarm.
"""

from collections.abc import Generator, Iterator

from drivers.backend import Failure
from drivers.motion.fork_limits import ForkLimits, Span
from drivers.motion.memory import Memory, Ways
from drivers.motion.signals import Ports, Steps
from warehouse.config.driver import DriverConfig
from warehouse.learned import ForkWay
from warehouse.wiring import FULL_SPEED, Motor, Sensor

RETRACTED, EXTENDED = Sensor.FORK_RETRACTED, Sensor.FORK_EXTENDED
_TOWARD = {RETRACTED: 1, EXTENDED: -1}
_NAME = {RETRACTED: "retracted", EXTENDED: "extended"}
# A stroke that is this much of the longest so far needs no proof.
_FULL_STROKE = 0.97
# Each try to leave a switch is this much longer than the last: no more may be spent against an end stop.
_TRY_SECONDS = 0.45
_POWER_STEP = 64
# Starts any fork that is fit for use, and is taken until the right power can be found.
_SURE_POWER = FULL_SPEED - _POWER_STEP
# Even an easy-running motor loses this much of its PWM value to friction.
_FRICTION = 64
# With exchanges longer than this, the fork backs off one exchange at a time, or it would reach the rack.
_SLOW_LINK_SECONDS = 0.04
_BLURRING_SECONDS = 0.02
# By then the fork has come to rest, and its switch has been read.
_SETTLING = Span(2, 0.15)
_SLACK = Span(15, 0.15)
# An exchange that is longer than this, and than three of the usual ones, held a pause of the PC.
_PAUSE_SECONDS = 0.1


class Fork:
    def __init__(self, ports: Ports, config: DriverConfig, memory: Memory | None = None) -> None:
        self._ports = ports
        self._config = config
        self._ways: Ways[ForkWay] = Ways(memory or Memory(), "fork_in", "fork_out")
        self._limits = ForkLimits(self._ways, config)
        self._learns_power = "slow_speed" in config.left_to_learn
        self.distrust()
        # 0 is retracted and 1 extended.
        self._estimate: float | None = None
        # Whether this stroke had a pause. Its times then say nothing of the fork, and would widen the limits.
        self._paused = False

    def distrust(self) -> None:
        self._proved = False
        # The longest stroke toward each switch since then, in exchanges.
        self._longest: dict[Sensor, float] = {}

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
        direction, limits, whole = _TOWARD[goal], self._limits, self._at(start)
        limit, release, self._paused = limits.stroke(direction), Span(), False
        if whole:
            # A direction that has been shown needs no careful tries.
            _, release = yield from self._leave(start, [FULL_SPEED], carefully=not self._proved)
        else:
            limit = limit.plus(limits.release(direction))
        stroke = yield from self._cross(start, goal, limit, whole=whole)
        is_telling = whole and not self._paused
        if is_telling:
            limits.note("release", direction, release)
        exchanges, longest = release.exchanges + stroke.exchanges, self._longest.get(goal)
        if longest is None or exchanges < longest * _FULL_STROKE:
            yield from self._prove(goal)
        if whole:
            self._longest[goal] = max(exchanges, longest or 0)
        if is_telling:
            limits.note("stroke", direction, stroke)

    def _watch_for_pause(self) -> None:
        self._paused |= self._ports.seconds > max(_PAUSE_SECONDS, 3 * self._ports.pace)

    def _cross(self, start: Sensor, goal: Sensor, limit: Span, *, whole: bool) -> Generator[None, None, Span]:
        ports, usual = self._ports, self._limits.usual_stroke(_TOWARD[goal])
        exchanges, seconds = 0, 0.0
        ports.drive(Motor.FORK, _TOWARD[goal] * FULL_SPEED)
        while not (sensors := ports.inputs.sensors)[goal]:
            if exchanges > limit.exchanges and seconds > limit.seconds:
                failure = self._not_arriving(goal, "fork_seconds")
                self._limits.overdue()
                raise failure
            if sensors[start]:
                message = (
                    f"the switch {start.port} closed behind the fork; check it, and M3 for swapped wires"
                )
                raise Failure("fork", message, start.port)
            share = seconds / usual if seconds < usual else 1.0
            self._estimate = (share if goal is EXTENDED else 1 - share) if whole else None
            yield
            self._watch_for_pause()
            exchanges += 1
            seconds += ports.seconds
        ports.drive(Motor.FORK, 0)
        return Span(exchanges, seconds)

    def _prove(self, switch: Sensor) -> Steps:
        toward, can_judge = _TOWARD[switch], self._learns_power and self._limits.knows_release
        power, took = yield from self._leave(switch, self._slow_powers(-toward), carefully=True)
        if can_judge:
            self._ways.note(-toward, power=power)
        if self._learns_power:
            power = max(power, self._ways[toward].power or _SURE_POWER)
        # The way back is as long as the way out. A switch that has just broken must not be waited for.
        limit = took.scaled(1.5).plus(_SLACK)
        yield from self._approach(switch, power, limit)
        # Unless the way out was short because a stop had left the gears' play taken up.
        play = self._limits.play(toward)
        rest = 1 - limit.seconds * _share(power) / play.seconds
        if rest > 0:
            yield from self._approach(switch, FULL_SPEED, play.scaled(rest))
        if not self._at(switch):
            raise self._not_arriving(switch, "slow_speed")
        self._ports.drive(Motor.FORK, 0)
        self._proved |= switch is RETRACTED

    def _approach(self, switch: Sensor, power: int, limit: Span) -> Steps:
        elapsed = Span()
        while not (self._at(switch) or elapsed.beyond(limit)):
            self._ports.drive(Motor.FORK, _TOWARD[switch] * power)
            yield
            elapsed = elapsed.later(self._ports.seconds)

    def _slow_powers(self, direction: int) -> list[int]:
        """Those to try, in turn. Too little power looks like a late switch, until the release is known."""
        first, learned = self._config.slow_speed, self._ways[direction].power
        if not self._learns_power:
            return [first]
        if not self._limits.knows_release:
            return [_SURE_POWER, FULL_SPEED]
        if learned:
            return sorted({learned, min(learned + _POWER_STEP, FULL_SPEED)})
        return list(range(first, FULL_SPEED + 1, _POWER_STEP))

    def _leave(
        self, switch: Sensor, powers: list[int], *, carefully: bool
    ) -> Generator[None, None, tuple[int, Span]]:
        """Returns the power and the time that it took. The motor may still run."""
        away, inching = -_TOWARD[switch], powers != [FULL_SPEED]
        tries, took = list(self._tries(away, powers, carefully=carefully)), Span()
        # What earlier tries have left of their way.
        lead = Span()
        for power, limit in tries:
            # The last try counts exchanges too. It is needed if a busy PC has cut the one before it short.
            if limit.exchanges and took.exchanges > 0.9 * limit.exchanges:
                break
            took = yield from self._try(switch, away * power, limit, inching=inching)
            if not self._at(switch):
                return power, took.plus(lead)
            # If the switch is stuck the fork has moved, and each new try would take it further.
            # A slow link blurs both times, and too long a way back would end on the end stop.
            pace = self._ports.pace
            spared = took.scaled(0.2 if pace > _BLURRING_SECONDS else 0)
            back, lead = Span(0, took.seconds - spared.seconds - pace), lead.plus(spared)
            yield from self._try(switch, -away * power, back, inching=inching)
            if not self._at(switch):
                message = f"the fork runs the wrong way; swap the wires of M3, or else check {switch.port}"
                raise Failure("reversed", message, "M3")
        remedy = self._limits.remedy("fork_release_seconds")
        if not self._learns_power and inching:
            remedy += ", or raise driver.slow_speed"
        symptom = f"the fork's '{_NAME[switch]}' switch stays pressed"
        message = f"{symptom}; check {switch.port}, and that M3 turns the right way; {remedy}"
        raise Failure("fork", message, switch.port)

    def _tries(self, direction: int, powers: list[int], *, carefully: bool) -> Iterator[tuple[int, Span]]:
        """No try takes the fork further than its release allows, however easily its motor runs."""
        for power in powers:
            limit = self._limits.release(direction).scaled(1 / _share(power))
            if carefully and power == powers[0]:
                for number in range(1, int(limit.seconds / _TRY_SECONDS) + 1):
                    yield power, Span(0, number * _TRY_SECONDS)
            yield power, Span(0, limit.seconds)
        yield power, limit

    def _try(self, switch: Sensor, speed: int, limit: Span, *, inching: bool) -> Generator[None, None, Span]:
        """Drives until the switch opens or the limit is passed, and returns for how long."""
        ports, driven = self._ports, Span()
        while self._at(switch) and not driven.beyond(limit):
            ports.drive(Motor.FORK, speed)
            yield
            if inching and max(ports.pace, ports.seconds) > _SLOW_LINK_SECONDS:
                ports.drive(Motor.FORK, 0)
                yield
            self._watch_for_pause()
            driven = driven.later(ports.seconds)
        waited = Span()
        while self._at(switch) and not waited.beyond(_SETTLING):
            ports.drive(Motor.FORK, 0)
            yield
            waited = waited.later(ports.seconds)
        return driven

    def _not_arriving(self, switch: Sensor, key: str) -> Failure:
        symptom = f"the fork did not reach its '{_NAME[switch]}' switch in time"
        remedy = self._limits.remedy(key)
        return Failure("fork", f"{symptom}; check {switch.port} and M3; {remedy}", switch.port)


def _share(power: int) -> float:
    """Of full speed, at most."""
    return (power - _FRICTION) / (FULL_SPEED - _FRICTION)
