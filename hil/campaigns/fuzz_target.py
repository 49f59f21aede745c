"""What the frame fuzzer feeds: the whole proxy without sockets, for a protocol that uses every type."""

import json
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from attestation import codec
from attestation.journal.recorder import Recorder
from attestation.kernel.turns import Limits
from attestation.language import Array, Bool, Builder, Enum, Int, Parameter, Protocol, Record, Text
from attestation.monitor import Event
from attestation.proxy import messages
from attestation.proxy.core import Core
from attestation.proxy.framing import FrameReader, Malformed
from attestation.proxy.messages import RPC, Procedure, Shape
from attestation.proxy.operator import Operator
from attestation.proxy.procedures import OPERATOR, SUBMIT
from attestation.proxy.roles import Commands, Requests
from attestation.proxy.sessions import Callee, Caller, Session

# Where an input goes. Its first byte chooses, and its second says where the rest is cut in two.
DOORS = ("requests", "operator", "commands", "controller", "driver")
FRAME_BYTES = 2**16

_PART = ("fine", "Größe", (-5, 0, 300), (True, False) * 5)
_ARGUMENTS = (((_PART, _PART), ("a", ""), (("fine", "rough"),) * 2, 2**40, True), "note")
PLACE, TAKEN, MAKE = Event("Place", _ARGUMENTS), Event("Taken"), Event("Make", _ARGUMENTS)
_STATE = json.dumps({"on": True})


def _protocol() -> Protocol:
    grade = Enum("Grade", ["rough", "fine"])
    part = Record("Part", grade=grade, name=Text(8), sizes=Array(Int(-5, 300), 3), flags=Array(Bool(), 10))
    grid = Array(Array(grade, 2), 2)
    whole = Record(
        "Order", parts=Array(part, 2), tags=Array(Text(4), 2), grid=grid, serial=Int(0, 2**40), rush=Bool()
    )
    shop = Builder("Shop")
    shop.variable("on", Bool(), initial=True)
    order, note = Parameter("order", whole), Parameter("note", Text(16))
    declined, taken = shop.reply("Declined"), shop.reply("Taken")
    place = shop.input("Place", order, note, replies=[declined, taken])
    shop.turn(place, taken, shop.command("Make", order, note)(order, note))
    return shop.build()


class Failure(Exception):
    pass


class _Sink:
    def __init__(self) -> None:
        self.written = b""

    def write(self, data: bytes) -> None:
        self.written += data

    def close(self) -> None:
        pass

    def cancel(self) -> None:
        """It also stands in for a timer."""


def _filled(schema: Any) -> Shape:
    return Shape(schema, dict, lambda builder, fields: builder.from_dict(dict(fields)))


def _call(procedure: Procedure, **fields: Any) -> bytes:
    writable = Procedure(
        procedure.interface, procedure.ordinal, _filled(procedure.params.schema), procedure.results
    )
    return messages.call(1, writable, tuple(fields.items()))


def _scattered(frame: bytes) -> bytes:
    """The same message in several segments, which takes far pointers."""
    with RPC.Message.from_bytes(frame) as root:
        return bytes(root.as_builder(num_first_segment_words=1).to_bytes())


