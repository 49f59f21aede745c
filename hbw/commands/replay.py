"""Replays recordings against the driver, or with --fit compares them with the simulator and fits its keys."""

import argparse
import dataclasses
import sys
from pathlib import Path

import tomli_w

from attestation.errors import BadInput
from hbw import options
from hil.recording.fit import Comparison, Fit, fit
from hil.recording.replay import Outcome, replay
from warehouse.config import load_config

_READINGS = {
    "x_speed": "x speed, pulses/s",
    "y_speed": "y speed, pulses/s",
    "x_coast": "x coast, pulses",
    "y_coast": "y coast, pulses",
    "fork_seconds": "fork stroke, s",
    "fork_release_seconds": "fork off its switch, s",
    "belt_seconds": "belt between barriers, s",
    "job_seconds": "job from its bay on, s",
}


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("files", type=Path, nargs="+", metavar="FILE", help="made by `hbw up --record FILE`")
    parser.add_argument("--fit", action="store_true", help="print a [sim] section that matches the machine")
    parser.add_argument(
        "--config",
        type=Path,
        metavar="FILE",
        help="its [driver] keys replace the recorded ones; with --fit, its [sim] is what is compared",
    )
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    config = load_config(args.config)
    if args.fit:
        result = fit(args.files, config.sim)
        for warning in result.warnings:
            print(f"hbw: warning: {warning}", file=sys.stderr)
        if args.json:
            options.print_json(dataclasses.asdict(result))
        else:
            print(_fit_as_toml(result), end="")
        return 0
    outcomes = [replay(path, config.driver.model_dump(exclude_unset=True)) for path in args.files]
    same = not any(outcome.difference for outcome in outcomes)
    if same and not any(outcome.moved for outcome in outcomes):
        raise BadInput("no motor runs in this recording, so it would pass with any driver; record a job")
    if args.json:
        options.print_json({"same": same, "recordings": list(map(dataclasses.asdict, outcomes))})
    else:
        print(*map(_outcome_as_text, outcomes), sep="\n")
    return 0 if same else 1


def _outcome_as_text(outcome: Outcome) -> str:
    extent = f"{outcome.cycles} cycles ({outcome.orders} orders, {outcome.seconds:.1f} s)"
    verdict = f"DIFFERS {outcome.difference}" if outcome.difference else f"the same outputs in all {extent}"
    notes = [*(f"fault {fault}" for fault in outcome.faults), outcome.ending]
    notes += [] if outcome.moved else ["no motor runs in it"]
    return "\n  ".join([f"{outcome.file}: {verdict}", *filter(None, notes)])


def _fit_as_toml(result: Fit) -> str:
    """The comparison goes into comments, so that the whole output is a configuration file."""
    rows = [("", "strokes", "recorded", "from", "to", "simulator", "fitted"), *map(_row, result.comparisons)]
    table = "".join(f"# {name:<25}{''.join(f'{cell:>10}' for cell in cells)}\n" for name, *cells in rows)
    return f"{table}\n{tomli_w.dumps({'sim': result.sim})}"


def _row(row: Comparison) -> tuple[str, ...]:
    digits = 2 if row.quantity.endswith("seconds") else 1
    values = (row.recorded, row.lowest, row.highest, row.simulated, row.fitted)
    return _READINGS[row.quantity], str(row.count), *("-" if v is None else f"{v:.{digits}f}" for v in values)
