"""The whole simulated machine without I/O: the TXT, the plant, the motor supply and the injected faults."""

from collections.abc import Mapping, Sequence
from random import Random
from typing import Any

from attestation.errors import Refused
from sim.attendant import Attendant
from sim.faults import Effects
from sim.plant import EMPTY_RACK, Inputs, Plant
from sim.txt import Reply, Request, Txt
from warehouse.config.sim import SimConfig
from warehouse.geometry import PLACES, Calibration, Place, Position
from warehouse.sim_faults import (
    NO_STOP_LINE,
    OF_THE_STOP_LINE,
    InjectedFault,
    kind_named,
    make_fault,
)
from warehouse.sim_status import PlantStatus
from warehouse.txt.extras import Extras
from warehouse.vocabulary import BAYS, Workpiece
from warehouse.wiring import CYCLE_SECONDS

_OFF = (0, 0, 0, 0)


class Machine:
    def __init__(
        self, config: SimConfig | None = None, workpieces: Sequence[Workpiece | None] = EMPTY_RACK
    ) -> None:
        self.plant = Plant(config, workpieces)
        self.txt = self._new_txt()
        self.txt.online = True
        # With the fault `txt4_hang`: a client has left in the wrong way.
        self.hung = False
        self.has_stop_line = self.plant.config.safety_line is not None
        self.dtr = False
        # With an extension that is idle.
        self.extras = Extras()
        color = self.plant.config.hand_over
        self.attendant = Attendant(Workpiece(color=color), looks_first=True) if color else None
        # Where the rack was built, before any fault moved it.
        self.rack = self.plant.positions
        self._faults: dict[tuple[str, ...], tuple[InjectedFault, Random]] = {}
        # The cycle at which each passing fault ends.
        self._ends: dict[str, int] = {}
        self.effects = Effects(self.plant, self.rack, ())

    @property
    def faults(self) -> tuple[InjectedFault, ...]:
        return tuple(fault for fault, _ in self._faults.values())

    @property
    def reachable(self) -> bool:
        return not (self.effects.cuts_link or self.hung)

    @property
    def cts(self) -> bool:
        """Whether the stop button is closed, as the adapter sees it."""
        return self.effects.names.isdisjoint(OF_THE_STOP_LINE)

    @property
    def powered(self) -> bool:
        return not self.has_stop_line or (self.dtr and self.cts)

    @property
    def is_coasting(self) -> bool:
        return self.plant.is_moving and not (self.powered and any(self.txt.outputs()))

    def start_online(self) -> bool:
        """What a client does after it connects. False while the TXT cannot be reached."""
        if self.reachable:
            self.txt.online = True
        return self.reachable

    def stop_online(self) -> None:
        self.txt.go_offline()

    def configure(self, is_motor: Sequence[bool], input_modes: Sequence[tuple[int, int]]) -> None:
        self.txt.configure(is_motor, input_modes)

    def lose_client(self, *, reset: bool) -> None:
        """A client has gone without stop-online. It either reset its connection or closed it."""
        if "txt4_hang" not in self.effects.names:
            return
        if reset:
            self.txt.go_offline()
        else:
            self.hung = True

    def exchange(self, request: Request) -> Reply | None:
        """Takes a cycle, or more on a slow link. None means that nothing got through, in either direction.

        The reply is made before the request takes effect, so its result shows one exchange later.
        """
        if not (self.txt.online and self.reachable):
            self.run_on()
            return None
        reply = self.exchange_locally(request)
        for _ in range(self.effects.delay_cycles()):
            self.run_on()
        return reply

    def exchange_locally(self, request: Request) -> Reply:
        """For a program on the TXT itself, which no fault of the link can hold up."""
        reply = self.txt.reply()
        self.txt.accept(request)
        self.run_on()
        return reply

    def cycle(self) -> None:
        """One cycle with the last outputs."""
        plant, txt = self.plant, self.txt
        outputs = txt.outputs() if self.powered else _OFF
        pulses = plant.move(outputs)
        if self.attendant:
            self.attendant.attend(plant)
        inputs = plant.contacts(), pulses
        txt.sense(self.effects.distort(Inputs(*inputs)) if self.effects.distorts else inputs)
        if self._ends:
            for name in [name for name, end in self._ends.items() if self.plant.cycles >= end]:
                self.clear_faults(name)

    # While its client is silent. A machine that has more than a TXT in front of it does more then.
    run_on = cycle

    def inject(self, name: str, /, seed: int = 0, **parameters: Any) -> InjectedFault:
        fault = make_fault(name, parameters, seed)
        self.add_fault(fault)
        return fault

    def can_have(self, fault: InjectedFault) -> bool:
        return self.has_stop_line or fault.name not in OF_THE_STOP_LINE

    def add_fault(self, fault: InjectedFault) -> None:
        if not self.can_have(fault):
            raise Refused(NO_STOP_LINE)
        self._faults[fault.key] = fault, Random(f"{fault.key} {fault.seed}")
        self._ends.pop(fault.name, None)
        if seconds := float(fault.parameters.get("seconds", 0)):
            self._ends[fault.name] = self.plant.cycles + round(seconds / CYCLE_SECONDS)
        if fault.name == "txt_restart":
            self.txt, self.hung = self._new_txt(), False
        elif fault.name == "unplugged_adapter":
            self.dtr = False
        elif fault.name == "missing_container":
            load = self.plant.load
            if container := load.container_of(BAYS[BAYS.index(fault.parameters["bay"])]):
                load.remove(container)
                load.set_aside.append(container)
        self.refresh()

    def clear_faults(self, name: str | None = None) -> None:
        """Clears all faults, or those of one kind. A missing container comes back to its bay."""
        kind = kind_named(name) if name else None
        self._faults = {key: entry for key, entry in self._faults.items() if kind not in (None, key[0])}
        self._ends = {name: end for name, end in self._ends.items() if kind not in (None, name)}
        if kind in (None, "missing_container"):
            self.plant.load.put_back()
        if self.hung and kind in (None, "txt4_hang"):
            # As if the server were started again.
            self.txt, self.hung = self._new_txt(), False
        self.refresh()

    def restock(self, workpieces: Sequence[Workpiece | None]) -> None:
        self.plant.restock(workpieces)
        self.clear_faults("missing_container")

    def rebuild(self, calibration: Calibration) -> None:
        self.plant.rooms = {place: calibration.room(place) for place in PLACES}
        self.rebuild_rack(calibration.positions)

    def rebuild_rack(self, positions: Mapping[Place, Position]) -> None:
        self.rack = positions
        self.refresh()

    def refresh(self) -> None:
        """Makes the sensors show a change that did not come from a cycle."""
        self.effects = Effects(self.plant, self.rack, self._faults.values())
        self.txt.sense(self.effects.distort(Inputs(self.plant.contacts(), _OFF)))
        self.plant.revision += 1

    def _new_txt(self) -> Txt:
        habits = self.plant.config.model_dump(include={"restart_at_same_pwm", "runs_on_at_new_pwm"})
        return Txt(self.plant.contacts(), **habits)

    def status(self) -> PlantStatus:
        plant, load = self.plant, self.plant.load
        return PlantStatus(
            bays=plant.bays,
            collisions=plant.collisions,
            drops=plant.drops,
            incidents=tuple(plant.incidents.latest),
            motor_cycles=plant.motor_cycles,
            seconds=round(plant.cycles * CYCLE_SECONDS, 2),
            at_handover=plant.at_handover.content if plant.at_handover else None,
            on_fork=load.on_fork.content if load.on_fork else None,
            on_belt=load.on_belt.content if load.on_belt else None,
            vacant=tuple(bay for bay in BAYS if bay not in load.rack),
            x=round(plant.x.position, 1),
            y=round(plant.y.position, 1),
            fork=round(min(max(plant.fork.position, 0.0), 1.0), 3),
            positions=dict(plant.positions),
            faults=self.faults,
            powered=self.powered,
        )
