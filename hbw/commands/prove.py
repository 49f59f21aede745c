"""Proves a protocol safe, or shows a counterexample and saves it as a trace."""

import argparse
import contextlib
import shlex
import sys
import threading
import time
from collections import deque
from collections.abc import Iterator
from pathlib import Path

from attestation import traces
from attestation.errors import BadInput
from attestation.loader import load_protocol
from attestation.prover.explain import liveness, report, vacuity
from attestation.prover.explain.shortest import with_shortest_traces
from attestation.prover.proof import DEFAULT_TIMEOUT, Proof, prove
from attestation.prover.search.inference import Progress
from hbw import options
from hbw.commands.generate import add_protocol

MAX_TIMEOUT = 86_400
# Looking for a trace adds nothing to the verdict, so it gets only this part of the time-out.
SEARCH_SHARE = 0.25
PROGRESS_SECONDS = 3.0


def configure(parser: argparse.ArgumentParser) -> None:
    add_protocol(parser)
    parser.add_argument(
        "-o",
        "--output",
        type=Path,
        metavar="FILE",
        help="where to save a counterexample (default: PROTOCOL.counterexample.jsonl, in the current folder)",
    )
    parser.add_argument(
        "--timeout",
        type=float,
        default=DEFAULT_TIMEOUT,
        metavar="SECONDS",
        help="for each obligation, and once more for inferring invariants (default: 60)",
    )
    parser.add_argument("--strict", action="store_true", help="exit with status 1 if there is a warning")
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if not 0 < args.timeout <= MAX_TIMEOUT:
        raise BadInput(f"--timeout must be above 0 and at most {MAX_TIMEOUT} seconds")
    output = args.output or Path(f"{args.protocol.stem}.counterexample.jsonl")
    if output.resolve() == args.protocol.resolve():
        raise BadInput(f"{output} is the protocol itself; choose another --output")
    protocol = load_protocol(args.protocol)
    with _showing_progress() as progress:
        proof = prove(protocol, args.timeout, progress=progress)
        progress("looking for a shorter trace")
        proof = with_shortest_traces(proof, args.timeout * SEARCH_SHARE)
        warnings, demands = [], []
        if proof.status == "proved":
            progress("looking for parts that can never matter, and for dead ends")
            warnings = vacuity.warnings(protocol, args.timeout, proof.lemmas)
            warnings += liveness.dead_ends(protocol, args.timeout)
            progress("looking for a way to each state that is demanded")
            demands = list(liveness.demands(protocol, args.timeout))
    saved = _save_counterexample(proof, output)
    if args.json:
        options.print_json(
            {**report.as_json(proof, warnings, demands), "trace": str(output) if saved else None}
        )
    else:
        print(report.as_text(proof, warnings, demands))
        if saved:
            replay = ["hbw", "check", str(output), "--protocol", str(args.protocol)]
            print(f"Replay it with: {shlex.join(replay)}")
    is_met = proof.status == "proved" and all(demand.status == "proved" for demand in demands)
    return 0 if is_met and not (args.strict and warnings) else 1


@contextlib.contextmanager
def _showing_progress() -> Iterator[Progress]:
    """From a thread, so that the lines keep coming during one long question to the solver."""
    latest, done, began = deque(["starting"], maxlen=1), threading.Event(), time.monotonic()

    def show() -> None:
        while not done.wait(PROGRESS_SECONDS):
            print(f"{time.monotonic() - began:.0f} s: {latest[0]}", file=sys.stderr, flush=True)

    thread = threading.Thread(target=show)
    thread.start()
    try:
        yield latest.append
    finally:
        done.set()
        thread.join()


def _save_counterexample(proof: Proof, output: Path) -> bool:
    example = proof.failures[0].counterexample if proof.failures else None
    # A trace cannot begin in a turn or after the latch, as a shield's example from some other state may.
    if example is None or (example.reach != "reachable" and proof.protocol.is_shield):
        return False
    events = (event for turn in example.turns for event in turn)
    try:
        output.write_text(traces.trace_text(proof.protocol, example.variables, events))
    except OSError as error:
        print(f"hbw: cannot save the counterexample as {output}: {error.strerror}; use -o", file=sys.stderr)
        return False
    return True
