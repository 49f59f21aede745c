"""A hostile controller, then an honest one, against a real attestor process with its journal."""

import argparse
import json
import sys
import tempfile
from pathlib import Path

from attestation.journal.audit import audit
from attestation.journal.store import Store
from attestation.loader import load_protocol
from attestation.net import rpc
from hil.hostile.arena import arena
from hil.hostile.campaign import Score, honest_turns, hostile_turns
from warehouse import PROTOCOL_FILE

HOSTILE_DEADLINE_SECONDS = "0.25"
# SQLite's page cache, 2 MB, is still filling after the first tenth of a short run.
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


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=100_000, help="of each kind (default: 100,000)")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=("hostile", "honest"))
    args = parser.parse_args()
    failed = False
    for kind in [args.only] if args.only else ["hostile", "honest"]:
        score = rpc.run(run(kind, args.turns, args.seed))
        summary = {"kind": kind, "total": score.turns.total(), **vars(score)}
        print(json.dumps(summary, indent=2), flush=True)
        failed |= bool(score.failures)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
