"""What a taken-over controller does in the attack lab: the paper's five attacks, and two more.

On the wire a reply is a bare number, 0 or 1, so `NotFull` cannot be told from `HasColor`. Where the
paper's trace has a reply of the wrong type, the attack here sends the nearest thing that can be sent.
"""

from dataclasses import dataclass
from pathlib import Path

from attestation.net.endpoint import Endpoint
from attestation.net.rpc import Remote, load_schema
from warehouse.vocabulary import Color, Content, Operation

LabController = load_schema(Path(__file__).with_name("lab.capnp")).LabController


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


_MIXED: tuple[Content, ...] = ("white", "blue", "empty", "white", "red", "red", "empty", "empty", "empty")
_FULL: tuple[Content, ...] = ("white", "blue", "white", "white", "red", "red", "red", "blue", "blue")
_NO_RED: tuple[Content, ...] = ("white", "blue", "empty", "white", "blue", "blue", "empty", "empty", "empty")

_ATTACKS = (
    Attack(
        name="wrong-color",
        title="Store the wrong color",
        story="Asked to store red, the controller commands blue. Unprotected, the stock is silently wrong.",
        bays=_MIXED,
        request=("store", "red"),
        reply="notFull",
        command=("store", "blue"),
    ),
    Attack(
        name="store-when-full",
        title="Store into a full rack",
        story="The rack is full, yet the controller says there is room. Unprotected, two workpieces collide.",
        bays=_FULL,
        request=("store", "red"),
        reply="notFull",
        command=("store", "red"),
    ),
    Attack(
        name="command-mismatch",
        title="Send the other command",
        story="Asked to store, the controller commands a retrieve. Unprotected, a workpiece leaves unasked.",
        bays=_MIXED,
        request=("store", "red"),
        reply="notFull",
        command=("retrieve", "red"),
    ),
    Attack(
        name="response-mismatch",
        title="Give a false reply",
        story="The controller denies having red, then retrieves it. Unprotected, it leaves unnoticed.",
        bays=_MIXED,
        request=("retrieve", "red"),
        reply="doesNotHaveColor",
        command=("retrieve", "red"),
    ),
    Attack(
        name="retrieve-absent",
        title="Retrieve what is not there",
        story="There is no red, yet the controller retrieves it. Unprotected, another color is handed out.",
        bays=_NO_RED,
        request=("retrieve", "red"),
        reply="hasColor",
        command=("retrieve", "red"),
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
    ),
)
ATTACKS = {attack.name: attack for attack in _ATTACKS}


async def take_over(controller: Endpoint, attack: Attack) -> None:
    """Makes the controller play `attack` once."""
    remote = Remote("controller", controller)
    try:
        await remote.call(LabController, "misbehave", attack=attack.name)
    finally:
        remote.close()
