"""The planning controller, as the attack lab can take it over."""

import asyncio
from typing import Any

from controller.planner import Command, Plan, Planner
from controller.planning import Dispatcher, PlanningController
from warehouse.attacks import Attack, LabPlanner, attacks_on
from warehouse.vocabulary import Color, Operation, choose


class CorruptiblePlanner(PlanningController):
    schema = LabPlanner.schema

    def __init__(
        self, dispatcher: Dispatcher, planner: Planner, idle_seconds: float, armed: list[Attack]
    ) -> None:
        """`armed` is shared: the lab and the attestor come over different connections."""
        super().__init__(dispatcher, planner, idle_seconds)
        self._armed = armed
        self._has_attacked = False

    async def misbehave(self, attack: str, _context: Any) -> None:
        attacks = attacks_on("planned")
        chosen = attacks[choose(attack, tuple(attacks), "attack")]
        self._armed[:] = [chosen] if chosen.request else []
        if not chosen.request:
            self._dispatcher.send(_commands(chosen))

    async def _plan(self, operation: Operation, color: Color) -> Plan:
        self._has_attacked = bool(self._armed) and self._armed[0].request == (operation, color)
        if not self._has_attacked:
            return await super()._plan(operation, color)
        attack = self._armed.pop()
        while attack.reply is None:
            await asyncio.Event().wait()
        return Plan(attack.reply, _commands(attack))

    async def _idle_after(self, work: asyncio.Task[bool]) -> None:
        # What an attack has done stays as it is, for all to see.
        if not self._has_attacked:
            await super()._idle_after(work)


def _commands(attack: Attack) -> tuple[Command, ...]:
    return tuple(Command(*command) for command in attack.plan)
