"""A hostile controller, then an honest one, against a real attestor process with its journal."""

import argparse
import asyncio
import json
import multiprocessing
import os
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.loader import load_protocol
from attestation.net import rpc
from hil.hostile.arena import arena
from hil.hostile.campaign import Score, honest_turns, hostile_turns
from warehouse import PROTOCOL_FILE

HOSTILE_DEADLINE_SECONDS = "0.25"
# The frame caches are still filling after the first tenth of a short run.
MAX_GROWTH_MEGABYTES = 3.0


async def run(kind: str, turns: int, seed: int) -> Score:
    with tempfile.TemporaryDirectory(prefix="hbw-") as folder:
        flags = ["--deadline", HOSTILE_DEADLINE_SECONDS] if kind == "hostile" else []
        async with arena(Path(folder), seed, flags) as scene:
            score = await (hostile_turns if kind == "hostile" else honest_turns)(scene, turns)
        with Store(Path(folder, "attestor"), read_only=True) as store:
            if problem := audit(store, load_protocol(PROTOCOL_FILE)).problem:
                score.failures.append(f"the audit fails at {problem}")
    if score.megabytes and max(score.megabytes) - score.megabytes[0] > MAX_GROWTH_MEGABYTES:
        score.failures.append("the attestor's memory grew")
    return score


async def run_together(kind: str, turns: int, seed: int, attestors: int) -> list[Score]:
    """Much of a hostile turn is waiting, so several attestors share the turns."""
    shares = [len(range(first, turns, attestors)) for first in range(attestors)]
    return await asyncio.gather(*(run(kind, share, seed * 1000 + n) for n, share in enumerate(shares)))


def _on_one_core(kind: str, turns: int, seed: int, attestors: int) -> list[Score]:
    return rpc.run(run_together(kind, turns, seed, attestors))


def on_all_cores(kind: str, turns: int, seed: int, attestors: int) -> list[Score]:
    workers = min(attestors, os.cpu_count() or 1)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        parts = [
            pool.submit(
                _on_one_core,
                kind,
                len(range(n, turns, workers)),
                seed * workers + n,
                len(range(n, attestors, workers)),
            )
            for n in range(workers)
        ]
        return [score for part in parts for score in part.result()]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=100_000, help="of each kind (default: 100,000)")
    parser.add_argument("--attestors", type=int, default=8, help="how many share the turns (default: 8)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=("hostile", "honest"))
    args = parser.parse_args()
    failed = False
    for kind in [args.only] if args.only else ["hostile", "honest"]:
        scores = on_all_cores(kind, args.turns, args.seed, args.attestors)
        turns = sum((score.turns for score in scores), Counter[str]())
        summary = {
            "kind": kind,
            "total": turns.total(),
            "failures": [failure for score in scores for failure in score.failures],
            "overtaken_by_deadline": sum(score.overtaken_by_deadline for score in scores),
            "megabytes_after_each_tenth": [score.megabytes for score in scores],
            "turns": turns,
        }
        print(json.dumps(summary), flush=True)
        failed |= bool(summary["failures"])
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
