"""Runs the configurations in interleaved blocks, so that a noisy machine disturbs all alike."""

import asyncio
import contextlib
import itertools
import statistics
import time
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import capnp

from attestation.errors import Unreachable
from hil.bench.setups import KINDS, Kind, Setup, started
from hil.bench.taps import Taps
from hil.plot import line_chart
from hil.processes import cpu_seconds, megabytes, scratch_folder

BLOCK_SECONDS = 0.25
MIN_BLOCKS = 10
WARM_UP_REQUESTS = 300
COUNTED_REQUESTS = 300
# A block that overruns by this much has lost a process.
STALL_SECONDS = 30
TITLES: dict[Kind, str] = {
    "direct": "no attestor",
    "attested": "journal off",
    "durable": "durable journal",
    "grouped": "grouped journal",
}
# Each configuration follows each other equally often.
_ORDERS = [(KINDS[0], *others) for others in itertools.permutations(KINDS[1:])]


@dataclass
class Measurement:
    latencies_ns: "array[int]" = field(default_factory=lambda: array("q"))
    messages_per_request: float = 0.0
    bytes_per_request: float = 0.0
    attestor_cpu_seconds: float | None = None
    # After each block.
    attestor_megabytes: list[float] = field(default_factory=list)

    def percentiles_ms(self) -> list[float]:
        """The first to the 99th."""
        return [ns / 1e6 for ns in statistics.quantiles(self.latencies_ns, n=100, method="inclusive")]

    def summary(self) -> dict[str, Any]:
        count, percentiles = len(self.latencies_ns), self.percentiles_ms()
        summary = {
            "requests": count,
            "mean_ms": round(statistics.fmean(self.latencies_ns) / 1e6, 4),
            "p50_ms": round(percentiles[49], 4),
            "p99_ms": round(percentiles[98], 4),
            "messages": round(self.messages_per_request * count),
            "bytes": round(self.bytes_per_request * count),
        }
        if self.attestor_cpu_seconds is not None:
            memory = self.attestor_megabytes
            summary["attestor_cpu_seconds"] = round(self.attestor_cpu_seconds, 2)
            summary["attestor_mb_after_a_tenth"] = memory[len(memory) // 10 - 1]
            summary["attestor_mb"] = memory[-1]
        return summary


async def measure(seconds: float, seed: int, scratch: Path) -> dict[Kind, Measurement]:
    """`scratch` should be on the disk that the journal would use."""
    results = {kind: Measurement() for kind in KINDS}
    with (
        scratch_folder(".hbw-bench-", scratch) as files,
        scratch_folder("hbw-", "/tmp") as sockets,
    ):
        try:
            await _count_traffic(results, files, sockets, seed)
            await _time_requests(results, files, sockets, seed, seconds)
        except (TimeoutError, capnp.KjException) as error:
            cause = getattr(error, "description", "a process stalled")
            raise Unreachable(f"the benchmark broke off: {cause}") from None
    return results


async def _count_traffic(results: dict[Kind, Measurement], files: Path, sockets: Path, seed: int) -> None:
    # The journal adds no message, so one attested run serves for all.
    for kinds in (KINDS[:1], KINDS[1:]):
        taps, name = Taps(), f"counted-{kinds[0]}"
        async with started(kinds[0], files / name, sockets / name, seed, taps) as setup:
            await _untimed(setup, 1)
            taps.messages = taps.bytes = 0
            await _untimed(setup, COUNTED_REQUESTS)
        for kind in kinds:
            results[kind].messages_per_request = taps.messages / COUNTED_REQUESTS
            results[kind].bytes_per_request = taps.bytes / COUNTED_REQUESTS


async def _time_requests(
    results: dict[Kind, Measurement], files: Path, sockets: Path, seed: int, seconds: float
) -> None:
    blocks = max(MIN_BLOCKS, round(seconds / BLOCK_SECONDS))
    async with contextlib.AsyncExitStack() as stack:
        setups = {
            kind: await stack.enter_async_context(started(kind, files / kind, sockets / kind, seed))
            for kind in KINDS
        }
        for setup in setups.values():
            await _untimed(setup, WARM_UP_REQUESTS)
        cpu_before = {kind: cpu_seconds(setup.attestor) for kind, setup in setups.items() if setup.attestor}
        for block in range(blocks):
            for kind in _ORDERS[block % len(_ORDERS)]:
                await _block(setups[kind], results[kind], seconds / blocks)
        for kind, setup in setups.items():
            if setup.attestor:
                results[kind].attestor_cpu_seconds = cpu_seconds(setup.attestor) - cpu_before[kind]


async def _untimed(setup: Setup, requests: int) -> None:
    async with asyncio.timeout(STALL_SECONDS):
        for _ in range(requests):
            await setup.request()


async def _block(setup: Setup, result: Measurement, seconds: float) -> None:
    end = time.monotonic() + seconds
    async with asyncio.timeout(seconds + STALL_SECONDS):
        result.latencies_ns.append(await setup.request())
        while time.monotonic() < end:
            result.latencies_ns.append(await setup.request())
    if setup.attestor:
        result.attestor_megabytes.append(megabytes(setup.attestor))


def report(results: dict[Kind, Measurement]) -> dict[str, Any]:
    summaries = {kind: result.summary() for kind, result in results.items()}

    def ratio(kind: Kind, figure: str) -> float:
        return float(round(summaries[kind][figure] / summaries["direct"][figure], 3))

    return {
        "latency_ratio": ratio("attested", "p50_ms"),
        "latency_ratio_durable": ratio("durable", "p50_ms"),
        "latency_ratio_grouped": ratio("grouped", "p50_ms"),
        "mean_ratio": ratio("attested", "mean_ms"),
        "p99_ratio": ratio("attested", "p99_ms"),
        "configurations": summaries,
    }


def cdf_plot(results: dict[Kind, Measurement]) -> str:
    lines = {
        TITLES[kind]: [(ms, percent) for percent, ms in enumerate(result.percentiles_ms(), start=1)]
        for kind, result in results.items()
    }
    return line_chart(lines, "latency in ms", "percent of requests")
