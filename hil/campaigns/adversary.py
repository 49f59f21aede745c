"""Proves seeded random shields, and sets the adversary on each. No proved one may lose."""

import argparse
import json
import logging
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from attestation.loader import load_protocol
from attestation.prover.proof import prove
from hil.adversary.attack import attack
from hil.adversary.shields import random_shield
from hil.adversary.statements import listening

PROOF_SECONDS = 2.0
RUNS, RUN_SECONDS = 12, 8


def trial(seed: int) -> tuple[str, str | None, int]:
    """The prover's verdict, how the shield has lost, and how many runs it started."""
    with listening() as said:
        protocol = random_shield(seed)
    proof = prove(protocol, PROOF_SECONDS, hurry=True)
    return proof.status, *attack(proof.protocol, said, seed, RUNS, RUN_SECONDS)


def _against(path: Path) -> int:
    with listening() as said:
        protocol = load_protocol(path)
    proof = prove(protocol, hurry=True)
    loss, runs = attack(proof.protocol, said, 0, runs=300, seconds=30)
    print(f"{protocol.name} is {proof.status}, and {f'loses in {loss}' if loss else f'holds in {runs} runs'}")
    return 1 if loss else 0


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--shields", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first shield")
    parser.add_argument(
        "--protocol", type=Path, help="attack this one in their place, by its standing commands"
    )
    args, began = parser.parse_args(), time.monotonic()
    logging.disable()
    if args.protocol:
        return _against(args.protocol)
    seeds = range(args.seed, args.seed + args.shields)
    with ProcessPoolExecutor() as pool:
        trials = dict(zip(seeds, pool.map(trial, seeds, chunksize=10), strict=True))
    counts = Counter(f"{status}, {'lost' if loss else 'held'}" for status, loss, _ in trials.values())
    losses = [
        f"seed {seed}, {loss}" for seed, (status, loss, _) in trials.items() if status == "proved" and loss
    ]
    runs = sum(runs for status, _, runs in trials.values() if status == "proved")
    report = {**dict(sorted(counts.items())), "runs of proved ones": runs, "first losses": losses[:10]}
    print(json.dumps({**report, "seconds": round(time.monotonic() - began)}, indent=2))
    return 1 if losses else 0


if __name__ == "__main__":
    sys.exit(main())
