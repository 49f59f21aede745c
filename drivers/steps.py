"""The commands of the protocol `planned`. Each is a part of a job, and between two a container waits.

As in `Jobs.run`, each returns when it has ended, with the reason if it did not run or did not end well.
The record is the second line of defence. Unprotected, only what cannot be done at all is refused.
"""

from drivers.jobs import Jobs
from drivers.record import content_of
from drivers.service import Service
from warehouse.vocabulary import Bay, Color, Operation


class Steps:
    def __init__(self, service: Service, jobs: Jobs) -> None:
        self._service = service
        self._jobs = jobs

    async def fetch(self, bay: Bay, *, ahead: bool = False) -> str:
        if obstacle := await self._jobs.obstacle():
            return obstacle
        state = self._service.record.state
        if state.waiting:
            return f"the driver refused to fetch {bay}: the container of {state.waiting} is at the conveyor"
        if bay in state.out_of_use and not self._service.unprotected:
            return f"the driver refused to fetch {bay}: that bay is out of use"
        return await self._jobs.step("fetch", bay, ahead=ahead)

    async def hand_over(self, operation: Operation, color: Color) -> str:
        if obstacle := await self._jobs.obstacle():
            return obstacle
        state, refusal = self._service.record.state, f"the driver refused to {operation} {color}"
        if not state.waiting:
            return f"{refusal}: no container is at the conveyor"
        held = content_of(state.stock[state.waiting])
        if held != ("empty" if operation == "store" else color) and not self._service.unprotected:
            return f"{refusal}: the container at the conveyor is {held}"
        return await self._jobs.step("handover", state.waiting, (operation, color))

    async def put_back(self, *, ahead: bool = False) -> str:
        if obstacle := await self._jobs.obstacle():
            return obstacle
        if not (bay := self._service.record.state.waiting):
            return "the driver refused to put a container back: none is at the conveyor"
        return await self._jobs.step("put_back", bay, ahead=ahead)
