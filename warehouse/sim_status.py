"""The simulated plant's own truth."""

from warehouse.geometry import Place, Position
from warehouse.sim_faults import InjectedFault
from warehouse.vocabulary import Bay, Content, Value


class PlantStatus(Value):
    # What is in the container that stands in, or is on its way from, each bay.
    bays: tuple[Content, ...]
    collisions: int
    drops: int
    # The latest collisions and drops, oldest first.
    incidents: tuple[str, ...]
    # The cycles in which any motor was driven.
    motor_cycles: int
    seconds: float
    # What is in the container at the outer end of the belt, on the fork, and anywhere on the belt.
    at_handover: Content | None
    on_fork: Content | None
    on_belt: Content | None
    # The bays in which no container stands.
    vacant: tuple[Bay, ...]
    x: float
    y: float
    # 0 is retracted and 1 extended.
    fork: float
    # Where the bays and the conveyor really are.
    positions: dict[Place, Position]
    faults: tuple[InjectedFault, ...]
    # False while the hardware stop line keeps the motors off.
    powered: bool
