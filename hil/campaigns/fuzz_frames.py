"""Feeds damaged Cap'n Proto frames to each of the attestor's five doors, down to the payload readers.

Most of the parsing is native code, where Python's coverage sees nothing. So the fuzzer knows the format (it
bends whole pointers), and it keeps an input for further damage if the proxy's complaint about it is a new
one. It runs in a child process, so that an abort or a hang inside pycapnp is reported with its input.
"""

import argparse
import logging
import mmap
import multiprocessing
import random
import re
import signal
import struct
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import NamedTuple

import psutil

from attestation.proxy.framing import WORD
from hil.campaigns.fuzz_target import Target

MAX_INPUT_BYTES = 4096
MAX_CORPUS = 2000
CPU_SECONDS_PER_INPUT = 2.0
MAX_GROWTH_MEGABYTES = 10.0
# The door and the cut.
_HEADER = 2
_SIZES = (0, 1, 2, 3, 7, 8, 255, 2**15, 2**16 - 1)
_COUNTS = (*_SIZES, 2**28, 2**29 - 1)
# The numbers and values in a complaint, which would make each one new.
_DETAILS = re.compile(r"0x\w+|\d+|(?<=not ).*|(?<=sent Make ).*|(?<=error: ).*|(?<=failed: ).*|\".*")


class Result(NamedTuple):
    outcomes: Counter[str]
    # After the first tenth of the run.
    growth_megabytes: float = 0.0
    failure: str | None = None
    culprit: bytes = b""


def _pointer(choices: random.Random) -> bytes:
    """A struct, list, far or capability pointer, mostly to somewhere near."""
    kind = choices.randrange(4)
    offset = choices.choice([choices.randint(-8, 16), choices.randint(-64, 64), 2**29 - 1, -(2**29)])
    upper = [
        choices.choice(_SIZES) | choices.choice(_SIZES) << 16,
        choices.randrange(8) | choices.choice(_COUNTS) << 3,
        choices.randrange(6),
        choices.choice(_SIZES),
    ][kind]
    return struct.pack("<iI", offset << 2 | kind, upper)


def damaged(choices: random.Random, corpus: Sequence[bytes]) -> bytes:
    original = choices.choice(corpus)
    door, stream = original[0], bytearray(original[_HEADER:])
    for _ in range(choices.choice([1, 1, 1, 2, 3, 8])):
        byte = choices.randrange(len(stream))
        start = byte - byte % WORD
        word = slice(start, start + WORD)
        match choices.randrange(16):
            case 0 | 1 | 2 | 3:
                stream[word] = _pointer(choices)
            case 4 | 5 | 6:
                stream[byte] ^= 1 << choices.randrange(8)
            case 7 | 8:
                # The offset or the size of a pointer, a little off.
                half = byte - byte % 4
                stream[half] = (stream[half] + choices.choice([-8, -4, -1, 1, 4, 8])) % 256
            case 9:
                stream[byte] = choices.randrange(256)
            case 10:
                stream[word] = choices.choice([bytes(WORD), b"\xff" * WORD])
            case 11 | 12:
                source = choices.randrange(0, len(stream), WORD)
                stream[word] = stream[source : source + WORD]
            case 13:
                stream[start:start] = choices.choice(corpus)[_HEADER:]
            case 14:
                del stream[byte + 1 : byte + choices.choice([2, 9, MAX_INPUT_BYTES])]
            case _:
                door = choices.randrange(256)
    return (bytes([door, choices.randrange(256)]) + stream)[:MAX_INPUT_BYTES]


def fuzz(run: Callable[[bytes], str], seeds: list[bytes], inputs: int, seed: int) -> Result:
    """Stops at the first input for which `run` raises, hangs or kills its process."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    with mmap.mmap(-1, 4 + MAX_INPUT_BYTES) as latest, receiver:

        def noted(data: bytes) -> str:
            latest[: 4 + len(data)] = len(data).to_bytes(4) + data
            signal.setitimer(signal.ITIMER_PROF, CPU_SECONDS_PER_INPUT)
            return run(data)

        child = context.Process(target=_search, args=(noted, seeds, inputs, seed, sender), daemon=True)
        child.start()
        sender.close()
        try:
            result: Result = receiver.recv()
        except EOFError:
            child.join()
            status = child.exitcode or 0
            failure = f"died of {signal.Signals(-status).name}" if status < 0 else "raised an exception"
            return Result(Counter(), failure=failure, culprit=latest[4 : 4 + int.from_bytes(latest[:4])])
    child.join()
    return result


def _search(run: Callable[[bytes], str], seeds: list[bytes], inputs: int, seed: int, out: Connection) -> None:
    logging.disable()
    choices, corpus, process = random.Random(seed), list(seeds), psutil.Process()
    outcomes: Counter[str] = Counter()
    warm = 0
    for number in range(inputs):
        if number == inputs // 10:
            warm = process.memory_info().rss
        data = damaged(choices, choices.choice([seeds, corpus]))
        outcome = _DETAILS.sub("_", run(data))[:120]
        if outcome not in outcomes and len(corpus) < MAX_CORPUS:
            corpus.append(data)
        outcomes[outcome] += 1
    out.send(Result(outcomes, (process.memory_info().rss - warm) / 1e6))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--inputs", type=int, default=200_000, help="default: 200,000")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--replay", type=bytes.fromhex, metavar="HEX", help="runs one input, in this process")
    parser.add_argument("--verbose", action="store_true", help="lists each outcome, with its count")
    args = parser.parse_args()
    target = Target()
    if args.replay:
        print(target.run(args.replay))
        return 0
    result = fuzz(target.run, target.seeds(), args.inputs, args.seed)
    if result.failure:
        print(f"The proxy {result.failure}. To see it again: --replay {result.culprit.hex()}")
        return 1
    for outcome, count in sorted(result.outcomes.items()) if args.verbose else []:
        print(f"{count:8} {outcome}")
    print(
        f"{result.outcomes.total()} inputs, {len(result.outcomes)} kinds of outcome, no fault; "
        f"memory grew by {result.growth_megabytes:.1f} MB (the limit is {MAX_GROWTH_MEGABYTES:g})"
    )
    return int(result.growth_megabytes > MAX_GROWTH_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
