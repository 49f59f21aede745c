"""Measures what the attestor and the guards cost: the same requests with and without them."""

import argparse
from pathlib import Path
from typing import Any

from attestation.errors import BadInput
from attestation.net import rpc
from hbw import options
from hil.bench import experiment, guards

MIN_SECONDS, MAX_SECONDS = 0.1, 3600
_ROWS = {
    "requests": "requests",
    "mean_ms": "mean, ms",
    "p50_ms": "p50, ms",
    "p99_ms": "p99, ms",
    "messages": "messages, all links",
    "bytes": "bytes, all links",
    "attestor_cpu_seconds": "attestor's CPU, s",
    "attestor_mb_after_a_tenth": "its MB after a tenth",
    "attestor_mb": "its MB at the end",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--seconds",
        type=float,
        default=30,
        metavar="N",
        help="for each configuration and each guard (default: 30)",
    )
    parser.add_argument("--only", choices=("attestor", "guards"), help="default: both")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--plot", type=Path, metavar="FILE.svg", help="write the latencies' CDF")
    parser.add_argument(
        "--disk",
        type=Path,
        default=Path(),
        metavar="DIR",
        help="where the scratch journal goes (default: here)",
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if not MIN_SECONDS <= args.seconds <= MAX_SECONDS:
        raise BadInput(f"--seconds must be from {MIN_SECONDS} to {MAX_SECONDS}")
    for folder in (args.disk, *([args.plot.parent] if args.plot else [])):
        if not folder.is_dir():
            raise BadInput(f"the folder {folder} does not exist")
    if args.plot and args.only == "guards":
        raise BadInput("--plot draws the attestor's latencies, so it does not go with --only guards")
    report: dict[str, Any] = {}
    if args.only != "guards":
        results = rpc.run(experiment.measure(args.seconds, args.seed, args.disk.absolute()))
        report = experiment.report(results)
        if not args.json:
            _print_table(report)
        if args.plot:
            args.plot.write_text(experiment.cdf_plot(results))
    if args.only != "attestor":
        report["guards"] = guards.measure(args.seconds, args.disk.absolute())
        if not args.json:
            _print_guards(report["guards"])
    if args.json:
        options.print_json(report)
    return 0


def _print_guards(report: dict[str, Any]) -> None:
    headings = "".join(f"{heading:>17}" for heading in ("round trips", "p50, ms", "p99, ms", "p50 ratio"))
    for guard, routes in report.items():
        print(f"\n{guard + ' guard':<21}{headings}")
        for name, figures in routes.items():
            print(f"{name:<21}" + "".join(f"{figure:>17}" for figure in figures.values()))
        if "socat" not in routes:
            print("Install socat to see the floor, which is a relay that checks nothing.")


def _print_table(report: dict[str, Any]) -> None:
    columns = report["configurations"]
    print(" " * 21 + "".join(f"{experiment.TITLES[kind]:>17}" for kind in columns))
    for key, label in _ROWS.items():
        print(f"{label:<21}" + "".join(f"{column.get(key, '-'):>17}" for column in columns.values()))
    ratios = (1, report["latency_ratio"], report["latency_ratio_durable"], report["latency_ratio_grouped"])
    print(f"{'p50 ratio':<21}" + "".join(f"{ratio:>17.2f}" for ratio in ratios))
