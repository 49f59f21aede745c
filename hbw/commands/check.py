"""Runs the monitor on a trace: JSON Lines of events, after an optional line with the starting state.

With --map, it tries the protocol on the Modbus traffic in a pcap or pcapng file.
"""

import argparse
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from attestation import codec, traces
from attestation.errors import BadInput, printable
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
    parser.add_argument("--map", type=Path, metavar="FILE.toml", help="a Modbus map, if TRACE is a capture")
    parser.add_argument(
        "--device", metavar="HOST[:PORT]", help="in a capture of several (default: the busiest)"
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
    if args.map:
        return _check_capture(args, protocol)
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


def _check_capture(args: argparse.Namespace, protocol: Protocol) -> int:
    # Imported late, so that checking a trace loads neither pymodbus nor dpkt.
    from guards.learning.capture import Capture, devices_in, is_at
    from guards.learning.trial import Trial
    from guards.modbus.mapfile import load_map

    trial, capture = Trial(protocol, load_map(args.map, protocol)), Capture(Path(args.trace))
    device = args.device or next((name for name, _ in devices_in(capture.path).most_common(1)), "")
    trial.run(one for one in capture.exchanges() if is_at(one.device, device))
    if not trial.requests:
        raise BadInput(f"{args.trace} has no Modbus request" + (f" to {device}" if device else ""))
    objections, left_out = list(trial.objections.values()), dict(+capture.skipped)
    is_accepted = not (objections or trial.unjudged)
    if args.json:
        counts = {"requests": trial.requests, "refused": trial.violation_count, "unjudged": trial.unjudged}
        reasons = [one._asdict() for one in objections]
        options.print_json(
            {"accepted": is_accepted, "device": device, **counts, "reasons": reasons, "left_out": left_out}
        )
        return 0 if is_accepted else 1
    verdict = "accepted" if is_accepted else "rejected"
    print(f"{verdict}: {trial.requests:,} requests to {device}, {trial.violation_count:,} refused")
    for reason, times, first in objections:
        print(f"{times:,} times, first at {first:.3f} s: {printable(reason)}")
    if trial.unjudged:
        print(f"Not judged: {trial.unjudged:,} writes, before the capture had shown all that they depend on.")
    for what, count in left_out.items():
        print(f"Left out: {count:,} {what}.")
    return 0 if is_accepted else 1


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
