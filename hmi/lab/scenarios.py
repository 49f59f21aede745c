"""What a run of the lab consists of, and what the protocol says should happen in it."""

from dataclasses import dataclass

from attestation import codec
from attestation.monitor import Event, Monitor, State
from warehouse import planned, protocol
from warehouse.attacks import Attack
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
    # "paper" or "planned". The lab sets it to that of its stack.
    protocol_name: str = "paper"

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

    def asked(self) -> tuple[Monitor, State]:
        """A monitor, and its state once the request has come."""
        rules = (planned if self.protocol_name == "planned" else protocol).protocol
        monitor = Monitor(rules)
        stock = codec.variables_to_json(rules, rules.initial) | {"bays": list(self.bays)}
        state = monitor.start(codec.variables_from_json(rules, stock))
        if self.request:
            operation, color = self.request
            state = monitor.step(state, Event(f"{operation.title()}Request", (color,))).state
        return monitor, state

    def honest_turn(self) -> tuple[list[str], tuple[Content, ...]]:
        """The reply and the commands that the protocol asks for, and the stock after them.

        Where it leaves a choice of bays, this takes the first.
        """
        monitor, state = self.asked()
        events = []
        while state.in_turn:
            events.append(next(monitor.choices(state)))
            state = monitor.step(state, events[-1]).state
        return list(map(str, events)), tuple(
            codec.variables_to_json(monitor.protocol, state.variables)["bays"]
        )
