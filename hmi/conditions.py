"""What is worth an alarm: each needs an operator's action, and one cause gives one alarm."""

from collections.abc import Collection, Iterator, Mapping

from attestation.client import AttestorStatus
from hmi.alarms import Condition
from warehouse.client import RESTOCKING
from warehouse.driver_status import HOLDS, DriverStatus
from warehouse.sim_status import PlantStatus
from warehouse.vocabulary import BAYS

# The supervisor restarts a process, and a peer redials, well within this.
ABSENCE_SECONDS = 5.0
# An attestor or a guard proves its protocol before it first answers.
START_SECONDS = 60.0
# A stop or a reset reaches the driver and the attestor one after the other.
SKEW_SECONDS = 1.5

_WITHOUT = {
    "attestor": "No request is served. Unless it is a guard, the emergency stop still works.",
    "driver": "The emergency stop on this page does not work: use the one on the machine.",
    "simulator": "See the log of `hbw up`.",
}
_NO_MACHINE = Condition(
    "driver",
    "no_machine",
    "medium",
    "the machine is not connected",
    "Check its power and its network.",
    ABSENCE_SECONDS,
)


def conditions(
    attestor: AttestorStatus | None,
    driver: DriverStatus | None,
    unreachable: Mapping[str, str],
    starting: Collection[str] = (),
) -> Iterator[Condition]:
    for name in unreachable:
        message = f"the {name} cannot be reached"
        delay = START_SECONDS if name in starting else ABSENCE_SECONDS
        yield Condition("hmi", "unreachable", "high", message, _WITHOUT[name], delay)
    if attestor and attestor.details.get("guard"):
        yield from _of_guard(attestor)
    elif attestor:
        yield from _of_attestor(attestor, is_explained=driver is None or bool(driver.problem))
    if driver:
        yield from _of_driver(driver)


def incidents(before: PlantStatus, after: PlantStatus) -> list[str]:
    """The collisions and drops in between. Without the time in front, so that repeats fall together."""
    count = after.collisions + after.drops - before.collisions - before.drops
    latest = after.incidents[-count:] if count > 0 else ()
    return list(dict.fromkeys(text.partition(", ")[2] for text in latest))


def _of_attestor(attestor: AttestorStatus, is_explained: bool) -> Iterator[Condition]:
    latch = attestor.latch
    if latch and latch.cause == "controller":
        advice = "Treat the controller as taken over. Restart or replace it, then reset."
        # With its number, so that the same violation right after a reset is a new alarm.
        message = f"violation {attestor.violation_count}: {latch.reason}"
        yield Condition("attestor", "violation", "high", message, advice)
    elif latch and (latch.cause == "attestor" or not is_explained):
        yield Condition(
            "attestor", "latch", "medium", latch.reason, "Find the cause, then reset.", SKEW_SECONDS
        )
    if not attestor.controller_connected:
        message, advice = "the controller is not connected", "No request is served. Start the controller."
        yield Condition("attestor", "no_controller", "medium", message, advice, ABSENCE_SECONDS)


def _of_guard(guard: AttestorStatus) -> Iterator[Condition]:
    """A program that comes and goes, or whose output is withheld, needs nothing from an operator."""
    if (latch := guard.latch) and latch.reason != RESTOCKING:
        advice = "Make sure that the machine is safe and that the program may move it, then reset."
        yield Condition("attestor", "latch", "high", latch.reason, advice)
    elif not guard.driver_connected:
        yield _NO_MACHINE


def _of_driver(driver: DriverStatus) -> Iterator[Condition]:
    fault = driver.fault
    unknown = [bay for bay, content in zip(BAYS, driver.bays, strict=True) if content == "unknown"]
    is_stopped = fault is not None and fault.code not in HOLDS
    if fault and is_stopped:
        look = f"Check {fault.port}." if fault.port else "Make sure that the machine is safe."
        advice = f"{look} Reconcile if a container is out, then reset."
        yield Condition("driver", fault.code, "high", fault.message, advice)
    if unknown and not is_stopped and not driver.busy:
        message = f"the content of {', '.join(unknown)} is unknown"
        yield Condition("driver", "unknown_stock", "medium", message, "Reconcile, then reset.")
    if not driver.connected:
        yield _NO_MACHINE
