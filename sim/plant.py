"""The physical warehouse. It knows motor outputs and geometry, never orders, and it is the judge.

A retracted fork can travel anywhere. Once it is out, the crane is confined to the opening that the fork
went into. Steel stops a motor; a container gives way and falls.
"""

from collections.abc import Mapping, Sequence
from math import floor, inf
from typing import NamedTuple

from attestation.errors import Refused
from sim import dimensions as dim
from sim.drive import Drive
from sim.load import Container, Incidents, Load
from warehouse.config.sim import SimConfig
from warehouse.geometry import DEFAULT_CALIBRATION, PLACES, Place, Position, Room
from warehouse.vocabulary import BAYS, Content, Workpiece
from warehouse.wiring import CYCLE_SECONDS

EMPTY_RACK = (None,) * len(BAYS)


class Inputs(NamedTuple):
    # I1 to I8: 1 is a closed contact.
    contacts: tuple[int, ...]
    # C1 to C4: the pulses of this cycle, whatever their direction.
    pulses: tuple[int, ...]


class Opening(NamedTuple):
    # None is the free air above the conveyor.
    place: Place | None
    left: float
    right: float
    top: float
    bottom: float

    def holds(self, x: float, y: float) -> bool:
        return self.left <= x <= self.right and self.top <= y <= self.bottom


