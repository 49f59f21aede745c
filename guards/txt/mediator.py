"""Between a program's outputs and the monitor. No I/O, so campaigns run it in lock step.

Theory of operation. The program talks to a TXT that exists only here, and that is fed with the real one's
inputs and pulses. So its distances, counters and ids work as on any TXT. Whenever that TXT's outputs differ
from the real one's, the mediator looks for a command that closes the gap and that the monitor allows: the
whole move, or the longest part of it, or a slower one. It decides nothing by itself. An axis keeps its power
for a whole move, so for a very different power it is stopped and started anew.

An output for which there is no such command waits, and runs once there is one. It is reported as withheld
unless an axis is just coming to rest, or the program has had no time to see why its motor was stopped.
"""

from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import dataclass

from attestation.errors import BadInput
from attestation.guard.core import Guard
from attestation.kernel.device import Device
from attestation.monitor import Event
from drivers.motion.signals import STAMPED, Inputs, Outputs
from guards.txt.axis import WIDE_COAST, Axis
from guards.txt.crane import Crane, Load
from guards.txt.ledger import Ledger, load_in
from guards.txt.model import CONVEYOR, LONGEST_MOVE, NOWHERE
from warehouse.client import RESTOCKED
from warehouse.config.driver import DriverConfig
from warehouse.geometry import PLACES, Calibration
from warehouse.txt.extras import Stale
from warehouse.txt.firmware import Reply, Request, Txt
from warehouse.wiring import Motor, Sensor

# A program that makes no exchange for this long, and for three of the TXT's, has gone silent.
_SILENT_SECONDS = 0.5
# For how long, and for how many of its exchanges, a program may go on driving a motor that was stopped.
_GRACE_SECONDS, _GRACE_EXCHANGES = 0.4, 8
# The longest time between two readings for the monitor if only positions change, and with no program.
_HEARTBEAT_SECONDS, _IDLE_SECONDS = 0.25, 1.0
# A move is started anew once the program has wanted so many times more or less power for so many seconds.
_OTHER_POWER, _FOR_GOOD_SECONDS = 1.25, 0.1
# On terminals a slower axis needs less room to stop in. It is not slowed below this.
_LEAST_POWER = 96
_LOST_TRACK = "the guard has lost track of a container: put each into its bay, and run `hbw restocked`"
_STUCK = "the reference switch of {} is closed although that axis is away from it; check {}"
_OFF = [0, 0, 0, 0]
_STOPS = tuple(Event(name, (0,)) for name in ("Belt", "PowerX", "Fork", "PowerY"))


@dataclass
class _Wish:
    """That one motor should run in one direction."""

    sign: int = 0
    was_granted: bool = False
    # The time and the number of the program's exchange since which it has waited.
    since: tuple[float, int] | None = None
    reported: str | None = None
    other_power_since: float | None = None


