"""The level-0 messages of Cap'n Proto RPC: read with pycapnp's checked reader, and built afresh.

No received byte is ever sent on. Peers reuse their question ids, so the same few frames recur, and
bounded caches spare most of the reading and building.

Read a peer's message field by field only. In pycapnp, whatever walks a whole struct (`total_size`,
`as_builder`, `str`, `repr`) aborts the process at a bad pointer instead of raising.

A driver's report seldom recurs, so returns are read with `_get` and `_which_str`: pycapnp's attribute
syntax and `which()` take twice as long.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import capnp

from attestation.errors import printable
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

    def __init__(self, frame: bytes, unread: Any) -> None:
        self._frame = frame
        self._unread = unread
        self._values: dict[Shape, Any] = {}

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


Message = Bootstrap | Call | Return | Finish | Release | Abort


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
    match root._which_str():
        case "return":
            return _return(frame, root._get("return"))
        case "call":
            return _call(frame, root.call)
        case "finish":
            return Finish(root.finish.questionId)
        case "bootstrap":
            return Bootstrap(root.bootstrap.questionId)
        case "release":
            return Release()
        case "abort":
            return Abort()
        case other:
            raise Malformed(f"an RPC message of the kind '{other}', which is beyond level 0")


def _call(frame: bytes, call: Any) -> Call:
    params = call.params
    if len(params.capTable):
        raise Malformed("a call that passes capabilities")
    if call.sendResultsTo.which() != "caller":
        raise Malformed("a call that redirects its results")
    target = call.target
    if target.which() == "promisedAnswer":
        pipelined_on = target.promisedAnswer.questionId
        on_bootstrap = all(step.which() == "noop" for step in target.promisedAnswer.transform)
    else:
        pipelined_on = None
        on_bootstrap = target.importedCap == BOOTSTRAP_EXPORT
    if not on_bootstrap:
        raise Malformed("a call on a capability that was never given out")
    return Call(call.questionId, pipelined_on, call.interfaceId, call.methodId, Payload(frame, params))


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
    return bytes(_answer(question, noFinishNeeded=True, exception={"reason": reason}).to_bytes())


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
