"""What the injected faults do to the plant, to its sensors and to the link."""

from collections.abc import Iterable, Mapping
from random import Random

from sim.plant import Inputs, Plant
from warehouse.geometry import Place, Position
from warehouse.sim_faults import OF_THE_LINK, InjectedFault
from warehouse.wiring import Motor, Sensor


class Effects:
    """Built anew from the active faults whenever they change, so clearing one needs no code of its own."""

    def __init__(
        self, plant: Plant, rack: Mapping[Place, Position], faults: Iterable[tuple[InjectedFault, Random]]
    ) -> None:
        self.names: set[str] = set()
        self._plant = plant
        self._forced: dict[int, int] = {}
        self._miscounts: list[tuple[int, int, float, Random]] = []
        self._delay: tuple[int, Random] | None = None
        self._split: tuple[float, Random] | None = None
        plant.positions = rack
        plant.x.coast, plant.y.coast = plant.config.x_coast, plant.config.y_coast
        for drive in plant.drives:
            drive.stalled = drive.reversed = False
        for fault, random in faults:
            self.names.add(fault.name)
            self._apply(fault, random)
        plant.belt_jammed = "jammed_belt" in self.names
        self.distorts = bool(self._forced or self._miscounts)
        self.cuts_link = not self.names.isdisjoint(OF_THE_LINK)

    def distort(self, inputs: Inputs) -> Inputs:
        if not self.distorts:
            return inputs
        contacts, pulses = list(inputs.contacts), list(inputs.pulses)
        for sensor, value in self._forced.items():
            contacts[sensor] = value
        for motor, error, rate, random in self._miscounts:
            for _ in range(pulses[motor]):
                if random.random() < rate:
                    pulses[motor] += error
        return Inputs(tuple(contacts), tuple(pulses))

    def delay_cycles(self) -> int:
        return self._delay[1].randint(1, self._delay[0]) if self._delay else 0

    def split_at(self, length: int) -> int | None:
        if self._split and self._split[1].random() < self._split[0]:
            return self._split[1].randrange(1, length)
        return None

    def _apply(self, fault: InjectedFault, random: Random) -> None:
        plant = self._plant
        # No kind has more than one part and one amount.
        part = next((v.upper() for v in fault.parameters.values() if isinstance(v, str)), "")
        amount = next((v for v in fault.parameters.values() if not isinstance(v, str)), 0.0)
        axes = [axis for axis in (Motor.X, Motor.Y) if part in (axis.name, "BOTH")]
        match fault.name:
            case "coasting":
                for axis in axes:
                    plant.drives[axis].coast = amount
            case "lost_pulses" | "extra_pulses":
                error = -1 if fault.name == "lost_pulses" else 1
                self._miscounts += [(axis, error, amount, random) for axis in axes]
            case "stalled_motor":
                plant.drives[Motor[part]].stalled = True
            case "reversed_motor":
                plant.drives[Motor[part]].reversed = True
            case "stuck_switch" | "broken_switch":
                self._forced[Sensor[part]] = int(fault.name == "stuck_switch")
            case "off_grid_rack":
                plant.positions = _scattered(plant.positions, int(amount), Random(fault.seed))
            case "link_delay":
                self._delay = int(amount), random
            case "split_replies":
                self._split = amount, random


def _scattered(rack: Mapping[Place, Position], pulses: int, random: Random) -> dict[Place, Position]:
    def off() -> int:
        return random.randint(-pulses, pulses)

    return {
        place: at if place == "conveyor" else Position(at.x + off(), at.y + off())
        for place, at in sorted(rack.items())
    }
