"""Trace files: JSON Lines of events, after an optional line with the starting state. Read as a stream."""

import codecs
import functools
import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, cast

from attestation import codec
from attestation.errors import BadInput, printable
from attestation.language.syntax import MAX_TIME, TIME, Protocol
from attestation.monitor import Event, Monitor, State, Verdict
from attestation.monitor.evaluation import Variables
from attestation.textfile import encoding_of, plain_json

VERSION = 1
# It adds time, readings and the latch.
SHIELD_VERSION = 2
MAX_LINE_LENGTH = 2**20
# Most traces repeat a few lines. Both limits keep the memory constant for those that do not.
_CACHED_LINES = 4096
_CACHED_LENGTH = 256
_MAY_BE_EDITED = re.compile(r"[#/]|,\s*+(?:[\]}]|$)")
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
    head = {"version": _version(protocol), "state": codec.variables_to_json(protocol, variables)}
    return "".join(
        json.dumps(line) + "\n" for line in [head, *(codec.event_to_json(protocol, e) for e in events)]
    )


def check(
    protocol: Protocol,
    stream: io.BufferedReader,
    name: str,
    observe: Callable[[int, Verdict], None] = lambda line, verdict: None,
) -> Result:
    """Runs the monitor up to the first rejected event. `observe` gets each verdict that rejects or acts.

    After a fault of the machine it reads on, since the invariants must outlast that too.
    """
    monitor, state, accepted = Monitor(protocol), None, 0
    fault: Result | None = None
    for number, item in _items(monitor, stream, name):
        if isinstance(item, Verdict):
            verdict = item
        else:
            state = state or monitor.start()
            if protocol.clock and item.name == TIME and item.args[0] < state.now:
                raise BadInput(
                    f"{name}, line {number}: the time goes back from {state.now} to {item.args[0]}"
                )
            verdict = monitor.replay(state, item)
            if not verdict.accepted:
                if fault and verdict.blame != "protocol":
                    break
                observe(number, verdict)
                fault = Result(verdict.state, accepted, number, item, verdict.reason)
                if verdict.blame != "machine":
                    break
            accepted += 1
        if verdict.acts and verdict.accepted:
            observe(number, verdict)
        state = verdict.state
    if state is None:
        raise BadInput(f"{name} is empty: it holds no event and no state")
    return fault or Result(state, accepted)


def _version(protocol: Protocol) -> int:
    return SHIELD_VERSION if protocol.is_shield else VERSION


def _items(monitor: Monitor, stream: io.BufferedReader, name: str) -> Iterator[tuple[int, Event | Verdict]]:
    """The start, if the trace gives one, and then the events."""
    protocol = monitor.protocol

    def parse(line: str) -> list[Event] | Verdict:
        document = _json(line)
        if not isinstance(document, dict):
            return [codec.event_from_json(protocol, document)]
        keys = {key.strip().lower(): value for key, value in document.items()}
        if "event" not in keys and keys.keys() & {"state", "version"}:
            return _start(monitor, keys)
        if protocol.clock and "time" in keys and str(keys.get("event")).strip().lower() != TIME.lower():
            time = _time(protocol, keys.pop("time"))
            return [time, codec.event_from_json(protocol, keys)] if keys else [time]
        return [codec.event_from_json(protocol, document)]

    remembered = functools.lru_cache(_CACHED_LINES)(parse)
    for count, (number, line) in enumerate(_lines(stream, name)):
        try:
            parsed = remembered(line) if len(line) <= _CACHED_LENGTH else parse(line)
            if count and isinstance(parsed, Verdict):
                raise BadInput("only the first line may give the state")
        except BadInput as error:
            raise BadInput(f"{name}, line {number}: {error}") from None
        for item in [parsed] if isinstance(parsed, Verdict) else parsed:
            yield number, item


def _lines(stream: io.BufferedReader, name: str) -> Iterator[tuple[int, str]]:
    """Those that say something, without comments and trailing commas."""
    encoding = encoding_of(stream.peek(4))
    text = io.TextIOWrapper(stream, encoding, errors=_MARK_BAD_BYTES)
    comment_began = 0
    for number, line in enumerate(iter(lambda: text.readline(MAX_LINE_LENGTH + 1), ""), 1):
        if len(line) > MAX_LINE_LENGTH:
            raise BadInput(f"{name}, line {number}: over the limit of {MAX_LINE_LENGTH} characters")
        if comment_began or _MAY_BE_EDITED.search(line):
            line = "/*" * bool(comment_began) + line
            # Closing a comment on the next line changes this one only if it left one open.
            closed = plain_json(f"{line.rstrip()}\n*/")
            comment_began = 0 if closed.endswith("*/") else comment_began or number
            line = closed.rpartition("\n")[0].rstrip()
            line = line[:-1] if line.endswith(",") and line[:-1].rstrip().endswith("}") else line
        if "\0" in line:
            raise BadInput(f"{name}, line {number}: this is not {encoding.upper()} text; save it as UTF-8")
        # Files that were joined have a byte-order mark in the middle.
        if line := line.lstrip("\ufeff").strip():
            yield number, line
    if comment_began:
        raise BadInput(f"{name}, line {comment_began}: this comment is never closed; end it with */")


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


def _time(protocol: Protocol, value: object) -> Event:
    return codec.event_from_json(protocol, {"event": TIME, "time": value})


def _start(monitor: Monitor, head: dict[str, Any]) -> Verdict:
    protocol = monitor.protocol
    version = head.pop("version", VERSION)
    if version not in (VERSION, _version(protocol)):
        shown = printable(repr(version), 20)
        raise BadInput(
            f"the trace has version {shown}; one of {protocol.name} has version {_version(protocol)}"
        )
    (now,) = _time(protocol, head.pop("time", 0)).args if protocol.clock else (0,)
    state = head.pop("state", codec.variables_to_json(protocol, protocol.initial))
    if head:
        raise BadInput(f"unknown key '{printable(next(iter(head)), 40)}' beside the state; remove it")
    outside = protocol.recorded + protocol.sensors
    if isinstance(state, dict) and len(state) <= len(outside) < len(protocol.state):
        values, split = codec.fields_from_json(outside, state), len(protocol.recorded)
        return monitor.adopt(values[:split], values[split:], now, still_ms=MAX_TIME)
    return Verdict(True, monitor.start(codec.variables_from_json(protocol, state), now))
