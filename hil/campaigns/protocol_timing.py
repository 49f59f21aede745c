"""Times the prover and `hbw check` in CPU seconds, and compares the memory for a short and a long trace."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

from attestation.codec import event_to_json
from attestation.loader import load_protocol
from attestation.prover.proof import prove
from hil.campaigns.monitor_exhaustive import INPUTS, Rack, reference
from warehouse.protocol import protocol, rack

# The child reports its own peak. The one that wait4 gives would include ours from before the exec.
_CHECK = """
import re, sys, time
from hbw.cli import main
status = main(["check", sys.argv[1]])
print(time.process_time(), re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
sys.exit(status)
"""


def write_trace(path: Path, events: int) -> None:
    """A seeded random walk, so that the states seldom repeat."""
    choices = random.Random(1)
    bays: Rack = ("empty",) * 9
    with path.open("w") as file:
        while events > 0:
            turn = reference(bays, choices.choice(INPUTS))[:events]
            file.writelines(json.dumps(event_to_json(protocol, event)) + "\n" for event, _ in turn)
            bays, events = turn[-1][1], events - len(turn)


def check_cost(events: int) -> tuple[float, int]:
    """The CPU seconds and peak kilobytes of the whole process."""
    with tempfile.TemporaryDirectory() as folder:
        trace = Path(folder, "trace.jsonl")
        write_trace(trace, events)
        output = subprocess.check_output([sys.executable, "-c", _CHECK, trace], text=True)
    seconds, kilobytes = output.splitlines()[-1].split()
    return float(seconds), int(kilobytes)


def solver_seconds(bays: int) -> float:
    proof = prove(rack(bays), timeout=300)
    return proof.solver_seconds if proof.status == "proved" else float("inf")


def proof_seconds(example: str, **settings: str) -> float:
    """Those of the whole proof, exploration included. An example reads its settings from the environment."""
    with mock.patch.dict(os.environ, settings):
        loaded = load_protocol(Path(__file__).parents[2] / "examples" / example)
    began = time.process_time()
    status = prove(loaded).status
    return time.process_time() - began if status == "proved" else float("inf")


def main() -> int:
    argparse.ArgumentParser(description=__doc__).parse_args()
    (_, short_peak), (seconds, long_peak) = check_cost(10_000), check_cost(1_000_000)
    figures = [
        ("solver seconds to prove the warehouse", solver_seconds(9), 1),
        ("solver seconds to prove 1,000 bays", solver_seconds(1000), 30),
        ("seconds to prove the level example", proof_seconds("level/protocol.py"), 5),
        ("seconds to prove two-phase commit for 3", proof_seconds("two_phase.py", MANAGERS="3"), 10),
        ("seconds to prove two-phase commit for 6", proof_seconds("two_phase.py", MANAGERS="6"), 60),
        ("seconds to check 1,000,000 events", seconds, 15),
        (
            f"its peak memory, {long_peak / 1024:.0f} MB, against that for 10,000 events",
            long_peak / short_peak,
            1.1,
        ),
    ]
    for name, value, limit in figures:
        print(f"{value:6.2f}  {name} (limit {limit})")
    return int(any(value >= limit for _, value, limit in figures))


if __name__ == "__main__":
    sys.exit(main())
