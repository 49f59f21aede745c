"""The simulator's RPC interface."""

import asyncio
import logging
import time
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from pydantic import ValidationError

from attestation.errors import BadInput
from sim.shared import SharedMachine
from warehouse.sim_client import ADDRESSES, MAYBE_WORKPIECE, RACK, SCHEMA
from warehouse.sim_faults import InjectedFault, make_fault
from warehouse.vocabulary import Workpiece
from warehouse.wiring import CYCLE_SECONDS

log = logging.getLogger(__name__)
T = TypeVar("T")
# Less than a client waits for its answer.
_COAST_SECONDS = 4.0


class SimulatorService(SCHEMA.Simulator.Server):  # type: ignore[misc]
    def __init__(
        self, shared: SharedMachine, addresses: Mapping[str, str], faults_changed: Callable[[], None]
    ) -> None:
        self._shared = shared
        self._addresses = addresses
        self._faults_changed = faults_changed

    async def status(self, **_: Any) -> str:
        with self._shared as machine:
            return machine.status().model_dump_json()

    async def addresses(self, **_: Any) -> str:
        return ADDRESSES.dump_json(dict(self._addresses)).decode()

    async def place(self, workpiece: str, **_: Any) -> None:
        with self._shared as machine:
            machine.plant.place(_read(Workpiece.model_validate_json, workpiece))

    async def take(self, **_: Any) -> str:
        with self._shared as machine:
            return MAYBE_WORKPIECE.dump_json(machine.plant.take()).decode()

    async def inject(self, fault: str, **_: Any) -> None:
        given = _read(InjectedFault.model_validate_json, fault)
        checked = make_fault(given.name, given.parameters, given.seed)
        with self._shared as machine:
            machine.add_fault(checked)
        log.info("injected %s", checked)
        self._faults_changed()

    async def clearFaults(self, kind: str, **_: Any) -> None:
        with self._shared as machine:
            machine.clear_faults(kind or None)
        log.info("cleared %s", kind or "all faults")
        self._faults_changed()

    async def restock(self, workpieces: str, **_: Any) -> None:
        """An axis may still run out after the driver has finished, and an operator would wait for that."""
        rack, give_up = _read(RACK.validate_json, workpieces), time.monotonic() + _COAST_SECONDS
        while True:
            with self._shared as machine:
                if not machine.is_coasting or time.monotonic() > give_up:
                    return machine.restock(rack)
            await asyncio.sleep(CYCLE_SECONDS)


def _read(validate: Callable[[str], T], text: str) -> T:
    try:
        return validate(text)
    except ValidationError as error:
        raise BadInput(f"the simulator cannot read the argument: {error.errors()[0]['msg']}") from None
