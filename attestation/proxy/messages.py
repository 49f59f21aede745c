"""The level-0 messages of Cap'n Proto RPC: read with pycapnp's checked reader, and built afresh.

No received byte is ever sent on to another peer. Peers reuse their question ids, so the same few frames
recur, and bounded caches spare most of the reading and building. Reading a message takes a fixed number
of steps, whatever its size: the one list that is walked has a limit.

Read a peer's message field by field only. In pycapnp, whatever walks a whole struct (`total_size`,
`as_builder`, `str`, `repr`) aborts the process at a bad pointer instead of raising.

Returns are read with `_get` and `_which_str`: pycapnp's attribute syntax and `which()` take twice as long.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import capnp

from attestation.errors import Overloaded, printable
from attestation.proxy import pointers
from attestation.proxy.framing import WORD, Malformed, segments

_PACKAGE = Path(capnp.__file__).parent
_PARSER = capnp.SchemaParser()
RPC = _PARSER.load(str(_PACKAGE / "rpc.capnp"), imports=[str(_PACKAGE.parent)])

BOOTSTRAP_QUESTION = 0
BOOTSTRAP_EXPORT = 0
CACHED_FRAMES = 256
MAX_CACHED_FRAME_BYTES = 512
MAX_NESTING = 32
# Pointers may overlap, so a small frame can look huge. An honest one is read a few times over at most.
READS_PER_WORD = 8
# The path from an answer to a capability in it. To the bootstrap capability it is empty.
MAX_TRANSFORM_STEPS = 8
_NEVER_GIVEN_OUT = "a call on a capability that was never given out"


class Unimplemented(str):
    """The reason of a call that this endpoint does not offer. The caller gets that type of exception."""


_EXCEPTION_TYPES: dict[type, str] = {Overloaded: "overloaded", Unimplemented: "unimplemented"}


@dataclass(frozen=True, eq=False)
class Shape:
    """A parameter or result struct, and how a Python value goes into it and comes out."""

    schema: Any
    read: Callable[[Any], Any]
    write: Callable[[Any, Any], None]


@dataclass(frozen=True, eq=False)
class Procedure:
    interface: int
    ordinal: int
    params: Shape
    results: Shape


class Payload:
    """Parameters or results. Only the receiver knows their type, so they are read on demand."""

    def __init__(self, frame: bytes, unread: Any, values: dict[Shape, Any] | None = None) -> None:
        self._frame = frame
        self._unread = unread
        self._values = values or {}

    def read(self, shape: Shape) -> Any:
        """Raises `ValueError` if the payload is not a valid value of that shape."""
        if shape not in self._values:
            # Reading uses up a reader's limit. A cached frame must not get worse with age, so none is reused.
            payload, self._unread = self._unread or _payload(_root(self._frame)), None
            try:
                self._values[shape] = shape.read(payload._get("content").as_struct(shape.schema))
            except Exception as error:
                raise ValueError(_cause(error)) from None
        return self._values[shape]

    def is_exactly(self, procedure: Procedure) -> bool:
        """Whether these parameters lie on the wire just as the procedure's own schema would put them."""
        try:
            return pointers.have_same_params(call(0, procedure, self.read(procedure.params)), self._frame)
        except ValueError:
            return False


@dataclass(frozen=True, slots=True)
class Bootstrap:
    question: int


@dataclass(frozen=True, slots=True)
class Call:
    question: int
    # The bootstrap question that the call is pipelined on, or None if it names the export.
    pipelined_on: int | None
    interface: int
    ordinal: int
    params: Payload
    # What makes it a call beyond level 0, worded to follow "sent".
    beyond: str | None = None


@dataclass(frozen=True, slots=True)
class Return:
    question: int
    needs_finish: bool
    # The results, or the text of the exception.
    outcome: Payload | str
    has_capabilities: bool = False


@dataclass(frozen=True, slots=True)
class Finish:
    question: int


@dataclass(frozen=True, slots=True)
class Release:
    pass


@dataclass(frozen=True, slots=True)
class Abort:
    pass


@dataclass(frozen=True, slots=True)
class Unknown:
    """A message of a higher level, or of a kind that is newer than our rpc.capnp."""

    # The `unimplemented` message that rpc.capnp prescribes as the answer.
    echo: bytes


Message = Bootstrap | Call | Return | Finish | Release | Abort | Unknown


def parse(frame: bytes) -> Message:
    return _parse_cached(frame) if len(frame) <= MAX_CACHED_FRAME_BYTES else _parse(frame)


def _parse(frame: bytes) -> Message:
    try:
        return _message(frame)
    except Malformed:
        raise
    except Exception as error:
        raise Malformed(f"an unreadable frame ({_cause(error)})") from None


_parse_cached = functools.lru_cache(CACHED_FRAMES)(_parse)


