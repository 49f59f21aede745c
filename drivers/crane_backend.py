"""A back end that moves the motors itself: jobs and the operator's calls, as orders to the motion."""

from abc import abstractmethod

from attestation.errors import Refused
from drivers.backend import Backend, Failure, Owner, Phase
from drivers.motion.axis import PROBE
from drivers.motion.core import Motion
from drivers.motion.interlocks import SLACK, Veto, at_station
from drivers.motion.signals import MOTOR_OF, Action, Order
from warehouse.driver_status import Check, Job, Measurable, Part, Telemetry, Whereabouts
from warehouse.geometry import PLACES, Place, Position
from warehouse.learned import NOTHING, Learned
from warehouse.vocabulary import Bay

# What only the operator's eye can tell of a motor that was tested.
_QUESTIONS: dict[Part, str] = {
    "x": "did the crane move toward the conveyor?",
    "y": "did the fork move up?",
    "belt": "did the belt run outward, away from the crane?",
}
# The empty fork goes in at a bay's own height, so it can leave from just below that.
_SHELVING_DEPTH = 3


class CraneBackend(Backend):
    """Its subclasses carry the orders to a TXT, real or simulated."""

    manual_control = True
    owner: Owner
    motion: Motion
    # From a job's start to its end, the hand-over included.
    engaged = False
    # Where the current order started and where it goes.
    _journey: tuple[Position, Position] | None = None

    @abstractmethod
    async def execute(self, order: Order) -> None:
        """Returns when the order is done. Raises `Failure`."""

    def recall(self, learned: Learned) -> None:
        """Replaces what the motion knows of the machine. Only between two orders."""
        self.motion.order(Order("recall", learned=learned))

    async def fetch(self, job: Job) -> None:
        self.engaged = True
        await self._phase(Phase.APPROACH, "approach", job.bay)
        await self._phase(Phase.PICK, "pick", job.bay)
        await self.carry_to_conveyor()

    async def carry_to_conveyor(self) -> None:
        self.engaged = True
        await self._phase(Phase.CARRY_OUT, "carry_out", "conveyor")
        await self._phase(Phase.DELIVER, "deliver", "conveyor")

    def leave_waiting(self) -> None:
        self.engaged = False

    async def present(self) -> None:
        self.engaged = True
        self.motion.crane.belt.require_container()

    async def put_back(self, job: Job) -> None:
        self.engaged, crane = True, self.motion.crane
        # While a container waits, a restart or a stop can cost the crane its references.
        if job.step == "put_back" and not (crane.referenced and crane.fork.extension == 1):
            await self.owner.announce(Phase.COLLECT)
            await self.recover(job.bay, "belt")
        else:
            await self._phase(Phase.COLLECT, "collect", "conveyor")
            await self._shelve(job.bay)
        self.engaged = False

    async def recover(self, bay: Bay | None, container_at: Whereabouts) -> None:
        """Pulls the fork straight back, the one move that needs no position, and returns the container."""
        if not self.motion.crane.fork.retracted:
            await self.execute(Order("retract"))
        if bay is None or container_at == "rack":
            return
        if container_at == "belt":
            await self.execute(Order("rejoin", self._station("conveyor")))
            await self._phase(Phase.COLLECT, "collect", "conveyor")
        await self._shelve(bay)

    async def require_empty_belt(self) -> None:
        await self.execute(Order("inspect_belt"))

    @property
    def fork_is_stray(self) -> bool:
        """It stays out beside a waiting container, and is pulled in before the crane next travels."""
        return not (self.motion.crane.fork.retracted or self.owner.waiting)

    async def reset(self) -> None:
        if self.fork_is_stray:
            raise Refused(self.motion.config.worded(str(self.motion.crane.fork.not_retracted())))

    async def home(self) -> None:
        self._require_retracted()
        await self._learn_from(Order("home"))

    async def go_to(self, place: Place) -> None:
        self._require_retracted()
        await self._learn_from(Order("go_to", self._station(place)))

    async def jog(self, part: Part, amount: int) -> None:
        here = self.position()
        station = here and self._nearest_station(here)
        if part == "fork":
            if amount > 0 and not (here and station and at_station(here, station, self._lift)):
                raise Refused("the fork extends only at a taught place; go to one, or teach this one first")
            if here and station and at_station(here, station, self._lift) and here.y < station.y - SLACK:
                raise Refused("this high the fork would hit a container or carry it off; lower it first")
        elif here is None and part != "belt" and abs(amount) > PROBE:
            raise Refused(f"before homing, a jog is at most {PROBE} pulses")
        try:
            await self._learn_from(Order("jog", station, part, amount, lift=self._lift))
        except Veto as veto:
            raise Refused(self.motion.config.worded(str(veto))) from None

    async def test_motor(self, part: Part) -> Check:
        self._require_retracted()
        await self.execute(Order("test", part=part))
        name, port = f"{part} motor", MOTOR_OF[part].port
        if self.motion.crane.direction_shown:
            return Check(name=name, ok=True, message="turns the right way, as its switch shows", port=port)
        return Check(name=name, ok=None, message=_QUESTIONS[part], port=port)

    async def measure(self, what: Measurable) -> None:
        """Starts from nothing, so that old limits do not judge a changed machine. A failure keeps them."""
        self._require_retracted()
        before = self.owner.learned
        fork = {"fork_in", "fork_out"}
        kept = {name: way for name, way in before if (name in fork) != (what == "fork")}
        self.recall(NOTHING.model_copy(update=kept))
        action: Action = "measure_fork" if what == "fork" else "measure_axes"
        try:
            await self.execute(Order(action, self._station("conveyor")))
        except BaseException:
            self.recall(before)
            raise
        self.owner.learn(self.motion.learned)

    def position(self) -> Position | None:
        crane = self.motion.crane
        return Position(crane.x.position, crane.y.position) if crane.referenced else None

    def telemetry(self) -> Telemetry:
        return Telemetry() if self.offline else self.motion.telemetry()

    def progress(self) -> float:
        here = self.position()
        if not (here and self._journey):
            return 0.0
        start, goal = self._journey
        return max(1 - _way(here, goal) / max(_way(start, goal), 1), 0.0)

    async def _shelve(self, bay: Bay) -> None:
        await self._phase(Phase.CARRY_BACK, "carry_back", bay)
        await self._phase(Phase.SHELVE, "shelve", bay, _SHELVING_DEPTH)

    async def _phase(self, phase: Phase, action: Action, place: Place, amount: int = 0) -> None:
        for used in (place, "conveyor"):
            if not self.owner.calibration.fits_our_driver(used):
                raise Failure(
                    "interlock", f"the machine file leaves no room at {used} for a lift of {self._lift}", "M4"
                )
        await self.owner.announce(phase)
        station, here = self._station(place), self.position()
        travels = phase in (Phase.APPROACH, Phase.CARRY_OUT, Phase.CARRY_BACK)
        self._journey = (here, station) if here and travels else None
        await self._learn_from(Order(action, station, amount=amount, lift=self._lift))

    async def _learn_from(self, order: Order) -> None:
        try:
            await self.execute(order)
        except Failure:
            self.owner.learn(self.motion.learned)
            raise
        self.owner.learn(self.motion.learned)

    @property
    def _lift(self) -> int:
        return self.owner.calibration.lift

    def _station(self, place: Place) -> Position:
        return self.owner.calibration.station(place)

    def _nearest_station(self, here: Position) -> Position:
        return min(map(self._station, PLACES), key=lambda station: _way(here, station))

    def _require_retracted(self) -> None:
        if not self.motion.crane.fork.retracted:
            raise Refused("the fork is out; retract it first")


def _way(start: Position, goal: Position) -> int:
    return max(abs(start.x - goal.x), abs(start.y - goal.y))