class Mediator(Device):
    guard: Guard

    def __init__(self, calibration: Calibration, config: DriverConfig, ledger: Ledger | None = None) -> None:
        self.crane: Crane | None = None
        self.ledger = ledger or Ledger()
        # What the record says, until the model has taken it over.
        self._recorded: Load | None = load_in(self.ledger.state)
        # The place that the fork is about to enter, and what the ledger has last been told.
        self._entering = NOWHERE
        self._noted: tuple[Load, bool] | None = None
        # The proof rests on distances, not on time. A command waits for one exchange, and takes another.
        self.answer_ms = round(1000 * (2 * config.link_timeout_seconds + 1))
        self._answered_through = 0
        # The first number whose stamp the TXT has yet to echo, and the stamp that it echoes now.
        self._unechoed: int | None = None
        self._echo = 0
        self._places = [calibration.positions[place] for place in PLACES]
        self._config = config
        self._txt = Txt((0,) * 8)
        self._wanted = _OFF
        self._stale = Stale(len(Motor))
        self._wishes = [_Wish() for _ in Motor]
        self._outline: object = None
        self._now = self._next_reading = 0.0
        self._exchanges = 0
        self._silent_cycles, self._silent_seconds = 0, 0.0
        self._is_heard, self._has_supply = False, True

    @property
    def outputs(self) -> Outputs:
        return self.crane.ports.wanted if self.crane else Outputs()

    @property
    def has_program(self) -> bool:
        return self._is_heard

    @property
    def has_machine(self) -> bool:
        return self.crane is not None

    @property
    def load(self) -> Load:
        return self._recorded or Load(*self.guard.record)

    def cycle(self, inputs: Inputs, carried: int, reset_echoes: Sequence[int]) -> None:
        """After each exchange with the real TXT. Its request held the commands up to the number `carried`."""
        self._echo = reset_echoes[STAMPED]
        if self._unechoed is not None and self._echo != self.outputs.reset_ids[STAMPED]:
            carried = min(carried, self._unechoed - 1)
        else:
            self._unechoed = None
        while self._answered_through < carried:
            self._answered_through += 1
            self.guard.answered(self._answered_through)
        crane = self.crane = self.crane or Crane(inputs, self.load, self._config)
        self._txt.sense((inputs.sensors[:8], crane.sense(inputs)))
        self._now += inputs.seconds
        self._mind_silence(inputs.seconds)
        if self.guard.latch:
            self._stale.without(self._txt.outputs(), is_latched=True)
        if crane.outline() != self._outline or self._now >= self._next_reading or self.guard.wants_record:
            self._read(crane)
            self._mediate(crane)
        elif self._txt.outputs() != self._wanted or any(wish.other_power_since for wish in self._wishes):
            self._mediate(crane)
        self._note(crane)

    def supply(self, is_on: bool) -> None:
        """Whether the stop line lets the motors have power. While it does not, their outputs wait."""
        if is_on != self._has_supply:
            self._has_supply, self._outline = is_on, None

    def lose_machine(self, reason: str) -> None:
        self.guard.lost(reason)
        self.crane = self._unechoed = None

    def send(self, commands: Sequence[Event], number: int) -> None:
        assert self.crane
        for command in commands:
            self.crane.obey(command)
        self.crane.load = self.load
        if self.guard.owes_safe_action:
            self._unechoed = self._unechoed or number
            self.crane.ports.reset_counter(STAMPED, unlike=self._echo)

    def start_online(self) -> None:
        self._txt.online = True
        if self.crane:
            self.crane.x.stalls_at = self.crane.y.stalls_at = 0

    def stop_online(self) -> None:
        """Also when the program has gone without saying so."""
        self._txt.go_offline()
        was_heard, self._is_heard = self._is_heard, False
        if self.crane and was_heard and any(self.outputs.speeds):
            self._read(self.crane)
        self._outline = None

    def configure(self, is_motor: Sequence[bool], input_modes: Sequence[tuple[int, int]]) -> None:
        self._txt.configure(is_motor, input_modes)

    def exchange(self, request: Request) -> Reply | None:
        crane, txt = self.crane, self._txt
        if not (crane and txt.online):
            return None
        reply = txt.reply()
        txt.accept(request)
        self._exchanges += 1
        # Later changes wait for the next cycle, so that a flood of them cannot fill the journal any faster.
        is_first_in_cycle = self._silent_cycles > 0
        self._silent_cycles, self._silent_seconds = 0, 0.0
        if not self._is_heard:
            self._is_heard, self._outline = True, None
        elif is_first_in_cycle and self._outline and txt.outputs() != self._wanted:
            self._mediate(crane)
        return reply

    def _mind_silence(self, seconds: float) -> None:
        self._silent_cycles += 1
        self._silent_seconds += seconds
        if self._is_heard and self._silent_cycles > 3 and self._silent_seconds > _SILENT_SECONDS:
            self._is_heard, self._outline = False, None

    def _read(self, crane: Crane) -> None:
        guard, sensors, load, problem = self.guard, (*crane.reading(), self._is_heard), None, ""
        self._outline = crane.outline()
        for axis, switch in ((crane.x, Sensor.X_HOME), (crane.y, Sensor.Y_HOME)):
            if axis.has_stuck_switch:
                guard.fault(
                    problem := _STUCK.format(axis.motor.name.lower(), self._config.worded(switch.port))
                )
        # No sensor shows the load. So a stop counts by the TXT's echo, and by encoders that stand still.
        is_still = guard.wants_record and crane.x.still and crane.y.still
        if is_still and guard.owes_safe_action and guard.is_vouched(RESTOCKED):
            # The operator's word would change the record by which the safe action is judged, so it waits.
            guard.observed(None, tuple(self.load), self._answered_through, problem)
            return
        if is_still:
            load = self._load_to_start_from(crane, sensors)
            problem = _LOST_TRACK if load.doubt and load.place == NOWHERE else problem
        guard.observed(sensors, load and tuple(load), self._answered_through, problem)
        if load and tuple(load) == guard.record:
            self._recorded = None
        self._next_reading = self._now + (_HEARTBEAT_SECONDS if self._is_heard else _IDLE_SECONDS)
        crane.load = self.load

    def _load_to_start_from(self, crane: Crane, sensors: tuple[object, ...]) -> Load:
        load = self.load
        if self.guard.is_vouched(RESTOCKED):
            load = Load()
            if not (crane.belt.inner or crane.belt.outer):
                crane.belt.give_up()
        try:
            self.guard.monitor.adopt(tuple(load), sensors)
        except BadInput:
            # The fork was in a place, and where it is now does not show what it has done there.
            return load._replace(place=NOWHERE, doubt=True)
        return load

    def _note(self, crane: Crane) -> bool:
        """Keeps the record up to date, and says whether that is on disk."""
        load = crane.load if self._entering == NOWHERE else crane.load._replace(place=self._entering)
        facts = load, crane.belt.holds == "clear"
        # Until a program has come, a container that waits at the conveyor stays as the driver has left it.
        is_untouched = self._noted is None and not self._is_heard and load == load_in(self.ledger.state)
        if not (self._recorded or is_untouched) and (facts != self._noted or self.guard.wants_to_start):
            self._noted = facts
            self.ledger.follow(load, is_belt_clear=facts[1])
        return self.ledger.is_on_disk

    def _mediate(self, crane: Crane) -> None:
        guard = self.guard
        wanted = self._wanted = self._txt.outputs()
        self._entering = NOWHERE
        if guard.latch or guard.wants_record:
            return
        wanted = self._stale.without(wanted, is_latched=False)
        if not (self._is_heard and self._has_supply):
            wanted = _OFF
        for motor, granted in enumerate(crane.ports.wanted.speeds):
            if granted and (
                wanted[motor] * granted <= 0 or self._must_start_anew(crane, motor, wanted[motor])
            ):
                guard.propose([_STOPS[motor]], "the program")
        for motor, power in enumerate(wanted):
            wish = self._wishes[motor]
            if wish.sign != (sign := (power > 0) - (power < 0)):
                wish = self._wishes[motor] = _Wish(sign)
            # If the fork and y are to start together, the fork goes first, since it cannot start later.
            gives_way = motor == Motor.Y and wanted[Motor.FORK] < 0 and not (crane.x.still or crane.x.power)
            if power and not (guard.latch or gives_way):
                self._serve(crane, Motor(motor), power, wish)

    def _must_start_anew(self, crane: Crane, motor: int, power: int) -> bool:
        if not (axis := _axis(crane, motor)):
            return False
        wish = self._wishes[motor]
        allowed = axis.power if axis.creeps else min(power, axis.gentle) if axis.seeks else power
        less, more = sorted((min(abs(allowed), abs(power)), abs(axis.power)))
        wish.other_power_since = (
            (wish.other_power_since or self._now) if more >= less * _OTHER_POWER else None
        )
        return axis.arrived or self._now - (wish.other_power_since or self._now) >= _FOR_GOOD_SECONDS

    def _serve(self, crane: Crane, motor: Motor, power: int, wish: _Wish) -> None:
        axis, granted = _axis(crane, motor), crane.ports.wanted.speeds[motor]
        if power == granted:
            return
        if axis and (granted or not axis.still):
            return
        wish.other_power_since = None
        candidates = self._candidates(crane, motor, power)
        if command := next((one for one in candidates if not self.guard.objection(one)), None):
            if command.name == "Enter":
                self._entering = command.args[0]
            if (self._entering != NOWHERE or crane.load.place != NOWHERE) and not self._note(crane):
                # It is tried again in the next cycle.
                self._outline = None
                return
            self.guard.propose([command], "the program")
            self._entering = NOWHERE
            if axis:
                axis.creeps = self._config.is_24v and abs(axis.power) < abs(power)
            wish.was_granted, wish.since = True, None
            return
        wish.since = wish.since or (self._now, self._exchanges)
        if not self._is_excused(crane, motor, wish):
            refused = candidates[-1] if axis else candidates[0]
            if (reason := self.guard.objection(refused)) != wish.reported:
                wish.reported = reason
                self.guard.propose([refused], _whereabouts(crane, motor))

    def _candidates(self, crane: Crane, motor: Motor, power: int) -> list[Event]:
        """The commands that would serve this output, the best first."""
        if motor is Motor.BELT:
            return [Event("Belt", (power,))]
        if motor is Motor.FORK:
            enter = [Event("Enter", (self._nearest_place(crane), power))] if power < 0 else []
            return [*enter, Event("Fork", (power,))]
        axis = crane.x if motor is Motor.X else crane.y
        name, coast = f"Move{motor.name}", axis.coast(power)
        whole = min(self._txt.remaining(motor) or LONGEST_MOVE, LONGEST_MOVE)

        def is_refused(distance: int) -> bool:
            return self.guard.objection(Event(name, (power, distance, coast))) is not None

        if not is_refused(whole):
            # With room to spare, a longer coast than ever before is no reason to latch.
            coasts = [max(coast, WIDE_COAST), coast] if crane.load.place == NOWHERE else [coast]
            return [Event(name, (power, whole, allowance)) for allowance in coasts]
        gently = Event(name, (min(power, axis.gentle), whole, coast))
        if motor is Motor.X and crane.load.place != NOWHERE:
            # A part of that way would only push the fork to the side of its opening.
            return [gently]
        if axis.between and not is_refused(1):
            return [Event(name, (power, bisect_left(range(1, whole), True, key=is_refused), coast))]
        slower = max(abs(power) * 2 // 3, _LEAST_POWER) * (1 if power > 0 else -1)
        may_creep = self._config.is_24v and crane.load.place != NOWHERE and abs(slower) < abs(power)
        creeping = self._candidates(crane, motor, slower) if may_creep else []
        return [*creeping, gently if power > 0 else Event(name, (power, 1, coast))]

    def _nearest_place(self, crane: Crane) -> int:
        x, y = (axis.between[0] if axis.between else 0 for axis in (crane.x, crane.y))
        # x decides first, since the conveyor's room reaches up to the switch.
        ways = [3 * abs(place.x - x) + abs(place.y - y) for place in self._places]
        return ways.index(min(ways)) if crane.load.place == NOWHERE else crane.load.place

    def _is_excused(self, crane: Crane, motor: Motor, wish: _Wish) -> bool:
        if any(not (axis.still or axis.power) for axis in (crane.x, crane.y)):
            return True
        if motor is Motor.Y and crane.load.place == CONVEYOR and crane.fork.power < 0:
            # Programs save time by extending the fork on the way down. y only waits for that.
            return True
        if axis := _axis(crane, motor):
            is_at_end = wish.sign > 0 and axis.at_switch
        else:
            is_at_end = motor is Motor.FORK and (
                crane.fork.retracted if wish.sign > 0 else crane.fork.extended
            )
        assert wish.since
        seconds, exchanges = self._now - wish.since[0], self._exchanges - wish.since[1]
        return (wish.was_granted or is_at_end) and (seconds < _GRACE_SECONDS or exchanges < _GRACE_EXCHANGES)


def _axis(crane: Crane, motor: int) -> Axis | None:
    return crane.x if motor == Motor.X else crane.y if motor == Motor.Y else None


def _whereabouts(crane: Crane, motor: Motor) -> str:
    telemetry = crane.telemetry()
    x, y = ("unknown" if position is None else position for position in (telemetry.x, telemetry.y))
    return f"{motor.port} ({motor.name.lower()}), with x = {x} and y = {y}"
