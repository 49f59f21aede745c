"""A controller that the attack lab can take over."""

import asyncio
from typing import Any

from controller.decisions import Decision
from controller.service import Commander, Controller
from warehouse.attacks import ATTACKS, Attack, LabController
from warehouse.vocabulary import Color, Operation, choose


class Corruptible(Controller):
    schema = LabController.schema

    def __init__(self, commander: Commander, armed: list[Attack]) -> None:
        """`armed` is shared: the lab and the attestor come over different connections."""
        super().__init__(commander)
        self._armed = armed

    async def misbehave(self, attack: str, _context: Any) -> None:
        chosen = ATTACKS[choose(attack, tuple(ATTACKS), "attack")]
        self._armed[:] = [chosen] if chosen.request else []
        if chosen.command and not chosen.request:
            self._commander.send(*chosen.command)

    async def _decide(self, operation: Operation, color: Color) -> Decision:
        # An attack that got through has changed the stock.
        self._stock = None
        if not self._armed or self._armed[0].request != (operation, color):
            return await super()._decide(operation, color)
        attack = self._armed.pop()
        while attack.reply is None:
            await asyncio.Event().wait()
        return Decision(attack.reply, attack.command)
