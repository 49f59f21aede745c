"""RPC frames that no stock library would send, and the ordinary ones beside them."""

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
