"""Options that several commands share."""

import argparse
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbw import logs

if TYPE_CHECKING:
    from warehouse.site import Site

# A program that holds this token knows that the simulator is the one its `hbw up` started.
LAB_TOKEN_VARIABLE = "HBW_LAB_TOKEN"


def add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-dir",
        type=Path,
        default=Path(os.environ.get("HBW_STATE_DIR") or ".hbw"),
        metavar="DIR",
        help="the stack's folder (default: $HBW_STATE_DIR, or .hbw)",
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML configuration file")


def site(args: argparse.Namespace) -> "Site":
    # Imported late: commands that take no site should not pay for pydantic.
    from warehouse.site import Site

    return Site.open(args.state_dir, args.config)


def add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the result as JSON")


def print_json(document: Any) -> None:
    print(json.dumps(document, indent=2))


def add_logging(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--log-format", choices=("text", "json"), default="text", help="default: text")
    parser.add_argument("--log-level", choices=("debug", "info", "warning"), default="info")


def start_logging(args: argparse.Namespace, process: str) -> None:
    logs.start(process, args.log_level, as_json=args.log_format == "json")


def lab_token() -> str | None:
    return os.environ.get(LAB_TOKEN_VARIABLE) or None
