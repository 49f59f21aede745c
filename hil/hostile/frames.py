"""RPC frames that no stock library would send, and the ordinary ones beside them."""

import random
import struct
from typing import Any

from attestation.net.rpc import load_schema
from attestation.proxy.messages import RPC
from warehouse import SCHEMA_FILE
from warehouse.vocabulary import COLORS

SCHEMA = load_schema(SCHEMA_FILE)
HBW_RPC: int = SCHEMA.HbwRpc.schema.node.id
HBW_MODEL: int = SCHEMA.HbwModel.schema.node.id
HBW_DRIVER: int = SCHEMA.HbwDriver.schema.node.id
COMMAND_ORDINALS = {"store": 2, "retrieve": 3}
_COLOR_PARAMS = SCHEMA.HbwRpc.schema.methods["store"].param_type
# A struct of one 16-bit number at the start, which is how every enum of the schema lies on the wire.
_NUMBER = RPC.PromisedAnswer


def message(**fields: Any) -> bytes:
    return bytes(RPC.Message.new_message(**fields).to_bytes())


def kind(frame: bytes) -> str:
    with RPC.Message.from_bytes(frame) as root:
        return str(root.which())


def call(question: int, interface: int, ordinal: int, color: int | None = None, **fields: Any) -> bytes:
    """`color` is the enum's number, in range or not."""
    target = {"importedCap": 0}
    built = RPC.Message.new_message(
        call={"questionId": question, "target": target, "interfaceId": interface, "methodId": ordinal}
        | fields
    )
    if color is not None:
        built.call.params.content.as_struct(_COLOR_PARAMS).init("color").v = color
    return bytes(built.to_bytes())


def command(question: int, operation: str, color: str, **fields: Any) -> bytes:
    return call(question, HBW_RPC, COMMAND_ORDINALS[operation], COLORS.index(color), **fields)


def reply(question: int, number: int, **results: Any) -> bytes:
    built = RPC.Message.new_message(**{"return": {"answerId": question, "results": results}})
    getattr(built, "return").results.content.as_struct(_NUMBER).questionId = number
    return bytes(built.to_bytes())


def error(question: int, reason: str) -> bytes:
    return message(**{"return": {"answerId": question, "exception": {"reason": reason}}})


def higher_level(choices: random.Random) -> bytes:
    """A message that level 0 must answer with `unimplemented`."""
    kind = choices.choice(["resolve", "disembargo", "provide", "accept", "join", None])
    return message(**{kind: {}}) if kind else table(2) + struct.pack("<IHHQ", 0, 1, 0, 999)


def transformed(steps: int) -> bytes:
    """A bootstrap, and a call on it whose path has that many steps, which take no room in the frame."""
    target = {"promisedAnswer": {"questionId": 999, "transform": [{"noop": None}]}}
    one_step, many = struct.pack("<IHH", 1 << 2, 1, 0), struct.pack("<IHH", steps << 2, 0, 0)
    # The padding buys the reads that the list needs.
    body = call(1000, HBW_MODEL, 0, target=target)[8:].replace(one_step, many).ljust(8190 * 8, b"\0")
    return message(bootstrap={"questionId": 999}) + table(8190) + body


def foreign_call(choices: random.Random) -> bytes:
    """Method 0 or 1 of some other service, with one struct argument that is not laid out as a Color."""
    data_words, pointers = choices.choice([(0, 0), (0, 1), (1, 1), (2, 0), (2, 1), (5, 3)])
    # The Color is the frame's last word, and the pointer to it comes just before.
    head = call(1, choices.getrandbits(64), choices.randrange(2), 0)[8:-16]
    offset = 0 if data_words + pointers else -1
    body = head + struct.pack("<iHH", offset << 2, data_words, pointers) + bytes(8 * (data_words + pointers))
    return table(len(body) // 8) + body


def nested(depth: int) -> bytes:
    """An `unimplemented` message that holds another, and so on."""
    # A struct pointer to the next word, with one word of data and one pointer.
    level = struct.pack("<IHH", 0, 1, 1) + bytes(8)
    return table(2 * depth + 1) + level * depth + bytes(8)


def cyclic() -> bytes:
    """A message whose only pointer leads back to itself."""
    return table(3) + struct.pack("<IHH", 0, 1, 1) + bytes(8) + struct.pack("<iHH", -2 << 2, 1, 1)


def table(*segment_words: int) -> bytes:
    """The start of a frame."""
    numbers = [len(segment_words) - 1, *segment_words]
    return struct.pack(f"<{len(numbers)}I", *numbers) + bytes(4 * (len(numbers) % 2))
