"""The protocol `planned` on the lock-step bench: a controller's events pass the monitor, then the driver."""

from collections.abc import Iterator
from random import Random

from attestation.codec import variables_from_json, variables_to_json
from attestation.monitor import Event, Monitor
from controller.planner import Command, Planner, Rack
from hil.lockstep import Bench
from warehouse.planned import protocol
from warehouse.vocabulary import BAYS, COLORS, Color, Operation, choose

_MONITOR = Monitor(protocol)
_REQUESTS = {"store": "StoreRequest", "retrieve": "RetrieveRequest"}


class PlannedRun:
    """Its calls return the first problem, as the attestor would latch it, or nothing."""

    def __init__(self, rig: Bench, controller: Planner | Random) -> None:
        """A `Random` picks among all that the protocol allows."""
        self._rig = rig
        self._controller = controller
        self.adopt()

    def adopt(self) -> None:
        """As after a reset."""
        recorded = self._rig.service.record.state.planned_variables
        initial = variables_to_json(protocol, protocol.initial)
        self._state = _MONITOR.start(variables_from_json(protocol, initial | recorded))

    @property
    def rack(self) -> Rack:
        return Rack.from_state(variables_to_json(protocol, self._state.variables))

    async def job(self, operation: Operation, color: Color, handover_seconds: float = 0.02) -> str:
        rack = self.rack
        self._state = _MONITOR.step(self._state, Event(_REQUESTS[operation], (color,))).state
        for event in self._turn(rack, operation, color):
            if problem := await self._pass(event, handover_seconds):
                return problem
            taken = self._rig.taken
            if event.name == "Unload" and not (taken and taken.color == color):
                return f"a retrieve of {color} delivered {taken.color if taken else 'nothing'}"
        if self._state.turn:
            return f"the controller ended its turn, and the monitor expected {_MONITOR.awaited(self._state)}"
        return ""

    async def idle(self) -> str:
        """Lets the controller make as many moves as it wants before the next request."""
        while event := self._while_idle():
            if problem := await self._pass(event, 0):
                return problem
        return ""

    def _turn(self, rack: Rack, operation: Operation, color: Color) -> Iterator[Event]:
        if isinstance(self._controller, Random):
            while self._state.turn:
                yield self._controller.choice(list(_MONITOR.choices(self._state)))
        else:
            reply, commands = self._controller.answer(rack, operation, color)
            yield Event(reply, ())
            yield from map(_event, commands)

    def _while_idle(self) -> Event | None:
        if isinstance(self._controller, Random):
            allowed = list(_MONITOR.choices(self._state))
            return self._controller.choice(allowed) if allowed and self._controller.random() < 0.3 else None
        command = self._controller.while_idle(self.rack)
        return _event(command) if command else None

    async def _pass(self, event: Event, handover_seconds: float) -> str:
        verdict = _MONITOR.step(self._state, event)
        if not verdict.accepted:
            return f"the monitor blocked {event}: {verdict.reason}"
        self._state, steps = verdict.state, self._rig.steps
        match event:
            case Event("Fetch" | "FetchAhead" as name, (int(bay),)):
                command = steps.fetch(BAYS[bay], ahead=name == "FetchAhead")
            case Event("Load" | "Unload" as name, (color,)):
                command = steps.hand_over(
                    "store" if name == "Load" else "retrieve", choose(str(color), COLORS, "color")
                )
            case Event("PutBack" | "PutAway" as name):
                command = steps.put_back(ahead=name == "PutAway")
            case _:
                return ""
        if problem := await self._rig.attend(command, handover_seconds):
            return problem
        model = variables_to_json(protocol, self._state.variables)
        recorded = self._rig.service.record.state.planned_variables
        return "" if recorded.items() <= model.items() else f"after {event}, the record is not the model"


def _event(command: Command) -> Event:
    return Event(command.name, () if command.argument is None else (command.argument,))
