"""The latch, the safe action, the reset and the shutdown, as one table.

Theory of operation. Commands pass only while RUNNING. Whatever goes wrong leads to MAKING_SAFE, and the only
way on from there is the device's own word that it has taken the safe action. Only from SAFE does a reset lead
back. A process that ends goes through LEAVING, and if the device has not answered by the time it must give
up, that trips a latch for the next run, which begins in MAKING_SAFE.

A row names the next phase, and the enforcer's duties in their order. A trigger that has no row changes
nothing. The manual's diagram is drawn from this table.
"""

from collections.abc import Mapping
from enum import StrEnum
from typing import NamedTuple


class Phase(StrEnum):
    STARTING = "starting"
    RUNNING = "running"
    MAKING_SAFE = "making safe"
    SAFE = "safe"
    LEAVING = "leaving"
    LEFT = "left"


class Trigger(StrEnum):
    # The model has been set from what the device shows.
    START = "start"
    # The model is to be set anew, which is nobody's fault.
    RESTART = "restart"
    # A violation, a broken assumption, a late or failed command, or an error of our own.
    TRIP = "trip"
    STOP = "stop"
    # The device has answered all that was sent, and its record shows the safe action.
    DELIVERED = "delivered"
    # A command has failed, the link is lost, or the record does not show the safe action.
    SETBACK = "setback"
    # The record has changed since it showed the safe action.
    CHANGED = "changed"
    # The device is there, and it is time for another attempt.
    RETRY = "retry"
    RESET = "reset"
    LEAVE = "leave"


class Duty(StrEnum):
    # Sets the latch, unless there is one. It keeps its first reason.
    LATCH = "latch"
    # Stops the model, and sends the safe action as the model has it.
    MAKE_SAFE = "make safe"
    # Puts a new latch into the journal. That comes after sending, so that the disk cannot hold up a stop.
    JOURNAL = "journal"
    # No answer to what was sent so far counts for the safe action any more.
    DISCOUNT = "discount"
    # Sends the safe action as the device's own record calls for it.
    REPEAT = "repeat"
    REFUSE_RESETS = "refuse resets"
    UNLATCH = "unlatch"
    # While watching: says what would have been done.
    NOTE = "note"


class Row(NamedTuple):
    next: Phase
    duties: tuple[Duty, ...] = ()


Table = Mapping[tuple[Phase, Trigger], Row]

_FROM_THE_MODEL = (Duty.LATCH, Duty.MAKE_SAFE, Duty.JOURNAL)
_FROM_THE_RECORD = (Duty.LATCH, Duty.REPEAT, Duty.JOURNAL)

ENFORCING: Table = {
    (Phase.STARTING, Trigger.START): Row(Phase.RUNNING),
    (Phase.STARTING, Trigger.TRIP): Row(Phase.MAKING_SAFE, _FROM_THE_RECORD),
    (Phase.STARTING, Trigger.STOP): Row(Phase.MAKING_SAFE, _FROM_THE_RECORD),
    # Nothing has been allowed yet.
    (Phase.STARTING, Trigger.LEAVE): Row(Phase.LEFT),
    (Phase.RUNNING, Trigger.RESTART): Row(Phase.STARTING),
    (Phase.RUNNING, Trigger.TRIP): Row(Phase.MAKING_SAFE, _FROM_THE_MODEL),
    (Phase.RUNNING, Trigger.STOP): Row(Phase.MAKING_SAFE, _FROM_THE_MODEL),
    (Phase.RUNNING, Trigger.LEAVE): Row(Phase.LEAVING, (Duty.MAKE_SAFE,)),
    (Phase.MAKING_SAFE, Trigger.DELIVERED): Row(Phase.SAFE),
    (Phase.MAKING_SAFE, Trigger.SETBACK): Row(Phase.MAKING_SAFE, (Duty.DISCOUNT, Duty.REFUSE_RESETS)),
    (Phase.MAKING_SAFE, Trigger.RETRY): Row(Phase.MAKING_SAFE, (Duty.REPEAT,)),
    # A reset that waits must not undo a stop that was asked for later.
    (Phase.MAKING_SAFE, Trigger.STOP): Row(Phase.MAKING_SAFE, (Duty.REFUSE_RESETS,)),
    (Phase.MAKING_SAFE, Trigger.LEAVE): Row(Phase.LEAVING, (Duty.REFUSE_RESETS,)),
    (Phase.SAFE, Trigger.RESET): Row(Phase.RUNNING, (Duty.UNLATCH,)),
    (Phase.SAFE, Trigger.SETBACK): Row(Phase.MAKING_SAFE, (Duty.DISCOUNT, Duty.REFUSE_RESETS)),
    (Phase.SAFE, Trigger.CHANGED): Row(Phase.MAKING_SAFE, (Duty.DISCOUNT,)),
    (Phase.SAFE, Trigger.STOP): Row(Phase.SAFE, (Duty.REFUSE_RESETS,)),
    (Phase.SAFE, Trigger.LEAVE): Row(Phase.LEFT, (Duty.REFUSE_RESETS,)),
    (Phase.LEAVING, Trigger.DELIVERED): Row(Phase.LEFT),
    (Phase.LEAVING, Trigger.SETBACK): Row(Phase.LEAVING, (Duty.DISCOUNT,)),
    (Phase.LEAVING, Trigger.RETRY): Row(Phase.LEAVING, (Duty.REPEAT,)),
    (Phase.LEAVING, Trigger.TRIP): Row(Phase.LEAVING, (Duty.LATCH, Duty.JOURNAL)),
    (Phase.LEAVING, Trigger.STOP): Row(Phase.LEAVING, (Duty.LATCH, Duty.JOURNAL)),
    (Phase.LEFT, Trigger.STOP): Row(Phase.LEAVING, _FROM_THE_RECORD),
}

# Only an operator's stop latches, and an end sends nothing. The model starts anew after what it objects to.
WATCHING: Table = {
    **ENFORCING,
    (Phase.STARTING, Trigger.TRIP): Row(Phase.STARTING, (Duty.NOTE,)),
    (Phase.RUNNING, Trigger.TRIP): Row(Phase.STARTING, (Duty.NOTE,)),
    (Phase.RUNNING, Trigger.LEAVE): Row(Phase.LEFT),
}


def diagram(table: Table = ENFORCING) -> str:
    """In Mermaid's notation."""
    arrows: dict[tuple[Phase, Phase], list[str]] = {}
    for (phase, trigger), row in table.items():
        arrows.setdefault((phase, row.next), []).append(trigger)
    lines = ["stateDiagram-v2", *(f"    {phase.name}: {phase}" for phase in Phase)]
    lines += [f"    [*] --> {Phase.STARTING.name}", f"    [*] --> {Phase.MAKING_SAFE.name}: latched before"]
    lines += [f"    {start.name} --> {end.name}: {', '.join(by)}" for (start, end), by in arrows.items()]
    return "\n".join(lines)
