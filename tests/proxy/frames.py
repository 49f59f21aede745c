"""Frames by way of pycapnp alone, so that no test checks the proxy's reader against its own builder."""

import struct
from pathlib import Path
from typing import Any, NamedTuple

import capnp

import attestation
from attestation.proxy.messages import RPC
from attestation.proxy.wire import Wire
from tests.proxy import oven

WIRE = Wire(oven.PROTOCOL)
_PARSER = capnp.SchemaParser()
_OWN = _PARSER.load(str(Path(attestation.__file__).with_name("attestor.capnp")))


class Method(NamedTuple):
    name: str
    interface: int
    ordinal: int
    params: Any
    results: Any


def _methods(*interfaces):
    return {
        name: Method(name, schema.node.id, schema.method_names.index(name), one.param_type, one.result_type)
        for schema in (interface.schema for interface in interfaces)
        for name, one in schema.methods.items()
    }


METHODS = _methods(WIRE.rpc, WIRE.model, _OWN.Requests, _OWN.Operator)
DRIVER_METHODS = _methods(WIRE.driver)


def message(**fields):
    return RPC.Message.new_message(**fields).to_bytes()


def bootstrap(question):
    return message(bootstrap={"questionId": question})


def finish(question):
    return message(finish={"questionId": question})


def call(question, method, params=None, **fields):
    ids = {"questionId": question, "interfaceId": method.interface, "methodId": method.ordinal}
    built = RPC.Message.new_message(call=ids | fields)
    built.call.params.content.as_struct(method.params).from_dict(params or {})
    return built.to_bytes()


def answer(question, **fields):
    return message(**{"return": {"answerId": question, **fields}})


def results(question, method, values, **fields):
    built = RPC.Message.new_message(**{"return": {"answerId": question, "results": {}, **fields}})
    getattr(built, "return").results.content.as_struct(method.results).from_dict(values)
    return built.to_bytes()


def capability(question):
    return answer(question, results={"capTable": [{"senderHosted": 0}]})


def table(*segment_words):
    numbers = [len(segment_words) - 1, *segment_words]
    return struct.pack(f"<{len(numbers)}I", *numbers) + bytes(4 * (len(numbers) % 2))


def read(data):
    """The kind and the body of each message in `data`."""
    # A builder is a copy, and so outlives the stream.
    roots = [root.as_builder().as_reader() for root in RPC.Message.read_multiple_bytes(data)] if data else []
    return [(str(root.which()), getattr(root, root.which())) for root in roots]


def method_and_params(text):
    """Of an input or a command, such as "Bake rye"."""
    name, *dough = text.split()
    return METHODS[name.lower()], {"dough": {"v": dough[0]}} if dough else {}


def spelled(method, params):
    return " ".join([method.name.title(), *(value["v"] for value in params.values())])
