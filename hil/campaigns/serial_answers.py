"""Is an answer on a bad serial line ever taken for another request's? The line itself knows, and judges.

The guard's real link and frame reader run on a virtual clock. The line remembers which request caused each
answer. The units answer late or never, and the line adds noise, stray bytes and other units' frames.
"""

import argparse
import asyncio
import json
import sys
from collections import Counter, defaultdict
from random import Random

from guards.modbus import pdus
from guards.modbus.device import Device
from guards.modbus.frames import Frame, RtuReader
from guards.modbus.points import Span, Table
from guards.modbus.serial_line import SerialPort
from hil.virtual_attestor import VirtualLoop

PORT = SerialPort("virtual", 19200)
PATIENCE_SECONDS = 0.1
TROUBLES = {
    "none": 70,
    "unheard": 3,
    "late": 6,
    "stray bytes": 5,
    "stray bytes, then late": 4,
    "noise": 4,
    "another unit first": 4,
    "in pieces": 4,
}


class Line:
    """It is the units, the cable, and whoever waits for an answer."""

    def __init__(self, random: Random) -> None:
        self.counts = Counter[str]()
        self.device = Device(PORT, self)
        self._random, self._loop = random, asyncio.get_running_loop()
        self._reader = RtuReader(PORT.gap_seconds, pdus.ANSWERS)
        # A unit answers in order.
        self._busy_until = defaultdict[int, float](float)
        self._number = self._arriving = 0
        self._outcome: asyncio.Future[str] = self._loop.create_future()
        self.device.line = self

    async def exchange(self) -> None:
        table, size = self._random.choice(list(Table)), self._random.randint(1, 2)
        span = Span(table, self._random.randrange(4), size, self._random.randint(1, 2))
        is_write = table.is_writable and self._random.random() < 0.3
        self._outcome = self._loop.create_future()
        self.device.ask(pdus.writing(span, (1,) * size) if is_write else pdus.reading(span))
        await asyncio.wait([self._outcome], timeout=PATIENCE_SECONDS)
        if not self._outcome.done():
            self.device.give_up()
        self.counts[self._outcome.result() if self._outcome.done() else "given up"] += 1
        await asyncio.sleep(PORT.gap_seconds)

    def answered(self, pdu: bytes) -> None:
        self._outcome.set_result("right" if self._arriving == self._number else "wrong")

    def send(self, frame: Frame) -> None:
        self._number += 1
        random, now = self._random, self._loop.time()
        (trouble,) = random.choices(list(TROUBLES), list(TROUBLES.values()))
        self.counts[f"trouble: {trouble}"] += 1
        data = bytearray(frame._replace(pdu=self._answer_to(frame)).for_rtu())
        delay = random.uniform(0.05, 0.4) if "late" in trouble else random.uniform(0.005, 0.02)
        at = max(now + delay, self._busy_until[frame.unit] + 0.005)
        if trouble == "unheard":
            return
        if "stray" in trouble:
            self._carry(random.uniform(now, at), random.randbytes(random.randint(1, 3)), 0)
        if trouble == "noise":
            for bit in random.sample(range(8 * len(data)), random.randint(1, 3)):
                data[bit // 8] ^= 1 << bit % 8
        if trouble == "another unit first":
            self._carry(random.uniform(now, at), Frame(9, self._answer_to(frame)).for_rtu(), 0)
        if trouble == "in pieces":
            self._carry(at, bytes(data[: (cut := random.randrange(1, len(data)))]), self._number)
            at, data = at + 0.016, data[cut:]
        self._carry(at, bytes(data), self._number)
        self._busy_until[frame.unit] = at

    def close(self) -> None:
        raise AssertionError("no trouble on the line may end the link")

    def link_up(self) -> None:
        pass

    def link_down(self, reason: str) -> None:
        pass

    def _answer_to(self, frame: Frame) -> bytes:
        function, count = frame.pdu[0], frame.pdu[4]
        if self._random.random() < 0.03:
            return bytes([function | 0x80, 6])
        size = 1 if function <= Table.DISCRETE_INPUT else 2 * count
        return bytes([function, size]) + self._random.randbytes(size) if function <= 4 else frame.pdu[:5]

    def _carry(self, at: float, data: bytes, number: int) -> None:
        def arrive() -> None:
            self._arriving = number
            for frame in self._reader.take(data, at):
                self.device.heard(frame)

        self._loop.call_at(at, arrive)


def campaign(exchanges: int, seed: int) -> Counter[str]:
    async def run() -> Counter[str]:
        line = Line(Random(seed))
        for _ in range(exchanges):
            await line.exchange()
        return line.counts

    with asyncio.Runner(loop_factory=VirtualLoop) as runner:
        return runner.run(run())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--exchanges", type=int, default=100_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    counts = campaign(args.exchanges, args.seed)
    print(json.dumps({"wrong": 0} | dict(sorted(counts.items())), indent=2))
    return 1 if counts["wrong"] else 0


if __name__ == "__main__":
    sys.exit(main())
