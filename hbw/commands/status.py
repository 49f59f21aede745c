"""Shows the stock, the running job and the fail-safe. On another protocol or a guard, shows its state."""

import argparse
import json
from collections.abc import Iterator, Sequence

from attestation.client import AttestorStatus
from attestation.errors import printable
from hbw import operating, options
from warehouse.accounts import Account
from warehouse.client import GuardedCrane, ShieldStatus, Status, Warehouse
from warehouse.driver_status import HOLDS, DriverStatus
from warehouse.maintenance import needs_reconciling
from warehouse.vendor import recovery
from warehouse.vocabulary import BAYS

Facts = Iterator[tuple[str, str]]
LATEST_WITHHELD = 3


def configure(parser: argparse.ArgumentParser) -> None:
    options.add_site(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    status, accounts = operating.with_warehouse(args, _read)
    if args.json:
        document = status.model_dump(mode="json", exclude=set() if status.plant else {"plant"})
        options.print_json(document | {"requests": [account.model_dump() for account in accounts]})
        return 0
    if isinstance(status, Status):
        print("\n".join([*rack_lines(status.bays), ""]))
    own = _of_the_warehouse(status) if isinstance(status, Status) else _of_a_shield(status)
    for label, text in (
        *_of_the_fail_safe(status),
        *own,
        *_of_the_requests(accounts),
        *_of_the_journal(status.attestor),
    ):
        print(f"{label:<11}{printable(text, 1000)}")
    return 0


async def _read(warehouse: Warehouse) -> tuple[Status | ShieldStatus, list[Account]]:
    status = await operating.status(warehouse)
    return status, await warehouse.accounts() if isinstance(status, Status) else []


def rack_lines(bays: Sequence[str]) -> list[str]:
    """The rack as it stands: row A at the top, column 1 next to the conveyor."""
    content = dict[str, str](zip(BAYS, bays, strict=True))
    rows = [[" ", *"123"]] + [[row, *(content[row + column] for column in "123")] for row in "ABC"]
    return [f"{label}  " + "".join(f"{cell:<9}" for cell in cells).rstrip() for label, *cells in rows]


def _of_the_fail_safe(status: Status | ShieldStatus) -> Facts:
    attestor = status.attestor
    if status.unprotected:
        yield "Protection", "OFF: the attestor and the driver check nothing"
    elif attestor.details.get("watching"):
        yield "Protection", "OFF: the guard only watches. It passes everything on, and protects nothing"
    else:
        yield "Protocol", f"{attestor.protocol} {attestor.protocol_hash[:12]}, proved"
    yield "Fail-safe", f"LATCHED: {status.failsafe}" if status.failsafe else "clear"
    if attestor.latch and attestor.latch.dropped:
        yield "Dropped", operating.requests(attestor.latch.dropped)
    if attestor.queue:
        yield "Waiting", operating.requests(attestor.queue)


def _of_the_warehouse(status: Status) -> Facts:
    attestor, driver, plant = status.attestor, status.driver, status.plant
    if driver.fault and driver.fault.message not in (status.failsafe or ""):
        yield "Driver", driver.fault.message
    if status.failsafe:
        yield "Next", _next_steps(driver)
        if plant and plant.faults:
            yield "Mind", operating.injected_faults(plant)
    job = driver.job
    if job:
        yield "Job", f"{job.task}{', working ahead' * job.ahead}, bay {job.bay}: {job.phase}"
    elif attestor.state.get("spare") and not status.failsafe:
        yield "Job", "none, but the controller may start the crane to work ahead"
    else:
        yield "Job", "none"
    if driver.waiting:
        yield "Conveyor", f"the container of {driver.waiting} waits there"
    if driver.out_of_use:
        yield "Out of use", ", ".join(driver.out_of_use)
    if not attestor.controller_connected:
        yield "Controller", "not connected"
    if not driver.connected:
        yield "Machine", "not connected"
    elif driver.busy and not (job and job.awaiting_handover):
        yield "Machine", "MOVING"
    if plant:
        agreement = "the same stock" if plant.bays == status.bays else f"its stock is {' '.join(plant.bays)}"
        yield "Simulator", f"{agreement}; {plant.collisions} collisions, {plant.drops} drops"


def _of_the_requests(accounts: Sequence[Account]) -> Facts:
    """Those that wait are listed with the queue."""
    groups: dict[tuple[str, str], list[str]] = {}
    for account in accounts:
        if account.state != "waiting":
            groups.setdefault((account.state, account.reason), []).append(str(account))
    for (state, reason), requests in groups.items():
        yield state.capitalize(), ", ".join(requests) + (f": {reason}" if reason else "")


def _next_steps(driver: DriverStatus) -> str:
    if needs_reconciling(driver):
        return "`hbw reconcile`, then `hbw reset`" if driver.manual_control else recovery.ALL_STEPS
    if driver.fault and driver.fault.code in HOLDS:
        return "`hbw reset`" if driver.manual_control else recovery.AFTER_RECONCILING
    return "find the cause, then `hbw reset`"


def _of_a_shield(status: ShieldStatus) -> Facts:
    attestor, plant = status.attestor, status.plant
    if status.failsafe:
        yield "Next", "find the cause, then `hbw reset`"
    if attestor.details.get("doubt"):
        yield "Mind", "the fork stays in until every container is in its bay and you run `hbw restocked`"
    if crane := GuardedCrane.of(attestor):
        yield from _of_the_crane(crane)
    else:
        yield "State", ", ".join(f"{name} = {json.dumps(value)}" for name, value in attestor.state.items())
    if attestor.turn:
        yield "Turn", f"{attestor.turn.number}, {attestor.turn.input}"
    peers = ("Program", "Device") if attestor.details.get("guard") else ("Controller", "Driver")
    for peer, is_connected in zip(
        peers, (attestor.controller_connected, attestor.driver_connected), strict=True
    ):
        yield peer, "connected" if is_connected else "not connected"
    if attestor.safe_action == "pending":
        yield "Mind", "the device has NOT confirmed the safe action, which is being repeated"
    if retries := attestor.details.get("dropped_readings", 0) + attestor.details.get("busy_answers", 0):
        yield "Retried", f"{retries} polls or writes"
    if attestor.withheld_count:
        label = "Would stop" if attestor.details.get("watching") else "Withheld"
        yield label, f"{attestor.withheld_count} in all"
    for withheld in attestor.withheld[-LATEST_WITHHELD:]:
        notes = "; ".join(filter(None, [withheld.origin, f"{withheld.count} times" * (withheld.count > 1)]))
        yield "", f"{withheld.reason} ({notes})" if notes else withheld.reason
    if plant:
        yield "Simulator", f"{plant.collisions} collisions, {plant.drops} drops"


def _of_the_crane(crane: GuardedCrane) -> Facts:
    seen = crane.telemetry
    place = "not homed" if seen.x is None or seen.y is None else f"x = {seen.x}, y = {seen.y}"
    fork = "not known" if seen.fork is None else "out" if seen.fork else "in"
    yield "Crane", f"{place}, fork {fork}{', MOVING' * any(seen.motors)}"
    loads = ["one is on the fork"] * crane.on_fork + ["one is on the belt"] * crane.on_belt
    racked = f"none in {', '.join(crane.vacant)}" if crane.vacant else "all in their bays"
    yield "Containers", "; ".join([racked, *loads])


def _of_the_journal(attestor: AttestorStatus) -> Facts:
    if attestor.anchor:
        yield "Anchor", attestor.anchor
