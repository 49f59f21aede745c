"""Whether open pages delay control: the same work with no page and with twenty, one of them stalled.

The pages speak the live protocol from a process of their own and draw nothing, as if they ran on other
devices. Rounds alternate, so that the machine's other load falls on both sides alike.
"""

import argparse
import asyncio
import contextlib
import http.client
import multiprocessing
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import NoReturn
from urllib.parse import urlsplit

from websockets.asyncio.client import ClientConnection, connect

from attestation.net import rpc
from hil.stack import RunningStack
from warehouse.client import Warehouse, new_key
from warehouse.vocabulary import Operation

# Of the medians. The pages cost the HMI some work, but no call may wait for one.
TARGET_RATIO = 1.25
SPEED = 20
REPLIES_PER_ROUND = 60
STOPS_PER_ROUND = 20
# Spreads the samples over many frames.
PAUSE_SECONDS = 0.023

Samples = dict[str, list[float]]


async def _follow(url: str, count: int, pipe: Connection) -> None:
    frames = [0] * (count - 1)

    async def read(index: int, page: ClientConnection) -> NoReturn:
        while True:
            await page.recv()
            frames[index] += 1
            await page.send("next")

    live = f"ws://{urlsplit(url).netloc}/page/live"
    stalled, *pages = [await connect(live, proxy=None, ping_interval=None) for _ in range(count)]
    stalled.transport.pause_reading()
    readers = [asyncio.create_task(read(index, page)) for index, page in enumerate(pages)]
    pipe.send("open")
    await asyncio.to_thread(pipe.recv)
    pipe.send(0 if any(reader.done() for reader in readers) else min(frames))


def _run_pages(url: str, count: int, pipe: Connection) -> None:
    asyncio.run(_follow(url, count, pipe))


@contextlib.contextmanager
def open_pages(url: str, count: int, fewest_frames: list[int]) -> Iterator[None]:
    """Appends how many frames the worst served of the reading pages got: 0 if one was dropped."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe()
    process = context.Process(target=_run_pages, args=(url, count, theirs))
    process.start()
    theirs.close()
    try:
        ours.recv()
        yield
        ours.send("close")
        fewest_frames.append(ours.recv())
    finally:
        process.kill()
        process.join()


@contextlib.contextmanager
def _timed(samples: list[float]) -> Iterator[None]:
    started = time.perf_counter()
    yield
    samples.append(time.perf_counter() - started)


async def _round(stack: RunningStack, samples: Samples) -> None:
    with Warehouse(stack.site) as warehouse:
        for _ in range(REPLIES_PER_ROUND):
            # The rack holds no blue, so the turn ends with its reply.
            with _timed(samples["request to checked reply"]):
                await warehouse.request("retrieve", "blue", new_key(), "campaign")
            await asyncio.sleep(PAUSE_SECONDS)
        operations: tuple[Operation, ...] = ("store", "retrieve")
        with _timed(samples["a store and a retrieve"]):
            for operation in operations:
                await warehouse.request(operation, "red", key := new_key(), "campaign")
                if (turn := await warehouse.finished(key)).outcome != "done":
                    raise RuntimeError(turn.reason)
        with contextlib.closing(http.client.HTTPConnection(urlsplit(stack.endpoints["hmi"]).netloc)) as hmi:
            for _ in range(STOPS_PER_ROUND):
                with _timed(samples["emergency stop over HTTP"]):
                    hmi.request("POST", "/api/stop")
                    response = hmi.getresponse()
                if error := response.read():
                    raise RuntimeError(error)
                await asyncio.sleep(PAUSE_SECONDS)
                await warehouse.reset()
                await asyncio.sleep(PAUSE_SECONDS)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pages", type=int, default=20, choices=range(2, 101), metavar="2..100")
    parser.add_argument("--rounds", type=int, default=6, choices=range(1, 101), metavar="1..100")
    args = parser.parse_args()
    alone: Samples = defaultdict(list)
    watched: Samples = defaultdict(list)
    fewest_frames: list[int] = []
    with (
        tempfile.TemporaryDirectory() as folder,
        RunningStack(Path(folder) / "state", "--speed", str(SPEED)) as stack,
    ):
        # Not counted: the first job starts from another pose than the rest.
        rpc.run(_round(stack, defaultdict(list)))
        for _ in range(args.rounds):
            rpc.run(_round(stack, alone))
            with open_pages(stack.endpoints["hmi"], args.pages, fewest_frames):
                rpc.run(_round(stack, watched))
    print(f"{'median':<28}{'no page':>12}{f'{args.pages} pages':>12}{'ratio':>8}{'samples':>9}")
    ratios = []
    for name in alone:
        without, with_pages = statistics.median(alone[name]), statistics.median(watched[name])
        ratios.append(with_pages / without)
        times = f"{1000 * without:>9.2f} ms{1000 * with_pages:>9.2f} ms"
        print(f"{name:<28}{times}{ratios[-1]:>8.2f}{len(alone[name]):>9}")
    print(f"Each reading page got at least {min(fewest_frames)} frames a round. Target: {TARGET_RATIO}.")
    return 0 if max(ratios) <= TARGET_RATIO and min(fewest_frames) else 1


if __name__ == "__main__":
    sys.exit(main())
