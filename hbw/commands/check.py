"""Runs the monitor on a trace: JSON Lines of events, after an optional line with the starting state."""

import argparse
import json
import sys
from collections.abc import Iterator
from typing import Any

from attestation import codec, traces
from attestation.errors import BadInput
from attestation.language import Protocol
from attestation.loader import load_protocol
from attestation.monitor import Act, Monitor, Verdict
from hbw import options
from warehouse import PROTOCOL_FILE, protocol_file

MAX_SHOWN = 100


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file, or - for standard input")
    parser.add_argument(
        "--protocol",
        type=protocol_file,
        default=PROTOCOL_FILE,
        metavar="P.py",
        help="a file, or `planned`; default: the paper's warehouse protocol",
    )
    options.add_json(parser)


class Observer:
    """Keeps the first few of the attestor's own commands, counts them all, and notes who is to blame."""

    def __init__(self) -> None:
        self.acts: list[tuple[int, Act]] = []
        self.count = 0
        self.blame: str | None = None

    def __call__(self, line: int, verdict: Verdict) -> None:
        self.acts += [(line, act) for act in verdict.acts][: MAX_SHOWN - len(self.acts)]
        self.count += len(verdict.acts)
        if not verdict.accepted:
            self.blame = verdict.blame


def run(args: argparse.Namespace) -> int:
    protocol, seen = load_protocol(args.protocol), Observer()
    piped = args.trace == "-"
    name = "standard input" if piped else args.trace
    try:
        with open(sys.stdin.fileno() if piped else args.trace, "rb", closefd=not piped) as stream:
            result = traces.check(protocol, stream, name, seen)
    except OSError as error:
        raise BadInput(f"cannot read {name}: {error.strerror}") from None
    if args.json:
        options.print_json(_document(protocol, result, seen))
    else:
        print("\n".join(_lines(protocol, result, seen)))
    return 0 if result.line is None else 1


def _document(protocol: Protocol, result: traces.Result, seen: Observer) -> dict[str, Any]:
    state = result.state
    document: dict[str, Any] = {
        "accepted": result.line is None,
        "line": result.line,
        "expected": state.expected and codec.event_to_json(protocol, state.expected),
        "state": codec.variables_to_json(protocol, state.variables),
        "events": result.events,
        "reason": result.reason or None,
    }
    if protocol.is_shield:
        acts = [
            {
                "line": line,
                "time": act.time,
                "command": codec.event_to_json(protocol, act.event),
                "by": act.reason,
            }
            for line, act in seen.acts
        ]
        document.update(
            blame=seen.blame, time=state.now, latched=state.latched, acts=acts, act_count=seen.count
        )
    return document


def _lines(protocol: Protocol, result: traces.Result, seen: Observer) -> Iterator[str]:
    for line, act in seen.acts:
        yield f"line {line}{f', at {act.time} ms' * bool(protocol.clock)}: {act.reason} sends {act.event}"
    if seen.count > len(seen.acts):
        yield f"The attestor sends {seen.count - len(seen.acts):,} more commands."
    if seen.blame == "machine":
        yield f"the machine is at fault at line {result.line}: {result.reason}"
    elif result.line is not None:
        yield f"rejected at line {result.line}: {result.rejected}; {result.reason}"
    else:
        awaited = Monitor(protocol).awaited(result.state) if result.state.in_turn else ""
        unfinished = awaited and f"; the last turn is unfinished, and {awaited} is next"
        yield f"accepted: {result.events:,} event{'s' * (result.events != 1)}{unfinished}"
    yield f"state: {json.dumps(codec.variables_to_json(protocol, result.state.variables))}"