class Target:
    def __init__(self) -> None:
        protocol = _protocol()
        self._core = core = Core(
            protocol, Recorder(protocol), Limits(2.0, 4), lambda _: None, allow_unprotected=False
        )
        self._serve: dict[str, Callable[..., None]] = {
            "requests": Requests(core).serve,
            "commands": Commands(core).serve,
        }
        self._sessions: dict[str, Session] = {}
        self._sinks: dict[str, _Sink] = {}
        procedures = core.procedures
        place, make = procedures.inputs["Place"], procedures.commands["Make"]
        self._hello, self._welcome = messages.bootstrap(), messages.bootstrap_results(0)
        self._request, self._command = messages.call(1, place, PLACE), messages.call(1, make, MAKE)
        self._reply = messages.results(1, place.results, TAKEN)
        report = _filled(procedures.observe.results.schema)
        self._reports = [messages.results(number, report, {"state": _STATE}) for number in (1, 2)]
        self._right_move = messages.call(2, procedures.driver_commands["Make"], MAKE)

    def seeds(self) -> list[bytes]:
        """Honest conversations."""
        core = self._core
        event = json.dumps(codec.event_to_json(core.protocol, PLACE))
        operator = [
            _call(OPERATOR["status"], after=1, waitMillis=5),
            _call(OPERATOR["latch"], reason="why"),
            _call(OPERATOR["turn"], key="k"),
            _call(OPERATOR["journal"], before=9, limit=9),
            _call(OPERATOR["reset"]),
        ]
        goodbye = [messages.finish(1), RPC.Message.new_message(release={}).to_bytes(), messages.abort("bye")]
        failure = messages.failure(1, "Traceback\nError: oops")
        foreign = messages.call(1, replace(core.procedures.inputs["Place"], interface=1), PLACE)
        resolve = RPC.Message.new_message(resolve={"exception": {"reason": "broken"}}).to_bytes()
        frames = {
            "requests": [self._request, foreign, _call(SUBMIT, event=event, key="k", origin="me")],
            "operator": operator,
            "commands": [self._command, resolve, _call(core.procedures.state)],
            "controller": [self._reply, resolve, failure],
            "driver": [*self._reports, failure],
        }
        return [
            bytes([number, 0]) + (self._hello + frame + b"".join(goodbye) if number < 3 else frame)
            for number, door in enumerate(DOORS)
            for plain in frames[door]
            for frame in (plain, _scattered(plain))
        ]

    def run(self, data: bytes) -> str:
        """Says how the proxy took the input. Anything that this raises is a fault of the proxy."""
        door, cut, stream = DOORS[data[0] % len(DOORS)], data[1], data[2:]
        self._set_the_scene(door)
        complaint = ""
        try:
            for piece in (stream[:cut], stream[cut:]):
                self._sessions[door].receive(piece)
        except Malformed as error:
            complaint = str(error)
            self._sessions[door].close(complaint)
        moves = self._sinks["driver"].written
        if door in ("commands", "controller") and moves not in (b"", self._right_move):
            raise Failure("something other than the one right command reached the driver")
        referee = self._core.referee
        if door == "requests" and (referee.latch or moves):
            raise Failure("a client latched the fail-safe or moved the machine")
        reason = referee.latch.reason if referee.latch else complaint or _refusal(self._sinks[door].written)
        return f"{door}: {reason or ('forwarded' if moves else 'accepted')}"

    def _set_the_scene(self, door: str) -> None:
        """An attestor without a latch, which waits for just what an honest peer would send at this door."""
        core = self._core
        for session in self._sessions.values():
            session.close()
        self._serve["operator"] = Operator(core, lambda *_: _Sink()).serve
        self._sinks = {name: _Sink() for name in DOORS}
        self._sessions = {
            name: Callee(self._sinks[name], FRAME_BYTES, self._serve[name]) for name in DOORS[:3]
        }
        core.referee.trip("operator", "the next input")
        driver = self._sessions["driver"] = Caller(self._sinks["driver"], FRAME_BYTES, core.driver_changed)
        driver.receive(self._welcome + self._reports[0])
        core.reset(lambda: True, lambda _: None)
        driver.receive(self._reports[0])
        self._sessions["controller"] = Caller(self._sinks["controller"], FRAME_BYTES, core.controller_changed)
        self._sessions["controller"].receive(self._welcome)
        if core.referee.latch:
            raise Failure(f"an earlier input left a latch that no reset clears: {core.referee.latch.reason}")
        turn = {"requests": self._hello + self._request, "controller": self._reply}
        for name, frames in (turn | {"commands": self._hello + self._command}).items():
            if name != door and door != "requests":
                self._sessions[name].receive(frames)
        for sink in self._sinks.values():
            sink.written = b""


def _refusal(written: bytes) -> str:
    reader = FrameReader(2**20)
    reader.feed(written)
    for frame in iter(reader.next_frame, None):
        with RPC.Message.from_bytes(frame) as root:
            if root.which() == "return" and (answer := getattr(root, "return")).which() == "exception":
                return str(answer.exception.reason)
    return ""
