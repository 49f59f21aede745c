"""One order at a time: sense, let the plan decide, and let the interlocks have the last word."""

from drivers.backend import Failure
from drivers.motion.belt import INNER, OUTER
from drivers.motion.interlocks import Interlocks, Veto
from drivers.motion.plans import Crane
from drivers.motion.signals import Inputs, Observer, Order, Outputs, Ports, Steps
from warehouse.config.driver import DriverConfig
from warehouse.driver_status import Telemetry
from warehouse.learned import NOTHING, Learned
from warehouse.wiring import CYCLE_SECONDS, Motor

_UNREAD = Inputs((0,) * 8, (0,) * 4, (0,) * 4)


class Motion:
    """Deterministic: its outputs depend on the configuration, the orders and the inputs alone."""

    def __init__(
        self, config: DriverConfig, observer: Observer | None = None, learned: Learned = NOTHING
    ) -> None:
        self.config = config
        self._ports = Ports(_UNREAD)
        self.crane = Crane(self._ports, config)
        self._interlocks = Interlocks(self.crane.x, self.crane.y, config)
        self._observer = observer
        # A simulator that outruns the wall clock makes one cycle in each exchange, and so does a slowed one.
        cycle = config.cycle_seconds
        self._share_of_wall_time = CYCLE_SECONDS / cycle if cycle >= CYCLE_SECONDS else 0.0
        self._order = Order("halt")
        self._plan: Steps | None = None
        # Why the last order ended early.
        self.failure: Failure | None = None
        if observer is not None:
            observer.begin()
        if learned != NOTHING:
            self.order(Order("recall", learned=learned))

    @property
    def learned(self) -> Learned:
        return self.crane.memory.learned

    @property
    def busy(self) -> bool:
        return self._plan is not None

    def order(self, order: Order) -> None:
        """Takes effect in the next step. Only "halt" may be given while another order runs."""
        if self._observer is not None:
            self._observer.order(order)
        if order.action == "halt":
            self._halt(distrust=True)
            return
        assert not self.busy, f"{order} came during {self._order}"
        if order.action == "recall":
            self.crane.recall(order.learned or NOTHING)
            return
        self._order, self._plan, self.failure = order, self._steps(order), None

    def abort(self, failure: Failure) -> None:
        """For a fault that the link has found."""
        self.order(Order("halt"))
        self.failure = failure

    def step(self, inputs: Inputs) -> Outputs:
        ports, crane = self._ports, self.crane
        ports.inputs, before = inputs, ports.wanted
        seconds = inputs.seconds * self._share_of_wall_time
        ports.seconds = seconds = seconds if seconds > CYCLE_SECONDS else CYCLE_SECONDS
        ports.pace += (seconds - ports.pace) / 8
        crane.x.sense()
        crane.y.sense()
        try:
            if self._plan and next(self._plan, True):
                self._plan = None
                ports.stop_all()
            self._interlocks.check(inputs, ports.wanted, self._order.station, self._order.lift)
        except Failure as failure:
            self.failure = failure
            # A jog that was vetoed before it began has cast doubt on nothing.
            harmless = isinstance(failure, Veto) and self._order.action == "jog" and not any(before.speeds)
            self._halt(distrust=not harmless)
        if self._observer is not None:
            self._observer.cycle(inputs, ports.wanted)
        return ports.wanted

    def telemetry(self) -> Telemetry:
        crane, speeds = self.crane, self._ports.wanted.speeds
        x, y = (axis.position if axis.encoder.referenced else None for axis in (crane.x, crane.y))
        return Telemetry(
            x=x,
            y=y,
            fork=crane.fork.extension,
            belt=(speeds[Motor.BELT] > 0) - (speeds[Motor.BELT] < 0),
            inner_barrier_blocked=crane.belt.blocked(INNER),
            outer_barrier_blocked=crane.belt.blocked(OUTER),
            motors=speeds,
            inputs=self._ports.inputs.sensors,
        )

    def _steps(self, order: Order) -> Steps:
        # A generator, so that the plan is made from the inputs of its first cycle.
        yield from self.crane.plan(order)

    def _halt(self, *, distrust: bool) -> None:
        self._plan = None
        self._ports.stop_all()
        if distrust:
            self.crane.distrust()