def _root(frame: bytes) -> Any:
    return RPC.Message.from_segments(segments(frame), READS_PER_WORD * len(frame) // WORD, MAX_NESTING)


def _payload(root: Any) -> Any:
    return root.call.params if root.which() == "call" else getattr(root, "return").results


def _message(frame: bytes) -> Message:
    root = _root(frame)
    match _kind(root):
        case "return":
            return _return(frame, root._get("return"))
        case "call":
            return _call(frame, root.call)
        case "finish":
            return Finish(root.finish.questionId)
        case "bootstrap":
            return Bootstrap(root.bootstrap.questionId)
        case "release":
            # It is level 1, but the C++ library hangs up if it comes back unimplemented.
            return Release()
        case "abort":
            return Abort()
        case "unimplemented":
            # We send only what every level has, and cannot go on without it.
            raise Malformed("an `unimplemented` message, though level 0 is all that it was sent")
        case _:
            return Unknown(pointers.as_unimplemented(frame))


def _kind(root: Any) -> str | None:
    try:
        return str(root._which_str())
    except capnp.KjException:
        return None


def _call(frame: bytes, call: Any) -> Call:
    params, target = call.params, call.target
    pipelined_on = beyond = None
    if target.which() == "promisedAnswer":
        pipelined_on, steps = target.promisedAnswer.questionId, target.promisedAnswer.transform
        if len(steps) > MAX_TRANSFORM_STEPS:
            raise Malformed(f"a call with {len(steps)} transforms; the limit is {MAX_TRANSFORM_STEPS}")
        if any(step.which() != "noop" for step in steps):
            beyond = _NEVER_GIVEN_OUT
    elif target.importedCap != BOOTSTRAP_EXPORT:
        raise Malformed(_NEVER_GIVEN_OUT)
    if len(params.capTable):
        beyond = "a call that passes capabilities"
    if call.sendResultsTo.which() != "caller":
        beyond = "a call that redirects its results"
    payload = Payload(frame, params)
    return Call(call.questionId, pipelined_on, call.interfaceId, call.methodId, payload, beyond)


def _return(frame: bytes, answer: Any) -> Return:
    question, needs_finish = answer._get("answerId"), not answer._get("noFinishNeeded")
    match answer._which_str():
        case "results":
            results = answer._get("results")
            return Return(question, needs_finish, Payload(frame, results), len(results._get("capTable")) > 0)
        case "exception":
            # pycapnp sends a whole traceback. Its last line is the error.
            last_line = answer.exception.reason.strip().rpartition("\n")[2]
            return Return(question, needs_finish, printable(last_line))
        case other:
            raise Malformed(f"a return of the kind '{other}'")


def _cause(error: Exception) -> str:
    return printable(str(getattr(error, "description", error)).partition("\n")[0], 160)


def bootstrap() -> bytes:
    return bytes(RPC.Message.new_message(bootstrap={"questionId": BOOTSTRAP_QUESTION}).to_bytes())


@functools.lru_cache(CACHED_FRAMES)
def call(question: int, procedure: Procedure, value: Hashable) -> bytes:
    message = RPC.Message.new_message(
        call={
            "questionId": question,
            "target": {"promisedAnswer": {"questionId": BOOTSTRAP_QUESTION}},
            "interfaceId": procedure.interface,
            "methodId": procedure.ordinal,
            # Lets the callee answer with noFinishNeeded, which saves a message per call.
            "noPromisePipelining": True,
        }
    )
    procedure.params.write(message.call.init("params").content.as_struct(procedure.params.schema), value)
    return bytes(message.to_bytes())


@functools.lru_cache(CACHED_FRAMES)
def finish(question: int) -> bytes:
    return bytes(RPC.Message.new_message(finish={"questionId": question}).to_bytes())


def results(question: int, shape: Shape, value: Any) -> bytes:
    message = _answer(question, noFinishNeeded=True)
    shape.write(getattr(message, "return").init("results").content.as_struct(shape.schema), value)
    return bytes(message.to_bytes())


recurring_results = functools.lru_cache(CACHED_FRAMES)(results)


def failure(question: int, reason: str) -> bytes:
    exception = {"reason": str(reason), "type": _EXCEPTION_TYPES.get(type(reason), "failed")}
    return bytes(_answer(question, noFinishNeeded=True, exception=exception).to_bytes())


def cancellation(question: int) -> bytes:
    return bytes(_answer(question, canceled=None).to_bytes())


def abort(reason: str) -> bytes:
    return bytes(RPC.Message.new_message(abort={"reason": reason}).to_bytes())


def bootstrap_results(question: int) -> bytes:
    # pycapnp writes a capability pointer only from a live capability. So an empty struct is
    # written, and its pointer (kind 0, offset -1) is swapped for capability 0 (kind 3, index 0).
    message = _answer(question, results={"capTable": [{"senderHosted": BOOTSTRAP_EXPORT}]})
    getattr(message, "return").results.content.as_struct(_EMPTY_STRUCT)
    before, _, after = bytes(message.to_bytes()).rpartition(b"\xfc\xff\xff\xff\0\0\0\0")
    return before + b"\x03\0\0\0\0\0\0\0" + after


def _answer(question: int, **fields: Any) -> Any:
    return RPC.Message.new_message(**{"return": {"answerId": question, **fields}})


_EMPTY_STRUCT = _PARSER.load(
    str(_PACKAGE / "stream.capnp"), imports=[str(_PACKAGE.parent)]
).StreamResult.schema
