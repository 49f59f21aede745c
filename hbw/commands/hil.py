"""Runs the shipped scenarios on a target: the simulator, a real TXT, or a stock factory over MQTT."""

import argparse
import contextlib
import io
import os
import sys
from pathlib import Path

import pytest

from attestation.errors import BadInput, UserError
from hbw import options
from hil.rig import plugin
from hil.rig.progress import Progress
from hil.rig.target import load_target
from warehouse import PROTOCOL_FILES

_FOLDER = Path(plugin.__file__).parent


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--target", type=Path, metavar="FILE", help="a target file (default: the simulator)")
    parser.add_argument("--allow-motion", action="store_true", help="let the scenarios MOVE a real machine")
    parser.add_argument(
        "--report",
        type=Path,
        default=Path("hil-report"),
        metavar="DIR",
        help="for report.html, junit.xml, results.json, the recording and the log (default: hil-report)",
    )
    parser.add_argument("--protocol", choices=PROTOCOL_FILES, help="default: as in the target's config")
    parser.add_argument("-k", metavar="WORDS", default="", help='choose scenarios: -k "homing or stop"')
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    load_target(args.target, protocol := getattr(args, "protocol", None))
    # The verdict on a machine must not depend on what else is installed or set.
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    for name in ("PYTEST_ADDOPTS", "PYTEST_PLUGINS"):
        os.environ.pop(name, None)
    progress, transcript = Progress(sys.stderr if args.json else sys.stdout), io.StringIO()
    with contextlib.redirect_stdout(transcript), contextlib.redirect_stderr(transcript):
        status = pytest.main(_arguments(args, protocol), plugins=[plugin, progress])
    collector = progress.collector
    if collector is None or status in (pytest.ExitCode.USAGE_ERROR, pytest.ExitCode.INTERNAL_ERROR):
        lines = transcript.getvalue().strip().splitlines()
        raise BadInput(
            next((line[7:] for line in lines if line.startswith("ERROR: ")), "\n".join(lines[-2:]))
        )
    results = collector.results
    if args.json:
        print(results.as_json(), end="")
    if results.verdict == "error":
        raise UserError("\n".join([results.reason, *results.warnings]))
    progress.say(collector.closing_words())
    if collector.interrupted:
        raise KeyboardInterrupt
    return 0 if results.verdict == "passed" else 1


def _arguments(args: argparse.Namespace, protocol: str | None) -> list[str]:
    return [
        str(_FOLDER / "scenarios.py"),
        *("-c", os.devnull, f"--rootdir={_FOLDER}", "--noconftest", "--import-mode=importlib"),
        *("-p", "no:cacheprovider", "--tb=short", "--color=no"),
        *([f"-k {args.k}"] if args.k.strip() else []),
        f"--rig-report={args.report}",
        *([f"--rig-target={args.target}"] if args.target else []),
        *([f"--rig-protocol={protocol}"] if protocol else []),
        *(["--rig-allow-motion"] if args.allow_motion else []),
    ]
