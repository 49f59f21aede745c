"""Trace files: JSON Lines of events, after an optional line with the starting state. Read as a stream."""

import codecs
import functools
import io
import json
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple, cast

from attestation import codec
from attestation.errors import BadInput, printable
from attestation.evaluation import Variables
from attestation.language.core import Protocol
from attestation.monitor import Event, Monitor, State
from attestation.textfile import encoding_of

VERSION = 1
MAX_LINE_LENGTH = 2**20
# Most traces repeat a few lines. Both limits keep the memory constant for those that do not.
_CACHED_LINES = 4096
_CACHED_LENGTH = 256
# Bad bytes become NUL, which no trace has, so that the error comes with its line and not with its block.
_MARK_BAD_BYTES = "attestation.traces.mark"
codecs.register_error(_MARK_BAD_BYTES, lambda error: ("\0", cast(UnicodeDecodeError, error).end))


class Result(NamedTuple):
    """`state` is as of the last accepted event. The other fields are set if one was rejected."""

    state: State
    events: int
    line: int | None = None
    rejected: Event | None = None
    reason: str = ""


def trace_text(protocol: Protocol, variables: Variables, events: Iterable[Event]) -> str:
    head = {"version": VERSION, "state": codec.variables_to_json(protocol, variables)}
    return "".join(
        json.dumps(line) + "\n" for line in [head, *(codec.event_to_json(protocol, e) for e in events)]
    )


def check(protocol: Protocol, stream: io.BufferedReader, name: str) -> Result:
    """Runs the decider up to the first rejected event, and reads no further."""
    monitor, state, accepted = Monitor(protocol), None, 0

    def parse(line: str) -> Event | State:
        document = _json(line)
        if isinstance(document, dict):
            keys = {key.strip().lower(): value for key, value in document.items()}
            if "event" not in keys and keys.keys() & {"state", "version"}:
                return monitor.start(_starting_state(protocol, keys))
        return codec.event_from_json(protocol, document)

    remembered = functools.lru_cache(_CACHED_LINES)(parse)
    for number, line in _lines(stream, name):
        try:
            item = remembered(line) if len(line) <= _CACHED_LENGTH else parse(line)
            if isinstance(item, State):
                if state is not None:
                    raise BadInput("only the first line may give the state")
                state = item
                continue
        except BadInput as error:
            raise BadInput(f"{name}, line {number}: {error}") from None
        verdict = monitor.step(state or monitor.start(), item)
        if not verdict.accepted:
            return Result(verdict.state, accepted, number, item, verdict.reason)
        state, accepted = verdict.state, accepted + 1
    return Result(state or monitor.start(), accepted)


def _lines(stream: io.BufferedReader, name: str) -> Iterator[tuple[int, str]]:
    encoding = encoding_of(stream.peek(4))
    text = io.TextIOWrapper(stream, encoding, errors=_MARK_BAD_BYTES)
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
        if len(line) > MAX_LINE_LENGTH:
            raise BadInput(f"{name}, line {number}: over the limit of {MAX_LINE_LENGTH} characters")
        if "\0" in line:
            raise BadInput(f"{name}, line {number}: this is not {encoding.upper()} text; save it as UTF-8")
        # Files that were joined have a byte-order mark in the middle.
        if line := line.lstrip("\ufeff").strip():
            yield number, line


def _json(line: str) -> Any:
    try:
        return _DECODER.decode(line)
    except json.JSONDecodeError as error:
        problem = f"{error.msg.lower()} at column {error.colno}"
    except (ValueError, RecursionError):
        problem = "a number too long or brackets too deep"
    raise BadInput(f"not JSON ({problem}); a trace has one whole object on each line")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    if len({key.strip().lower() for key, _ in pairs}) < len(pairs):
        raise BadInput("a key is given twice")
    return dict(pairs)


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _starting_state(protocol: Protocol, head: dict[str, Any]) -> Variables:
    version = head.pop("version", VERSION)
    if version != VERSION:
        raise BadInput(
            f"the trace has version {printable(repr(version), 20)}; this hbw reads version {VERSION}"
        )
    variables = (
        codec.variables_from_json(protocol, head.pop("state")) if "state" in head else protocol.initial
    )
    if head:
        raise BadInput(f"unknown key '{printable(next(iter(head)), 40)}' beside the state; remove it")
    return variables
