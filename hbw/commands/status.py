"""Shows the stock, the running job and the fail-safe."""

import argparse
from collections.abc import Iterator, Sequence

from attestation.errors import printable
from hbw import operating, options
from warehouse.client import Status, Warehouse
from warehouse.vocabulary import BAYS


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    status = operating.with_warehouse(args, Warehouse.status)
    if args.json:
        options.print_json(status.model_dump(mode="json", exclude=set() if status.plant else {"plant"}))
    else:
        print("\n".join([*rack_lines(status.bays), ""]))
        for label, text in _facts(status):
            print(f"{label:<11}{printable(text, 1000)}")
    return 0


def rack_lines(bays: Sequence[str]) -> list[str]:
    """The rack as it stands: row A at the top, column 1 next to the conveyor."""
    content = dict[str, str](zip(BAYS, bays, strict=True))
    rows = [[" ", *"123"]] + [[row, *(content[row + column] for column in "123")] for row in "ABC"]
    return [f"{label}  " + "".join(f"{cell:<9}" for cell in cells).rstrip() for label, *cells in rows]


def _facts(status: Status) -> Iterator[tuple[str, str]]:
    attestor, driver, plant = status.attestor, status.driver, status.plant
    if status.unprotected:
        yield "Protection", "OFF: the attestor and the driver check nothing"
    else:
        yield "Protocol", f"{attestor.protocol} {attestor.protocol_hash[:12]}, proved"
    yield "Fail-safe", f"LATCHED: {status.failsafe}" if status.failsafe else "clear"
    if driver.fault and driver.fault.message not in (status.failsafe or ""):
        yield "Driver", driver.fault.message
    if status.failsafe:
        needs_reconciling = "unknown" in status.bays or (driver.container_at != "rack" and not driver.job)
        yield (
            "Next",
            "`hbw reconcile`, then `hbw reset`" if needs_reconciling else "find the cause, then `hbw reset`",
        )
    job = driver.job
    yield "Job", f"{job.operation} {job.color}, bay {job.bay}: {job.phase}" if job else "none"
    if attestor.queue:
        yield "Waiting", ", ".join(str(request.input) for request in attestor.queue)
    if not attestor.controller_connected:
        yield "Controller", "not connected"
    if not driver.connected:
        yield "Machine", "not connected"
    if plant:
        agreement = "the same stock" if plant.bays == status.bays else f"its stock is {' '.join(plant.bays)}"
        yield "Simulator", f"{agreement}; {plant.collisions} collisions, {plant.drops} drops"
