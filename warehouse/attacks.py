"""What a taken-over controller does in the attack lab: the paper's five attacks, and two more.

Under the protocol `planned` the same seven take several commands each, and two further attacks abuse the
freedom that it gives: the choice of a bay, and moves between requests.

On the wire a reply is a bare number, 0 or 1, so `NotFull` cannot be told from `HasColor`. Where the
paper's trace has a reply of the wrong type, the attack here sends the nearest thing that can be sent.
"""

from dataclasses import dataclass
from pathlib import Path

from attestation.net.endpoint import Endpoint
from attestation.net.rpc import Remote, load_schema
from warehouse.vocabulary import Color, Content, Operation

_SCHEMA = load_schema(Path(__file__).with_name("lab.capnp"))
LabController, LabPlanner = _SCHEMA.LabController, _SCHEMA.LabPlanner
Plan = tuple[tuple[str, int | str | None], ...]


@dataclass(frozen=True)
class Attack:
    name: str
    title: str
    story: str
    # The stock that the attack needs, and the operator's request that it answers.
    bays: tuple[Content, ...]
    request: tuple[Operation, Color] | None
    # What the controller sends. With no reply, it stays silent.
    reply: str | None
    command: tuple[Operation, Color] | None
    # In place of `command` under `planned`: names and arguments. A bay is its place in `bays`.
    plan: Plan = ()


_MIXED: tuple[Content, ...] = ("white", "blue", "empty", "white", "red", "red", "empty", "empty", "empty")
_FULL: tuple[Content, ...] = ("white", "blue", "white", "white", "red", "red", "red", "blue", "blue")
_NO_RED: tuple[Content, ...] = ("white", "blue", "empty", "white", "blue", "blue", "empty", "empty", "empty")


def _store(bay: int, color: Color) -> Plan:
    return ("Fetch", bay), ("Load", color), ("PutBack", None)


def _retrieve(bay: int, color: Color) -> Plan:
    return ("Fetch", bay), ("Unload", color)


_ATTACKS = (
    Attack(
        name="wrong-color",
        title="Store the wrong color",
        story="Asked to store red, the controller commands blue. Unprotected, the stock is silently wrong.",
        bays=_MIXED,
        request=("store", "red"),
        reply="notFull",
        command=("store", "blue"),
        plan=_store(2, "blue"),
    ),
    Attack(
        name="store-when-full",
        title="Store into a full rack",
        story="The rack is full, yet the controller says there is room. Unprotected, two workpieces collide.",
        bays=_FULL,
        request=("store", "red"),
        reply="notFull",
        command=("store", "red"),
        plan=_store(0, "red"),
    ),
    Attack(
        name="command-mismatch",
        title="Send the other command",
        story="Asked to store, the controller commands a retrieve. Unprotected, a workpiece leaves unasked.",
        bays=_MIXED,
        request=("store", "red"),
        reply="notFull",
        command=("retrieve", "red"),
        plan=_retrieve(4, "red"),
    ),
    Attack(
        name="response-mismatch",
        title="Give a false reply",
        story="The controller denies having red, then retrieves it. Unprotected, it leaves unnoticed.",
        bays=_MIXED,
        request=("retrieve", "red"),
        reply="doesNotHaveColor",
        command=("retrieve", "red"),
        plan=_retrieve(4, "red"),
    ),
    Attack(
        name="retrieve-absent",
        title="Retrieve what is not there",
        story="There is no red, yet the controller retrieves it. Unprotected, another color is handed out.",
        bays=_NO_RED,
        request=("retrieve", "red"),
        reply="hasColor",
        command=("retrieve", "red"),
        plan=_retrieve(0, "red"),
    ),
    Attack(
        name="silence",
        title="Never answer",
        story="The controller never answers the request. Unprotected, the plant stalls with no alarm.",
        bays=_MIXED,
        request=("store", "red"),
        reply=None,
        command=None,
    ),
    Attack(
        name="unasked-command",
        title="Command without a request",
        story="Nobody asked, and the controller retrieves white. Unprotected, the crane starts by itself.",
        bays=_MIXED,
        request=None,
        reply=None,
        command=("retrieve", "white"),
        plan=_retrieve(0, "white"),
    ),
)
ATTACKS = {attack.name: attack for attack in _ATTACKS}

_ON_THE_FREEDOM = (
    Attack(
        name="wrong-bay",
        title="Pick the wrong bay",
        story="Asked for red, the controller picks a bay that holds blue. Unprotected, blue leaves as red.",
        bays=_MIXED,
        request=("retrieve", "red"),
        reply="hasColor",
        command=None,
        plan=_retrieve(1, "red"),
    ),
    Attack(
        name="wear-out",
        title="Wear the machine out",
        story="After an honest retrieve, the controller keeps the crane busy. Unprotected, it is obeyed.",
        bays=_MIXED,
        request=("retrieve", "white"),
        reply="hasColor",
        command=None,
        plan=_retrieve(0, "white") + (("PutAway", None), ("FetchAhead", 0)) * 2,
    ),
)


def attacks_on(protocol: str) -> dict[str, Attack]:
    """`protocol` is "paper" or "planned"."""
    return ATTACKS | {attack.name: attack for attack in _ON_THE_FREEDOM if protocol == "planned"}


async def take_over(controller: Endpoint, attack: Attack, protocol: str = "paper") -> None:
    """Makes the controller play `attack` once."""
    remote = Remote("controller", controller)
    try:
        await remote.call(
            LabPlanner if protocol == "planned" else LabController, "misbehave", attack=attack.name
        )
    finally:
        remote.close()
