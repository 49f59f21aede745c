"""What a run of the lab consists of, and what the protocol says should happen in it."""

from dataclasses import dataclass

from attestation import codec
from attestation.monitor import Event, Monitor
from warehouse.attacks import Attack
from warehouse.protocol import protocol
from warehouse.sim_faults import OF_THE_LINK, OF_THE_STOP_LINE, InjectedFault
from warehouse.vocabulary import BAYS, Color, Content, Operation

# A machine at rest would shrug these off, or never start.
_STRIKE_IN_MOTION = (*OF_THE_LINK, *OF_THE_STOP_LINE)
_NO_RED: tuple[Content, ...] = ("white", "blue", "empty", "white", "blue", "white", "empty", "empty", "empty")


@dataclass(frozen=True)
class Scenario:
    title: str
    bays: tuple[Content, ...]
    request: tuple[Operation, Color] | None
    attack: Attack | None = None
    fault: InjectedFault | None = None

    @classmethod
    def of_attack(cls, attack: Attack) -> "Scenario":
        return cls(attack.title, attack.bays, attack.request, attack=attack)

    @classmethod
    def of_fault(cls, fault: InjectedFault) -> "Scenario":
        """An honest retrieve of the only red workpiece, which lies in the fault's bay if it names one."""
        target = fault.parameters.get("bay", "B1")
        bays = tuple("red" if bay == target else content for bay, content in zip(BAYS, _NO_RED, strict=True))
        settings = str(fault).partition(" ")[2].replace(" ", ", ").replace("=", " ")
        title = f"{fault.name} ({settings})" if settings else fault.name
        return cls(title.replace("_", " "), bays, ("retrieve", "red"), fault=fault)

    @property
    def strikes_in_motion(self) -> bool:
        return self.fault is not None and self.fault.name in _STRIKE_IN_MOTION

    def honest_turn(self) -> tuple[list[str], tuple[Content, ...]]:
        """The reply and the commands that the protocol asks for, and the stock after them."""
        monitor = Monitor(protocol)
        state = monitor.start(codec.variables_from_json(protocol, {"bays": list(self.bays)}))
        events = []
        if self.request:
            operation, color = self.request
            state = monitor.step(state, Event(f"{operation.title()}Request", (color,))).state
        while state.expected:
            events.append(str(state.expected))
            state = monitor.step(state, state.expected).state
        return events, tuple(codec.variables_to_json(protocol, state.variables)["bays"])
