"""Ends each process at each phase of a queue of six requests, and judges their accounts by the true stock.

After the recovery every request must be done or not done, the plant must hold exactly what the done ones have
put there, and the API, `hbw status` and the journal must agree. Then the rest is asked again, twice.
"""

import argparse
import asyncio
import itertools
import json
import random
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections import Counter
from pathlib import Path
from typing import Any

from attestation.errors import UserError
from attestation.net import rpc
from hil.campaigns import kills
from hil.campaigns.kills import Kill, Wrong
from hil.stack import RunningStack
from warehouse import PROTOCOL_FILES
from warehouse.client import Warehouse, new_key
from warehouse.vocabulary import COLORS

QUEUE = [(operation, color) for color in COLORS for operation in ("store", "retrieve")]
MOMENTS = kills.MOMENTS[2:]
SETTLE_SECONDS = 90
SETTINGS = f"{kills.STOP_LINE}[hmi]\nrequests_per_second = 10000\n"


def call(stack: RunningStack, path: str, body: object = None, key: str = "") -> Any:
    """Waits for an HMI that is starting."""
    give_up = time.monotonic() + SETTLE_SECONDS
    headers = {"content-type": "application/json"} | ({"idempotency-key": key} if key else {})
    data = None if body is None else json.dumps(body).encode()
    while True:
        request = urllib.request.Request(stack.endpoints["hmi"] + path, data, headers)
        try:
            with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as answer:
                return json.loads(answer.read() or "null")
        except urllib.error.HTTPError as error:
            raise Wrong(f"{path}: {error.read().decode()}") from None
        except OSError:
            if time.monotonic() > give_up:
                raise
            time.sleep(0.1)


def settled(stack: RunningStack, keys: list[str]) -> list[dict[str, Any]]:
    """Recovers as an operator would, until no request waits or runs."""

    async def recover() -> None:
        with Warehouse(stack.site) as warehouse:
            async with asyncio.timeout(SETTLE_SECONDS):
                await kills.judge_and_recover(warehouse)

    give_up = time.monotonic() + SETTLE_SECONDS
    while True:
        rpc.run(recover())
        accounts = [call(stack, f"/api/requests/{key}/account") for key in keys]
        if not any(account["state"] in ("waiting", "running") for account in accounts):
            return accounts
        if time.monotonic() > give_up:
            raise Wrong(f"still open: {accounts}")
        time.sleep(0.2)


def true_stock(stack: RunningStack) -> Counter[str]:
    return Counter(content for content in call(stack, "/api/status")["plant"]["bays"] if content != "empty")


def judge(stack: RunningStack, before: Counter[str], accounts: list[dict[str, Any]]) -> None:
    expected = before.copy()
    for account in accounts:
        expected[account["color"]] += (account["state"] == "done") * (
            1 if account["operation"] == "store" else -1
        )
    if expected != true_stock(stack):
        raise Wrong(f"the plant holds {true_stock(stack)}, and the accounts say {expected}: {accounts}")
    on_the_page = call(stack, "/api/status")["requests"]
    if (printed := json.loads(stack.hbw("status", "--json").stdout)["requests"]) != on_the_page:
        raise Wrong(f"`hbw status` has {printed}, and the page {on_the_page}")
    for account in accounts:
        entries = call(stack, f"/api/journal?q={account['key']}")["entries"]
        if account["state"] != "done" and (account not in on_the_page or not entries):
            raise Wrong(f"this is not in view, or not in the journal: {account}")


def survive(stack: RunningStack, kill: Kill, position: int) -> Counter[str]:
    """The kill meets the request at `position` of the queue, or the first after it that gets that far."""
    before, keys = true_stock(stack), [new_key() for _ in QUEUE]
    for key, (operation, color) in zip(keys, QUEUE, strict=True):
        call(stack, "/api/requests?wait=0", {"operation": operation, "color": color}, key)

    async def reach() -> None:
        with Warehouse(stack.site) as warehouse:
            while not await warehouse.attestor.turn(keys[position]):
                await asyncio.sleep(0.01)
            finishing = asyncio.create_task(warehouse.finished(keys[position]))
            await kills.reach(warehouse, kill.moment, finishing)
            finishing.cancel()

    rpc.run(reach())
    time.sleep(kill.delay)
    stack.kill(kill.victim)
    accounts = settled(stack, keys)
    judge(stack, before, accounts)
    unserved = [account["key"] for account in accounts if account["state"] != "done"]
    again = [call(stack, "/api/requests/again?wait=60", {"key": key})["key"] for key in unserved]
    for key in set(unserved) - set(again):
        call(stack, "/api/requests/again?wait=60", {"key": key})
    repeated = settled(stack, again)
    if true_stock(stack) != before or any(account["state"] != "done" for account in repeated):
        raise Wrong(f"asking again has not completed the six: {repeated}")
    return Counter(account["state"] for account in accounts)


def run(plan: list[Kill], rng: random.Random, folder: Path, config: str) -> kills.Tally:
    tally = kills.Tally()
    (folder / "hbw.toml").write_text(config)
    with RunningStack(folder / "stack", "--speed", "max", "--config", folder / "hbw.toml") as stack:
        for kill in plan:
            try:
                tally.outcomes += survive(stack, kill, rng.randrange(2))
            except (Wrong, UserError, TimeoutError) as error:
                tally.failures.append(f"{kill}: {error!r}")
                break
    return tally


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, default="paper", help="default: paper")
    args = parser.parse_args()
    rng = random.Random(args.seed)
    plan = [Kill(*pair, rng.uniform(0, 0.1)) for pair in itertools.product(kills.VICTIMS, MOMENTS)]
    with tempfile.TemporaryDirectory(prefix="hbw-") as folder:
        tally = run(plan, rng, Path(folder), SETTINGS + kills.PLANNED * (args.protocol == "planned"))
    print(json.dumps({"kills": len(plan), **vars(tally)}, indent=2))
    return int(bool(tally.failures))


if __name__ == "__main__":
    sys.exit(main())
