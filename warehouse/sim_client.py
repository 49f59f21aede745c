"""The way to a running simulator."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, TypeAdapter

from attestation.errors import BadInput
from attestation.net.endpoint import Endpoint
from attestation.net.rpc import Remote, load_schema
from warehouse.sim_faults import InjectedFault, make_fault
from warehouse.sim_status import PlantStatus
from warehouse.vocabulary import BAYS, Workpiece, workpiece_of

SCHEMA = load_schema(Path(__file__).with_name("sim.capnp"))
ADDRESSES = TypeAdapter(dict[str, str])
MAYBE_WORKPIECE: TypeAdapter[Workpiece | None] = TypeAdapter(Workpiece | None)
RACK: TypeAdapter[list[Workpiece | None]] = TypeAdapter(
    Annotated[list[Workpiece | None], Field(min_length=len(BAYS), max_length=len(BAYS))]
)


class SimClient:
    def __init__(self, endpoint: Endpoint) -> None:
        self._remote = Remote("simulator", endpoint)

    async def status(self) -> PlantStatus:
        return PlantStatus.model_validate_json((await self._call("status")).status)

    async def addresses(self) -> dict[str, str]:
        """HOST:PORT of what the simulator offers: `txt`, and if configured `safety_line` and `broker`."""
        return ADDRESSES.validate_json((await self._call("addresses")).addresses)

    async def place(self, workpiece: Workpiece) -> None:
        """Nobody looks first: into a full container this is a collision, and into none a drop."""
        await self._call("place", workpiece=workpiece.model_dump_json())

    async def take(self) -> Workpiece | None:
        return MAYBE_WORKPIECE.validate_json((await self._call("take")).workpiece)

    async def inject(self, name: str, /, seed: int = 0, **parameters: Any) -> InjectedFault:
        fault = make_fault(name, parameters, seed)
        await self._call("inject", fault=fault.model_dump_json())
        return fault

    async def clear_faults(self, name: str | None = None) -> None:
        await self._call("clearFaults", kind=name or "")

    async def restock(self, bays: Sequence[Workpiece | str | None]) -> None:
        """Puts each container back into its bay, with a workpiece, a color, or "empty" or None."""
        if len(bays) != len(BAYS):
            raise BadInput(f"give the contents of all {len(BAYS)} bays, in the order {' '.join(BAYS)}")
        workpieces = [workpiece_of(bay) if isinstance(bay, str) else bay for bay in bays]
        await self._call("restock", workpieces=RACK.dump_json(workpieces).decode())

    def close(self) -> None:
        self._remote.close()

    async def _call(self, method: str, **params: Any) -> Any:
        return await self._remote.call(SCHEMA.Simulator, method, **params)
