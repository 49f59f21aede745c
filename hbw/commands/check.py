"""Runs the decider on a trace: JSON Lines of events, after an optional line with the starting state."""

import argparse
import json
import sys
from pathlib import Path

from attestation import codec, traces
from attestation.errors import BadInput
from attestation.loader import load_protocol
from hbw import options
from warehouse import PROTOCOL_FILE


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("trace", metavar="TRACE", help="a file, or - for standard input")
    parser.add_argument(
        "--protocol", type=Path, default=PROTOCOL_FILE, metavar="P.py", help="default: the warehouse's"
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    protocol = load_protocol(args.protocol)
    piped = args.trace == "-"
    name = "standard input" if piped else args.trace
    try:
        with open(sys.stdin.fileno() if piped else args.trace, "rb", closefd=not piped) as stream:
            result = traces.check(protocol, stream, name)
    except OSError as error:
        raise BadInput(f"cannot read {name}: {error.strerror}") from None
    accepted, expected = result.line is None, result.state.expected
    state = codec.variables_to_json(protocol, result.state.variables)
    if args.json:
        options.print_json(
            {
                "accepted": accepted,
                "line": result.line,
                "expected": expected and codec.event_to_json(protocol, expected),
                "state": state,
                "events": result.events,
                "reason": result.reason or None,
            }
        )
    else:
        if accepted:
            unfinished = f"; the last turn is unfinished, and {expected} is next" if expected else ""
            print(f"accepted: {result.events:,} event{'s' * (result.events != 1)}{unfinished}")
        else:
            print(f"rejected at line {result.line}: {result.rejected}; {result.reason}")
        print(f"state: {json.dumps(state)}")
    return 0 if accepted else 1
