"""Seeded histories of stops, resets, ends and failed deliveries, on all three devices and on virtual time."""

import argparse
import asyncio
import json
import logging
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

from hil.contract.histories import at_random, play
from hil.virtual_attestor import VirtualLoop

_SHARE = 500


def campaign(seeds: range) -> tuple[Counter[str], list[str]]:
    counts: Counter[str] = Counter()
    breaches = []
    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        for history in map(at_random, seeds):
            outcome = runner.run(play(history))
            counts.update(
                {history.device: 1, "confirmed stops": outcome.confirmed_stops, "faults": outcome.faults_met}
            )
            breaches += [f"seed {history.seed}: {breach}" for breach in outcome.breaches]
    return counts, breaches


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--histories", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0, help="of the first history")
    args, began = parser.parse_args(), time.monotonic()
    seeds = range(args.seed, args.seed + args.histories)
    with ProcessPoolExecutor(initializer=logging.disable) as pool:
        shares = list(pool.map(campaign, (seeds[at : at + _SHARE] for at in range(0, len(seeds), _SHARE))))
    breaches = [breach for _, found in shares for breach in found]
    counts = sum((counted for counted, _ in shares), Counter[str]())
    seconds = round(time.monotonic() - began)
    print(
        json.dumps(
            {**counts, "breaches": len(breaches), "first": breaches[:20], "seconds": seconds}, indent=2
        )
    )
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
