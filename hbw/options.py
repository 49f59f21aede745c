"""Options that several commands share."""

import argparse
import json
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hbw import logs
from warehouse import PROTOCOL_FILES
from warehouse.launching import LAB_TOKEN_VARIABLE

if TYPE_CHECKING:
    from warehouse.site import Site


def add_site(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--state-dir",
        type=Path,
        default=Path(os.environ.get("HBW_STATE_DIR") or ".hbw"),
        metavar="DIR",
        help="the stack's folder (default: $HBW_STATE_DIR, or .hbw)",
    )
    parser.add_argument("--config", type=Path, metavar="FILE", help="a TOML configuration file")


def add_endpoints(
    parser: argparse.ArgumentParser, *, listens: tuple[str, ...], dials: tuple[str, ...]
) -> None:
    """Flags that take the place of keys in [endpoints]."""
    for name in (*listens, *dials):
        verb = "listen on" if name in listens else "dial"
        explanation = f"the address to {verb} (default: unix:DIR/run/{name}.sock)"
        parser.add_argument(f"--{name}", dest=f"endpoints.{name}", metavar="ADDRESS", help=explanation)
    parser.add_argument(
        "--certs", dest="endpoints.certs", metavar="DIR", help="certificates for TCP endpoints"
    )


def site(args: argparse.Namespace, *, of_running_stack: bool = True) -> "Site":
    """A flag whose `dest` is `section.key` takes the place of that key of the configuration."""
    # Imported late: commands that take no site should not pay for pydantic.
    from warehouse.config import load_config
    from warehouse.site import Site

    config = Site.open(args.state_dir, args.config).config if of_running_stack else load_config(args.config)
    for dest, value in vars(args).items():
        if "." in dest and value is not None:
            section, key = dest.split(".")
            config = config.updated(**{section: {key: value}})
    return Site(args.state_dir.absolute(), config)


def add_warehouse_protocol(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--protocol", dest="warehouse.protocol", choices=PROTOCOL_FILES, help="default: paper"
    )


def add_recording(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--record", dest="driver.record", metavar="FILE", help="save the TXT's signals for `hbw replay`"
    )


def add_model(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--model",
        metavar="default|536629|24v|FILE.toml",
        help="the machine of a new state folder, which remembers it",
    )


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