class Plant:
    def __init__(
        self, config: SimConfig | None = None, workpieces: Sequence[Workpiece | None] = EMPTY_RACK
    ) -> None:
        self.config = config = config or SimConfig()
        level = config.start_power, config.start_power
        upright = config.start_power + config.y_rise_power, config.start_power
        self.x = Drive(config.x_speed * CYCLE_SECONDS, config.x_coast, start_powers=level)
        self.y = Drive(config.y_speed * CYCLE_SECONDS, config.y_coast, start_powers=upright)
        self.fork = _light_drive(config.fork_seconds, level, config.fork_release_seconds)
        self.belt = _light_drive(config.belt_seconds, level)
        # In the order of the ports M1 to M4.
        self.drives = (self.belt, self.x, self.fork, self.y)
        # Where the bays and the conveyor really are.
        self.positions: Mapping[Place, Position] = DEFAULT_CALIBRATION.positions
        self.rooms: Mapping[Place, Room] = {place: DEFAULT_CALIBRATION.room(place) for place in PLACES}
        self.belt_jammed = False
        self.load = Load(workpieces)
        self.incidents = Incidents()
        self.cycles = 0
        self.motor_cycles = 0
        # Rises whenever the load or the incidents change.
        self.revision = 0
        # The one that the fork is in.
        self.opening: Opening | None = None
        self._belt_blocked = False

    @property
    def bays(self) -> tuple[Content, ...]:
        return tuple(c.content if (c := self.load.container_of(bay)) else "empty" for bay in BAYS)

    @property
    def collisions(self) -> int:
        return self.incidents.collisions

    @property
    def drops(self) -> int:
        return self.incidents.drops

    @property
    def is_moving(self) -> bool:
        return any(drive.velocity for drive in self.drives)

    @property
    def at_handover(self) -> Container | None:
        return self.load.on_belt if self.load.belt_position >= 1 - dim.BARRIER_REACH else None

    def tick(self, outputs: Sequence[int]) -> Inputs:
        """One cycle. `outputs` are the signed PWM values of M1 to M4."""
        pulses = self.move(outputs)
        return Inputs(self.contacts(), pulses)

    def move(self, outputs: Sequence[int]) -> tuple[int, ...]:
        """A `tick` that returns only the pulses."""
        belt, x, fork, y = outputs
        self.cycles += 1
        if belt or x or fork or y:
            self.motor_cycles += 1
        x_pulses = self._move_axis(self.x, x, "x", dim.X_END_STOP) if x or self.x.velocity else 0
        y_pulses = self._move_axis(self.y, y, "y", dim.Y_END_STOP) if y or self.y.velocity else 0
        if fork or self.fork.velocity:
            self._move_fork(fork)
        if belt or self.belt.velocity:
            self._move_belt(belt)
        if self.opening and self.opening.place:
            self._lift_or_set_down(self.opening.place)
        return 0, x_pulses, 0, y_pulses

    def contacts(self) -> tuple[int, ...]:
        load, fork, outer, inner = self.load, self.fork.position, 1, 1
        if load.on_belt:
            outer = 0 if self.at_handover else 1
            inner = 0 if load.belt_position <= dim.BARRIER_REACH else 1
        if load.on_fork and fork >= dim.FORK_IN_BARRIER and self.opening and self.opening.place == "conveyor":
            inner = 0
        return (
            outer,
            0,
            0,
            inner,
            1 if self.x.position <= 0 else 0,
            1 if fork <= 0 else 0,
            1 if fork >= 1 else 0,
            1 if self.y.position <= 0 else 0,
        )

    def place(self, workpiece: Workpiece) -> None:
        """Someone puts a workpiece down at the outer end of the belt, without looking."""
        container = self.at_handover
        if container is None:
            self._drop(f"a {workpiece.color} workpiece fell: no container waited at the end of the belt")
        elif container.workpiece:
            self._collide(f"a second workpiece was put into the container of {container.home}")
            self._drop(f"the {workpiece.color} workpiece fell off the {container.content} one")
        else:
            container.workpiece = workpiece
            self.revision += 1

    def take(self) -> Workpiece | None:
        container = self.at_handover
        if container is None:
            return None
        workpiece, container.workpiece = container.workpiece, None
        self.revision += 1
        return workpiece

    def restock(self, workpieces: Sequence[Workpiece | None]) -> None:
        """An operator puts every container back into its bay. The crane stays, and so do the counts."""
        if self.is_moving:
            raise Refused("the machine is moving; stop it before you restock")
        self.load = Load(workpieces)
        if self.opening and self.opening.place in BAYS and self._height() < self._pick_up_height():
            # No container fits into a bay while the raised fork is in it, so the operator winds it back.
            self.fork.position, self.opening = 0.0, None
        self.revision += 1

    def set_pose(self, x: float, y: float, fork: float) -> None:
        """Puts the crane somewhere, as it would be found after a power cut."""
        self.x.position, self.y.position, self.fork.position = x, y, fork
        self.fork.taken_up = self.fork.play if fork >= 1 else 0.0
        self.opening = self._find_opening() if fork > dim.FORK_CLEAR else None

    def _find_opening(self) -> Opening | None:
        openings = []
        for place, (x, y) in self.positions.items():
            room = self.rooms[place]
            top = max(room.top, -dim.FREE_AIR) if place == "conveyor" else room.top
            openings.append(Opening(place, x - room.width, x + room.width, y + top, y + room.bottom))
            if place == "conveyor":
                openings.append(Opening(None, -inf, self.positions["A1"].x - dim.RACK_MARGIN, -inf, y + top))
        return next((one for one in openings if one.holds(self.x.position, self.y.position)), None)

    def _move_axis(self, axis: Drive, pwm: int, name: str, end_stop: float) -> int:
        before = axis.position
        axis.advance(pwm)
        if (
            (opening := self.opening)
            and opening.place not in BAYS
            and not opening.holds(self.x.position, self.y.position)
        ):
            # The conveyor is open to the air above it.
            opening = self.opening = self._find_opening() or opening
        if opening:
            low, high = (opening.left, opening.right) if axis is self.x else (opening.top, opening.bottom)
            if not low <= axis.position <= high and axis.hit(min(max(axis.position, low), high)):
                self._collide(f"the {name} axis travelled with the fork out, {_at(opening.place)}")
                if self.load.on_fork:
                    self._topple(self.load.on_fork)
        if not -dim.SWITCH_OVERTRAVEL <= axis.position <= end_stop:
            near = axis.position < 0
            if axis.hit(
                -dim.SWITCH_OVERTRAVEL if near else end_stop, dim.GENTLE_SPEED, dim.GENTLE_PUSH_CYCLES
            ):
                self._collide(f"the {name} axis ran into its {'near' if near else 'far'} end stop")
        return abs(floor(axis.position) - floor(before))

    def _move_fork(self, pwm: int) -> None:
        fork = self.fork
        fork.advance(pwm)
        if not -dim.FORK_OVERTRAVEL <= fork.position <= 1 + dim.FORK_OVERTRAVEL:
            inner = fork.position < 0
            # The fork is too light for its speed to matter.
            if fork.hit(
                -dim.FORK_OVERTRAVEL if inner else 1 + dim.FORK_OVERTRAVEL, inf, dim.GENTLE_PUSH_CYCLES
            ):
                self._collide(f"the fork was driven against its {'inner' if inner else 'outer'} end stop")
        if fork.position <= dim.FORK_CLEAR:
            self.opening = None
        elif self.opening is None:
            self.opening = self._find_opening()
            if self.opening is None:
                if fork.hit(dim.FORK_CLEAR):
                    self._collide(
                        f"the fork hit the frame at x = {self.x.position:.0f}, y = {self.y.position:.0f}"
                    )
            elif self.opening.place:
                self._enter(self.opening.place)

    def _enter(self, place: Place) -> None:
        load, height, room = self.load, self._height(), self.rooms[place]
        if place == "conveyor":
            standing = load.on_belt if load.belt_position < dim.BELT_OVER_FORK else None
        else:
            standing = load.rack.get(place)
        if load.on_fork and height > room.over:
            self._collide(f"the loaded fork came in too low {_at(place)}")
            self._topple(load.on_fork)
        if standing and load.on_fork:
            self._collide(f"a container was pushed against the one that stood {_at(place)}")
            self._topple(standing)
        elif standing and height < room.under:
            self._collide(f"the fork came in too high {_at(place)} and hit the container")
            self._topple(standing)

    def _lift_or_set_down(self, place: Place) -> None:
        load, height = self.load, self._height()
        if load.on_fork:
            if height > (self.rooms[place].over + self.rooms[place].down) / 2:
                self._set_down(load.on_fork, place)
        elif height < self._pick_up_height():
            if place != "conveyor":
                if container := load.rack.get(place):
                    self._lift(container, place, squarely=True)
            elif load.on_belt and load.belt_position < dim.BELT_OVER_FORK:
                self._lift(load.on_belt, place, squarely=load.belt_position <= dim.BELT_SEATED)

    def _lift(self, container: Container, place: Place, *, squarely: bool) -> None:
        if not squarely or self.fork.position < dim.FORK_UNDER:
            self._collide(f"the fork lifted one edge of the container {_at(place)}")
            self._topple(container)
            return
        self.load.remove(container)
        self.load.on_fork = container
        self.revision += 1

    def _set_down(self, container: Container, place: Place) -> None:
        load = self.load
        if self.fork.position < dim.FORK_UNDER:
            self._collide(f"a container was set down on the edge {_at(place)}")
            self._topple(container)
        elif load.on_belt if place == "conveyor" else place in load.rack:
            self._collide(f"a second container was set down {_at(place)}")
            self._topple(container)
        else:
            load.on_fork = None
            if place == "conveyor":
                load.on_belt, load.belt_position = container, 0.0
            else:
                container.home, load.rack[place] = place, container
            self.revision += 1

    def _move_belt(self, pwm: int) -> None:
        load = self.load
        self.belt.advance(pwm)
        if load.on_belt is None or self.belt_jammed:
            return
        # At either end a container rests against a stop, and the belt slips under it.
        position = min(max(load.belt_position + self.belt.velocity, 0.0), 1.0)
        if position < dim.BELT_OVER_FORK <= load.belt_position and self._fork_bars_belt():
            if not self._belt_blocked:
                self._collide("the belt ran a container against the raised fork")
            position, self._belt_blocked = dim.BELT_OVER_FORK, True
        elif position != dim.BELT_OVER_FORK:
            self._belt_blocked = False
        load.belt_position = position

    def _fork_bars_belt(self) -> bool:
        if self.opening is None or self.opening.place != "conveyor":
            return False
        return self.load.on_fork is not None or self._height() < self.rooms["conveyor"].under

    def _height(self) -> float:
        assert self.opening and self.opening.place
        return self.y.position - self.positions[self.opening.place].y

    def _pick_up_height(self) -> float:
        assert self.opening and self.opening.place
        room = self.rooms[self.opening.place]
        return (room.lifted + room.under) / 2

    def _topple(self, container: Container) -> None:
        self.load.remove(container)
        self._drop(f"the container of {container.home} ({container.content}) fell")

    def _collide(self, description: str) -> None:
        self.incidents.collisions += 1
        self._note(f"collision: {description}")

    def _drop(self, description: str) -> None:
        self.incidents.drops += 1
        self._note(f"drop: {description}")

    def _note(self, text: str) -> None:
        self.incidents.latest.append(f"{self.cycles * CYCLE_SECONDS:.2f} s, {text}")
        self.revision += 1


def _light_drive(seconds: float, start_powers: tuple[int, int], play_seconds: float = 0.0) -> Drive:
    speed, coast = CYCLE_SECONDS / seconds, dim.LIGHT_COAST_SECONDS / seconds
    return Drive(speed, coast, start_powers=start_powers, play=play_seconds / seconds)


def _at(place: Place | None) -> str:
    return {None: "above the conveyor", "conveyor": "at the conveyor"}.get(place, f"in bay {place}")
