"""Each guard's round trip against a direct connection, beside socat, which is one hop that checks nothing."""

import statistics
import time
from array import array
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from hil.bench import modbus_guard, txt_guard
from hil.processes import scratch_folder

GUARDS = {"txt": txt_guard.routes, "modbus": modbus_guard.routes}
# Short, since a guard takes a program that is silent for long as gone.
BLOCK_SECONDS = 0.05
MIN_BLOCKS = 4
WARM_UP_TRIPS = 20

Routes = Mapping[str, Callable[[], object]]


def measure(seconds: float, scratch: Path) -> dict[str, Any]:
    """`seconds` is for each guard, and its routes share it."""
    report = {}
    for name, routes in GUARDS.items():
        with (
            scratch_folder(".hbw-bench-", scratch) as folder,
            routes(folder) as opened,
        ):
            report[name] = summary(timed(opened, seconds))
    return report


def timed(routes: Routes, seconds: float) -> dict[str, "array[int]"]:
    """In interleaved blocks, so that a noisy machine disturbs all routes alike."""
    for trip in [*routes.values()] * WARM_UP_TRIPS:
        trip()
    nanoseconds = {name: array("q") for name in routes}
    for _ in range(max(MIN_BLOCKS, round(seconds / len(routes) / BLOCK_SECONDS))):
        for name, trip in routes.items():
            end = time.monotonic() + BLOCK_SECONDS
            while True:
                start = time.monotonic_ns()
                trip()
                nanoseconds[name].append(time.monotonic_ns() - start)
                if time.monotonic() > end:
                    break
    return nanoseconds


def summary(nanoseconds: Mapping[str, "array[int]"]) -> dict[str, Any]:
    """A route such as "guard write" is compared with "direct write"."""
    medians = {name: statistics.median(times) for name, times in nanoseconds.items()}
    return {
        name: {
            "round_trips": len(times),
            "p50_ms": round(medians[name] / 1e6, 4),
            "p99_ms": round(statistics.quantiles(times, n=100, method="inclusive")[98] / 1e6, 4),
            "ratio": round(medians[name] / medians[" ".join(["direct", *name.split()[1:]])], 3),
        }
        for name, times in nanoseconds.items()
    }
