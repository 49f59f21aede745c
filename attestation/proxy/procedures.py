"""Every call that the attestor makes or answers, with the shapes of its parameters and results."""

import json
from pathlib import Path
from typing import Any

import capnp

from attestation.proxy.messages import Procedure, Shape
from attestation.proxy.reports import Report as Report
from attestation.proxy.reports import ReportParser
from attestation.proxy.wire import Method, Wire

_PARSER = capnp.SchemaParser()
_SCHEMA = _PARSER.load(str(Path(__file__).parent.parent / "attestor.capnp"))


def _unused(*_: Any) -> None:
    """For a struct with no fields, and for a direction that is never taken."""


def _fields(schema: Any) -> Shape:
    names = schema.fieldnames
    return Shape(schema, lambda reader: {name: getattr(reader, name) for name in names}, _unused)


def _json(schema: Any) -> Shape:
    (name,) = schema.fieldnames
    return Shape(schema, _unused, lambda builder, document: setattr(builder, name, json.dumps(document)))


def _text(schema: Any) -> Shape:
    (name,) = schema.fieldnames
    return Shape(schema, _unused, lambda builder, text: setattr(builder, name, text))


def _report(schema: Any) -> Shape:
    return Shape(schema, lambda reader: Report(*map(reader._get, Report._fields)), _unused)


def _procedure(interface: Any, name: str, params: Any, results: Any) -> Procedure:
    """`params` and `results` each make a `Shape` from the struct's schema."""
    schema = interface.schema
    method = schema.methods[name]
    ordinal = schema.method_names.index(name)
    return Procedure(schema.node.id, ordinal, params(method.param_type), results(method.result_type))


SUBMIT = _procedure(_SCHEMA.Requests, "submit", _fields, _json)
OPERATOR = {
    name: _procedure(_SCHEMA.Operator, name, _fields, _json) for name in _SCHEMA.Operator.schema.methods
}


class Procedures:
    """Those that depend on the protocol. Inputs and commands are keyed by the event's name."""

    def __init__(self, wire: Wire) -> None:
        self._wire = wire
        methods = wire.methods.values()
        self.inputs = {method.event: self._of_protocol(method) for method in methods if method.is_input}
        self.commands = {method.event: self._of_protocol(method) for method in methods if not method.is_input}
        # `skip` is a command for the controller, but no act of the driver's.
        acts = [
            method for method in methods if method.name in wire.driver.schema.methods and not method.is_input
        ]
        self.driver_commands = {method.event: self._of_driver(method) for method in acts}
        # Only the driver is asked for a reading. No endpoint that the attestor listens on takes one.
        self.sense = None
        if sense := wire.sense:
            self.sense = _procedure(
                wire.driver, sense.name, _fields, lambda schema: Shape(schema, sense.read_reply, _unused)
            )
        self.observe = _procedure(wire.driver, "observe", _fields, _report)
        self.parse_from_driver = ReportParser(self.observe.results)
        self.watch = _procedure(wire.driver, "watch", _fields, _report)
        self.state = _procedure(wire.model, "state", _fields, _json)
        # The same results, from JSON that is already written.
        self.state_text = _text(self.state.results.schema)

    def _of_protocol(self, method: Method) -> Procedure:
        params = Shape(method.param_schema, method.read_params, method.write_params)
        reply = (method.read_reply, method.write_reply) if method.is_input else (_unused, _unused)
        return Procedure(
            self._wire.rpc.schema.node.id, method.ordinal, params, Shape(method.result_schema, *reply)
        )

    def _of_driver(self, method: Method) -> Procedure:
        def params(schema: Any) -> Shape:
            return Shape(schema, _unused, method.write_params)

        return _procedure(self._wire.driver, method.name, params, _report)
