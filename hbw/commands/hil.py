"""Runs the shipped scenarios on a target: the simulator, a real TXT, or a stock factory over MQTT."""

import argparse
import contextlib
import importlib.util
import os
import sys
from pathlib import Path

import hil.rig
from attestation.errors import BadInput, UserError
from hbw import options
from hil.rig.target import load_target

_FOLDER = Path(hil.rig.__file__).parent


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
    parser.add_argument("-k", metavar="WORDS", default="", help='choose scenarios: -k "homing or stop"')
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    if importlib.util.find_spec("pytest") is None:
        raise BadInput("the scenarios need pytest; install it with `pip install 'hbw[hil]'`")
    import pytest

    from hil.rig import plugin
    from hil.rig.collector import Finder

    load_target(args.target)
    # The verdict on a machine must not depend on what else is installed or set.
    os.environ["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
    for name in ("PYTEST_ADDOPTS", "PYTEST_PLUGINS"):
        os.environ.pop(name, None)
    finder = Finder()
    arguments = _arguments(args)
    # pytest names each test by its way from the working folder.
    with contextlib.chdir(_FOLDER), contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):
        pytest.main(arguments, plugins=[plugin, finder])
    collector = finder.collector
    if collector is None:
        return UserError.exit_status
    results = collector.results
    if args.json:
        print(results.as_json(), end="")
    if collector.interrupted:
        raise KeyboardInterrupt
    if results.verdict == "error":
        raise UserError(results.reason)
    return 0 if results.verdict == "passed" else 1


def _arguments(args: argparse.Namespace) -> list[str]:
    return [
        str(_FOLDER / "scenarios.py"),
        *("-c", os.devnull, f"--rootdir={_FOLDER}", "--noconftest", "--import-mode=importlib"),
        *("-p", "no:cacheprovider", "-v", "--no-header", "--tb=short", "-rs"),
        *([f"-k {args.k}"] if args.k.strip() else []),
        f"--rig-report={args.report.absolute()}",
        *([f"--rig-target={args.target.absolute()}"] if args.target else []),
        *(["--rig-allow-motion"] if args.allow_motion else []),
    ]
